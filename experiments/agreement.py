"""Do the conic solvers and EG reach Newton's answer, and does the certificate know when they do not?"""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from klspec.experiments import scenarios
from klspec.experiments.harness.context import Study, markdown
from klspec.experiments.stress.reported import numbers_fault
from klspec.forms import Constrained, Form, Lagrangian, MaxEntropy, Weighted
from klspec.nuisance import Nuisance
from klspec.physics import Phantom, paper_wedge
from klspec.problem import Problem
from klspec.solvers.compare import check_em, compare_form
from klspec.solvers.solve import solve
from klspec.solvers.table import SOLVERS

_CLOSE, _WRONG = 1e-4, 1e-3
_KINDS = ("fits",) * 4 + ("zero counts", "does not fit") * 2
_WITH_TERMS = "nuisance terms"


class _Case(NamedTuple):
    number: int
    equation: int
    photons: float
    kind: str
    seed: int
    scenario: scenarios.Scenario


def run(study: Study) -> str:
    grid = list(itertools.product((*_KINDS, _WITH_TERMS), 10.0 ** np.arange(2, 9), (5, 6, 7, 11)))
    pairs = scenarios.design()
    cases = [
        _Case(number, equation, photons, kind, study.seed, pairs[number // 4 % len(pairs)])
        for number, (kind, photons, equation) in enumerate(grid)
    ]
    cases = [cases[number] for number in (12, 113, 146, 19, 238)] if study.quick else cases
    frame = pd.DataFrame([row for rows in study.in_parallel(_solve, cases, "Agreement") for row in rows])
    study.table("agreement", frame.drop(columns="seconds"))
    em, frame = frame[frame["solver"] == "em"], frame[frame["solver"] != "em"]
    frame = frame.assign(close=frame["distance"] <= _CLOSE, misjudged=frame["converged"] & (frame["distance"] > _WRONG))
    frame = frame.assign(misreported=frame["converged"] & (frame["fault"].fillna("") != ""))
    others = frame[frame["solver"] != "newton"]
    columns = {
        "problems": ("close", "size"),
        "within 1e-4": ("close", "sum"),
        "converged": ("converged", "sum"),
        "median L1": ("distance", "median"),
        "worst L1": ("distance", "max"),
        "converged, yet off by 1e-3": ("misjudged", "sum"),
    }
    summary = others.groupby(["solver", "encoding"], sort=False).agg(**columns).reset_index()
    study.table("agreement-summary", summary)
    study.page("agreement", _page(len(cases), summary, others))
    return f"""## Solver agreement

{_findings(len(cases), frame, em)} [Method, tables and failures](agreement.md)."""


def _findings(problems: int, frame: pd.DataFrame, em: pd.DataFrame) -> str:
    shares = frame[frame["encoding"] == "quadrature"].groupby("solver", sort=False)["close"].mean()
    close = ", ".join(f"{name} on {share:.1%}" for name, share in shares.items())
    certified = frame[frame["solver"] == "newton"]["converged"].sum()
    with_terms = frame[(frame["kind"] == _WITH_TERMS) & (frame["encoding"] != "textbook")]
    worst = ", ".join(
        f"{name} {distance:.0e}" for name, distance in with_terms.groupby("solver")["distance"].max().items()
    )
    return f"""Newton is certified to 1e-6 on {certified:,} of {problems:,} problems. With our encoding, the conic
solvers come within 1e-4 (L1) of it: {close}.
Of all {len(frame):,} answers, {frame["misjudged"].sum():,} are marked converged while off by over 1e-3.
With nuisance terms, the worst distances are: {worst}. Of the {frame["fault"].notna().sum():,} answers whose fitted
counts, sizes, misfit and objective were computed again, {frame["misreported"].sum():,} are converged yet misreported.
EM never rises, and approaches CVXPY's maximum likelihood, on {em["agrees"].sum():,} of {len(em):,} problems."""


def _page(problems: int, summary: pd.DataFrame, others: pd.DataFrame) -> str:
    breakdowns = "\n\n".join(
        f"## Share within 1e-4, by {by}\n\n{_breakdown(others, by)}" for by in ("photons", "kind", "form")
    )
    columns = ["problem", "form", "photons", "kind", "solver", "status", "converged", "distance"]
    misses = others[(others["encoding"] != "textbook") & ~others["close"]][columns]
    return f"""# Solver agreement (simulated)

{problems} seeded problems: forms (5), (6), (7) and (11); 1e2 to 1e8 photons; λ from 10 to 3000. Of every nine, four
fit the model, and two have rays with zero counts. Two have a 2% floor and 1% errors of gain, which the model lacks. One
has those errors, and nuisance terms for a floor (not negative), the gain (penalised) and the density (bounded).
Distances are from the best-certified answer, which is Newton's or one proven closer still.
[Every solve, as CSV](agreement.csv).

{markdown(summary)}

{breakdowns}

## Every miss of our encoding and of EG

{markdown(misses) if len(misses) else "None."}"""


def _breakdown(frame: pd.DataFrame, by: str) -> str:
    table = frame.pivot_table("close", ["solver", "encoding"], by, sort=False)
    table.columns = [f"{name:.0e}" if isinstance(name, float) else name for name in table.columns]
    return markdown(table.reset_index(), ".0%")


def _bench_terms(problem: Problem) -> Nuisance:
    signal, flat = problem.matrix @ problem.prior, problem.open_beam
    shapes = np.column_stack([flat, signal, signal * np.log(signal / flat)])
    return Nuisance(shapes, [np.inf, 0.01, np.inf], lower=[0, -np.inf, -0.01], upper=[np.inf, np.inf, 0.01])


def _solve(case: _Case) -> list[dict[str, Any]]:
    rng, wedge, scenario = np.random.default_rng([case.seed, case.number]), paper_wedge(), case.scenario
    if case.kind == "zero counts":
        lead = np.zeros((wedge.rays, 1))
        lead[[7, 13, 19]] = [[0.3], [0.8], [2.0]]
        wedge = Phantom([*wedge.materials, "Pb"], np.hstack([wedge.thicknesses, lead]))
    matrix = wedge.matrix(scenario.energies, case.photons)
    expected = matrix @ scenario.spectrum
    if case.kind in ("does not fit", _WITH_TERMS):
        expected = (0.98 * expected + 0.02 * case.photons) * rng.normal(1, 0.01, wedge.rays)
    problem = Problem(matrix, rng.poisson(expected), scenario.prior, scenario.energies)
    lam = float(10 * 300 ** rng.random())
    nuisance = _bench_terms(problem) if case.kind == _WITH_TERMS else None
    anchor = solve(problem, Lagrangian(lam), nuisance=nuisance)
    forms: dict[int, Form] = {
        5: Constrained(anchor.radius),
        6: MaxEntropy(anchor.misfit),
        7: Lagrangian(lam),
        11: Weighted(lam),
    }
    form = forms[case.equation]
    rows = compare_form(problem, form, list(SOLVERS), ("quadrature", "textbook"), nuisance=nuisance)
    for row in rows:
        # The rows hold no answers, so this solves again: always with terms, and otherwise only by Newton.
        if row["solver"] == "newton" or (nuisance is not None and row["encoding"] != "textbook"):
            row["fault"] = numbers_fault(solve(problem, form, row["solver"], nuisance=nuisance, check=False), nuisance)
    rows += [check_em(problem)] if case.equation == 7 and nuisance is None else []
    about = {
        "problem": case.number,
        "photons": case.photons,
        "kind": case.kind,
        "zeros": int((problem.counts == 0).sum()),
        "lam": lam,
    }
    return [about | row for row in rows]
