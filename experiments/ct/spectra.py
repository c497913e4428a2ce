"""The spectrum from a simulated scan of three rods, beside that from the paper's wedge."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from klspec.calibration.estimate import estimate
from klspec.calibration.result import Estimate
from klspec.experiments.ct.simulation import simulate_scan
from klspec.experiments.harness.context import Study, markdown
from klspec.experiments.harness.scores import geometric_mean, percent, scores
from klspec.experiments.scenarios import Scenario, held_out
from klspec.physics import Spectrum
from klspec.projections.rods import Geometry, Rod
from klspec.projections.tabulation.result import Tabulation
from klspec.projections.tabulation.run import tabulate

RODS = (Rod("Al", 2.0), Rod("PMMA", 3.2), Rod("Ti", 0.8))
FAN = Geometry(0.04, 50, 100)
VIEWS, PIXELS, OPEN_BEAM = 180, 400, 30_000
_CENTRES = np.array([[2.0, 1.0], [-1.6, 0.6], [0.6, -2.2]])
_RODS, _WEDGE = "three rods", "the paper's wedge"


def rod_scan(scenario: Scenario, seed: list[int], views: int, pixels: int) -> Callable[[], Tabulation]:
    """Simulate a scan with the rods, the axis, the sense and the blur drawn at random. Return what tabulates it."""
    random = np.random.default_rng(seed)
    geometry = replace(FAN, pixel_cm=FAN.pixel_cm * PIXELS / pixels)
    scan = simulate_scan(
        RODS,
        _CENTRES + random.uniform(-0.1, 0.1, _CENTRES.shape),
        geometry,
        Spectrum(scenario.energies, scenario.spectrum),
        views=views,
        pixels=pixels,
        axis_offset=random.uniform(-5, 5),
        sense=int(random.choice([-1, 1])),
        blur=random.uniform(0.5, 1.2),
        open_beam=OPEN_BEAM,
        seed=int(random.integers(2**31)),
    )
    return partial(tabulate, scan.counts, rods=RODS, geometry=geometry, open_beam=OPEN_BEAM)


def rod_estimate(scenario: Scenario, seed: list[int], quick: bool) -> Estimate:
    table = rod_scan(scenario, seed, *((40, 160) if quick else (VIEWS, PIXELS)))()
    return estimate(table.measurement.problem(Spectrum(scenario.energies, scenario.prior)))


def section(study: Study) -> tuple[str, str]:
    """Return the section and its finding."""
    scenarios = held_out()[-1:] if study.quick else held_out()
    jobs = [(scenario, [study.seed, number], study.quick) for number, scenario in enumerate(scenarios)]
    trials = pd.DataFrame(row for rows in study.in_parallel(_trial, jobs, "Rods and wedge") for row in rows)
    study.table("ct-spectra", trials)
    how = {"RMSE": geometric_mean, "band": "mean", "mean energy": "mean", "width (keV)": geometric_mean}
    means = trials.groupby("phantom", sort=False).agg(how)
    ratio, held = means["RMSE"][_RODS] / means["RMSE"][_WEDGE], means["mean energy"][_RODS]
    shown = means.assign(**{name: percent(means[name]) for name in ("band", "mean energy")}).reset_index()
    text = f"""## The spectrum from three rods (simulated)

Rods of {", ".join(map(str, RODS))} were scanned in a fan beam: {VIEWS} views of {PIXELS} pixels, with
{OPEN_BEAM:,} photons a ray.
Each scan has its own places of the rods, sense of rotation, offset of the axis (up to 5 pixels) and Gaussian
blur (0.5 to 1.2 pixels), none of which `tabulate` is told. The simulation traces eight rays a pixel, and shares no
code with it. There is one scan for each of the {len(scenarios)} [held-out scenarios](accuracy.md).
The wedge has the paper's 1e5 photons a ray, so the scan has far more in all, as scans do.

{markdown(shown)}

RMSE (9) and the width of the mean energy's 90% interval are geometric means. "Band" and "mean energy" say how often
the 90% intervals hold the truth. The rods' error is {ratio:.2f} of the wedge's, where the aim is at most 1.5. Their
interval holds the mean energy in {round(held * len(scenarios))} of {len(scenarios)} scans,
where the aim is 85%; so few scans tell that share only to about a tenth. [Every scan, as CSV](ct-spectra.csv)."""
    finding = (
        f"From a simulated scan of three rods, the spectrum's error is {ratio:.2f} of that from the paper's wedge, "
        f"and the mean energy's interval holds in {held:.0%} of {len(scenarios)} scans."
    )
    return text, finding


def _trial(job: tuple[Scenario, list[int], bool]) -> list[dict[str, object]]:
    scenario, seed, quick = job
    results = {
        _RODS: rod_estimate(scenario, seed, quick),
        _WEDGE: estimate(replace(scenario, photons=1e5).problem(seed)),
    }
    return [
        {"scenario": scenario.name, "phantom": name, **scores(result, scenario.spectrum)}
        for name, result in results.items()
    ]
