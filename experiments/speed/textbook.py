"""Problem (7) as one would first write it in CVXPY, which is the baseline of the timings."""

import contextlib
import warnings

import cvxpy as cp

from klspec.base.arrays import Array
from klspec.problem import Problem


def textbook_model(
    problem: Problem, counts: Array | cp.Parameter, lam: float | cp.Parameter
) -> tuple[cp.Variable, cp.Expression]:
    """Return the spectrum's variable and the objective."""
    s = cp.Variable(problem.prior.size, nonneg=True)
    return s, cp.sum(cp.kl_div(counts, problem.matrix @ s)) + lam * cp.sum(cp.kl_div(s, problem.prior))


def solve_quietly(model: cp.Problem, solver: str) -> None:
    """Solve without compiling again. A failure is ignored, since only the time is wanted."""
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(cp.SolverError):
        model.solve(solver=solver, enforce_dpp=True)
