"""Dual Newton: the default solver, for all four forms."""

from collections.abc import Sequence

import numpy as np

from klspec.base.arrays import Array
from klspec.forms import Form, Penalised, share_weights, single_lam
from klspec.nuisance import Nuisance
from klspec.problem import Problem
from klspec.solution import Certificate, Solution
from klspec.solvers.certificate import certified_solution, spectrum_bound
from klspec.solvers.newton.readiness import kernel_repays
from klspec.solvers.newton.search import find_witness, witnesses_along
from klspec.solvers.newton.sizes import dual_of

TOLERANCE = 1e-6
_KERNEL_AIM = 1e-8


def solve_newton(
    problem: Problem,
    form: Form,
    *,
    nuisance: Nuisance | None = None,
    tolerance: float = TOLERANCE,
    compiled: bool | None = None,
    tilt: Array | None = None,
) -> Solution:
    """Maximise the dual of

        minimise KL(c, Xs) + λ KL_w(s, prior)  over the simplex

    by damped Newton steps in one multiplier per ray; for (5) and (6), search for the λ that meets the bound.
    `solve_linear` adds linear constraints. With `compiled`, (7) and (11) try the batch kernel first. By default they
    do so if it is loaded already, or once enough work has added up to repay loading or compiling it.
    `tilt` (1 × rays) is that kernel's starting u / λ; it is updated in place, to warm-start the next solve.

    >>> import klspec
    >>> problem = klspec.Problem([[100, 100], [20, 60]], [100, 50], [1, 1])
    >>> solve_newton(problem, klspec.Lagrangian(1e-6)).spectrum.round(4)
    array([0.25, 0.75])
    """
    if isinstance(form, Penalised) and _by_kernel(problem, form, nuisance, compiled, fits=1):
        solution = _try_kernel(problem, form, tolerance, tilt)
        if solution is not None:
            return solution
    dual = dual_of(problem, form, nuisance)
    return certified_solution(problem, form, dual, find_witness(dual, form), tolerance)


def follow_newton(
    problem: Problem, forms: Sequence[Penalised], nuisance: Nuisance | None = None, compiled: bool | None = None
) -> list[Solution]:
    """Solve `forms`, which differ in λ alone, each from the answer to the one before. Falling λ is quickest."""
    if _by_kernel(problem, forms[0], nuisance, compiled, fits=len(forms)):
        tilt = np.zeros((1, problem.counts.size))
        return [solve_newton(problem, form, compiled=True, tilt=tilt) for form in forms]
    dual = dual_of(problem, forms[0], nuisance)
    return [
        certified_solution(problem, form, dual, witness, TOLERANCE) for form, witness in witnesses_along(dual, forms)
    ]


def _by_kernel(problem: Problem, form: Penalised, nuisance: Nuisance | None, compiled: bool | None, fits: int) -> bool:
    if nuisance is not None or not form.normalised:
        return False
    return kernel_repays(fits, problem.counts.size) if compiled is None else compiled


def _try_kernel(problem: Problem, form: Penalised, tolerance: float, tilt: Array | None) -> Solution | None:
    """Return the compiled kernel's answer, or None if it is not certified."""
    from klspec.solvers.newton import kernel

    packed, lam, aim = problem.packed, single_lam(form), min(tolerance, _KERNEL_AIM)
    weights = share_weights(problem, form)
    tilt = np.zeros((1, packed.counts.size)) if tilt is None else tilt
    shares, record = np.empty((1, weights.size)), np.empty((1, 3))
    left, right = kernel.low_rank(packed.matrix, packed.counts, packed.prior, weights, lam)
    kernel.fit(
        matrix=packed.matrix,
        weights=weights,
        left=left,
        right=right,
        counts=packed.counts[None],
        open_beam=np.ones(1),
        lams=np.array([lam]),
        log_priors=packed.log_prior[None],
        tilts=tilt,
        aim=aim,
        spectra=shares,
        record=record,
    )
    gap, bound, steps = record[0].tolist()
    if not bound <= aim or (bound := spectrum_bound(packed, shares[0], bound)) > tolerance:
        tilt.fill(0.0)
        return None
    certificate = Certificate(converged=True, gap=gap, error_bound=bound)
    return Solution(
        problem, form, solver="newton", shares=shares[0], lam=lam, certificate=certificate, iterations=int(steps)
    )
