"""Which effects are present, and how large: a collapsed Gibbs sampler with Metropolis moves, on many chains at once.

Each effect has a spike-and-slab prior, whose slab is a mixture of Gaussians, and the inclusion odds of all share a
hyperprior. A chain's state is a hypothesis h about the spectra, a noise variance v, one component of each effect's
mixture, and the hyperprior's factor. Given those, the whitened data are Gaussian,

    r_h ~ N(G μ, J_h J_hᵀ + G diag(τ²) Gᵀ + v I),

where J_h and G are the slopes by the spectra's coefficients and by the sizes, and μ and τ are the components' means and
spreads. The coefficients and sizes are integrated out, so effects that can stand in for one another trade places
freely.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import softmax

from klspec.base.arrays import Array, Indices
from klspec.inference.conditionals import each_alone
from klspec.inference.effect_priors import ODDS_FACTORS, Mixture
from klspec.inference.gaussian import dense_fit, whiten
from klspec.inference.laplace import Modes, linear_model, tangent_spectra
from klspec.inference.priors.base import SpectrumPrior, resample
from klspec.inference.settings import DEFAULT_SETTINGS, SamplerSettings
from klspec.inference.stacks import left_times, times
from klspec.inference.whitened import GaussianSizes, Whitened


@dataclass(frozen=True, eq=False)
class Resampled:
    """The hypotheses among which the chains move, which were these `rows` of all, and how often each is proposed."""

    modes: Modes
    rows: Indices
    log_priors: Array
    proposal: Array

    @classmethod
    def of(cls, modes: Modes, log_priors: Array, log_evidences: list[Array], count: int) -> Resampled:
        """Keep at most `count` hypotheses by importance resampling, from the mean of some approximate posteriors q.

        One that is picked n times stands for n / q of its own prior weight.
        """
        weights = np.mean([softmax(each + log_priors) for each in log_evidences], axis=0)
        rows, picked = np.unique(resample(weights, count), return_counts=True)
        return cls(modes[rows], rows, log_priors[rows] + np.log(picked / weights[rows]), picked / count)


@dataclass(frozen=True, eq=False)
class ChainState:
    """Each chain's index into the hypotheses, the noise levels, each mixture (chains × effects) and `ODDS_FACTORS`."""

    hypothesis: Indices
    level: Indices
    components: Indices
    odds_factor: Indices


@dataclass(frozen=True, eq=False)
class Samples:
    """What the chains found.

    Attributes:
        weights: the posterior probability of each component of each effect's mixture.
        odds_factor: that of each of `ODDS_FACTORS`.
        noise_variance: of the whitened data.
        log_likelihood: that of a typical state.
        spectra, sizes, coefficients: draws, one to a row, sweep by sweep with the chains in order. The coefficients
            are those of the prior's shapes.
    """

    weights: dict[str, Array]
    odds_factor: Array
    noise_variance: float
    log_likelihood: float
    spectra: Array
    sizes: Array
    coefficients: Array
    last: ChainState


class Chains:
    """Markov chains that run side by side, as the rows of arrays.

    Args:
        terms, columns: each effect's prior, and where its sizes are among all.
        levels: a mixture whose spreads are the noise's, relative to that by which the data were whitened.
    """

    def __init__(
        self,
        prior: SpectrumPrior,
        data: Whitened,
        hypotheses: Resampled,
        terms: Mapping[str, Mixture],
        columns: Mapping[str, slice],
        levels: Mixture,
        settings: SamplerSettings = DEFAULT_SETTINGS.sampler,
    ) -> None:
        self.settings, self.count = settings, settings.chains
        self.prior, self.data, self.hypotheses, self.levels = prior, data, hypotheses, levels
        self.free_level = levels.probabilities.max() < 0.5
        self.names, self.terms = list(terms), list(terms.values())
        self.columns = [columns[name] for name in terms]
        self.singles = [index for index, own in enumerate(self.columns) if own.stop - own.start == 1]
        self.single_columns = [self.columns[index].start for index in self.singles]
        self.term_of_column = np.repeat(np.arange(len(terms)), [own.stop - own.start for own in self.columns])
        # The Gaussians of all the mixtures, one after another.
        self.first_gaussians = np.cumsum([0, *(term.means.size for term in self.terms)])[:-1]
        self.means = np.concatenate([[], *(term.means for term in self.terms)])
        self.spreads = np.concatenate([[], *(term.spreads for term in self.terms)])
        self.products = np.einsum("ik,jk->kij", data.slopes, data.slopes).reshape(-1, data.data.size**2)
        self.jacobians, self.residuals = linear_model(prior, data.matrix, data.data, hypotheses.modes)
        self.grams = self.jacobians @ self.jacobians.mT

    def start(self, rng: np.random.Generator, exact_level: float) -> ChainState:
        """Start half of the chains with many effects, and half with none, at the noise level `exact_level`."""
        poor = np.arange(self.count) % 2 == 0
        components = np.zeros((self.count, len(self.terms)), dtype=np.intp)
        for index, term in enumerate(self.terms):
            logs = np.log(term.probabilities) + np.outer(np.where(poor, 1.5, -10), term.present)
            components[:, index] = _categorical(softmax(logs, axis=1), rng)
        level = np.argmin(np.abs(np.log(self.levels.spreads / np.where(poor, 1, exact_level)[:, None])), axis=1)
        return self.resume(ChainState(level, level, components, self._odds_factor(components, rng)), rng)

    def resume(self, state: ChainState, rng: np.random.Generator) -> ChainState:
        """Go on from the state of other chains, which moved among other hypotheses."""
        return replace(state, hypothesis=rng.permutation(resample(self.hypotheses.proposal, self.count)))

    def run(self, state: ChainState, warm_up: int, sweeps: int, rng: np.random.Generator, thin: int = 1) -> Samples:
        """Discard `warm_up` sweeps, and keep `sweeps`, with a draw from one in every `thin`.

        The weights are Rao-Blackwellised where Gibbs' step allows.
        """
        weights = [np.zeros(term.means.size) for term in self.terms]
        odds_factor = np.zeros(ODDS_FACTORS.size)
        levels, likelihoods, draws = [], [], []
        for sweep in range(warm_up + sweeps):
            state, likelihood = self._metropolis(state, rng)
            state, conditionals = self._gibbs(state, rng)
            if sweep == warm_up - 1:
                state = _without_stragglers(state, likelihood, self.settings.straggling)
            if sweep < warm_up:
                continue
            for index, total in enumerate(weights):
                counted = np.bincount(state.components[:, index], minlength=total.size) / self.count
                total += conditionals.get(index, counted) / sweeps
            odds_factor += np.bincount(state.odds_factor, minlength=ODDS_FACTORS.size) / (self.count * sweeps)
            levels.append(self.levels.spreads[state.level] ** 2)
            likelihoods.append(likelihood)
            if (sweep - warm_up) % thin == 0:
                draws.append(self._posterior_sample(state, rng))
        spectra, sizes, coefficients = (np.vstack(each) for each in zip(*draws, strict=True))
        return Samples(
            weights=dict(zip(self.names, weights, strict=True)),
            odds_factor=odds_factor,
            noise_variance=float(np.exp(np.mean(np.log(levels)) + np.var(np.log(levels)) / 2)),
            log_likelihood=float(np.median(likelihoods)),
            spectra=spectra,
            sizes=sizes,
            coefficients=coefficients,
            last=state,
        )

    def best_log_likelihood(self, sizes: GaussianSizes) -> float:
        """Return the greatest log likelihood under one Gaussian for the sizes, among the usual hypotheses."""
        hypothesis = resample(self.hypotheses.proposal, self.count)
        means, spreads = np.tile(sizes.means, (self.count, 1)), np.tile(sizes.spreads, (self.count, 1))
        return float(self._log_likelihood(hypothesis, means, spreads, np.full(self.count, sizes.noise_variance)).max())

    def _odds_factor(self, components: Indices, rng: np.random.Generator) -> Indices:
        """Draw the hyperprior's factor from its conditional."""
        logs = np.zeros((self.count, ODDS_FACTORS.size))
        for term, choice in zip(self.terms, components.T, strict=True):
            logs += np.log(term.by_odds_factor).T[choice]
        return _categorical(softmax(logs, axis=1), rng)

    def _sizes(self, state: ChainState) -> tuple[Array, Array]:
        """Return the mean and spread of each size, in each chain."""
        gaussians = (state.components + self.first_gaussians)[:, self.term_of_column]
        return self.means[gaussians], self.spreads[gaussians]

    def _covariances(self, hypothesis: Indices, spreads: Array, level: Array) -> Array:
        covariances = self.grams[hypothesis]
        covariances += (spreads**2 @ self.products).reshape(covariances.shape)
        diagonal = np.einsum("cii->ci", covariances)
        diagonal += level[:, None] + 1e-14 * diagonal
        return covariances

    def _log_likelihood(self, hypothesis: Indices, means: Array, spreads: Array, level: Array) -> Array:
        residual = self.residuals[hypothesis] - means @ self.data.slopes.T
        fit = dense_fit(self._covariances(hypothesis, spreads, level), residual)
        return (fit + self.data.fit_of_rest(level)).log_evidence()

    def _metropolis(self, state: ChainState, rng: np.random.Generator) -> tuple[ChainState, Array]:
        """Update the hypotheses, the noise levels, and the components of effects that have many sizes."""

        def log_likelihood(state: ChainState) -> Array:
            return self._log_likelihood(state.hypothesis, *self._sizes(state), self.levels.spreads[state.level] ** 2)

        blocks = [index for index, term in enumerate(self.terms) if index not in self.singles and term.means.size > 1]
        moves: list[Callable[..., tuple[ChainState, Array]]] = [
            *2 * [self._new_hypothesis, self._new_level],
            *(partial(self._new_block, index) for index in blocks),
        ]
        current = log_likelihood(state)
        for move in moves:
            proposed, log_odds = move(state, rng)
            offered = log_likelihood(proposed)
            taken = np.log(rng.random(self.count)) < offered - current + log_odds
            state = ChainState(
                np.where(taken, proposed.hypothesis, state.hypothesis),
                np.where(taken, proposed.level, state.level),
                np.where(taken[:, None], proposed.components, state.components),
                state.odds_factor,
            )
            current = np.where(taken, offered, current)
        return state, current

    # Each move returns a new state, and its log odds but for the likelihood.

    def _new_hypothesis(self, state: ChainState, rng: np.random.Generator) -> tuple[ChainState, Array]:
        new = rng.choice(len(self.hypotheses.modes), self.count, p=self.hypotheses.proposal)
        odds = self.hypotheses.log_priors - np.log(self.hypotheses.proposal)
        return replace(state, hypothesis=new), odds[new] - odds[state.hypothesis]

    def _new_level(
        self, state: ChainState, rng: np.random.Generator, shift: Indices | int = 0
    ) -> tuple[ChainState, Array]:
        step = np.rint(rng.normal(size=self.count) * rng.choice([1.5, 5], self.count)).astype(np.intp)
        new = (state.level + step + shift) % self.levels.spreads.size
        odds = np.log(self.levels.probabilities)
        return replace(state, level=new), odds[new] - odds[state.level]

    def _new_block(self, index: int, state: ChainState, rng: np.random.Generator) -> tuple[ChainState, Array]:
        """Propose another component for an effect with many sizes.

        Such an effect looks like noise, so the noise is raised as it leaves the model, and lowered as it enters.
        """
        term, old = self.terms[index], state.components[:, index]
        proposal = softmax(0.7 * np.log(term.probabilities))
        components = state.components.copy()
        components[:, index] = new = rng.choice(proposal.size, self.count, p=proposal)
        shift = (term.present[old] - term.present[new]).astype(np.intp) * rng.integers(0, 9, self.count)
        state, level_odds = self._new_level(state, rng, shift) if self.free_level else (state, np.zeros(self.count))
        odds = np.log(term.by_odds_factor / proposal)
        component_odds = odds[state.odds_factor, new] - odds[state.odds_factor, old]
        return replace(state, components=components), level_odds + component_odds

    def _gibbs(self, state: ChainState, rng: np.random.Generator) -> tuple[ChainState, dict[int, Array]]:
        """Update the component of each effect that has one size, from its exact conditional, which is returned too."""
        means, spreads = self._sizes(state)
        mean, spread = means[:, self.single_columns], spreads[:, self.single_columns]
        spreads[:, self.single_columns] = 0
        covariances = self._covariances(state.hypothesis, spreads, self.levels.spreads[state.level] ** 2)
        slopes = np.broadcast_to(self.data.slopes.T[self.single_columns], (*mean.shape, self.data.data.size))
        white = whiten(covariances, np.concatenate([slopes, self.residuals[state.hypothesis, None]], axis=1))[1]
        products = white[:, :-1] @ white.transpose(0, 2, 1)

        components, conditionals = state.components.copy(), {}
        for own, precision, pull in each_alone(products, mean, spread):
            index = self.singles[own]
            term = self.terms[index]
            widening = 1 + term.spreads**2 * precision
            gain = (term.spreads**2 * pull**2 + 2 * term.means * pull - term.means**2 * precision) / widening
            probabilities = softmax(
                np.log(term.by_odds_factor)[state.odds_factor] + (gain - np.log(widening)) / 2, axis=1
            )
            components[:, index] = _categorical(probabilities, rng)
            conditionals[index] = probabilities.mean(axis=0)
            mean[:, own], spread[:, own] = term.means[components[:, index]], term.spreads[components[:, index]]
        return replace(state, components=components, odds_factor=self._odds_factor(components, rng)), conditionals

    def _posterior_sample(self, state: ChainState, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Draw each chain's spectra, sizes and coefficients by Matheron's rule.

        For r = A x + noise, with prior covariance P and the data's covariance C, draws x₀ and e₀ from the priors give
        the posterior sample x₀ + P Aᵀ C⁻¹ (r - A x₀ - e₀).
        """
        modes, jacobian = self.hypotheses.modes[state.hypothesis], self.jacobians[state.hypothesis]
        (means, spreads), level = self._sizes(state), self.levels.spreads[state.level] ** 2
        coefficients = rng.standard_normal(modes.spreads.shape)
        sizes = means + spreads * rng.standard_normal(means.shape)
        noise = np.sqrt(level)[:, None] * rng.standard_normal((self.data.data.size, self.count)).T
        missed = self.residuals[state.hypothesis] - times(jacobian, coefficients) - sizes @ self.data.slopes.T - noise
        weights = np.linalg.solve(self._covariances(state.hypothesis, spreads, level), missed[:, :, None])[:, :, 0]
        coefficients += left_times(weights, jacobian)
        sizes += spreads**2 * (weights @ self.data.slopes)
        spectra = tangent_spectra(self.prior, modes, coefficients)
        return spectra, sizes, coefficients * modes.spreads


def _without_stragglers(state: ChainState, likelihood: Array, margin: float) -> ChainState:
    """Restart the chains that are stuck far behind from the states of the others."""
    ahead = likelihood > np.quantile(likelihood, 0.9) - margin
    rows = np.where(ahead, np.arange(ahead.size), np.resize(np.flatnonzero(ahead), ahead.size))
    return ChainState(state.hypothesis[rows], state.level[rows], state.components[rows], state.odds_factor[rows])


def _categorical(probabilities: Array, rng: np.random.Generator) -> Indices:
    """Draw a column for each row."""
    return (probabilities[:, :-1].cumsum(axis=1) < rng.random((len(probabilities), 1))).sum(axis=1)
