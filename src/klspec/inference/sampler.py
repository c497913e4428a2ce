"""Which of the bench's terms are there, and how large: Markov chains, all run side by side.

A chain's state is a hypothesis about the spectra, a noise level, and one Gaussian of each term's mixture. Given those,
everything else is Gaussian and is integrated out, so terms that can stand in for one another trade places freely.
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
from klspec.inference.laplace import Modes, jacobians, moved
from klspec.inference.priors.base import SpectrumPrior, pick
from klspec.inference.stacks import left_times, times, whiten
from klspec.inference.whitened import Gaussian, Whitened

CHAINS = 50
# In log likelihood.
_STRAGGLING = 12.0


@dataclass(frozen=True, eq=False)
class Pool:
    """The hypotheses among which the chains move, and how often each is proposed."""

    modes: Modes
    log_priors: Array
    proposal: Array


@dataclass(frozen=True, eq=False)
class State:
    """Each chain's index into the pool, the noise levels, each term's mixture (chains × terms), and `ODDS_FACTORS`."""

    hypothesis: Indices
    level: Indices
    choices: Indices
    odds_factor: Indices


@dataclass(frozen=True, eq=False)
class Samples:
    """What the chains found.

    Attributes:
        weights: the posterior probability of each Gaussian of each term's mixture.
        odds_factor: that of each of `ODDS_FACTORS`.
        log_likelihood: that of a typical state.
        spectra, sizes, coefficients: draws, one to a row. The coefficients are those of the family's shapes.
    """

    weights: dict[str, Array]
    odds_factor: Array
    level: float
    log_likelihood: float
    spectra: Array
    sizes: Array
    coefficients: Array
    last: State


class Chains:
    """`levels` is a mixture whose spreads are the noise's, relative to that by which the data were whitened."""

    def __init__(
        self,
        family: SpectrumPrior,
        data: Whitened,
        pool: Pool,
        terms: Mapping[str, Mixture],
        columns: Mapping[str, slice],
        levels: Mixture,
    ) -> None:
        self.family, self.data, self.pool, self.levels = family, data, pool, levels
        self.free_level = np.ptp(levels.probabilities) == 0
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
        modes = pool.modes
        self.jacobians = jacobians(family, data.matrix, modes.spectra, modes.spreads)
        self.grams = self.jacobians @ self.jacobians.transpose(0, 2, 1)
        self.residuals = data.data - modes.spectra @ data.matrix.T + times(self.jacobians, modes.coefficients)

    def start(self, rng: np.random.Generator, exact_level: float) -> State:
        """Half of the chains start from an exact bench, whose noise is `exact_level`, and half from a poor one."""
        poor = np.arange(CHAINS) % 2 == 0
        choices = np.zeros((CHAINS, len(self.terms)), dtype=np.intp)
        for index, term in enumerate(self.terms):
            logs = np.log(term.probabilities) + np.outer(np.where(poor, 1.5, -10), term.present)
            choices[:, index] = _draw(softmax(logs, axis=1), rng)
        level = np.argmin(np.abs(np.log(self.levels.spreads / np.where(poor, 1, exact_level)[:, None])), axis=1)
        return self.resume(State(level, level, choices, self._odds_factor(choices, rng)), rng)

    def resume(self, state: State, rng: np.random.Generator) -> State:
        """From the state of other chains, which had another pool."""
        return replace(state, hypothesis=rng.permutation(pick(self.pool.proposal, CHAINS)))

    def run(self, state: State, warm_up: int, sweeps: int, rng: np.random.Generator) -> Samples:
        weights = [np.zeros(term.means.size) for term in self.terms]
        odds_factor = np.zeros(ODDS_FACTORS.size)
        levels, likelihoods, draws = [], [], []
        for sweep in range(warm_up + sweeps):
            state, likelihood = self._metropolis(state, rng)
            state, conditionals = self._gibbs(state, rng)
            if sweep == warm_up - 1:
                state = _without_stragglers(state, likelihood)
            if sweep < warm_up:
                continue
            for index, total in enumerate(weights):
                counted = np.bincount(state.choices[:, index], minlength=total.size) / CHAINS
                total += conditionals.get(index, counted) / sweeps
            odds_factor += np.bincount(state.odds_factor, minlength=ODDS_FACTORS.size) / (CHAINS * sweeps)
            levels.append(self.levels.spreads[state.level] ** 2)
            likelihoods.append(likelihood)
            draws.append(self._draw(state, rng))
        spectra, sizes, coefficients = (np.vstack(each) for each in zip(*draws, strict=True))
        return Samples(
            weights=dict(zip(self.names, weights, strict=True)),
            odds_factor=odds_factor,
            level=float(np.exp(np.mean(np.log(levels)) + np.var(np.log(levels)) / 2)),
            log_likelihood=float(np.median(likelihoods)),
            spectra=spectra,
            sizes=sizes,
            coefficients=coefficients,
            last=state,
        )

    def best_log_likelihood(self, sizes: Gaussian) -> float:
        """Under one Gaussian for the sizes, and the best of the hypotheses that are often proposed."""
        hypothesis = pick(self.pool.proposal, CHAINS)
        means, spreads = np.tile(sizes.means, (CHAINS, 1)), np.tile(sizes.spreads, (CHAINS, 1))
        return float(self._log_likelihood(hypothesis, means, spreads, np.full(CHAINS, sizes.level)).max())

    def _odds_factor(self, choices: Indices, rng: np.random.Generator) -> Indices:
        logs = np.zeros((CHAINS, ODDS_FACTORS.size))
        for term, choice in zip(self.terms, choices.T, strict=True):
            logs += np.log(term.by_odds_factor).T[choice]
        return _draw(softmax(logs, axis=1), rng)

    def _sizes(self, state: State) -> tuple[Array, Array]:
        """The mean and spread of each size, in each chain."""
        gaussians = (state.choices + self.first_gaussians)[:, self.term_of_column]
        return self.means[gaussians], self.spreads[gaussians]

    def _covariances(self, hypothesis: Indices, spreads: Array, level: Array) -> Array:
        covariances = self.grams[hypothesis]
        covariances += (spreads**2 @ self.products).reshape(covariances.shape)
        diagonal = np.einsum("cii->ci", covariances)
        diagonal += level[:, None] + 1e-14 * diagonal
        return covariances

    def _log_likelihood(self, hypothesis: Indices, means: Array, spreads: Array, level: Array) -> Array:
        residual = self.residuals[hypothesis] - means @ self.data.slopes.T
        log_root, white = whiten(self._covariances(hypothesis, spreads, level), residual[:, None, :])
        rest = self.data.rest / level + self.data.rest_count * np.log(level)
        return -log_root - ((white[:, 0] ** 2).sum(axis=1) + rest) / 2

    def _metropolis(self, state: State, rng: np.random.Generator) -> tuple[State, Array]:
        """New hypotheses, noise levels, and Gaussians for the terms that have many sizes."""

        def log_likelihood(state: State) -> Array:
            return self._log_likelihood(state.hypothesis, *self._sizes(state), self.levels.spreads[state.level] ** 2)

        blocks = [index for index, term in enumerate(self.terms) if index not in self.singles and term.means.size > 1]
        moves: list[Callable[..., tuple[State, Array]]] = [
            *2 * [self._new_hypothesis, self._new_level],
            *(partial(self._new_block, index) for index in blocks),
        ]
        current = log_likelihood(state)
        for move in moves:
            proposed, log_odds = move(state, rng)
            offered = log_likelihood(proposed)
            taken = np.log(rng.random(CHAINS)) < offered - current + log_odds
            state = State(
                np.where(taken, proposed.hypothesis, state.hypothesis),
                np.where(taken, proposed.level, state.level),
                np.where(taken[:, None], proposed.choices, state.choices),
                state.odds_factor,
            )
            current = np.where(taken, offered, current)
        return state, current

    # Each move returns a new state, and its log odds but for the likelihood.

    def _new_hypothesis(self, state: State, rng: np.random.Generator) -> tuple[State, Array]:
        new = rng.choice(len(self.pool.modes), CHAINS, p=self.pool.proposal)
        odds = self.pool.log_priors - np.log(self.pool.proposal)
        return replace(state, hypothesis=new), odds[new] - odds[state.hypothesis]

    def _new_level(self, state: State, rng: np.random.Generator, shift: Indices | int = 0) -> tuple[State, Array]:
        step = np.rint(rng.normal(size=CHAINS) * rng.choice([1.5, 5], CHAINS)).astype(np.intp)
        new = (state.level + step + shift) % self.levels.spreads.size
        odds = np.log(self.levels.probabilities)
        return replace(state, level=new), odds[new] - odds[state.level]

    def _new_block(self, index: int, state: State, rng: np.random.Generator) -> tuple[State, Array]:
        """A term with many sizes looks like noise, so the noise rises as it goes, and falls as it comes."""
        term, old = self.terms[index], state.choices[:, index]
        proposal = softmax(0.7 * np.log(term.probabilities))
        choices = state.choices.copy()
        choices[:, index] = new = rng.choice(proposal.size, CHAINS, p=proposal)
        shift = (term.present[old] - term.present[new]).astype(np.intp) * rng.integers(0, 9, CHAINS)
        state, level_odds = self._new_level(state, rng, shift) if self.free_level else (state, np.zeros(CHAINS))
        odds = np.log(term.by_odds_factor / proposal)
        return replace(state, choices=choices), level_odds + odds[state.odds_factor, new] - odds[state.odds_factor, old]

    def _gibbs(self, state: State, rng: np.random.Generator) -> tuple[State, dict[int, Array]]:
        """New Gaussians for the terms that have one size, each from its exact conditional, which is returned too."""
        means, spreads = self._sizes(state)
        mean, spread = means[:, self.single_columns], spreads[:, self.single_columns]
        spreads[:, self.single_columns] = 0
        covariances = self._covariances(state.hypothesis, spreads, self.levels.spreads[state.level] ** 2)
        slopes = np.broadcast_to(self.data.slopes.T[self.single_columns], (*mean.shape, self.data.data.size))
        white = whiten(covariances, np.concatenate([slopes, self.residuals[state.hypothesis, None]], axis=1))[1]
        products = white[:, :-1] @ white.transpose(0, 2, 1)

        choices, conditionals = state.choices.copy(), {}
        for own, precision, pull in each_alone(products, mean, spread):
            index = self.singles[own]
            term = self.terms[index]
            widening = 1 + term.spreads**2 * precision
            gain = (term.spreads**2 * pull**2 + 2 * term.means * pull - term.means**2 * precision) / widening
            probabilities = softmax(
                np.log(term.by_odds_factor)[state.odds_factor] + (gain - np.log(widening)) / 2, axis=1
            )
            choices[:, index] = _draw(probabilities, rng)
            conditionals[index] = probabilities.mean(axis=0)
            mean[:, own], spread[:, own] = term.means[choices[:, index]], term.spreads[choices[:, index]]
        return replace(state, choices=choices, odds_factor=self._odds_factor(choices, rng)), conditionals

    def _draw(self, state: State, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """A draw from the prior, moved by what the data reveal of it, is a draw from the posterior."""
        modes, jacobian = self.pool.modes[state.hypothesis], self.jacobians[state.hypothesis]
        (means, spreads), level = self._sizes(state), self.levels.spreads[state.level] ** 2
        coefficients, sizes = (
            rng.standard_normal(modes.spreads.shape),
            means + spreads * rng.standard_normal(means.shape),
        )
        noise = np.sqrt(level)[:, None] * rng.standard_normal((self.data.data.size, CHAINS)).T
        missed = self.residuals[state.hypothesis] - times(jacobian, coefficients) - sizes @ self.data.slopes.T - noise
        weights = np.linalg.solve(self._covariances(state.hypothesis, spreads, level), missed[:, :, None])[:, :, 0]
        coefficients += left_times(weights, jacobian)
        sizes += spreads**2 * (weights @ self.data.slopes)
        spectra = moved(self.family, modes.spectra, (coefficients - modes.coefficients) * modes.spreads)
        return spectra, sizes, coefficients * modes.spreads


def _without_stragglers(state: State, likelihood: Array) -> State:
    """Chains that are stuck far behind the others take the places of those."""
    ahead = likelihood > np.quantile(likelihood, 0.9) - _STRAGGLING
    rows = np.where(ahead, np.arange(CHAINS), np.resize(np.flatnonzero(ahead), CHAINS))
    return State(state.hypothesis[rows], state.level[rows], state.choices[rows], state.odds_factor[rows])


def _draw(probabilities: Array, rng: np.random.Generator) -> Indices:
    """A column for each row."""
    return (probabilities[:, :-1].cumsum(axis=1) < rng.random((len(probabilities), 1))).sum(axis=1)
