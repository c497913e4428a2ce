"""The posterior of the spectra and of the effects' sizes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from klspec.base.arrays import Array, Mask
from klspec.inference.blend import blend_weights
from klspec.inference.data import Data
from klspec.inference.diagnostics import ChainDiagnostics, checked_seed
from klspec.inference.laplace import Modes
from klspec.inference.linearisation import Linearisation, refit, robust_fit
from klspec.inference.noise_prior import noise_levels
from klspec.inference.priors.base import SpectrumPrior, even_spread, kinds, log_priors
from klspec.inference.sampler import Chains, ChainState, Resampled, Samples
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
        diagnostics: of the chains that made the draws.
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
    diagnostics: ChainDiagnostics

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
    2. Select the effects by a pilot run of the Markov chains, and refit the hypotheses with those.
    3. Run the chains on all the hypotheses. Their draws include each effect as often as it is probable.
    4. Select the effects again, refit the hypotheses with them, and blend those into the point estimate.

    Only the chains use random numbers. They reach the point estimate through the selection and the noise level alone.
    """
    seed = checked_seed(seed)
    rng, search = np.random.default_rng(seed), settings.search

    unfitted = Modes.unfitted(prior, even_spread(prior))
    point, broad = robust_fit(Linearisation.first(prior, data, settings), unfitted)

    priors = log_priors(prior, broad.points)
    chains = _chains(point, broad, priors, [broad.log_evidence])
    start = chains.start(rng, data.noise.misfit(point.noise.sigma, point.noise.used))
    samples = chains.run(start, *settings.sampler.pilot, rng)
    selection = select_effects(data, chains, samples, settings.selection)
    point, sharp = refit(point, broad, selection.sizes)

    modes = _where_each_fits(sharp, broad, search.margin)
    with_every_effect = point.laplace(GaussianSizes.all_present(data)).tangent_evidence(modes)
    chains = _chains(point, modes, priors, [with_every_effect, sharp.log_evidence])
    samples, diagnostics = _main_run(chains, chains.resume(samples.last, rng), rng, seed)

    selection = select_effects(data, chains, samples, settings.selection)
    point, final = refit(point, sharp, selection.sizes)
    weights = softmax(final.log_evidence + priors)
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
        diagnostics=diagnostics,
    )


def rough_coefficients(prior: SpectrumPrior, data: Data, settings: InferenceSettings = DEFAULT_SETTINGS) -> Array:
    """Return a quick estimate of the coefficients of the prior's shapes: step 1 alone, on a few hypotheses."""
    unfitted = Modes.unfitted(prior, even_spread(prior)[:_ROUGH_HYPOTHESES])
    _, modes = robust_fit(Linearisation.first(prior, data, settings), unfitted)
    return softmax(modes.log_evidence) @ (modes.coefficients * modes.spreads)


def _chains(point: Linearisation, modes: Modes, priors: Array, log_evidences: list[Array]) -> Chains:
    data, settings = point.data, point.settings
    hypotheses = Resampled.of(modes, priors, log_evidences, settings.sampler.hypotheses)
    levels = noise_levels(data.noise, point.noise.sigma, point.noise.used, settings.noise)
    return Chains(point.prior, point.whitened, hypotheses, data.terms, data.model.columns, levels, settings.sampler)


def _main_run(
    chains: Chains, state: ChainState, rng: np.random.Generator, seed: int
) -> tuple[Samples, ChainDiagnostics]:
    """Run the chains. If they disagree, take that run for a warm-up, and make a longer one with as many draws."""
    warm_up, sweeps = chains.settings.main
    for length in (1, chains.settings.longer):
        samples = chains.run(state, warm_up, length * sweeps, rng, thin=length)
        # The mean bin stands for the mean energy.
        means = [samples.spectra[:, bins] @ np.arange(bins.stop - bins.start) for bins in chains.prior.series]
        diagnostics = ChainDiagnostics.of(np.transpose(means).reshape(sweeps, chains.count, -1), seed, length * sweeps)
        if not diagnostics.poor:
            break
        state = samples.last
    return samples, diagnostics


def _where_each_fits(sharp: Modes, broad: Modes, margin: float) -> Modes:
    """Return each hypothesis as it was fitted with the selected effects (`sharp`).

    One that needs more effects than those is returned as it was fitted with all of them (`broad`).
    """
    misfitting = sharp.log_evidence < sharp.log_evidence.max() - margin
    return (sharp + broad)[np.arange(len(sharp)) + len(sharp) * misfitting]
