"""The paper's section 3.2, on the simulated bench."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import kl_div

from klspec.base.arrays import Array, Indices, Mask
from klspec.base.continuum import has_unimodal_continuum
from klspec.base.screening import Flag
from klspec.calibration.rules import choose_lam, log_distance
from klspec.detectors.pixel_fits import PixelFitter, PixelSettings, WindowPlan
from klspec.experiments.faults import IMPERFECT, Bench
from klspec.experiments.harness.context import Study
from klspec.experiments.paper import bench
from klspec.forms import Lagrangian
from klspec.physics import paper_wedge
from klspec.problem import Problem
from klspec.solvers.solve import solve

# The paper gives neither for its bench. 300 is the count that its Appendix B endorses.
LAMS = np.geomspace(1, 1e6, 61)
EM_ITERATIONS = 300
_MOST_EM_ITERATIONS = 10_000
_WEIGHTED_LAMS = np.geomspace(1e6, 1, 121)


@dataclass(frozen=True, eq=False)
class Window:
    """One energy window. Arrays have a row for each pixel.

    Attributes:
        spectra: by method: "KL", "weighted KL", "EM" and "initial". The second and third have KL's misfit.
        unimodal: whether the rule found a λ for KL.
        validated_lams: validation's λ, for the first pixels; `validated_unimodal` is the test on their spectra.
    """

    name: str
    pixels: Indices
    counts: Array
    spectra: dict[str, Array]
    lams: Array
    unimodal: Mask
    validated_lams: Array
    validated_unimodal: Mask

    @property
    def shown(self) -> int:
        """The row of the paper's pixel."""
        return int(np.searchsorted(self.pixels, bench.SHOWN_PIXEL))

    def misfits(self, method: str) -> Array:
        return np.asarray(kl_div(self.counts, self.predicted(method)).sum(axis=1))

    def predicted(self, method: str) -> Array:
        return self.counts[:, :1] * (self.spectra[method] @ paper_wedge().matrix(bench.ENERGIES).T)

    def errors(self, method: str) -> Array:
        return np.array([log_distance(*pair) for pair in zip(self.counts, self.predicted(method), strict=True)])


def run_bench(study: Study, faults: Bench = IMPERFECT) -> list[Window]:
    pixels = np.array([1, bench.SHOWN_PIXEL]) if study.quick else 1 + np.arange(bench.PIXELS)
    counts = bench.measure(study.seed, faults)[:, pixels - 1]
    return [_window(bench.WINDOWS[index], pixels, counts[index], study) for index in study.each(range(3), "Bench")]


def _problem(counts: Array) -> Problem:
    return Problem(paper_wedge().matrix(bench.ENERGIES, counts[0]), counts, bench.tube(), bench.ENERGIES)


def _weighted_at(counts: Array, misfits: Array) -> Array:
    """For each pixel, the answer to (11) at the largest λ that fits as well as `misfits`, or else at the smallest."""
    transmission = paper_wedge().matrix(bench.ENERGIES)
    spectra, left = np.empty((len(counts), bench.ENERGIES.size)), np.arange(len(counts))
    for lam in _WEIGHTED_LAMS:
        plan, settings = WindowPlan(bench.tube(), 0.0, np.array([lam]), ()), PixelSettings(float(lam), weighted=True)
        spectra[left] = PixelFitter(transmission, bench.ENERGIES, plan, settings)(counts[left], counts[left, 0])[
            "spectra"
        ]
        predicted = counts[left, :1] * (spectra[left] @ transmission.T)
        left = left[kl_div(counts[left], predicted).sum(axis=1) > misfits[left]]
        if not left.size:
            break
    return spectra


def _em_at(counts: Array, misfits: Array) -> Array:
    """Iteration (2) on all pixels at once, for speed. Each stops when it fits as well as `misfits`."""
    transmission = paper_wedge().matrix(bench.ENERGIES)
    spectra, left = np.tile(bench.tube(), (len(counts), 1)), np.arange(len(counts))
    for _ in range(_MOST_EM_ITERATIONS):
        predicted = counts[left, :1] * (spectra[left] @ transmission.T)
        short = kl_div(counts[left], predicted).sum(axis=1) > misfits[left]
        left = left[short]
        if not left.size:
            break
        spectra[left] *= (counts[left] / predicted[short]) @ transmission / transmission.sum(axis=0)
    return spectra


def _window(name: str, pixels: Indices, counts: Array, study: Study) -> Window:
    transmission, prior = paper_wedge().matrix(bench.ENERGIES), bench.tube()
    fitter = PixelFitter(transmission, bench.ENERGIES, WindowPlan(prior, 0.0, LAMS, ()), PixelSettings(unimodal=True))
    plain = fitter(counts, counts[:, 0])
    by_kl = plain["spectra"].astype(float)
    problems = [_problem(each) for each in counts]
    misfits = kl_div(counts, counts[:, :1] * (by_kl @ transmission.T)).sum(axis=1)
    spectra = {
        "KL": by_kl,
        "weighted KL": _weighted_at(counts, misfits),
        "EM": _em_at(counts, misfits),
        "initial": np.tile(prior, (len(problems), 1)),
    }
    validated = [
        solve(problem, Lagrangian(choose_lam(problem, "validation", lams=LAMS).lam))
        for problem in problems[: study.trials]
    ]
    smooth = has_unimodal_continuum(np.array([each.spectrum for each in validated]), prior, bench.ENERGIES)
    lams = np.array([each.lam for each in validated])
    return Window(name, pixels, counts, spectra, plain["lam"], plain["flags"] == Flag.OK, lams, smooth)
