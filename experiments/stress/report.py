"""Running the trials, and the report of them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import pandas as pd

from klspec.experiments.harness.context import Study, markdown
from klspec.experiments.stress import trials
from klspec.experiments.stress.cases import HEAVY, LIGHT
from klspec.experiments.stress.trials import REFUSED, RIGHT, WRONG, conic_trial, newton_trial, nuisance_trial

_Trial = Callable[[int, int], dict[str, object]]
_FULL, _QUICK = (100_000, 2_000, 2_000), (200, len(trials.CHECKS), trials.CONIC_EVERY)
_CHUNKS, _MOST_LISTED = 100, 20


def run(study: Study) -> str:
    by_newton, by_conic, with_terms = _QUICK if study.quick else _FULL
    newton, conic = _run(study, newton_trial, by_newton, "Newton"), _run(study, conic_trial, by_conic, "Conic solvers")
    terms = _run(study, nuisance_trial, with_terms, "Nuisance terms")
    both = pd.concat([newton, conic, terms])
    study.table("stress", both[both["verdict"] != RIGHT])
    study.page("stress", _page(both))
    return f"""## Random problems

{_outcome(newton)} by Newton. {_outcome(conic)} with extras, by the conic solvers.
{_outcome(terms)} with nuisance terms. [Method and tables](stress.md)."""


def _run(study: Study, trial: _Trial, count: int, label: str) -> pd.DataFrame:
    chunks = [range(first, count, _CHUNKS) for first in range(min(count, _CHUNKS))]
    results = study.in_parallel(partial(_run_chunk, trial, study.seed), chunks, label)
    return pd.DataFrame([row for rows in results for row in rows]).sort_values("number")


def _run_chunk(trial: _Trial, seed: int, numbers: range) -> list[dict[str, object]]:
    return [{"seed": seed, **trial(seed, number)} for number in numbers]


def _outcome(rows: pd.DataFrame) -> str:
    wrong, refused = (rows["verdict"] == WRONG).sum(), (rows["verdict"] == REFUSED).mean()
    return f"**{wrong:,} wrong** and {refused:.2%} refused, of {len(rows):,} problems"


def _tally(rows: pd.DataFrame, by: str) -> str:
    verdicts = rows.groupby(["solver", by])["verdict"]
    columns = {
        "problems": verdicts.size(),
        WRONG: verdicts.agg(lambda each: (each == WRONG).sum()),
        REFUSED: verdicts.agg(lambda each: f"{(each == REFUSED).mean():.2%}"),
    }
    return markdown(pd.DataFrame(columns).reset_index())


def _page(rows: pd.DataFrame) -> str:
    wrong = rows.loc[rows["verdict"] == WRONG, ["solver", "seed", "number", "extras", "check", "reason"]]
    listed = f"\n\nThe first wrong answers:\n\n{markdown(wrong.head(_MOST_LISTED))}" if len(wrong) else ""
    tables = "\n\n".join(_tally(rows, by) for by in ("extras", "check", "form", "fit", "background"))
    return f"""# Random problems

Each simulated problem has 6 to 48 bins, 3 to 25 rays and 1e2 to 1e8 photons a ray, behind up to three of
{", ".join((*LIGHT, *HEAVY))}. Half have a background. The counts follow the model, or are off by 5% (badly fitting)
or by a factor of e (hopeless). λ is 1e-6 to 10 times the photons; without extras, the smallest are drawn least
often. Every problem is feasible by construction, so to call one infeasible counts as wrong. A problem is refused if
any solve that it needs ends in another error.

**Newton's answers** are judged by the optimality conditions, computed apart from the solvers: a step of Newton's method
in the primal must move the answer by less than {trials.NEWTON_TOLERANCE:g} (L1). One problem in
{trials.CONSTRAINED_EVERY} has one to three linear constraints. The fitted counts, misfit, radius and objective that
come with the answer are computed again from their definitions.

**Problems with nuisance terms** have one to four, whose sizes are free, penalised, bounded or fixed, and whose shapes
may repeat or be zero. They are judged in the same way, and no other size may lower the misfit. One in
{trials.CONIC_EVERY} goes to Clarabel, and the rest to Newton.

**The conic solvers' problems** have a linear constraint and one more extra. Each is posed again in a way that must move
the spectrum by less than {trials.CONIC_TOLERANCE:g} (L1), or has its multiplier set against the objective's slopes.
Where both extras are linear, Clarabel alone is used, and the optimality conditions are checked too.

Where the radius of (5) is not reached the optimum need not be unique, so spectra that differ are wrong only if
their objectives do.

## Results

[Every problem that was wrong or refused](stress.csv) has its seed and number. To replay one, give them to
`newton_trial`, `conic_trial` or `nuisance_trial` in `klspec.experiments.stress.trials`.{listed}

{tables}"""
