"""How a spectrum's attenuation grows with thickness: half-value layers and beam hardening."""

import numpy as np
from scipy.special import logsumexp

from klspec.base.arrays import Array


def log_attenuation(spectrum: Array, attenuation: Array, thicknesses: Array) -> Array:
    """Return -log of the primary transmission through each thickness."""
    return np.maximum(-logsumexp(-np.outer(thicknesses, attenuation), b=spectrum, axis=1), 0.0)


def thickness_at(spectrum: Array, attenuation: Array, target: float) -> float:
    """Return the thickness at which the log attenuation of the primary beam is `target`."""
    return float(_thicknesses_at(spectrum[None], attenuation, target)[0])


def half_value_layer(spectrum: Array, attenuation: Array) -> float:
    """Return the thickness that halves the detected signal."""
    return thickness_at(spectrum, attenuation, np.log(2))


def half_value_layers(spectra: Array, attenuation: Array) -> Array:
    """Return the half-value layer of each row of `spectra`."""
    return _thicknesses_at(spectra, attenuation, np.log(2))


def _thicknesses_at(spectra: Array, attenuation: Array, target: float) -> Array:
    """Solve for each row by Newton's method. Log attenuation is concave, so the steps from zero rise to the root."""
    shares = spectra / spectra.sum(axis=1, keepdims=True)
    log_shares = np.log(shares, out=np.full_like(shares, -np.inf), where=shares > 0)
    thicknesses = np.zeros(len(spectra))
    for _ in range(200):
        logs = log_shares - np.outer(thicknesses, attenuation)
        peak = logs.max(axis=1)
        passed = np.exp(logs - peak[:, None])  # scaled, so that a thick layer does not underflow
        signal = passed.sum(axis=1)
        steps = (target + peak + np.log(signal)) * signal / (passed @ attenuation)
        thicknesses += steps
        if (steps <= 1e-13 * thicknesses).all():
            break
    return thicknesses
