"""The paper's section 3.1 and appendix B, at its own settings."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

import klspec
from klspec.arrays import Array, normalised
from klspec.calibration.rules import choose_lam, log_distance, rmse
from klspec.experiments.bench import ENERGIES
from klspec.experiments.bench_study import SHOWN, Window
from klspec.experiments.study import Study
from klspec.physics import Phantom, paper_wedge
from klspec.solvers.eg import PAPER_STEP, PAPER_THRESHOLD
from klspec.solvers.equivalence import sweep

PHOTONS = 1e5
EM_STOPS = np.arange(10, 10_001, 10)
WATER_CM = np.linspace(0, 20, 20)


@dataclass(frozen=True, eq=False)
class Setting:
    """Trials of one truth and prior. `kl` is trial × λ × bin, and `em` is trial × stop × bin."""

    truth: Array
    prior: Array
    problems: list[klspec.Problem]
    lams: Array
    kl: Array
    em: Array

    def errors(self, spectra: Array) -> Array:
        return rmse(spectra, self.truth)

    def best(self, spectra: Array) -> Array:
        """Each trial's spectrum of the smallest RMSE."""
        return spectra[np.arange(len(spectra)), self.errors(spectra).argmin(axis=1)]

    def best_error(self, spectra: Array) -> float:
        return float(self.errors(spectra).min(axis=1).mean())

    @property
    def best_lam(self) -> float:
        return float(self.lams[self.errors(self.kl).mean(axis=0).argmin()])


@dataclass(frozen=True, eq=False)
class Simulation:
    """Settings (a) and (b) of Figure 1, the three of Figure 9, and the checks on (a) and (b).

    Attributes:
        water: trial × thickness, the counts that no estimate saw.
        eg_distances: in L1, from the paper's EG to Newton at each trial's chosen λ.
        validated_error: the mean RMSE in (a) when the water counts choose λ.
    """

    far: Setting
    near: Setting
    by_prior: dict[str, Setting]
    water: Array
    eg_distances: Array
    eg_iterations: Array
    validated_error: float

    def water_errors(self, spectra: Array) -> Array:
        """Metric (10), averaged over the trials, which are the first axis."""
        pairs = zip(self.water, spectra, strict=True)
        return np.mean([log_distance(counts, each @ water_matrix().T) for counts, each in pairs], axis=0)


def water_matrix() -> Array:
    return Phantom(["water"], WATER_CM[:, None]).matrix(ENERGIES, PHOTONS)


def run_simulation(study: Study, windows: list[Window]) -> Simulation:
    low, prior, high = (normalised("spectrum", window.spectra["KL"][SHOWN]) for window in windows)
    far_truth, near_truth = sorted((low, high), key=lambda truth: -float(rmse(prior, truth)))
    far, near = (
        _setting(study, truth, prior, 1000, index) for index, truth in enumerate((far_truth, near_truth))
    )
    blends = {"poor": 0.0, "fair": 0.5, "good": 0.8}
    by_prior = {
        name: _setting(study, far_truth, share * far_truth + (1 - share) * prior, 2000, 0, with_em=False)
        for name, share in blends.items()
    }
    water = np.random.default_rng([study.seed, 2]).poisson(
        water_matrix() @ far_truth, (study.trials, WATER_CM.size)
    )
    distances, iterations = [], []
    for setting in study.each((far, near), "The paper's EG"):
        chosen = setting.lams[setting.errors(setting.kl).argmin(axis=1)]
        for problem, lam, newton in zip(setting.problems, chosen, setting.best(setting.kl), strict=True):
            eg = klspec.solve(
                problem, klspec.Lagrangian(lam), "eg", step=PAPER_STEP, threshold=PAPER_THRESHOLD, check=False
            )
            distances.append(np.abs(eg.spectrum - newton).sum())
            iterations.append(eg.iterations)
    validated = [
        errors[
            choose_lam(
                problem, "validation", held_out=klspec.Problem(water_matrix(), counts, prior), lams=far.lams
            ).scores.argmin()
        ]
        for problem, counts, errors in zip(far.problems, water, far.errors(far.kl), strict=True)
    ]
    return Simulation(
        far,
        near,
        by_prior,
        water.astype(float),
        np.array(distances),
        np.array(iterations),
        float(np.mean(validated)),
    )


def _setting(
    study: Study, truth: Array, prior: Array, top_lam: int, stream: int, with_em: bool = True
) -> Setting:
    wedge, lams = paper_wedge(), np.arange(20.0, top_lam + 1, 10)
    problems, kl, em = [], [], []
    for trial in study.each(range(study.trials), "Simulation"):
        counts = wedge.simulate(ENERGIES, truth, PHOTONS, seed=[study.seed, stream, trial, 1])
        problems.append(klspec.Problem(wedge.matrix(ENERGIES, PHOTONS), counts, prior, ENERGIES))
        kl.append([each.spectrum for each in sweep(problems[-1], lams)])
        if with_em:
            em.append(klspec.em(problems[-1], int(EM_STOPS[-1]), keep=EM_STOPS).iterates)
    return Setting(truth, prior, problems, lams, np.array(kl), np.array(em))
