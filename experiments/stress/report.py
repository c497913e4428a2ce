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
    question = "Does klspec ever return a wrong answer and say that it is optimal?"
    answer = f"""Random simulated problems, many of them extreme, were solved and then judged by an independent check.
An answer is *refused* if klspec raises an error in place of returning it. With the Newton solver,
{_outcome(newton)}. With added constraints and penalties, solved through CVXPY, {_outcome(conic)}. With further unknowns
beside the spectrum, {_outcome(terms)}."""
    return study.report("stress", "Random problems", question, answer, "prior nuisance", [_details(both)])


def _run(study: Study, trial: _Trial, count: int, label: str) -> pd.DataFrame:
    chunks = [range(first, count, _CHUNKS) for first in range(min(count, _CHUNKS))]
    return study.rows(partial(_run_chunk, trial, study.seed), chunks, label).sort_values("number")


def _run_chunk(trial: _Trial, seed: int, numbers: range) -> list[dict[str, object]]:
    return [{"seed": seed, **trial(seed, number)} for number in numbers]


def _outcome(rows: pd.DataFrame) -> str:
    wrong, refused = (rows["verdict"] == WRONG).sum(), (rows["verdict"] == REFUSED).mean()
    return f"**{wrong:,} of {len(rows):,} answers were wrong**, and {refused:.2%} were refused"


def _tally(rows: pd.DataFrame, by: str) -> str:
    verdicts = rows.groupby(["solver", by])["verdict"]
    columns = {
        "problems": verdicts.size(),
        WRONG: verdicts.agg(lambda each: (each == WRONG).sum()),
        REFUSED: verdicts.agg(lambda each: f"{(each == REFUSED).mean():.2%}"),
    }
    return markdown(pd.DataFrame(columns).reset_index())


def _details(rows: pd.DataFrame) -> str:
    wrong = rows.loc[rows["verdict"] == WRONG, ["solver", "seed", "number", "extras", "check", "reason"]]
    listed = f"\n\nThe first wrong answers:\n\n{markdown(wrong.head(_MOST_LISTED))}" if len(wrong) else ""
    tables = "\n\n".join(_tally(rows, by) for by in ("extras", "check", "form", "fit", "background"))
    return f"""## Method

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

**The conic solvers' problems** have a linear constraint and one more extra: a constraint, a penalty or the like.
Each is posed again in an equivalent way, which must move the spectrum by less than {trials.CONIC_TOLERANCE:g} (L1).
Or else its constraint's multiplier is compared with the slope of the optimal objective.
Where both extras are linear, Clarabel alone is used, and the optimality conditions are checked too.

Where the radius of (5) is not reached the optimum need not be unique, so spectra that differ are wrong only if
their objectives do.

## Results

[Every problem that was wrong or refused](stress.csv) has its seed and number. To replay one, give them to
`newton_trial`, `conic_trial` or `nuisance_trial` in `klspec.experiments.stress.trials`.
The tables count the same problems in five ways: by their extras, by the check that judged them, by which of the paper's
problems they pose, by how well the counts follow the model, and by whether they have a background.{listed}

{tables}"""
