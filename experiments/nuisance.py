"""What the bench's errors, as nuisance terms, do for the paper's problem (7)."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from klspec.calibration.bench_terms import BenchTerms
from klspec.calibration.rules import rmse
from klspec.errors import SolveError
from klspec.experiments.faults import FAULTLESS, FITTED_KINDS, IMPERFECT
from klspec.experiments.harness.context import Study, markdown
from klspec.experiments.harness.scores import geometric_mean
from klspec.experiments.scenarios import BENCH_PHOTONS, Scenario, for_the_bench
from klspec.forms import Lagrangian
from klspec.inference.stated import Within
from klspec.physics.effects.catalogue import EFFECTS
from klspec.solution import Solution
from klspec.solvers.solve import solve

# One effect for each kind of simulated fault, with its typical size as the tolerance.
TOLERANCES = {
    name: Within(EFFECTS[name].typical)
    for name in ("density", "steps", "scatter", "background", "dead-time", "gain", "drift")
}
_ALL = "all together"
_BENCHES = {"faultless": FAULTLESS, **{name: (fault,) for name, fault in FITTED_KINDS.items()}, _ALL: IMPERFECT}
_LAMS = np.geomspace(1e8, 1, 25)
_TRIALS = 2


def run(study: Study) -> str:
    scenarios = for_the_bench()[3:4] if study.quick else for_the_bench()
    benches, trials = ([_ALL], 1) if study.quick else (list(_BENCHES), _TRIALS)
    jobs = [
        (scenario, bench, [study.seed, trial]) for scenario in scenarios for bench in benches for trial in range(trials)
    ]
    table = pd.DataFrame(row for rows in study.in_parallel(_errors, jobs, "Nuisance terms") for row in rows)
    study.table("nuisance", table)
    sections, ratios = [], []
    for largest, rows in table.groupby("largest λ", sort=False):
        by_bench, by_scenario = _means(rows, "bench"), _means(rows[rows["bench"] == _ALL], "scenario")
        sections.append(f"## λ up to {largest:.0e}\n\n{markdown(by_bench)}\n\nAll together:\n\n{markdown(by_scenario)}")
        ratios.append(by_bench.set_index("bench")["ratio"])
    stated = ", ".join(f"{name} ±{100 * within.tolerance:g}%" for name, within in TOLERANCES.items())
    tables = "\n\n".join(sections)
    page = f"""# The bench's errors as nuisance terms (simulated)

Problem (7) was solved on the paper's wedge at {BENCH_PHOTONS:g} photons a ray, in {len(scenarios)} held-out scenarios
with {trials} trial(s) each. The bench has [simulated faults](accuracy.md#a-bench-with-faults), which share no code
with the model. "With terms" states seven effects, whichever fault is present, each with its typical size as the
tolerance: {stated}.

Each figure is RMSE (9) at the best λ, which needs the truth, as a geometric mean. The gain depends on the range of λ,
so both ranges that were tried are given. Up to 1e6 is that of `klspec.path`. Above it, (7) without terms no longer
fits the data: it moves the prior a little, and the truth says how far. Where the prior lacks much of a window, its
error outweighs the bench's, and the terms gain little.

{table["unsolved"].max()} values of λ, at most, had no certified answer in a trial.
[Every trial, as CSV](nuisance.csv).

{tables}"""
    study.page("nuisance", page)
    price = f" On a faultless bench the terms multiply it by {ratios[0]['faultless']:.2f}." if len(benches) > 1 else ""
    return f"""## Nuisance terms

With seven simulated faults at once, stating them as nuisance terms leaves {ratios[0][_ALL]:.2f} of the error of (7),
each at its best λ up to 1e6, or {ratios[1][_ALL]:.2f} with λ up to 1e8.{price} [Method and tables](nuisance.md)."""


def _errors(job: tuple[Scenario, str, list[int]]) -> list[dict[str, object]]:
    scenario, bench, seed = job
    problem = scenario.problem(seed, _BENCHES[bench])
    without = np.array(_along_the_path(partial(solve, problem), scenario))
    with_terms = np.array(_along_the_path(BenchTerms(problem, TOLERANCES).solve, scenario))
    return [
        {
            "scenario": scenario.name,
            "bench": bench,
            "trial": seed[-1],
            "largest λ": largest,
            "as the paper has it": np.nanmin(without[1.01 * largest > _LAMS]),
            "with terms": np.nanmin(with_terms[1.01 * largest > _LAMS]),
            "unsolved": int(np.isnan(without + with_terms).sum()),
        }
        for largest in (1e6, _LAMS.max())
    ]


def _along_the_path(solving: Callable[[Lagrangian], Solution], scenario: Scenario) -> list[float]:
    errors = []
    for lam in _LAMS:
        try:
            errors.append(float(rmse(solving(Lagrangian(lam)).spectrum, scenario.spectrum)))
        except SolveError:
            errors.append(np.nan)
    return errors


def _means(table: pd.DataFrame, by: str) -> pd.DataFrame:
    means = table.groupby(by, sort=False)[["as the paper has it", "with terms"]].agg(geometric_mean)
    return means.assign(ratio=means["with terms"] / means["as the paper has it"]).reset_index()
