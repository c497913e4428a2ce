"""Running Clarabel, ECOS and SCS on a CVXPY model. Nothing here uses a hand-written solver."""

from __future__ import annotations

import contextlib
import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import cvxpy as cp
import numpy as np

from klspec.arrays import Array
from klspec.formulations.encodings import Centre

PASSES = 6
_SETTLED = 1e-5

_Model = TypeVar("_Model")


def _settings(solver: str, accuracy: float) -> dict[str, Any]:
    if solver == "clarabel":
        return {"tol_gap_abs": accuracy, "tol_gap_rel": accuracy, "tol_feas": accuracy, "accept_unknown": True}
    if solver == "ecos":
        return {"abstol": accuracy, "reltol": accuracy, "feastol": accuracy, "max_iters": 200}
    return {"eps_abs": 10 * accuracy, "eps_rel": 10 * accuracy, "max_iters": 10_000}


@dataclass(frozen=True)
class Run(Generic[_Model]):
    """The last pass that gave an answer. `shares` is None if none did, and `status` then says why."""

    model: _Model
    shares: Array | None
    status: str
    iterations: int
    settled: bool = False


def run_once(problem: cp.Problem, solver: str) -> tuple[str, int]:
    """Solve at the tightest accuracy that the solver manages. Returns its status and its iterations."""
    for accuracy in (1e-10, 1e-8, 1e-6):
        # Solvers' own doubts are noise here: the certificate judges the answer.
        with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            try:
                problem.solve(solver=solver.upper(), warm_start=False, **_settings(solver, accuracy))
            except cp.SolverError:
                continue
        return problem.status, problem.solver_stats.num_iters or 0
    return "solver error", 0


def run_recentred(
    make: Callable[[Centre | None], tuple[_Model, cp.Problem, cp.Expression]],
    solver: str,
    centre: Centre | None = None,
    passes: int = PASSES,
) -> Run[_Model]:
    """Solve the model that `make` builds about a centre, moving the centre to the answer until it settles."""
    last, iterations = None, 0
    for _ in range(passes):
        model, problem, shares = make(centre)
        status, count = run_once(problem, solver)
        iterations += count
        if shares.value is None or not np.isfinite(shares.value).all() or shares.value.max() <= 0:
            return Run(model, None, status, iterations) if last is None else last
        answer = np.maximum(shares.value, 0.0)
        settled = centre is not None and np.abs(answer - centre).sum() < _SETTLED
        last = Run(model, answer, status, iterations, bool(settled))
        if settled:
            break
        centre = answer
    assert last is not None
    return last
