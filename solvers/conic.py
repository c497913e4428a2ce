"""Solving the CVXPY formulations. The answer is the conic solver's own; only its certificate uses the dual ascent."""

from __future__ import annotations

import math
from dataclasses import replace

import cvxpy as cp
import numpy as np

from klspec.arrays import Array
from klspec.errors import InfeasibleError, SolveError
from klspec.formulations import Extras, Model, build, likelihood
from klspec.formulations.encodings import Centre
from klspec.forms import Constrained, Form, Lagrangian, MaxEntropy, Penalised, share_weights, single_lam
from klspec.problem import Problem
from klspec.solution import Certificate, Solution
from klspec.solvers.backends import PASSES, Run, run_recentred
from klspec.solvers.certificate import certify
from klspec.solvers.dual import Dual
from klspec.solvers.multipliers import FEASIBLE, Linearised, certify_constrained
from klspec.solvers.search import find_witness, unattainable

TOLERANCE = 1e-4

# (7) is the best conditioned form, so its answers at these λ serve as centres when the prior does not.
_RESTART_LAMS = (100.0, 1.0)


def solve_conic(
    problem: Problem,
    form: Form,
    solver: str,
    *,
    extras: Extras | None = None,
    encoding: str = "quadrature",
    tolerance: float = TOLERANCE,
) -> Solution:
    """Solve any form, with any convex extras, by "clarabel", "ecos" or "scs".

    Choose it for new constraints, or as an independent check on Newton. For (5) and (6), `lam` comes from the
    solver's dual variable. `encoding` is "quadrature" or "textbook"; see `klspec.formulations.encodings`.

    >>> import klspec
    >>> problem = klspec.Problem([[100, 100], [20, 60]], [100, 50], [1, 1])
    >>> solve_conic(problem, klspec.Lagrangian(1e-4), "clarabel").spectrum.round(4)
    array([0.25, 0.75])
    """
    extras = extras or Extras()
    dual = Dual(problem.packed, share_weights(problem, form))
    witness = None if extras else find_witness(dual, form)
    run = _run(problem, form, solver, extras, encoding)
    if run.shares is None:
        if extras:
            _raise_if_infeasible(problem, form, extras)
        failed = Certificate(False, None, None, remark=f"{solver} gave no answer, so the spectrum is the prior")
        return Solution(problem, form, solver, problem.packed.prior, math.inf, failed, run.iterations, run.status)
    shares = run.shares / run.shares.sum()
    lam = _lam(form, run.model)
    if witness is not None:
        certificate = certify(dual, form, shares, witness, tolerance)
        return Solution(problem, form, solver, shares, lam, certificate, run.iterations, run.status)

    model = run.model
    custom_misfit = None if extras.data_term is None else float(model.terms.misfit.value)
    penalty = float(model.penalty.value)
    model.spectrum.save_value(problem.packed.spectrum(shares))
    scale = 1.0 if isinstance(form, MaxEntropy) or not 0 < lam < math.inf else lam
    constraints = [Linearised(added, model.spectrum, scale) for added in model.added]
    bounded = None
    if not (extras.penalties or extras.data_term):
        bounded = certify_constrained(dual, form, shares, lam, constraints, tolerance)
    if bounded is None or not bounded.converged:
        bounded = _cross_check(problem, form, solver, extras, shares, constraints, tolerance)
        if not bounded.converged:
            _raise_if_infeasible(problem, form, extras)
    reports = tuple(constraint.report() for constraint in constraints)
    return Solution(
        problem, form, solver, shares, lam, bounded, run.iterations, run.status, reports,
        custom_misfit=custom_misfit, penalty=penalty,
    )  # fmt: skip


def maximum_likelihood(problem: Problem, solver: str = "clarabel") -> Array:
    """The fitted counts at the minimum of KL(c, Xs) over s ≥ 0: the limit of EM's."""

    def make(centre: Centre | None) -> tuple[None, cp.Problem, cp.Expression]:
        return None, *likelihood(problem.packed, centre)

    run = run_recentred(make, solver)
    if run.shares is None:
        raise SolveError(f"{solver} could not solve the maximum-likelihood problem ({run.status}); try another")
    return problem.packed.matrix @ run.shares


def _run(problem: Problem, form: Form | None, solver: str, extras: Extras, encoding: str) -> Run[Model]:
    def attempt(form: Form | None, centre: Centre | None) -> Run[Model]:
        def make(centre: Centre | None) -> tuple[Model, cp.Problem, cp.Expression]:
            model = build(problem, form, extras, encoding, centre)
            return model, model.problem, model.terms.shares

        return run_recentred(make, solver, centre, 1 if encoding == "textbook" else PASSES)

    run = attempt(form, None)
    for lam in () if encoding == "textbook" else _RESTART_LAMS:
        if run.settled or (centre := attempt(Lagrangian(lam), None).shares) is None:
            break
        retry = attempt(form, centre)
        run = replace(retry if retry.settled or run.shares is None else run, iterations=run.iterations + retry.iterations)
    return run


def _lam(form: Form, model: Model) -> float:
    """The multiplier of (5) is λ, and that of (6) is 1 / λ. It is 0 where the bound is not reached."""
    if isinstance(form, Penalised):
        return single_lam(form)
    if model.bound is None:
        return math.inf
    multiplier = float(np.ravel(model.bound.dual_value)[0])
    limit = form.radius if isinstance(form, Constrained) else form.misfit
    with np.errstate(all="ignore"):
        unused = -float(model.bound.expr.value)
    if multiplier <= 0 or unused > max(multiplier, 1e-6 * limit):
        return 0.0 if isinstance(form, Constrained) else math.inf
    return multiplier if isinstance(form, Constrained) else 1 / multiplier


def _cross_check(
    problem: Problem, form: Form, solver: str, extras: Extras, shares: Array, constraints: list[Linearised],
    tolerance: float,
) -> Certificate:  # fmt: skip
    """Where no gap is to be had: the constraints must hold, and a second solver must find the same spectrum."""
    violation = max((constraint.violation for constraint in constraints), default=0.0)
    if any(constraint.relative_violation > FEASIBLE for constraint in constraints):
        return Certificate(False, None, None, violation, f"a constraint is violated by {violation:.1e}")
    remark = "no second solver gave an answer to compare with"
    for other in [name for name in ("clarabel", "ecos", "scs") if name != solver]:
        second = _run(problem, form, other, extras, "quadrature").shares
        if second is None:
            continue
        distance = float(np.abs(problem.packed.spectrum(second / second.sum()) - problem.packed.spectrum(shares)).sum())
        if distance <= tolerance:
            held = ", and the constraints hold" if constraints else ""
            return Certificate(True, None, None, violation, f"checked instead that {other} agrees to {distance:.1e} (L1){held}")
        remark = f"checked against {other}, which differs by {distance:.1e} (L1); the optimum may not be unique"
    return Certificate(False, None, None, violation, remark)


def _raise_if_infeasible(problem: Problem, form: Form, extras: Extras) -> None:
    """Tell an empty feasible set from a solver's failure, by problems that leave out the form's own bound."""
    unpenalised = replace(extras, penalties=())
    nearest = _run(problem.replace(counts=np.zeros_like(problem.counts), matrix=np.zeros_like(problem.matrix)),
                   Lagrangian(1.0), "clarabel", Extras(extras.constraints), "quadrature")  # fmt: skip
    names = "; ".join(added.name for added in nearest.model.added)
    if nearest.shares is None:
        if nearest.status.startswith("infeasible"):
            raise InfeasibleError(f"infeasible: no spectrum on the prior's support satisfies the constraints ({names})")
    elif isinstance(form, Constrained):
        radius = problem.packed.radius(nearest.shares / nearest.shares.sum())
        if radius > form.radius:
            raise InfeasibleError(
                f"infeasible: the constraints ({names}) need a radius of at least {radius:.6g}, not {form.radius:g}"
            )
    elif isinstance(form, MaxEntropy):
        best = _run(problem, None, "clarabel", unpenalised, "quadrature")
        if best.shares is not None and (smallest := float(best.model.terms.misfit.value)) > form.misfit:
            raise unattainable(form, smallest, f" under the constraints ({names})" if names else "")
