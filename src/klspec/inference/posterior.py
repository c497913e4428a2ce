"""The posterior of the spectra and the bench: the hypotheses of a family, averaged by their evidence.

1. Fit the hypotheses with every term of the bench allowed. Judge the noise, and leave out rays that are grossly wrong.
2. Sample which terms are there, and look more closely at the hypotheses that then fit.
3. Take the draws from all terms, each as probable as it is, and the spectra from those that the data call for.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from klspec.base.arrays import Array, Mask
from klspec.inference.data import Data
from klspec.inference.laplace import HOPELESS, Modes
from klspec.inference.linearisation import POOL, Linearisation, alive
from klspec.inference.priors.base import SpectrumPrior, first_round, kinds, log_priors, pick, second_round
from klspec.inference.sampler import Samples
from klspec.physics.forward import ForwardModel

# 1 minimises the expected logarithm of the error; somewhat more did better on the design scenarios.
_MODE_SEEKING = 1.6
# The blend should rest on this many hypotheses, as far as raising its weights to this power can see to that.
_FEWEST_BLENDED, _FLATTEST = 16, 0.3


@dataclass(frozen=True, eq=False)
class Posterior:
    """What the data and the prior together say. Signals and their noise are shares of the open beam.

    Attributes:
        spectra: the series side by side, in the family's bins.
        sizes: of the bench's terms; zero unless the data call for some, which are in `called`.
        probabilities: that each term is present.
        draws: of the spectra and the sizes. They are linearised about each mode, so that every one fits the data,
            and may be slightly negative.
        wrong: the rays that were left out.
        degrees_of_freedom: how many features of the spectra the data determine.
        kinds: the probability of each kind of hypothesis.
        coefficients: of the family's shapes.
    """

    model: ForwardModel
    spectra: Array
    sizes: Array
    selected: tuple[str, ...]
    probabilities: dict[str, float]
    draws: Samples
    sigma: Array
    power: float
    outliers: Mask
    degrees_of_freedom: float
    kinds: dict[str, float]
    coefficients: Array

    @property
    def signal(self) -> Array:
        return self.model.signal(self.spectra, self.sizes)

    def size(self, name: str) -> float:
        return float(self.sizes[self.model.columns[name]][0]) if name in self.model.terms else 0.0


def rough_coefficients(family: SpectrumPrior, data: Data) -> Array:
    """Of the family's shapes, from a few hypotheses with every term of the bench allowed."""
    modes = Linearisation(family, data).screened(Modes.unfitted(family, first_round(family)[:12]))
    return softmax(modes.log_evidence) @ (modes.coefficients * modes.spreads)


def posterior(family: SpectrumPrior, data: Data) -> Posterior:
    bench, terms, noise = data.model, data.terms, data.noise
    fit, rng = Linearisation(family, data), np.random.default_rng(0)
    allowed = fit.screened(Modes.unfitted(family, first_round(family)))
    chains = fit.chains(allowed, log_priors(family, allowed.points), allowed.log_evidence)
    samples = chains.run(chains.start(rng, noise.misfit(fit.sigma, ~fit.wrong)), warm_up=3, sweeps=2, rng=rng)

    called, sizes = fit.call(chains, samples)
    sharp = fit.refit(allowed, sizes)
    priors = log_priors(family, sharp.points)
    weights = softmax(0.5 * (sharp.log_evidence + priors)) + softmax(0.5 * (allowed.log_evidence + priors)) / 3
    parents, children = second_round(family, sharp.points, weights / weights.sum(), rng)
    sharp += alive(fit.model(sizes).fit(Modes.unfitted(family, children)))
    priors = log_priors(family, sharp.points, parents)

    # A hypothesis that needs more terms than were called for is linearised where it fitted with them.
    bent = np.flatnonzero(sharp.log_evidence[: len(allowed)] < sharp.log_evidence.max() - HOPELESS)
    rows = np.arange(len(sharp))
    rows[bent] = len(sharp) + bent
    pool = (sharp + allowed)[rows]
    chains = fit.chains(pool, priors, fit.evidence(pool, fit.every_term), sharp.log_evidence)
    samples = chains.run(chains.resume(samples.last, rng), warm_up=2, sweeps=10, rng=rng)

    called, sizes = fit.call(chains, samples)
    likely = np.union1d(pick(softmax(0.5 * (sharp.log_evidence + priors)), POOL), fit.pooled)
    final = fit.refit(sharp[likely], sizes, parents)
    model, weights = fit.model(sizes), softmax(final.log_evidence + priors[likely])
    final, weights = final[weights > 1e-7], weights[weights > 1e-7]
    blend = _least_relative_error(final.spectra, model.variances(final), weights)
    fit.move_to(blend @ final.spectra, sizes)
    by_kind = np.bincount(kinds(family, final.points), weights, len(family.kind_names))
    return Posterior(
        model=bench,
        spectra=fit.spectra,
        sizes=fit.sizes,
        selected=called,
        probabilities={name: float(samples.weights[name] @ term.present) for name, term in terms.items()},
        draws=samples,
        sigma=fit.sigma * np.sqrt(samples.level),
        power=fit.power,
        outliers=fit.wrong,
        degrees_of_freedom=float(weights @ model.degrees_of_freedom(final)),
        kinds=dict(zip(family.kind_names, by_kind.tolist(), strict=True)),
        coefficients=blend @ (final.coefficients * final.spreads),
    )


def _least_relative_error(spectra: Array, variances: Array, probabilities: Array) -> Array:
    """The blend of `spectra` that favours those which are both probable and sure.

    The plain mean would spoil a good prior on the small chance that it is a poor one.
    """
    weights = probabilities
    for _ in range(20):
        errors = ((spectra - weights @ spectra) ** 2).sum(axis=1) + variances + 1e-30
        weights = probabilities / errors**_MODE_SEEKING
        weights /= weights.sum()
    return _spread_out(weights)


def _spread_out(weights: Array) -> Array:
    """The hypotheses are only a sample, so one that takes all the weight owes much of it to chance."""
    for power in np.geomspace(1, _FLATTEST, 12):
        flatter = weights**power / (weights**power).sum()
        if 1 / (flatter @ flatter) >= _FEWEST_BLENDED:
            break
    return flatter
