"""Tables of a few rows: what it costs not to state their standard deviations."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from klspec.calibration.estimate import estimate
from klspec.calibration.measurement import Measurement
from klspec.experiments import scenarios
from klspec.experiments.harness.context import Study, markdown
from klspec.experiments.harness.scores import geometric_mean, percent, scores
from klspec.experiments.measured import Wedge, log_error
from klspec.physics import Phantom, Spectrum

_NOISE = 0.002
_ROWS = (6, 8, 10)
# The power of the transmission as which the variance goes.
LAWS = {"of each reading": 2, "of the open beam, as in counting": 1}
_THINNEST_AND_THICKEST_CM = {"Al": (0.1, 2.0), "Cu": (0.02, 0.25)}


def run(study: Study) -> str:
    pairs = scenarios.held_out()[-1:] if study.quick else scenarios.held_out()
    jobs = [
        (scenario, _ROWS[(number + index) % len(_ROWS)], law, [study.seed, number, index, 5])
        for number, scenario in enumerate(pairs)
        for index, law in enumerate(list(LAWS)[:1] if study.quick else LAWS)
    ]
    trials = pd.DataFrame([row for rows in study.in_parallel(trial, jobs, "Short tables") for row in rows])
    study.table("accuracy-short", trials)
    return f"""## Short tables

The held-out scenarios on {_ROWS[0]} to {_ROWS[-1]} steps, half Al and half Cu, with Gaussian noise of {_NOISE:.1%}.
Each of {len(jobs)} tables is fitted with its standard deviations stated, and without. The RMSE is a geometric mean, and
"band" and "mean energy" say how often the 90% intervals hold the truth. [Every trial, as CSV](accuracy-short.csv).

{markdown(summary(trials))}{_measured(study)}"""


def trial(job: tuple[scenarios.Scenario, int, str, list[int]]) -> list[dict[str, object]]:
    """Fit one simulated table with its standard deviations, and without."""
    scenario, rows, law, seed = job
    steps = [np.geomspace(*ends, rows // 2)[:, None] for ends in _THINNEST_AND_THICKEST_CM.values()]
    phantom = Phantom(list(_THINNEST_AND_THICKEST_CM), block_diag(*steps))
    exact = phantom.matrix(scenario.energies) @ scenario.spectrum
    sigma = _NOISE * exact ** (LAWS[law] / 2)
    signal = np.maximum(np.random.default_rng(seed).normal(exact, sigma), 0)
    outcomes: list[dict[str, object]] = []
    for deviations, stated in (("stated", sigma), ("not stated", None)):
        table = Measurement(phantom, signal, None, stated, tuple(map(str, range(rows))))
        result = estimate(table.problem(Spectrum(scenario.energies, scenario.prior)))
        case = {"scenario": scenario.name, "rows": rows, "noise": law, "deviations": deviations}
        outcomes.append(case | scores(result, scenario.spectrum) | {"rows left out": len(result.fit.left_out)})
    return outcomes


def summary(trials: pd.DataFrame) -> pd.DataFrame:
    groups = pd.concat([trials, trials.assign(noise="both")]).groupby(["noise", "deviations"], sort=False)
    table = groups[["RMSE"]].agg(geometric_mean)
    table["ratio to stated"] = table["RMSE"] / table["RMSE"].groupby("noise").transform("first")
    for interval in ("band", "mean energy"):
        table[interval] = percent(groups[interval].mean())
    table["width (keV)"] = groups["width (keV)"].agg(geometric_mean)
    table["rows left out"] = groups["rows left out"].sum()
    return table.reset_index()


def _measured(study: Study) -> str:
    if study.samples is None:
        return ""
    wedges = [Wedge.read(study.samples, kvp) for kvp in ((140,) if study.quick else (140, 160))]
    rows = [_subset(wedge, count) for wedge in wedges for count in (_ROWS[:1] if study.quick else _ROWS)]
    return f"""

### Short subsets of the measured wedges

These data were **measured by Baur et al.** (2019), and have no standard deviations. Rows that are evenly spaced through
the table are fitted, and predict the others. The error is the RMS of the log, and the 90% intervals do not include the
noise of the rows that they predict.

{markdown(pd.DataFrame(rows), ".1f")}"""


def _subset(wedge: Wedge, count: int) -> dict[str, object]:
    rays = wedge.table.phantom.rays
    kept = np.isin(np.arange(rays), np.linspace(0, rays - 1, count).round())
    result, others = estimate(wedge.part(kept).problem(wedge.prior)), wedge.part(~kept)
    predicted, lower, upper = result.predict(others.phantom)[["predicted", "lower", "upper"]].to_numpy().T
    inside = (lower <= others.transmission) & (others.transmission <= upper)
    return {
        "wedge": wedge.name,
        "rows fitted": count,
        "residual (%)": 100 * result.fit.residual,
        "error on the others (%)": log_error(predicted, others.transmission),
        "others inside": f"{inside.sum()} of {inside.size}",
    }
