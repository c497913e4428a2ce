"""radius, misfit and λ along the path, and how well each can be recovered from another."""

from __future__ import annotations

import numpy as np
import pandas as pd

import klspec
from klspec.experiments import scenarios
from klspec.experiments.study import Study, markdown, targets
from klspec.plotting import BLUE, RED, canvas

_PARAMETERS = ("radius", "misfit", "lam")
_CONIC = ("clarabel", "ecos", "scs")


def run(study: Study) -> str:
    problem = scenarios.design()[0].problem([study.seed])
    path = klspec.path(problem, np.geomspace(1, 1e6, 61))
    rows = []
    for point in study.each(list(path.iloc[[25] if study.quick else slice(5, 56, 5)].itertuples()), "Equivalence"):
        for solver in ("newton", *_CONIC):
            row = {name: getattr(point, name) for name in _PARAMETERS} | {"solver": solver}
            for given in _PARAMETERS:
                try:
                    found = klspec.convert(problem, solver=solver, **{given: getattr(point, given)})
                except klspec.SolveError:
                    found = None
                for other in _PARAMETERS:
                    if other != given:
                        row[f"{given} to {other}"] = (
                            np.inf if found is None else abs(getattr(found, other) / getattr(point, other) - 1)
                        )
            rows.append(row)
    trips = pd.DataFrame(rows)
    study.table("equivalence", trips)
    study.table("equivalence-path", path[["lam", "radius", "misfit", "converged"]])
    _draw(study, path, trips[trips["solver"] == "newton"])
    worst = trips.drop(columns=list(_PARAMETERS)).groupby("solver", sort=False).max()
    lam_errors = worst[["radius to lam", "misfit to lam"]].max(axis=1)
    met = targets([
        ("Round trips through Newton return λ to 1e-6", f"{lam_errors['newton']:.0e}", lam_errors["newton"] <= 1e-6),
        *((f"{name}'s multipliers give λ to 1e-3", f"{lam_errors[name]:.0e}", lam_errors[name] <= 1e-3) for name in _CONIC),
    ])  # fmt: skip
    study.page(
        "equivalence",
        "# Radius, misfit and λ (simulated)",
        "The paper's wedge at 1e5 photons: a low counting window, from a bare tube prior. At each marked point, each "
        "parameter is converted to the other two. A conic solver gives λ as the multiplier of (5), or the inverse of "
        "that of (6). [The round trips](equivalence.csv) and [the path](equivalence-path.csv), as CSV.",
        "![The three parameters along the path](equivalence.png)", met,
        "## The largest relative error in each direction", markdown(worst.reset_index(), ".0e"),
        "## The marked points", markdown(trips[trips["solver"] == "newton"][["lam", "radius", "misfit"]], ".6g"),
        "## The ends", markdown(_ends(problem), ".6g"),
    )  # fmt: skip
    return f"## Radius, misfit and λ\n\n[The path, all six directions, and the ends](equivalence.md).\n\n{met}"


def _ends(problem: klspec.Problem) -> pd.DataFrame:
    loose = 2 * klspec.convert(problem, radius=0).misfit
    ends = {
        "radius 0": klspec.convert(problem, radius=0),
        "a misfit that the prior already meets": klspec.convert(problem, misfit=loose),
        "a radius that is never reached": klspec.convert(problem, radius=1000),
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
