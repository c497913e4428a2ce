"""Mislabelled rows: whether the warnings name them, and whether they bend the estimate."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from klspec.calibration.estimate import estimate
from klspec.calibration.rules import rmse
from klspec.experiments import scenarios
from klspec.experiments.faults import Mislabelled
from klspec.experiments.harness.context import Study, markdown
from klspec.experiments.harness.scores import geometric_mean
from klspec.physics import Phantom

_TRIALS = 3
_STEPS_CM = {"Al": 0.3 * np.arange(1, 11), "PMMA": np.arange(1.0, 10.0), "Cu": np.array([0.03])}
_PHANTOM = Phantom(list(_STEPS_CM), block_diag(*(steps[:, None] for steps in _STEPS_CM.values())))
_FOIL = _PHANTOM.rays - 1
_CLEAN = "none"


def run(study: Study) -> str:
    pairs = scenarios.for_the_bench()[-1:] if study.quick else scenarios.for_the_bench()
    jobs = [
        (scenario, [study.seed, number, trial, 4])
        for number, scenario in enumerate(pairs)
        for trial in range(1 if study.quick else _TRIALS)
    ]
    trials = pd.DataFrame([row for rows in study.in_parallel(_trial, jobs, "Mislabelled rows") for row in rows])
    errors = trials.pivot_table("RMSE", "scenario", "mislabelled", sort=False)
    ratios = errors.div(errors[_CLEAN], axis=0)
    summary = trials.groupby("mislabelled", sort=False)[["wrong rows", "of them named", "sound rows named"]].sum()
    summary["RMSE"] = errors.apply(geometric_mean)
    summary["ratio to the clean run"] = ratios.apply(geometric_mean)
    summary["worst scenario's ratio"] = ratios.max()
    study.table("accuracy-rows", trials)
    steps = ", ".join(f"{steps.size} of {name}" for name, steps in _STEPS_CM.items())
    return f"""## Mislabelled rows

The same scenarios on an otherwise faultless bench, with {_PHANTOM.rays} steps ({steps}). Here {Mislabelled(())}.
Rows are counted over {len(jobs)} trials, and are named if any warning mentions them.
[Every trial, as CSV](accuracy-rows.csv).

{markdown(summary.reset_index())}"""


def _trial(job: tuple[scenarios.Scenario, list[int]]) -> list[dict[str, object]]:
    scenario, seed = job
    first, second = map(int, np.random.default_rng([*seed, 2]).choice(_FOIL, 2, replace=False))
    cases = {_CLEAN: (), "one row": (first,), "two rows": (first, second), "the only step of Cu": (_FOIL,)}
    return [{"mislabelled": case, **_outcome(scenario, seed, wrong)} for case, wrong in cases.items()]


def _outcome(scenario: scenarios.Scenario, seed: list[int], wrong: tuple[int, ...]) -> dict[str, object]:
    labels = [f"<ray {ray}>" for ray in range(_PHANTOM.rays)]  # none is part of another
    result = estimate(scenario.problem(seed, (Mislabelled(wrong),), _PHANTOM), labels=labels)
    named = {ray for ray, label in enumerate(labels) if any(label in warning for warning in result.warnings)}
    return {
        "scenario": scenario.name,
        "wrong rows": len(wrong),
        "of them named": len(named & set(wrong)),
        "sound rows named": len(named - set(wrong)),
        "RMSE": float(rmse(result.spectrum, scenario.spectrum)),
    }
