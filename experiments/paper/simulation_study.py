"""The paper's section 3.1 and appendix B, at its own settings."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import rel_entr

from klspec.base.arrays import Array
from klspec.calibration.rules import choose_lam, log_distance, rmse
from klspec.experiments.harness.context import Study
from klspec.forms import Lagrangian
from klspec.physics import Phantom, paper_wedge
from klspec.problem import Problem
from klspec.solvers.eg import PAPER_STEP, PAPER_THRESHOLD
from klspec.solvers.em import em
from klspec.solvers.equivalence import sweep
from klspec.solvers.solve import solve

PHOTONS = 1e5
# The RMSE (9) of each method at its best, in the paper's Figure 2.
PAPER_RMSE = {"KL": 0.0350, "EM": 0.0184}
EM_STOPS = np.arange(10, 10_001, 10)
EG_TRIALS = 2
WATER_CM = np.linspace(0, 20, 20)
# Figure 9's priors, by how far each is moved from Figure 1(a)'s towards the truth.
BLENDS = {"poor": 0.0, "fair": 0.5, "good": 0.8}


@dataclass(frozen=True, eq=False)
class Setting:
    """Trials of one truth and prior. `kl` is trial × λ × bin, and `em` is trial × stop × bin."""

    energies: Array
    truth: Array
    prior: Array
    problems: list[Problem]
    lams: Array
    kl: Array
    em: Array

    @property
    def divergence(self) -> float:
        """KL(truth, prior), which the penalty charges for the right answer."""
        return float(rel_entr(self.truth, self.prior).sum())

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

    @property
    def best_stop(self) -> int:
        return int(EM_STOPS[self.errors(self.em).mean(axis=0).argmin()])


@dataclass(frozen=True, eq=False)
class Simulation:
    """The settings of Figures 1 and 9, and the checks on them.

    Attributes:
        settings: by the truth's name, in the order of Figure 1.
        by_prior: Figure 9's.
        water: trial × thickness, the counts that no estimate saw.
        eg_distances: in L1, from the paper's EG to Newton at the chosen λ of the first trials.
        validated_error: the mean RMSE in (a) when the water counts choose λ.
    """

    settings: dict[str, Setting]
    by_prior: dict[str, Setting]
    water: Array
    eg_distances: Array
    eg_iterations: Array
    validated_error: float

    @property
    def far(self) -> Setting:
        return next(iter(self.settings.values()))

    def water_errors(self, spectra: Array) -> Array:
        """Metric (10), averaged over the trials, which are the first axis."""
        matrix = water_matrix(self.far.energies)
        pairs = zip(self.water, spectra, strict=True)
        return np.mean([log_distance(counts, each @ matrix.T) for counts, each in pairs], axis=0)


def water_matrix(energies: Array) -> Array:
    return Phantom(["water"], WATER_CM[:, None]).matrix(energies, PHOTONS)


def run_simulation(study: Study, energies: Array, truths: dict[str, Array], prior: Array) -> Simulation:
    """The first truth is that of Figure 1(a), on which Figures 2, 3, 8 and 9 rest."""
    names = list(truths)
    settings = {
        name: run_setting(study, energies, truths[name], prior, stream=names.index(name))
        for name in study.each(names, "Simulation")
    }
    far = settings[names[0]]
    by_prior = {}
    for name, share in study.each(list(BLENDS.items()), "Priors"):
        blend = share * far.truth + (1 - share) * prior
        by_prior[name] = run_setting(study, energies, far.truth, blend, 2000, with_em=False)
    rng, matrix = np.random.default_rng([study.seed, 2]), water_matrix(energies)
    water = rng.poisson(matrix @ far.truth, (study.trials, WATER_CM.size)).astype(float)
    jobs = [
        (each.problems[trial], float(each.lams[each.errors(each.kl[trial]).argmin()]))
        for each in settings.values()
        for trial in range(EG_TRIALS)
    ]
    distances, iterations = np.array([_paper_eg(job) for job in study.each(jobs[: 1 if study.quick else None], "EG")]).T
    validated = []
    for problem, counts, errors in zip(far.problems, water, far.errors(far.kl), strict=True):
        held_out = Problem(matrix, counts, prior)
        validated.append(errors[choose_lam(problem, "validation", held_out=held_out, lams=far.lams).scores.argmin()])
    return Simulation(settings, by_prior, water, distances, iterations, float(np.mean(validated)))


def _paper_eg(job: tuple[Problem, float]) -> tuple[float, int]:
    """The L1 distance from Newton's answer, and the iterations."""
    problem, form = job[0], Lagrangian(job[1])
    eg = solve(problem, form, "eg", step=PAPER_STEP, threshold=PAPER_THRESHOLD, check=False)
    return float(np.abs(eg.spectrum - solve(problem, form).spectrum).sum()), eg.iterations


def run_setting(
    study: Study,
    energies: Array,
    truth: Array,
    prior: Array,
    top_lam: int = 1000,
    stream: int = 0,
    with_em: bool = True,
) -> Setting:
    wedge, lams = paper_wedge(), np.arange(20.0, top_lam + 1, 70 if study.quick else 10)
    problems, kl, iterates = [], [], []
    for trial in range(study.trials):
        counts = wedge.simulate(energies, truth, PHOTONS, seed=[study.seed, stream, trial, 1])
        problems.append(Problem(wedge.matrix(energies, PHOTONS), counts, prior, energies))
        kl.append([each.spectrum for each in sweep(problems[-1], lams)])
        if with_em:
            iterates.append(em(problems[-1], int(EM_STOPS[-1]), keep=EM_STOPS).iterates)
    return Setting(energies, truth, prior, problems, lams, np.array(kl), np.array(iterates))
