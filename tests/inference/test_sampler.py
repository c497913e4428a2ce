"""The chains against the exact posterior of a problem small enough to enumerate."""

import itertools

import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import multivariate_normal

from klspec.inference.effect_priors import ODDS_FACTORS, Mixture
from klspec.inference.laplace import Modes, mode_jacobians
from klspec.inference.priors.base import even_spread
from klspec.inference.priors.single import SingleSeriesPrior
from klspec.inference.sampler import Chains, Resampled
from klspec.inference.whitened import Whitened
from support import ENERGIES, spectrum


def test_the_chains_find_the_exact_probabilities():
    rng = np.random.default_rng(1)
    kept = spectrum() > 0
    family = SingleSeriesPrior(ENERGIES[kept], spectrum()[kept])
    modes = Modes.unfitted(family, even_spread(family)[:3])
    matrix, slopes = 3 * rng.normal(size=(7, kept.sum())), rng.normal(size=(7, 4))
    data = matrix @ modes.spectra[0] + slopes @ [2, 0, 1, -1] + rng.normal(size=7)
    terms = {
        "signed": Mixture(np.array([0, 1.0, 3]), np.array([0, 0.5, 1.5]), np.array([0.7, 0.2, 0.1])),
        "even": Mixture(np.zeros(2), np.array([0, 1.0]), np.array([0.6, 0.4])),
        "block": Mixture(np.zeros(3), np.array([0, 1.0, 2]), np.array([0.6, 0.2, 0.2])),
    }
    columns = {"signed": slice(0, 1), "even": slice(1, 2), "block": slice(2, 4)}
    levels = Mixture(np.zeros(6), np.geomspace(0.5, 2, 6), np.full(6, 1 / 6))
    priors = np.log([0.2, 0.3, 0.5])
    hypotheses = Resampled(modes, np.arange(3), priors, np.array([0.5, 0.25, 0.25]))
    chains = Chains(family, Whitened(data, matrix, slopes, 2.5, 2), hypotheses, terms, columns, levels)
    samples = chains.run(chains.start(rng, 1.0), warm_up=10, sweeps=100, rng=rng)

    by_shape = mode_jacobians(family, matrix, modes)
    states, logs = list(itertools.product(range(3), range(2), range(3), range(3), levels.spreads)), []
    for *choices, hypothesis, sigma in states:
        picked = list(zip(terms.values(), choices, strict=True))
        prior = sum(np.prod([term.by_odds_factor[row, at] for term, at in picked]) for row in range(ODDS_FACTORS.size))
        means, spreads = np.repeat([(term.means[at], term.spreads[at]) for term, at in picked], [1, 1, 2], axis=0).T
        factors = np.hstack([by_shape[hypothesis], slopes * spreads, sigma * np.eye(7)])
        normal = multivariate_normal(matrix @ modes.spectra[hypothesis] + slopes @ means, factors @ factors.T)
        logs.append(np.log(prior) + priors[hypothesis] + normal.logpdf(data) - 2.5 / (2 * sigma**2) - 2 * np.log(sigma))
    for index, name in enumerate(terms):
        exact = np.bincount([state[index] for state in states], softmax(logs))
        assert samples.weights[name] == pytest.approx(exact, abs=0.04)
