"""The point estimate of the spectra: a weighted mean of the hypotheses' modes."""

from __future__ import annotations

from klspec.base.arrays import Array
from klspec.inference.settings import BlendSettings


def blend_weights(spectra: Array, variances: Array, probabilities: Array, settings: BlendSettings) -> Array:
    """Return weights for `spectra` that favour those which are both probable and sure.

    The posterior mean would spoil a good prior on the small chance that it is a poor one. So the weights w are the
    fixed point of

        w_h ∝ probability_h / (‖spectra_h - w @ spectra‖² + variance_h) ** power.
    """
    weights = probabilities
    for _ in range(20):
        errors = ((spectra - weights @ spectra) ** 2).sum(axis=1) + variances + 1e-30
        weights = probabilities / errors**settings.power
        weights /= weights.sum()
    return weights
