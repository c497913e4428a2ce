"""radius, misfit and λ along the path, and how well each can be recovered from another."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from klspec.errors import InfeasibleError, SolveError
from klspec.experiments import scenarios
from klspec.experiments.harness.context import Study, markdown
from klspec.forms import Constrained, Extras, Lagrangian, MaxEntropy
from klspec.formulations.constraints import mean_energy
from klspec.formulations.data_terms import least_squares
from klspec.nuisance import Nuisance
from klspec.problem import Problem
from klspec.report.plots import BLUE, RED, canvas
from klspec.solvers.equivalence import convert, path
from klspec.solvers.solve import solve
from klspec.solvers.table import SOLVERS

_PARAMETERS = ("radius", "misfit", "lam")
_CONIC = ("clarabel", "ecos", "scs")
_KINDS = (
    "none",
    "mean energy",
    "norm ball",
    "total variation",
    "penalised terms",
    "free and bounded terms",
    "terms, mean energy",
    "terms, least squares, smoothness",
)
_LAMS = (30.0, 300.0, 3000.0)
_PROBLEMS = 4


def run(study: Study) -> str:
    problem = scenarios.design()[0].problem([study.seed])
    along = path(problem)
    marked = along.iloc[[25] if study.quick else slice(5, 56, 10)][list(_PARAMETERS)]
    trips = pd.DataFrame(
        point | {"solver": solver} | _errors(problem, point, solver)
        for point in study.each(marked.to_dict("records"), "Equivalence")
        for solver in ("newton", *_CONIC)
    )
    study.table("equivalence", trips)
    study.table("equivalence-path", along[["lam", "radius", "misfit", "converged"]])
    _draw(study, along, marked)
    worst = trips.drop(columns=list(_PARAMETERS)).groupby("solver", sort=False).max()
    errors = worst[["radius to lam", "misfit to lam"]].max(axis=1)
    conic = ", ".join(f"{errors[name]:.0e} ({name})" for name in _CONIC)
    many = _many_problems(study)
    solved = many[many["solved"]]
    page = f"""# Radius, misfit and λ (simulated)

The paper's wedge at 1e5 photons: a low counting window, from a bare tube prior. At each marked point, each parameter
is converted to the other two. A conic solver gives λ as the multiplier of (5), or the inverse of that of (6).
[The round trips](equivalence.csv) and [the path](equivalence-path.csv), as CSV.

![The three parameters along the path](equivalence.png)

## The largest relative error in each direction

{markdown(worst.reset_index(), ".0e")}

## The marked points

{markdown(marked, ".6g")}

## The ends

{markdown(_ends(problem), ".6g")}

## Many problems, with extras

Each row is a kind of extra on several simulated scenarios, at {many["photons"].min():.0e} to
{many["photons"].max():.0e} photons and λ from {many["lam"].min():g} to {many["lam"].max():g}. A solver takes (7), and
then (5) and (6) at that answer's radius and misfit, with a penalty in (6) divided by λ. The table has the largest L1
distance of those two spectra from that of (7), the largest distance of (7)'s from the first solver's, and the largest
relative error of the λ that (5) and (6) give back. The constraints are set to bind, and the nuisance terms are a
build-up and a floor. [Every case](equivalence-extras.csv), as CSV.

{markdown(_summary(many), ".0e")}"""
    study.page("equivalence", page)
    return f"""## Radius, misfit and λ

From the radius or the misfit, Newton returns λ to a relative error of at most {errors["newton"]:.0e}.
The conic solvers' multipliers give it to {conic}.
With constraints, penalties and nuisance terms, {len(solved)} of {len(many)} cases are solved in all three forms, whose
spectra are within {solved["between forms"].max():.0e} (L1) of each other.
[The path, all six directions, the ends and the extras](equivalence.md)."""


def _many_problems(study: Study) -> pd.DataFrame:
    every = scenarios.design()
    chosen = every[:1] if study.quick else every[:: len(every) // _PROBLEMS][:_PROBLEMS]
    cases = [(number, kind) for number in range(len(chosen)) for kind in _KINDS[:: 3 if study.quick else 1]]
    rows = []
    for number, kind in study.each(cases, "Equivalence with extras"):
        scenario, lam = chosen[number], _LAMS[(number + _KINDS.index(kind)) % len(_LAMS)]
        problem = scenario.problem([study.seed, number])
        case = {"extras": kind, "scenario": scenario.name, "photons": scenario.photons, "lam": lam}
        rows += [case | row for row in _three_forms(problem, lam, _extras(kind, problem, lam))]
    frame = pd.DataFrame(rows)
    study.table("equivalence-extras", frame)
    return frame


def _extras(kind: str, problem: Problem, lam: float) -> dict[str, Any]:
    energies, prior = problem.require_energies("a mean energy"), problem.prior
    counts = np.maximum(problem.counts, 1.0)
    shapes = np.column_stack([-counts * np.log(counts / problem.open_beam), problem.open_beam])
    extras: dict[str, Any] = {}
    if "terms" in kind:
        bounded = Nuisance(shapes, lower=[-np.inf, 0.0], upper=[np.inf, 1e-3])
        extras["nuisance"] = bounded if "bounded" in kind else Nuisance(shapes, [0.03, 1e-3])
    free = solve(problem, Lagrangian(lam), **extras).spectrum
    if "mean energy" in kind:
        extras["constraints"] = [mean_energy(energies, high=float(energies @ free) - 0.2)]
    if "norm ball" in kind:
        extras["constraints"] = [lambda s: cp.norm2(s - prior) <= 0.95 * np.linalg.norm(free - prior)]
    if "total variation" in kind:
        extras["penalties"] = [lambda s: 100 * cp.tv(s)]
    if "smoothness" in kind:
        extras |= {"penalties": [lambda s: 1e4 * cp.sum_squares(cp.diff(s - prior))], "data_term": least_squares}
    return extras


def _three_forms(problem: Problem, lam: float, extras: dict[str, Any]) -> list[dict[str, Any]]:
    """A row for Newton and Clarabel, or for Clarabel and ECOS where Newton cannot take the extras."""
    able = [name for name in ("newton", *_CONIC) if SOLVERS[name].accepts(problem, Extras.of(**extras))]
    in_six = dict(extras)
    in_six["penalties"] = [lambda s, each=each: each(s) / lam for each in extras.get("penalties", ())]
    rows, first = [], None
    for solver in able[:2]:
        try:
            seven = solve(problem, Lagrangian(lam), solver, **extras)
            five = solve(problem, Constrained(seven.radius), solver, **extras)
            six = solve(problem, MaxEntropy(seven.misfit), solver, **in_six)
        except (SolveError, InfeasibleError):
            rows.append({"solver": solver, "solved": False})
            continue
        first = first or seven
        errors = {
            "between forms": max(np.abs(each.spectrum - seven.spectrum).sum() for each in (five, six)),
            "between solvers": np.nan if first is seven else np.abs(seven.spectrum - first.spectrum).sum(),
            "error of λ": max(abs(each.lam / lam - 1) for each in (five, six)),
        }
        rows.append({"solver": solver, "solved": True} | errors)
    return rows


def _summary(many: pd.DataFrame) -> pd.DataFrame:
    groups = many.groupby(["extras", "solver"], sort=False)
    solved = groups["solved"].agg(lambda each: f"{each.sum()} of {each.size}")
    return pd.concat([solved, groups[["between forms", "between solvers", "error of λ"]].max()], axis=1).reset_index()


def _errors(problem: Problem, point: dict[str, float], solver: str) -> dict[str, float]:
    """The relative error in each of the six directions; inf where the solver failed."""
    errors: dict[str, float] = {}
    for given in point:
        try:
            found = vars(convert(problem, solver=solver, **{given: point[given]}))
        except SolveError:
            found = dict.fromkeys(point, np.inf)
        errors |= {f"{given} to {other}": abs(found[other] / point[other] - 1) for other in point if other != given}
    return errors


def _ends(problem: Problem) -> pd.DataFrame:
    loose = 2 * convert(problem, radius=0).misfit
    ends = {
        "radius 0": convert(problem, radius=0),
        "a misfit that the prior already meets": convert(problem, misfit=loose),
        "a radius that is never reached": convert(problem, radius=1000),
    }
    return pd.DataFrame([{"given": name} | vars(parameters) for name, parameters in ends.items()])


def _draw(study: Study, path: pd.DataFrame, marked: pd.DataFrame) -> None:
    names = {"lam": "λ of (7)", "radius": "radius of (5)", "misfit": "misfit of (6)"}
    with canvas(11, 3.4, "One path, three parameters (simulated)") as picture:
        for axes, (x, y) in zip(
            picture.subplots(1, 3), (("lam", "radius"), ("lam", "misfit"), ("misfit", "radius")), strict=True
        ):
            axes.loglog(path[x], path[y], color=BLUE)
            axes.plot(marked[x], marked[y], "o", color=RED, fillstyle="none", label="round trips")
            axes.set(xlabel=names[x], ylabel=names[y])
        axes.legend()
        study.figure("equivalence", picture)
