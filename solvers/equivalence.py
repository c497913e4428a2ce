"""radius, misfit and λ: converting among them, and the path that they trace."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from klspec.base.arrays import checked_array
from klspec.errors import InputError
from klspec.forms import Constrained, Extras, Form, Lagrangian, MaxEntropy, penalised, single_lam
from klspec.problem import Problem
from klspec.solution import Solution
from klspec.solvers.newton.linear import follow_linear
from klspec.solvers.newton.solver import solve_newton
from klspec.solvers.solve import Function, first_certified, solve
from klspec.solvers.table import AUTO_CONIC, SOLVERS

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Parameters:
    """Values at which (5), (6) and (7) have one solution. `lam` is inf at the prior, and 0 at the best fit."""

    radius: float
    misfit: float
    lam: float


def convert(
    problem: Problem,
    *,
    radius: float | None = None,
    misfit: float | None = None,
    lam: float | None = None,
    solver: str = "auto",
    **extras: Any,
) -> Parameters:
    """From one of the three parameters to all three. A conic `solver` gives λ through its dual variable.

    A bound that is not reached comes back as the value that is: the best fit's radius, or the prior's misfit.
    `extras` are those of `solve`.
    """
    if [radius, misfit, lam].count(None) != 2:
        raise InputError("give exactly one of radius, misfit and lam")
    form: Form
    if radius is not None:
        form = Constrained(radius)
    elif misfit is not None:
        form = MaxEntropy(misfit)
    elif lam == math.inf:
        if any(extras.values()):
            raise InputError("with extras, lam must be finite")
        form = Constrained(0.0)
    elif lam:
        form = Lagrangian(lam)
    elif extras.get("divergence"):
        raise InputError("with a divergence of your own, lam must be positive")
    else:
        # No spectrum is further from the prior than the one in its faintest bin.
        form = Constrained(1.0 - float(problem.packed.log_prior.min()))
    solution = solve(problem, form, solver, **extras)
    return Parameters(radius=solution.radius, misfit=solution.misfit, lam=solution.lam)


def sweep(
    problem: Problem, lams: ArrayLike, weighted: bool = False, compiled: bool = True, extras: Extras | None = None
) -> list[Solution]:
    """Solve (7), or (11), at each of `lams`, in their order. Each starts from the answer at the next larger λ.

    A solve that fails raises nothing: check each solution's `converged`.
    """
    if extras:
        return _sweep_with(problem, lams, weighted, extras)
    values = checked_array("lams", lams, positive=True)
    tilt = np.zeros((1, problem.counts.size))
    solutions = {
        lam: solve_newton(problem, penalised(lam, weighted), tilt=tilt, compiled=compiled)
        for lam in np.unique(values)[::-1].tolist()
    }
    return [solutions[lam] for lam in values.tolist()]


def _sweep_with(problem: Problem, lams: ArrayLike, weighted: bool, extras: Extras) -> list[Solution]:
    """Like `sweep`. What Newton cannot take, or does not certify, goes to the conic solvers."""
    from klspec.formulations.linear import linear_rows

    values = checked_array("lams", lams, positive=True)
    forms = [penalised(lam, weighted) for lam in np.unique(values)[::-1].tolist()]
    solutions: dict[float, Solution] = {}
    if SOLVERS["newton"].accepts(problem, extras):
        solutions = {each.lam: each for each in follow_linear(problem, forms, linear_rows(problem, extras))}
    for form in forms:
        if (lam := single_lam(form)) not in solutions or not solutions[lam].converged:
            solutions[lam] = first_certified(problem, form, AUTO_CONIC, extras, {})
    return [solutions[lam] for lam in values.tolist()]


def path(
    problem: Problem,
    lams: ArrayLike | None = None,
    *,
    weighted: bool = False,
    compiled: bool = True,
    constraints: Sequence[Function] = (),
    penalties: Sequence[Function] = (),
    data_term: Callable[[Problem, Any], Any] | None = None,
    divergence: Callable[[Any, Any], Any] | None = None,
) -> pd.DataFrame:
    """(7), or (11), over `lams` (default: 61 from 1 to 1e6): a row for each, with its spectrum in one cell.

    The extras are those of `solve`.
    """
    import pandas as pd

    lams = np.geomspace(1, 1e6, 61) if lams is None else lams
    extras = Extras.of(constraints, penalties, data_term=data_term, divergence=divergence)
    solutions = sweep(problem, lams, weighted, compiled, extras)
    names = ("lam", "radius", "misfit", "objective", "gap", "converged", "iterations", "background", "spectrum")
    return pd.DataFrame({name: [getattr(solution, name) for solution in solutions] for name in names})
