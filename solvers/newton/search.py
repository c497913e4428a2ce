"""The best multipliers for any form: (5) and (6) are a root search in log λ along the path of (7)."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq, nnls

from klspec.base.arrays import Array
from klspec.errors import InfeasibleError
from klspec.forms import Constrained, Form, MaxEntropy, Penalised, single_lam
from klspec.problem import Packed
from klspec.solvers.newton.dual import Dual, DualPoint

# Below this share of `Dual.flat_lam`, double precision no longer sees λ.
_SMALLEST_LAM = 1e-15
_LARGEST_LAM = 1e15
_MEASURABLE_MISFIT = 1e-12
_DECADE = math.log(10)


@dataclass(frozen=True, eq=False)
class Witness:
    """A nearly optimal dual point and its spectrum, whose L1 distance from the optimum is at most `error_bound`.

    `lam` is inf where the optimum is the prior (`point` is then None), and 0 where the bound of (5) is inactive
    (`error_bound` is then None).
    """

    lam: float
    shares: Array
    point: DualPoint | None
    error_bound: float | None
    steps: int


def slack(dual: Dual, form: Form, shares: Array, point: DualPoint | None = None) -> float:
    """Return how much of the bound of (5) or (6) is unused: negative if it is exceeded, and 0 for (7) and (11)."""
    if isinstance(form, Constrained):
        return form.radius - dual.packed.radius(shares)
    if isinstance(form, MaxEntropy):
        return form.misfit - dual.misfit(shares, point)
    return 0.0


def find_witness(dual: Dual, form: Form, start: DualPoint | None = None) -> Witness:
    """Maximise the dual of `form`. (7) and (11) may `start` from the point of another λ."""
    if isinstance(form, Penalised):
        point = dual.maximise(single_lam(form), start)
        return Witness(
            lam=point.lam,
            shares=point.shares,
            point=point,
            error_bound=dual.error_bound(point.shares, point),
            steps=point.steps,
        )
    return Search(dual, form).run()


def witnesses_along(dual: Dual, forms: Sequence[Penalised]) -> Iterator[tuple[Penalised, Witness]]:
    """Yield each of `forms`, which differ in λ alone, with its witness. Each ascent starts from the one before."""
    start = None
    for form in forms:
        witness = find_witness(dual, form, start)
        start = witness.point
        yield form, witness


class Search:
    """The search for the λ at which the bound of (5) or (6) is met."""

    condition = ""

    def __init__(self, dual: Dual, form: Constrained | MaxEntropy) -> None:
        self.dual, self.form = dual, form
        self.visited: dict[float, DualPoint] = {}

    def at(self, log_lam: float) -> DualPoint:
        """Return the dual's optimum at this λ, found from that of the nearest λ so far."""
        if log_lam not in self.visited:
            nearest = min(self.visited, key=lambda known: abs(known - log_lam), default=None)
            self.visited[log_lam] = self.dual.maximise(
                math.exp(log_lam), None if nearest is None else self.visited[nearest]
            )
        return self.visited[log_lam]

    def overshoot(self, log_lam: float) -> float:
        """Return the function whose root is sought. It increases with λ, and is zero where the bound is met exactly."""
        point = self.at(log_lam)
        unused = slack(self.dual, self.form, point.shares, point)
        return unused if isinstance(self.form, Constrained) else -unused

    def witness(self, lam: float, point: DualPoint, error_bound: float | None) -> Witness:
        return Witness(
            lam=lam,
            shares=point.shares,
            point=point,
            error_bound=error_bound,
            steps=sum(p.steps for p in self.visited.values()),
        )

    def origin(self) -> Witness:
        """Return the start of the path, at an infinite λ."""
        return Witness(lam=math.inf, shares=self.dual.packed.prior, point=None, error_bound=0.0, steps=0)

    def best_fit(self, last: DualPoint) -> Array:
        """Return the shares at the end of the path, at λ = 0."""
        return _best_fit_from(self.dual.packed, last.shares) if self.dual.nuisance is None else last.shares

    def run(self) -> Witness:
        """Bracket the root between powers of ten, and find it by Brent's method."""
        packed, form, origin = self.dual.packed, self.form, self.origin()
        unused = slack(self.dual, form, origin.shares)
        origin_is_optimal = unused >= 0 if isinstance(form, MaxEntropy) else unused <= 0
        if origin_is_optimal:
            return origin
        flat = high = math.log(self.dual.flat_lam())
        while self.overshoot(high) < 0:
            if high > flat + math.log(_LARGEST_LAM):
                further = abs(packed.radius(self.at(high).shares) - packed.radius(origin.shares))
                return replace(origin, error_bound=(origin.error_bound or 0.0) + math.sqrt(2 * further))
            high += _DECADE
        while True:
            low = high - _DECADE
            if low < flat + math.log(_SMALLEST_LAM) or not self.at(low).settled:
                return self.end_of_path(self.at(high))
            if self.overshoot(low) <= 0:
                break
            high = low
        root = brentq(self.overshoot, low, high, xtol=1e-14, disp=False)
        point = self.at(root)
        return self.witness(point.lam, point, self.dual.error_bound(point.shares, point) + self.root_error(root))

    def root_error(self, root: float) -> float:
        """Return a bound on the L1 distance from the spectrum at `root` to that at the exact λ.

        Strong convexity gives |s(a) - s(b)|² ≤ |a - b| |radius(a) - radius(b)| / min(a, b), so it is enough to
        bracket the root between values whose signs are clear of rounding.
        """
        packed = self.dual.packed
        for width in (1e-9, 1e-7, 1e-5, 1e-3, 1e-1):
            below, above = self.overshoot(root - width), self.overshoot(root + width)
            settled = self.at(root - width).settled and self.at(root + width).settled
            if settled and below < 0 < above and abs(above + below) < 0.25 * (above - below):
                radii = [packed.radius(self.at(root + side * width).shares) for side in (-1, 1)]
                return math.sqrt(math.expm1(width) * abs(radii[0] - radii[1]))
        point = self.at(root)
        unused = abs(self.overshoot(root))
        return math.sqrt(2 * (unused if isinstance(self.form, Constrained) else unused / point.lam))

    def end_of_path(self, last: DualPoint) -> Witness:
        """Handle a bound that no λ meets: the radius of (5) is not reached, or the misfit of (6) is unattainable."""
        if isinstance(self.form, Constrained):
            best = self.best_fit(last)
            inside = slack(self.dual, self.form, best) >= 0
            return replace(self.witness(0.0, last, None), shares=best if inside else last.shares)
        smallest, floor = self.dual.misfit(last.shares, last), self.dual.misfit_floor(last)
        if floor > self.form.misfit or smallest - floor <= 1e-3 * max(smallest, 1.0):
            raise unattainable(self.form, smallest, self.condition)
        return self.witness(last.lam, last, 2.0)


def _best_fit_from(packed: Packed, shares: Array) -> Array:
    """Return the best fit on the simplex, by Fisher scoring from `shares`. They stay unless it is measurably better."""
    trial, best, least = shares, shares, packed.misfit(shares) - _MEASURABLE_MISFIT
    for _ in range(10):
        # On the simplex Xs - c = (X - c 1ᵀ) s, which is homogeneous, so the sum can be imposed by rescaling.
        weights = 1 / np.sqrt(np.maximum(packed.matrix @ trial, 1e-300))
        system = np.vstack([(packed.matrix - packed.counts[:, None]) * weights[:, None], np.ones(trial.size)])
        try:
            trial = nnls(system, np.append(0 * weights, 1.0), maxiter=100 * trial.size)[0]
        except RuntimeError:  # its iteration limit
            break
        if not trial.any():
            break
        trial /= trial.sum()
        if (misfit := packed.misfit(trial)) < least:
            best, least = trial, misfit
    return best


def unattainable(form: MaxEntropy, smallest: float, condition: str = "") -> InfeasibleError:
    """Return the error for a misfit of (6) that is below the `smallest` that any spectrum has."""
    if smallest == math.inf:
        return InfeasibleError(
            f"misfit = {form.misfit:g} is unattainable (infeasible){condition}: no sizes of the nuisance terms were "
            "found that keep the mean counts positive. Check their shapes and bounds"
        )
    # Rounded up, so that the number shown can itself be attained.
    unit = 10.0 ** (math.floor(math.log10(smallest)) - 5)
    return InfeasibleError(
        f"misfit = {form.misfit:g} is unattainable (infeasible){condition}: the smallest attainable misfit is "
        f"{math.ceil(smallest / unit) * unit:.6g}. Choose a larger one, or check that the model fits these data"
    )
