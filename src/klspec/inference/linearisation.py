"""The bench, linearised about the fit so far: the steps of which the posterior is made."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.special import softmax

from klspec.base.arrays import Array
from klspec.inference.data import Data
from klspec.inference.effect_priors import Mixture
from klspec.inference.laplace import HOPELESS, Model, Modes, shares
from klspec.inference.outliers import Screen
from klspec.inference.priors.base import SpectrumPrior, log_priors, pick
from klspec.inference.sampler import Chains, Pool, Samples
from klspec.inference.whitened import Gaussian, Whitened

# A term is called for when the data multiply its odds by this much, to better than even; or make it very probable.
_BAYES_FACTOR, _DECISIVE = 4.0, 20.0
_DOUBTFUL, _EVEN, _PROBABLE = 0.15, 0.5, 0.8
# In log likelihood.
_FITS_AS_WELL = 3.0
POOL = 256


class Linearisation:
    """The point about which the bench is linearised, and the noise. Both improve as the fit goes on."""

    def __init__(self, family: SpectrumPrior, data: Data) -> None:
        bench, terms, measured, noise = data.model, data.terms, data.measured, data.noise
        self.family, self.bench, self.terms, self.measured, self.noise = family, bench, terms, measured, noise
        self.sigma: Array = noise.sigma / noise.open_beam
        self.power, self.wrong = noise.power, np.zeros(measured.size, dtype=bool)
        self.every_term = self._gaussian({name: term.probabilities * term.present for name, term in terms.items()}, 1.0)
        known = {name: term.probabilities for name, term in terms.items() if term.means.size == 1}
        self.spectra, self.sizes = (
            shares(family, np.log(noise.shares[:-1] + 1e-9 * family.prior)[None])[0],
            self._gaussian(known, 1.0).means,
        )
        self._linearise()

    def screened(self, modes: Modes) -> Modes:
        """The hypotheses that fit with every term allowed, once the noise and the wrong rays have been judged."""
        unfitted = modes
        modes = self.refit(modes, self.every_term, prune=True)
        self._judge_noise(modes, search=True)
        if self.wrong.any():
            # The wrong rays have bent every hypothesis, and may have pruned the right ones.
            self.spectra, self.sizes = self.family.prior, self.every_term.means
            self._linearise()
            modes = self.refit(unfitted, self.every_term, prune=True)
        modes = self.refit(modes, self.every_term, prune=True)
        self._judge_noise(modes, search=False)
        return modes

    def model(self, sizes: Gaussian) -> Model:
        spare = max(self.noise.spare_rays - int(self.wrong.sum()), 3)
        return self.data.model(self.family, sizes, spare if self.noise.source == "estimated" else None)

    def refit(self, modes: Modes, sizes: Gaussian, parents: Array | None = None, prune: bool = False) -> Modes:
        """Fit, linearise the bench about the result, and fit again while that changes the signal."""
        for _ in range(5):
            modes = self.model(sizes).fit(modes)
            weights = softmax(modes.log_evidence + log_priors(self.family, modes.points, parents))
            error = self.move_to(weights @ modes.spectra, sizes)
            if error < 1:
                break
            modes = alive(modes, 4 * HOPELESS) if prune else modes
        return alive(modes, 1.5 * HOPELESS) if prune else modes

    def move_to(self, spectra: Array, sizes: Gaussian) -> float:
        """Returns by how much the old tangent missed the bench there, relative to the noise."""
        tangent = self.tangent
        self.spectra, self.sizes = spectra, np.clip(self.data.best_sizes(spectra, sizes), -0.9, 0.95)
        self._linearise()
        missed = self.tangent.signal - (tangent.offset + tangent.matrix @ spectra + tangent.slopes @ self.sizes)
        return float(np.linalg.norm((missed / self.sigma)[~self.wrong]) / np.sqrt(sizes.level))

    def evidence(self, modes: Modes, sizes: Gaussian) -> Array:
        return self.model(sizes).tangent_evidence(modes)

    def chains(self, modes: Modes, priors: Array, *evidences: Array) -> Chains:
        proposal = np.mean([softmax(evidence + priors) for evidence in evidences], axis=0)
        # A pool of limited size stands for all: each hypothesis as often as it was picked.
        self.pooled, times = np.unique(pick(proposal, POOL), return_counts=True)
        stands_for = priors[self.pooled] + np.log(times / proposal[self.pooled])
        pool = Pool(modes[self.pooled], stands_for, times / POOL)
        return Chains(
            self.family, self.data, pool, self.terms, self.bench.columns, self.noise.levels(self.sigma, ~self.wrong)
        )

    def call(self, chains: Chains, samples: Samples) -> tuple[tuple[str, ...], Gaussian]:
        """The terms that the data call for, and the Gaussian under which the spectra are fitted.

        The bench is exact unless the data say otherwise. If they do, they seldom say just how, since one term can
        stand in for another; so the doubtful terms take part too, each as far as it is probable.
        """
        chances = {name: float(samples.weights[name] @ term.present) for name, term in self.terms.items()}
        stated = [name for name, term in self.terms.items() if term.present.all()]
        optional = [name for name in self.terms if name not in stated]
        factors = {name: _bayes_factor(self.terms[name], chances[name], samples.odds_factor) for name in optional}
        # A term that every bench is expected to have is probable even where the data are silent, so it needs more.
        favoured = [name for name in optional if factors[name] > _DECISIVE or self.terms[name].probabilities[0] > 0.5]
        needed = {name: _EVEN if factors[name] >= _BAYES_FACTOR else _PROBABLE for name in favoured}
        called = [name for name in favoured if chances[name] > needed[name]]
        if favoured and not called:
            exact = self._gaussian({name: samples.weights[name] for name in stated}, samples.level)
            if chains.best_log_likelihood(exact) > samples.log_likelihood - _FITS_AS_WELL:
                return tuple(stated), exact
            called = [max(favoured, key=chances.__getitem__)]
        doubtful = {name: samples.weights[name] for name in favoured if chances[name] > _DOUBTFUL}
        present = {name: samples.weights[name] * self.terms[name].present for name in stated + called}
        return tuple(name for name in self.terms if name in present), self._gaussian(doubtful | present, samples.level)

    def _judge_noise(self, modes: Modes, search: bool) -> None:
        priors = log_priors(self.family, modes.points)
        count = int(np.clip(600 // self.measured.size, 1, 16 if search else 4))
        tempered = softmax(0.3 * (modes.log_evidence + priors))
        few = np.union1d(pick(tempered, count), np.argmax(tempered))
        screen = Screen(self.family, self.tangent, self.measured, self.every_term, modes[few], priors[few])
        verdict = screen.verdict(self.noise.laws(self.tangent.signal, self.sigma, ~self.wrong), self.wrong, search)
        self.sigma, self.power, self.wrong = verdict.sigma, verdict.power, verdict.wrong
        self._whiten()

    def _linearise(self) -> None:
        self.tangent = self.bench.tangent(self.spectra, self.sizes)
        self._whiten()

    def _whiten(self) -> None:
        self.data = Whitened.of(self.tangent, self.measured, np.where(self.wrong, np.inf, self.sigma))

    def _gaussian(self, weights: Mapping[str, Array], level: float) -> Gaussian:
        """From `weights` for the Gaussians of some terms' mixtures. The other terms are absent."""
        means, spreads = np.zeros((2, self.bench.width))
        for name, each in weights.items():
            means[self.bench.columns[name]], spreads[self.bench.columns[name]] = self.terms[name].moments(each)
        return Gaussian(means, spreads, level)


def _bayes_factor(term: Mixture, chance: float, odds_factor: Array) -> float:
    before = float(odds_factor @ term.by_odds_factor @ term.present)
    return chance * (1 - before) / max(before * (1 - chance), 1e-12)


def alive(modes: Modes, margin: float = HOPELESS) -> Modes:
    return modes[modes.log_evidence > modes.log_evidence.max() - margin]
