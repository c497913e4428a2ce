"""The prior of the noise, about its first estimate: the laws that it may follow, and the levels that it may have.

Signals and standard deviations are shares of the open beam here.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from klspec.base.arrays import Array, Mask
from klspec.inference.effect_priors import Mixture
from klspec.inference.noise import QUIETEST, Noise, log_level_prior
from klspec.inference.settings import NoiseSettings


@dataclass(frozen=True, eq=False)
class NoiseLaw:
    """Each ray's noise is `sigma` times one of the spreads of `levels`. Its variance goes as signal ** `power`."""

    power: float
    odds: float
    sigma: Array
    levels: Mixture


def noise_laws(noise: Noise, signal: Array, sigma: Array, used: Mask, settings: NoiseSettings) -> list[NoiseLaw]:
    """Return the laws that the noise may follow, the most probable first, from a fit's `signal` and last `sigma`."""
    if noise.source == "stated":
        first = noise.sigma / noise.open_beam
        return [NoiseLaw(noise.power, 1.0, first, noise_levels(noise, first, used, settings))]
    exposure = noise.open_beam / np.median(noise.open_beam)
    # No ray is surer than one count. The brightest ray's noise tells its size, and no reading but zero is below it.
    brightest, measured = np.argmax(signal), noise.counts / noise.open_beam
    expected = np.maximum(signal, min(sigma[brightest] ** 2 / signal[brightest], measured[measured > 0].min()))
    laws = []
    for power, odds in sorted(settings.power_odds, key=lambda pair: -pair[1]):
        # A ray that reads zero was rounded to it, so its noise is not a share of its signal.
        shape = (expected * exposure) ** (np.where(noise.counts > 0, power, min(power, 1)) / 2) / exposure
        guess = shape * np.exp(np.mean(np.log(sigma / shape)))
        levels = _unstated_levels(np.geomspace(1e-4, 100, 49), noise, guess, used, settings)
        laws.append(NoiseLaw(power, odds, guess, levels))
    return laws


def noise_levels(noise: Noise, sigma: Array, used: Mask, settings: NoiseSettings) -> Mixture:
    """Return the prior of the factor by which the noise exceeds `sigma`."""
    if noise.source == "estimated":
        return _unstated_levels(np.geomspace(1 / 8, 8, 55), noise, sigma, used, settings)
    first = float(np.median(noise.sigma / noise.open_beam / sigma))
    # Stated standard deviations are believed, until the data show that they are far too small.
    doubt = settings.stated_too_small
    spreads = first * np.geomspace(1, 1e3, 41)
    return Mixture(0 * spreads, spreads, np.append(1 - doubt, np.full(40, doubt / 40)))


def _unstated_levels(factors: Array, noise: Noise, sigma: Array, used: Mask, settings: NoiseSettings) -> Mixture:
    """Return the level's prior on these factors, which are raised if they start below the least that is believed."""
    least = max(QUIETEST / sigma.max(), settings.floor * noise.misfit(sigma, used))
    spreads = factors * max(1.0, least / factors[0])
    measured = noise.counts / noise.open_beam
    brightest = np.argmax(measured)
    logs = log_level_prior(spreads * sigma[brightest] / measured[brightest], settings)
    return Mixture(0 * spreads, spreads, softmax(logs))
