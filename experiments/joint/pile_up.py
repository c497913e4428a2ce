"""Three windows with pile-up: left out of the model, sought, stated, and measured at two tube currents."""

from __future__ import annotations

import numpy as np
import pandas as pd

from klspec.calibration.joint import estimate_series
from klspec.calibration.measurement import Measurement
from klspec.calibration.series import Series
from klspec.experiments.harness.context import Study, markdown
from klspec.experiments.joint.truths import ENERGIES, SCANNER, SETTINGS, Truth
from klspec.experiments.joint.windows import scores
from klspec.physics import Phantom, paper_wedge
from klspec.physics.effects.counting import PileUp
from klspec.physics.rays import Currents

_PHOTONS, _TRIALS = 3e7, 2
_CASES = (
    (0.03, "sought"),
    (0.03, "stated"),
    (0.03, "sought, two currents"),
    (0.03, "not modelled"),
    (0.1, "sought"),
    (0.1, "stated"),
)
_LOW_CURRENT = 0.3


def measured(truth: Truth, share: float, currents: tuple[float, ...], seed: list[int]) -> list[Series]:
    """The wedge at each current in turn. The open beam is that of its empty steps, in proportion to the current."""
    wedge = paper_wedge()
    means = np.vstack([truth.piled_up(wedge, share, current) for current in currents])
    counts = np.random.default_rng(seed).poisson(_PHOTONS * means).astype(float)
    phantom = Phantom(wedge.materials, np.tile(wedge.thicknesses, (len(currents), 1)))
    current, clear = np.repeat(currents, wedge.rays), phantom.clear
    by_ray = Currents(current, float(np.average(current, weights=current * clear)))
    rows = tuple(f"step {ray}" for ray in range(phantom.rays))
    open_beams = np.outer(counts[clear].sum(axis=0) / current[clear].sum(), current)
    return [
        Series(setting, Measurement(phantom, signal, open_beam, None, rows, currents=by_ray))
        for setting, signal, open_beam in zip(SETTINGS, counts.T, open_beams, strict=True)
    ]


def _trial(job: tuple[Truth, float, str, list[int]]) -> list[dict[str, object]]:
    truth, share, case, seed = job
    series = measured(truth, share, (1.0, _LOW_CURRENT) if "currents" in case else (1.0,), seed)
    stated = {"not modelled": {PileUp.name: 0.0}, "stated": {PileUp.name: share}}.get(case, {})
    found = estimate_series(series, SCANNER, bench=stated)
    rows: list[dict[str, object]] = []
    for setting, result, spectrum in zip(SETTINGS, found.series, truth.spectra(), strict=True):
        mean = result.intervals["mean_energy_keV"]
        rows.append(
            {
                "pile-up": f"{share:.0%}",
                "fitted": case,
                "window": str(setting),
                "mean energies held": mean.lower <= spectrum @ ENERGIES <= mean.upper,
                "size found": result.bench.sizes.get(PileUp.name, 0.0),
                **scores(result, spectrum),
            }
        )
    return rows


def section(study: Study) -> str:
    truth, trials = Truth.of(study.samples), 1 if study.quick else _TRIALS
    cases = _CASES[:1] if study.quick else _CASES
    seeds = [[study.seed, trial, 24] for trial in range(trials)]
    jobs = [(truth, share, case, seed) for share, case in cases for seed in seeds]
    frame = pd.DataFrame([row for rows in study.in_parallel(_trial, jobs, "Pile-up") for row in rows])
    by_case = frame.groupby(["pile-up", "fitted"], sort=False)
    overall = by_case.mean(numeric_only=True)
    table = frame.pivot_table("RMSE", ["pile-up", "fitted"], "window").loc[overall.index]
    table["band holds"] = overall["band holds"].map("{:.0%}".format)
    table["mean energies held"] = by_case["mean energies held"].apply(lambda held: f"{held.sum()} of {held.size}")
    table["size found"] = overall["size found"].map("{:.1%}".format)
    return f"""## Pile-up (simulated)

The truth is {truth.name}, on the paper's wedge, with {_PHOTONS:.0e} photons in the three windows. Its counter adds up
all the pulses within its resolving time, however many; the model adds two, with pulse heights of its own. The model
was designed on the stand-in pixel, but the allowance for errors of its pulse heights was added after a run on XCIST's.
The table is RMSE (9) against the spectra without pile-up, the mean of {trials}
trials. With two currents, the wedge is read again at {_LOW_CURRENT:.0%} of the first.

{markdown(table.reset_index())}

The size counts pulses too small to be seen, of which the truth and the model have different numbers. That limits how
well it is found, at any number of currents."""
