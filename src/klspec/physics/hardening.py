"""How a spectrum's attenuation grows with thickness: half-value layers and beam hardening."""

import numpy as np
from scipy.special import logsumexp, softmax

from klspec.base.arrays import Array


def log_attenuation(spectrum: Array, attenuation: Array, thicknesses: Array) -> Array:
    """-log of the primary transmission through each thickness."""
    return np.maximum(-logsumexp(-np.outer(thicknesses, attenuation), b=spectrum, axis=1), 0.0)


def thickness_at(spectrum: Array, attenuation: Array, target: float) -> float:
    """The thickness whose log attenuation, background aside, is `target`."""
    present = spectrum > 0
    logs, mu = np.log(spectrum[present] / spectrum.sum()), attenuation[present]
    thickness = 0.0
    # Log attenuation is concave, so Newton's steps from zero rise to the root.
    for _ in range(200):
        step = (target + logsumexp(logs - mu * thickness)) / (softmax(logs - mu * thickness) @ mu)
        thickness += step
        if step <= 1e-13 * thickness:
            break
    return float(thickness)


def half_value_layer(spectrum: Array, attenuation: Array) -> float:
    """The thickness that halves the detected signal."""
    return thickness_at(spectrum, attenuation, float(np.log(2)))


def half_value_layers(spectra: Array, attenuation: Array) -> Array:
    """The half-value layer of each row of `spectra`, by Newton's steps as in `thickness_at`."""
    thickness = np.zeros(len(spectra))
    for _ in range(200):
        passed = spectra * np.exp(-np.outer(thickness, attenuation))
        signal = passed.sum(axis=1)
        step = np.log(2 * signal / spectra.sum(axis=1)) * signal / (passed @ attenuation)
        thickness += step
        if (step <= 1e-13 * thickness).all():
            break
    return thickness
