"""The dual of (7) and (11): its gap, and a safeguarded Newton ascent.

With one multiplier u < 1 per ray, weights w and a shift ν that makes the shares sum to 1,

    s(u) = prior · exp(-(Xᵀu + ν) / (λ w))
    gap(s, u) = KL(c, (1 - u) Xs) + λ KL_w(s, s(u))

The gap bounds how far any s on the simplex is above the optimum, for any u. A ray without counts has u = 1.
Without the normalisation, ν = 0 and the gap holds for any s ≥ 0.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve, svd

from klspec.base.arrays import Array
from klspec.base.divergence import kl_terms_from_logs, log1p_remainder
from klspec.nuisance import Nuisance
from klspec.problem import Packed

_AIM = 1e-11
_CHOLESKY_CONDITION_LIMIT = 1e11


@dataclass(frozen=True, eq=False)
class DualPoint:
    """Multipliers u and their spectrum s(u). `settled` says that Newton's method converged, to within rounding."""

    lam: float
    u: Array
    log_shares: Array
    steps: int = 0
    settled: bool = False
    sizes: Array = field(default_factory=lambda: np.zeros(0))  # of the nuisance terms

    @property
    def shares(self) -> Array:
        return np.exp(self.log_shares)


def l1_bound(divergence: float, spread: float, lightest: float) -> float:
    """The L1 distance that KL_w(s, optimum) ≤ `divergence` allows, with spread = Σ s / w and lightest = min w.

    Pinsker's inequality, or, where uneven weights make that loose, |x - y| ≤ √(2 x kl) + 2 kl bin by bin.
    """
    pinsker = math.sqrt(2 * divergence / lightest)
    bound = min(pinsker, math.sqrt(2 * divergence * spread) + 2 * divergence / lightest)
    return bound if bound < 2.0 else 2.0


def centred_rows(matrix: Array, mass: Array) -> Array:
    """Each row less its mean under `mass`: the part of it that a move on the simplex can change."""
    return matrix - (matrix @ mass / mass.sum())[:, None]


class Dual:
    """The dual problem of one set of data, for any λ."""

    steps_per_attempt = 40
    # Of a ray, as a share of Newton's; see `_ray_scale`.
    least_curvature = 1e-3
    nuisance: Nuisance | None = None

    def __init__(self, packed: Packed, weights: Array, log_prior: Array | None = None, normalised: bool = True) -> None:
        self.normalised = normalised
        self.packed = packed
        self.weights = weights
        self.log_prior = packed.log_prior if log_prior is None else log_prior
        self._uniform = bool(weights.min() == weights.max())
        self._lit = packed.counts > 0
        self._matrix, self._counts = packed.matrix[self._lit], packed.counts[self._lit]
        self._dark_gradient = packed.matrix[~self._lit].sum(axis=0)
        # A row for each multiplier. Linear constraints add theirs below the rays'.
        self._rays, self._stacked = self._counts.size, self._matrix

    def point(self, lam: float, u: Array | None = None) -> DualPoint:
        """The point with multipliers `u` (default 0) on the rays that have counts."""
        u = np.zeros(len(self._stacked)) if u is None else u
        gradient = u @ self._stacked + self._dark_gradient
        if self.normalised:
            gradient -= gradient.min()
        return DualPoint(lam, u, self._normalise(self.log_prior - gradient / (lam * self.weights)))

    def sizes(self, shares: Array, point: DualPoint | None = None) -> Array | None:
        """The best sizes of the nuisance terms, if there are any. `point` spares the work if `shares` are its own."""
        return None

    def misfit(self, shares: Array, point: DualPoint | None = None) -> float:
        """The data term, with the nuisance terms at their best sizes."""
        return self.packed.misfit(shares)

    def gap(self, shares: Array, point: DualPoint) -> float:
        """The duality gap between `shares` and the multipliers of `point`, recomputed from u alone."""
        exact = self.point(point.lam, point.u).log_shares
        log_shares = np.log(shares, out=np.minimum(exact, -750.0), where=shares > 0)
        entropy = point.lam * float(self.weights @ kl_terms_from_logs(log_shares, exact))
        return self._fit_gap(shares, point) + entropy

    def error_bound(self, shares: Array, point: DualPoint) -> float:
        """Return a bound on the L1 distance from the optimum at the point's λ, from gap ≥ λ KL_w(shares, optimum)."""
        spread = float((shares / self.weights).sum())
        divergence, lightest = self.gap(shares, point) / point.lam, float(self.weights.min())
        if self.normalised:
            return l1_bound(divergence, spread, lightest)
        # Pinsker's inequality, and the limit of 2, hold only on the simplex.
        bound = math.sqrt(2 * divergence * spread) + 2 * divergence / lightest
        return math.inf if math.isnan(bound) else bound

    def misfit_floor(self, point: DualPoint) -> float:
        """Return a lower bound on the misfit of any spectrum, by weak duality."""
        gradient = point.u @ self._stacked + self._dark_gradient
        return max(float(self._counts @ np.log1p(-point.u[: self._rays]) + gradient.min()), 0.0)

    def maximise(self, lam: float, start: DualPoint | None = None) -> DualPoint:
        """Return the optimum at `lam`. Where Newton does not reach it directly, use continuation from a larger λ."""
        point = self._ascend(self.point(lam) if start is None else self._carry(start, lam))
        if point.settled:
            return point
        steps = point.steps
        if start is None or not start.settled or start.lam < lam:
            start = self._ascend(self.point(max(self.flat_lam(), lam)))
            steps += start.steps
        ratio = 0.1
        while start.lam > lam and ratio < 0.95:
            trial = self._ascend(self._carry(start, max(start.lam * ratio, lam)))
            steps += trial.steps
            start, ratio = (trial, ratio) if trial.settled else (start, math.sqrt(ratio))
        return replace(start if start.lam == lam else point, steps=steps)

    def flat_lam(self) -> float:
        """A λ so large that the data barely move the prior."""
        return float(max(self.packed.counts.sum(), self.packed.matrix.sum(axis=0).max()) / self.weights.min()) or 1.0

    def _carry(self, start: DualPoint, lam: float) -> DualPoint:
        """Predict the multipliers at `lam` from those of `start`. As λ falls, u follows its tangent."""
        if lam >= start.lam or not start.settled:
            return self.point(lam, start.u * min(lam / start.lam, 1.0))
        shares = start.shares
        centred = self._centred(self._matrix, shares)
        pull = centred @ (shares * (start.log_shares - self.log_prior)) * (1 - lam / start.lam)
        change = self._divide_by_curvature(start, shares, centred, pull)
        return self.point(lam, start.u + length_inside(start.u, change) * change)

    def _centred(self, matrix: Array, shares: Array) -> Array:
        return centred_rows(matrix, shares / self.weights) if self.normalised else matrix

    def _normalise(self, logs: Array) -> Array:
        """Return the log shares shifted by the ν / w at which the shares sum to 1."""
        if not self.normalised:
            return logs
        if self._uniform:
            logs = logs - logs.max()
            return logs - math.log(np.exp(logs).sum())
        # Newton on the convex log-sum, from the side on which it converges monotonically.
        scaled = logs * self.weights
        logs = (scaled - scaled.max()) / self.weights
        for _ in range(100):
            shares = np.exp(logs)
            excess = math.log(shares.sum())
            logs = logs - excess * shares.sum() / (shares / self.weights).sum() / self.weights
            if abs(excess) < 1e-15:
                break
        return logs

    def _fitted(self, shares: Array, point: DualPoint) -> Array:
        """The means of the rays that have counts."""
        return self._matrix @ shares

    def _fit_gap(self, shares: Array, point: DualPoint) -> float:
        """Return the gap's first term, KL(c, (1 - u) Xs), which is all of it at s = s(u)."""
        fitted, u = self._fitted(shares, point), point.u
        excess = (fitted - self._counts - u[: self._rays] * fitted) / self._counts
        return float(self._counts @ log1p_remainder(excess)) if excess.min(initial=0) > -1 else math.inf

    def _rows_met(self, shares: Array, point: DualPoint) -> bool:
        return True

    def _ascend(self, point: DualPoint) -> DualPoint:
        """Damped Newton steps until the gap reaches the aim or stops shrinking."""
        rounding = 1e-31 * self._counts.sum()
        best, best_gap = point, math.inf
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            for step in range(self.steps_per_attempt):
                shares = point.shares
                gap = self._fit_gap(shares, point) if self._rows_met(shares, point) else math.inf
                stalled = gap > 0.5 * best_gap and best_gap < max(1e-14 * point.lam, 1e6 * rounding)
                if gap < best_gap:
                    best, best_gap = point, gap
                if stalled or 2 * gap <= max(_AIM**2 * point.lam * self.weights.min(), rounding):
                    return replace(best, steps=step, settled=True)
                following = self._step(point, shares)
                if following is None:
                    break
                point = following
        return replace(best, steps=step, settled=best_gap < max(1e-14 * point.lam, 1e6 * rounding))

    def _step(self, point: DualPoint, shares: Array) -> DualPoint | None:
        slope = self._slope(point, shares, self._fitted(shares, point))
        centred = self._centred(self._stacked, shares)
        direction = self._divide_by_curvature(point, shares, centred, slope)
        found = self._line_search(point, direction, centred, rise=float(slope @ direction))
        return None if found is None else found[0]

    def _line_search(
        self, point: DualPoint, direction: Array, centred: Array, rise: float
    ) -> tuple[DualPoint, float] | None:
        """The next point and the step's length, halved until the dual gains a tenth of what `rise` promises."""
        rays = self._rays
        room = 1 - point.u[:rays]
        tilt = direction @ centred / (point.lam * self.weights)
        length = length_inside(point.u[:rays], direction[:rays])
        for _ in range(60):
            # Updating the logs, not recomputing them from u, keeps cancellation in Xᵀu out of the fit.
            logs = self._normalise(point.log_shares - length * tilt)
            bend = self._counts @ log1p_remainder(-length * direction[:rays] / room)
            bend += point.lam * self.weights @ kl_terms_from_logs(point.log_shares, logs)
            if bend <= 0.9 * length * rise:
                return DualPoint(point.lam, point.u + length * direction, logs), length
            length /= 2
        return None

    def _slope(self, point: DualPoint, shares: Array, fitted: Array) -> Array:
        """Return the dual's gradient, Xs - c / (1 - u)."""
        u = point.u[: self._rays]
        return (fitted - self._counts - u * fitted) / (1 - u)

    def _ray_scale(self, point: DualPoint, shares: Array) -> Array:
        """Return one over the square root of each ray's own curvature."""
        # Linearising (1 - u) Xs = c gives curvature Xs / (1 - u): Newton's at the optimum, and better far away.
        room = 1 - point.u[: self._rays]
        return np.sqrt(room / np.maximum(self._fitted(shares, point), self.least_curvature * self._counts / room))

    def _divide_by_curvature(self, point: DualPoint, shares: Array, centred: Array, vector: Array) -> Array:
        """Solve Newton's system: divide `vector` by the negative of the dual's Hessian."""
        scale = self._ray_scale(point, shares)
        factor = scale[:, None] * centred * np.sqrt(shares / (self.weights * point.lam))
        if not np.isfinite(factor).all():
            return np.zeros_like(vector)
        return scale * solve_identity_plus_gram(factor, scale * vector)


def length_inside(u: Array, direction: Array) -> float:
    """The longest step, up to 1, that keeps u clear of 1."""
    return 0.99 / max(float((direction / (1 - u)).max(initial=0)), 0.99)


def solve_identity_plus_gram(factor: Array, right: Array) -> Array:
    """Solve (I + F Fᵀ) x = right, a vector or several columns, at a cost linear in the larger side of F."""
    rays, bins = factor.shape
    if not rays:
        return right
    if np.vdot(factor, factor) < _CHOLESKY_CONDITION_LIMIT:
        gram = (factor @ factor.T if rays <= bins else factor.T @ factor) + np.eye(min(rays, bins))
        divide = partial(cho_solve, cho_factor(gram, check_finite=False), check_finite=False)
        if rays <= bins:
            return divide(right)
        # Woodbury's identity cancels in the stiff directions, which one refinement repairs.
        rough = right - factor @ divide(factor.T @ right)
        rest = right - rough - factor @ (factor.T @ rough)
        return rough + rest - factor @ divide(factor.T @ rest)
    return whitener(factor, power=1.0)(right)


def whitener(factor: Array, power: float = 0.5) -> Callable[[Array], Array]:
    """Return the function that divides a vector, or several columns, by (I + F Fᵀ) to this power."""
    if not factor.any():
        return lambda right: right
    try:
        vectors, values, _ = svd(factor, full_matrices=False, check_finite=False)
    except LinAlgError:
        vectors, values, _ = svd(factor, full_matrices=False, lapack_driver="gesvd")
    shrunk = vectors / (1 + values**2) ** power

    def divide(right: Array) -> Array:
        inside = vectors.T @ right
        outside = right - vectors @ inside
        outside -= vectors @ (vectors.T @ outside)
        return outside + shrunk @ inside

    return divide
