"""The posterior of the spectra and of the effects' sizes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from klspec.base.arrays import Array, Mask
from klspec.inference.blend import blend_weights
from klspec.inference.data import Data
from klspec.inference.laplace import Modes
from klspec.inference.linearisation import Linearisation, refit, robust_fit
from klspec.inference.noise_prior import noise_levels
from klspec.inference.priors.base import SpectrumPrior, first_round, kinds, log_priors, resample, second_round
from klspec.inference.sampler import Chains, Resampled, Samples
from klspec.inference.selection import inclusion_probabilities, select_effects
from klspec.inference.settings import DEFAULT_SETTINGS, InferenceSettings
from klspec.inference.whitened import GaussianSizes
from klspec.physics.forward import ForwardModel

_ROUGH_HYPOTHESES = 12
_NEGLIGIBLE = 1e-7


@dataclass(frozen=True, eq=False)
class Posterior:
    """What the data and the prior together say. Signals and their noise are shares of the open beam.

    Attributes:
        spectra: the point estimate, with the series side by side in the prior's bins.
        sizes: of the effects; zero unless some are `selected`.
        probabilities: that each effect is present.
        draws: of the spectra and the sizes. They are linearised about each mode, so that every one fits the data,
            and may be slightly negative.
        sigma, power: each ray's noise, and the power of the signal as which its variance goes.
        outliers: the rays that were left out.
        degrees_of_freedom: how many features of the spectra the data determine.
        kinds: the probability of each kind of hypothesis.
        coefficients: of the prior's shapes.
    """

    model: ForwardModel
    spectra: Array
    sizes: Array
    selected: tuple[str, ...]
    probabilities: Mapping[str, float]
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


def posterior(
    prior: SpectrumPrior, data: Data, settings: InferenceSettings = DEFAULT_SETTINGS, seed: int = 0
) -> Posterior:
    """Infer the spectra s and the effects' sizes a from the measured signals y.

        y = F(s, a) + sigma · ε,                    ε ~ N(0, I)     the forward model, and the noise
        s ∝ p · exp(m_h + B z),                     z ~ N(0, V_h)   the spectrum prior, under a hypothesis h
        a_k ~ (1 - π_k) δ₀ + π_k Σ_j w_kj N(μ_kj, τ_kj²)            a spike-and-slab prior for each effect

    1. Fit an even spread of hypotheses by Laplace's approximation, with every effect present. Estimate the noise, and
       leave out the outliers.
    2. Select the effects by a pilot run of the Markov chains, and fit more hypotheses near those that then do well.
    3. Run the chains on all the hypotheses. Their draws include each effect as often as it is probable.
    4. Select the effects again, refit the likely hypotheses with them, and blend those into the point estimate.

    The same arguments give the same result.
    """
    rng, search = np.random.default_rng(seed), settings.search

    unfitted = Modes.unfitted(prior, first_round(prior))
    point, broad = robust_fit(Linearisation.first(prior, data, settings), unfitted)

    chains = _chains(point, broad, log_priors(prior, broad.points), [broad.log_evidence])
    start = chains.start(rng, data.noise.misfit(point.noise.sigma, point.noise.used))
    samples = chains.run(start, *settings.sampler.pilot, rng)
    selection = select_effects(data, chains, samples, settings.selection)
    point, sharp, parents = _second_round(point, broad, selection.sizes, rng)
    priors = log_priors(prior, sharp.points, parents, search)

    modes = _where_each_fits(sharp, broad, search.margin)
    with_every_effect = point.laplace(GaussianSizes.all_present(data)).tangent_evidence(modes)
    chains = _chains(point, modes, priors, [with_every_effect, sharp.log_evidence])
    samples = chains.run(chains.resume(samples.last, rng), *settings.sampler.main, rng)

    selection = select_effects(data, chains, samples, settings.selection)
    tempered = softmax(search.tempering * (sharp.log_evidence + priors))
    likely = np.union1d(resample(tempered, settings.sampler.hypotheses), chains.hypotheses.rows)
    point, final = refit(point, sharp[likely], selection.sizes, parents)
    weights = softmax(final.log_evidence + priors[likely])
    final, weights = final[weights > _NEGLIGIBLE], weights[weights > _NEGLIGIBLE]
    laplace = point.laplace(selection.sizes)
    blend = blend_weights(final.spectra, laplace.variances(final), weights, settings.blend)
    spectra = blend @ final.spectra

    by_kind = np.bincount(kinds(prior, final.points), weights, len(prior.kind_names))
    return Posterior(
        model=data.model,
        spectra=spectra,
        sizes=point.best_sizes(spectra, selection.sizes),
        selected=selection.names,
        probabilities=inclusion_probabilities(data, samples),
        draws=samples,
        sigma=point.noise.sigma * np.sqrt(samples.noise_variance),
        power=point.noise.power,
        outliers=point.noise.outliers,
        degrees_of_freedom=float(weights @ laplace.degrees_of_freedom(final)),
        kinds=dict(zip(prior.kind_names, by_kind.tolist(), strict=True)),
        coefficients=blend @ (final.coefficients * final.spreads),
    )


def rough_coefficients(prior: SpectrumPrior, data: Data, settings: InferenceSettings = DEFAULT_SETTINGS) -> Array:
    """Return a quick estimate of the coefficients of the prior's shapes: step 1 alone, on a few hypotheses."""
    unfitted = Modes.unfitted(prior, first_round(prior)[:_ROUGH_HYPOTHESES])
    _, modes = robust_fit(Linearisation.first(prior, data, settings), unfitted)
    return softmax(modes.log_evidence) @ (modes.coefficients * modes.spreads)


def _chains(point: Linearisation, modes: Modes, priors: Array, log_evidences: list[Array]) -> Chains:
    data, settings = point.data, point.settings
    hypotheses = Resampled.of(modes, priors, log_evidences, settings.sampler.hypotheses)
    levels = noise_levels(data.noise, point.noise.sigma, point.noise.used, settings.noise)
    return Chains(point.prior, point.whitened, hypotheses, data.terms, data.model.columns, levels, settings.sampler)


def _second_round(
    point: Linearisation, broad: Modes, sizes: GaussianSizes, rng: np.random.Generator
) -> tuple[Linearisation, Modes, Array]:
    """Refit the `broad` modes with these `sizes`, and add more near the good ones. Those parents are returned too."""
    prior, search = point.prior, point.settings.search
    point, sharp = refit(point, broad, sizes)
    priors = log_priors(prior, sharp.points)
    with_selected, with_all = (softmax(search.tempering * (each.log_evidence + priors)) for each in (sharp, broad))
    # A quarter of the parents are those that do well with every effect, in case the selection is wrong.
    weights = with_selected + with_all / 3
    parents, children = second_round(prior, sharp.points, weights / weights.sum(), rng, search)
    return point, sharp + point.laplace(sizes).fit(Modes.unfitted(prior, children)).within(search.margin), parents


def _where_each_fits(sharp: Modes, broad: Modes, margin: float) -> Modes:
    """Return the `sharp` modes, but the `broad` one for a hypothesis that needs more effects than were selected."""
    misfitting = np.flatnonzero(sharp.log_evidence[: len(broad)] < sharp.log_evidence.max() - margin)
    rows = np.arange(len(sharp))
    rows[misfitting] = len(sharp) + misfitting
    return (sharp + broad)[rows]
