"""Solving a CVXPY problem without the solver's warnings of inaccuracy, since a certificate judges the answer."""

from __future__ import annotations

import io
import threading
import warnings
from contextlib import ExitStack, redirect_stdout
from typing import Any

import cvxpy as cp
import numpy as np


def solve_quietly(problem: cp.Problem, solver: str, settings: dict[str, Any]) -> int:
    """Solve it as `problem.solve` does, but with no warning of inaccuracy. Return the solver's iterations."""
    settings = dict(settings)
    verbose = bool(settings.pop("verbose", False))
    with ExitStack() as stack:
        stack.enter_context(np.errstate(all="ignore"))
        # These two change the whole process, so they are safe only while no other thread runs.
        if threading.active_count() == 1 and not verbose:
            stack.enter_context(warnings.catch_warnings(action="ignore"))
            stack.enter_context(redirect_stdout(io.StringIO()))
        data, chain, inverse = problem.get_problem_data(solver.upper(), solver_opts=settings)
        answer = chain.invert(chain.solve_via_data(problem, data, False, verbose, settings), inverse)
        if answer.status in cp.settings.ERROR:
            raise cp.SolverError(f"{solver} failed")
        problem.unpack(answer)
    return int(answer.attr.get(cp.settings.NUM_ITERS) or 0)
