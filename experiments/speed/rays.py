"""How the automatic estimate's time and memory grow with the number of rays."""

from __future__ import annotations

import tracemalloc

import numpy as np
import pandas as pd

from klspec.calibration.estimate import estimate
from klspec.experiments.harness.context import Study, seconds_of
from klspec.experiments.paper import bench
from klspec.experiments.speed.pixels import PHOTONS, nominal_spectrum
from klspec.physics import Phantom, paper_wedge
from klspec.problem import Problem

DENSITY_ERROR, BACKGROUND = 0.02, 0.003


def growth(study: Study) -> pd.DataFrame:
    sizes = (300,) if study.quick else (300, 3000, 30_000)
    if not study.quick:
        estimate(_problem(30, study.seed))  # loads what the first call needs
    rows = []
    for rays in study.each(sizes, "Rays"):
        problem = _problem(rays, study.seed)
        seconds = seconds_of(estimate, problem)
        # Apart from the timing, which tracing would slow.
        tracemalloc.start()
        try:
            terms = estimate(problem).bench.terms
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        rows.append((rays, seconds, peak / 1e6, ", ".join(term.name for term in terms)))
    table = pd.DataFrame(rows, columns=["rays", "seconds", "memory (MB)", "faults found"])
    table.insert(2, "ratio of time to the row above", table["seconds"] / table["seconds"].shift())
    table.insert(4, "ratio of memory", table["memory (MB)"] / table["memory (MB)"].shift())
    return table


def _problem(rays: int, seed: int) -> Problem:
    """Random thicknesses within the paper's wedge, on a bench with denser PMMA than stated, and with a background."""
    rng, wedge, prior = np.random.default_rng(seed), paper_wedge(), nominal_spectrum().shares
    thicknesses = rng.uniform(size=(rays, 2)) * wedge.thicknesses.max(axis=0)
    truth = bench.tube() * bench.Sensor().response(bench.ENERGIES, 41.0, 61.0)
    real = Phantom(wedge.materials, thicknesses * [1, 1 + DENSITY_ERROR])
    transmission = (1 - BACKGROUND) * real.matrix(bench.ENERGIES) @ truth / truth.sum() + BACKGROUND
    stated = Phantom(wedge.materials, thicknesses)
    matrix, counts = stated.matrix(bench.ENERGIES, PHOTONS), rng.poisson(PHOTONS * transmission)
    return Problem(matrix, counts, prior, bench.ENERGIES, open_beam=PHOTONS, phantom=stated)
