"""Exponentiated gradient: iteration (8), with the stopping test of the paper's Appendix A."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linprog

from klspec.base.arrays import Array, checked_count, checked_number, checked_vector
from klspec.errors import InputError
from klspec.forms import Form, Penalised, single_lam
from klspec.nuisance import Nuisance
from klspec.problem import Packed, Problem
from klspec.solution import Solution
from klspec.solvers.certificate import certified_solution
from klspec.solvers.em import check_iterates_fit, wanted_iterations
from klspec.solvers.newton.dual import Dual, DualPoint
from klspec.solvers.newton.search import find_witness
from klspec.solvers.newton.sizes import dual_of, fit_sizes

PAPER_STEP = 1.3e-5
PAPER_THRESHOLD = 1e-8
TOLERANCE = 1e-6

_MAX_FIXED_STEPS = 1_000_000
_MAX_ADAPTIVE_STEPS = 50_000
_MEMORY = 50
_EPSILON = 2.0**-52


@dataclass(slots=True)
class _Iterate:
    logs: Array
    shares: Array
    gradient: Array
    objective: float
    slackness: float  # Appendix A's Σ νᵢ sᵢ


class _Objective:
    """The objective of (7) or (11) and its gradient, with any nuisance terms at their best sizes."""

    def __init__(self, dual: Dual, lam: float) -> None:
        self.packed, self.nuisance, self.normalised = dual.packed, dual.nuisance, dual.normalised
        lit = self.packed.counts > 0
        self.matrix, self.counts = self.packed.matrix[lit], self.packed.counts[lit]
        self.dark = self.packed.matrix[~lit].sum(axis=0)
        self.log_prior, self.penalty = self.packed.log_prior, lam * dual.weights
        self.constant = float(self.penalty @ self.packed.prior)
        self._last_sizes: DualPoint | None = None

    def at(self, logs: Array) -> _Iterate:
        """Normalise, and evaluate. The gradient is then shifted to a minimum of 0, which leaves (8) unchanged."""
        if self.normalised:
            logs = logs - logs.max()
        shares = np.exp(logs)
        if self.normalised:
            total = shares.sum()
            shares /= total
            logs -= math.log(total)
        ratio = logs - self.log_prior
        misfit, gradient = self._misfit(shares)
        gradient += self.penalty * ratio
        if self.normalised:
            gradient -= gradient.min()
        objective = float(misfit + self.penalty @ (shares * (ratio - 1)))
        return _Iterate(logs, shares, gradient, objective, slackness=float(shares @ np.abs(gradient)))

    def _misfit(self, shares: Array) -> tuple[float, Array]:
        """The data term and its gradient."""
        if self.nuisance is None:
            fitted = self.matrix @ shares
            excess = fitted - self.counts
            misfit = (excess - self.counts * np.log1p(excess / self.counts)).sum() + self.dark @ shares
            return misfit, (excess / fitted) @ self.matrix + self.dark
        counts, primary = self.packed.counts, self.packed.matrix @ shares
        by_ray, point = fit_sizes(counts, primary, self.nuisance, self._last_sizes)
        if not point.settled:
            return math.inf, np.full(shares.size, np.nan)
        self._last_sizes = point
        return self.nuisance.misfit(counts, primary, point.sizes), by_ray @ self.packed.matrix


_Watch = Callable[[int, _Iterate], None]


def solve_eg(
    problem: Problem,
    form: Form,
    *,
    nuisance: Nuisance | None = None,
    tolerance: float = TOLERANCE,
    step: float | None = None,
    threshold: float | None = None,
    max_iterations: int | None = None,
    start: ArrayLike | None = None,
    keep: bool | ArrayLike = False,
    trace: bool = False,
) -> Solution:
    """Solve (7) or (11) by s ← s · exp(-η g) / Σ, where g is the objective's gradient.

    Choose it to follow the paper, or as a first-order check on the other solvers.

    Args:
        step: a fixed η; the paper's is 1.3e-5, which suits 1e5 photons a ray only. By default each η comes
            from the last two iterates (Barzilai and Borwein's rule) under a line search.
        threshold: stop when Σ sᵢ (gᵢ - min g) is below it. Default: the paper's 1e-8 with a fixed step, and
            otherwise 1e-8 λ or the gradient's rounding error, whichever is larger.
        start: the first spectrum, positive wherever the prior is. Default: the prior, or, if nuisance terms make a
            mean count negative there, a spectrum at which they do not.
        keep: the iteration numbers whose spectra go into `iterates` if they are reached, or True for all from 0.
        trace: record every iterate's objective and duality gap in `trace`.

    >>> import klspec
    >>> problem = klspec.Problem([[100, 100], [20, 60]], [100, 50], [1, 1])
    >>> solve_eg(problem, klspec.Lagrangian(1e-4)).spectrum.round(4)
    array([0.25, 0.75])
    """
    if not isinstance(form, Penalised):
        raise InputError(f"EG solves (7) and (11), not ({form.equation}); use solver='newton'")
    packed, lam, dual = problem.packed, single_lam(form), dual_of(problem, form, nuisance)
    objective = _Objective(dual, lam)
    rounding = _EPSILON * float(max(packed.matrix.sum(axis=0).max(), packed.counts.sum()))
    if threshold is None:
        threshold = max(1e-2 * tolerance * lam, 4 * rounding) if step is None else PAPER_THRESHOLD
    threshold = checked_number("threshold", threshold, positive=True)
    if max_iterations is None:
        max_iterations = _MAX_ADAPTIVE_STEPS if step is None else _MAX_FIXED_STEPS
    max_iterations = checked_count("max_iterations", max_iterations)
    bins = problem.prior.size
    wanted = range(max_iterations + 1) if keep is True else wanted_iterations(keep, max_iterations, bins)
    witness = find_witness(dual, form)
    kept, objectives, gaps = [], [], []

    def watch(iteration: int, current: _Iterate) -> None:
        if iteration in wanted:
            kept.append(packed.spectrum(current.shares))
            check_iterates_fit(len(kept), bins)
        if trace and witness.point is not None:
            objectives.append(current.objective + objective.constant)
            gaps.append(dual.gap(current.shares, witness.point))

    with np.errstate(all="ignore"):
        first = objective.at(packed.log_prior if start is None else _log_start(problem, start))
        if start is None and nuisance is not None and not math.isfinite(first.slackness):
            first = objective.at(np.log(_valid_start(packed, nuisance, form.normalised)))
        if not math.isfinite(first.slackness):
            shares, iterations, status = first.shares, 0, "the misfit is not finite at the start"
        elif step is None:
            shares, iterations, status = _adaptive(objective, first, watch, threshold, max_iterations, rounding)
        else:
            step = checked_number("step", step, positive=True)
            shares, iterations, status = _fixed(objective, first, watch, threshold, max_iterations, step)
    return certified_solution(
        problem,
        form,
        dual,
        witness,
        tolerance,
        shares,
        solver="eg",
        iterations=iterations,
        status=status,
        iterates=np.array(kept) if kept else None,
        trace={"objective": np.array(objectives), "gap": np.array(gaps)} if trace else None,
    )


def _log_start(problem: Problem, start: ArrayLike) -> Array:
    """The logarithms of the first shares. A background starts at its prior."""
    spectrum = checked_vector("start", start, problem.prior.size, "bins")
    if (empty := (spectrum == 0) & problem.packed.kept).any():
        raise InputError(f"start is zero in bin {int(np.argmax(empty))}, where the prior is not; EG cannot leave zero")
    shares = spectrum[problem.packed.kept]
    if problem.background:
        shares = np.append(shares * (1 - problem.background), shares.sum() * problem.background)
    return np.log(shares)


def _valid_start(packed: Packed, nuisance: Nuisance, normalised: bool) -> Array:
    """Return positive shares at which some sizes a keep the mean counts positive, or the prior if there are none.

    With s = t · prior + z, a linear programme maximises t subject to Xs + Ga ≥ t · X prior, z ≥ 0 and t ≤ 1.
    """
    bins, at_prior = packed.prior.size, packed.matrix @ packed.prior
    # The unknowns are (z, a, t). The t on both sides cancels, so each row is Xz + Ga ≥ 0, in units of its own size.
    rows = np.column_stack([packed.matrix, nuisance.shapes, np.zeros_like(at_prior)])
    rows /= np.where(at_prior > 0, at_prior, 1.0)[:, None]
    fixed = nuisance.spreads == 0
    sizes = np.where(fixed, nuisance.means, [nuisance.lower, nuisance.upper]).T
    total = np.concatenate([np.ones(bins), np.zeros(nuisance.terms), [1.0]])
    found = linprog(
        np.append(np.zeros(total.size - 1), -1.0),
        A_ub=-rows,
        b_ub=np.zeros(len(rows)),
        A_eq=total[None] if normalised else None,
        b_eq=[1.0] if normalised else None,
        bounds=[*[(0, np.inf)] * bins, *sizes, (0, 1)],
    )
    if found.x is None or found.x[-1] <= 0:
        return packed.prior
    return np.asarray(found.x[-1] * packed.prior + np.maximum(found.x[:bins], 0.0))


def _fixed(
    objective: _Objective, current: _Iterate, watch: _Watch, threshold: float, limit: int, step: float
) -> tuple[Array, int, str]:
    """Iterate (8) with a fixed step, as the paper does. Return the shares, the iterations and the status."""
    watch(0, current)
    checkpoint = current.objective
    for iteration in range(limit):
        if current.slackness < threshold:
            return current.shares, iteration, "threshold met"
        following = objective.at(current.logs - step * current.gradient)
        if not math.isfinite(following.slackness):
            return current.shares, iteration, "diverged: the step is too large"
        current = following
        watch(iteration + 1, current)
        if iteration % 1000 == 999:
            if current.objective > checkpoint + 1e-6 * (1 + abs(checkpoint)):
                return current.shares, iteration + 1, "oscillating: the step is too large"
            checkpoint = current.objective
    return current.shares, limit, "iteration limit"


def _adaptive(
    objective: _Objective, current: _Iterate, watch: _Watch, threshold: float, limit: int, rounding: float
) -> tuple[Array, int, str]:
    """Iterate (8) with Barzilai-Borwein steps and a non-monotone line search. Return as `_fixed` does."""
    best = current
    watch(0, current)
    recent = deque([current.objective], maxlen=_MEMORY)
    longest = 1 / objective.penalty.min()
    step = min(1 / max(np.abs(current.gradient).max(), 1e-300), longest)
    for iteration in range(limit):
        if current.slackness < threshold:
            return current.shares, iteration, "threshold met"
        ceiling = max(recent) + rounding * 1e-2 + 16 * _EPSILON * abs(current.objective)
        for _ in range(200):
            following = objective.at(current.logs - step * current.gradient)
            if following.objective <= ceiling and math.isfinite(following.slackness):
                break
            step /= 4
        else:
            return best.shares, iteration, "line search failed"
        step = min(_secant_step(current, following, objective.normalised) or 2 * step, longest)
        current = following
        watch(iteration + 1, current)
        recent.append(current.objective)
        best = current if current.slackness < best.slackness else best
    return best.shares, limit, "iteration limit"


def _secant_step(old: _Iterate, new: _Iterate, normalised: bool) -> float:
    """Return the Barzilai-Borwein step, in the metric of the shares, or 0 if the curvature is lost in rounding."""
    move, change = new.logs - old.logs, new.gradient - old.gradient
    if normalised:
        move -= new.shares @ move
        change -= new.shares @ change
    curvature = float(new.shares @ (move * change))
    if not curvature > 0:
        return 0.0
    long, short = float(new.shares @ move**2) / curvature, curvature / float(new.shares @ change**2)
    return short if short < 0.8 * long else long
