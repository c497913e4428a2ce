"""The prior of the noise, about its first estimate: the laws that it may follow, and the levels that it may have.

Signals and standard deviations are shares of the open beam here.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from klspec.base.arrays import Array, Mask
from klspec.inference.effect_priors import Mixture
from klspec.inference.noise import QUIETEST, Noise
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
    if noise.source != "estimated":
        first = noise.sigma / noise.open_beam
        return [NoiseLaw(noise.power, 1.0, first, noise_levels(noise, first, used, settings))]
    exposure = noise.open_beam / np.median(noise.open_beam)
    # No ray is surer than one count, whose size the brightest ray tells.
    brightest = np.argmax(signal)
    expected = np.maximum(signal, sigma[brightest] ** 2 / signal[brightest])
    laws = []
    for power, odds in sorted(settings.power_odds, key=lambda pair: -pair[1]):
        # A ray that reads zero was rounded to it, so its noise is not a share of its signal.
        shape = (expected * exposure) ** (np.where(noise.counts > 0, power, min(power, 1)) / 2) / exposure
        guess = shape * np.exp(np.mean(np.log(sigma / shape)))
        levels = _log_uniform(np.geomspace(1e-4, 10, 41), noise, guess, used, settings)
        laws.append(NoiseLaw(power, odds, guess, levels))
    return laws


def noise_levels(noise: Noise, sigma: Array, used: Mask, settings: NoiseSettings) -> Mixture:
    """Return the prior of the factor by which the noise exceeds `sigma`."""
    if noise.source == "estimated":
        return _log_uniform(np.geomspace(1 / 8, 8, 55), noise, sigma, used, settings)
    first = float(np.median(noise.sigma / noise.open_beam / sigma))
    if noise.source == "assumed":
        return Mixture.single(0.0, first)
    # Stated or counted standard deviations are believed, until the data show that they are far too small.
    doubt = settings.stated_too_small if noise.source == "stated" else settings.counted_too_small
    spreads = first * np.geomspace(1, 1e3, 41)
    return Mixture(0 * spreads, spreads, np.append(1 - doubt, np.full(40, doubt / 40)))


def _log_uniform(factors: Array, noise: Noise, sigma: Array, used: Mask, settings: NoiseSettings) -> Mixture:
    """Every factor is as probable. They are raised if they start below the least that can be believed."""
    least = max(QUIETEST / sigma.max(), settings.floor * noise.misfit(sigma, used))
    spreads = factors * max(1.0, least / factors[0])
    return Mixture(0 * spreads, spreads, np.full(spreads.size, 1 / spreads.size))
