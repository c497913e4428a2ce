"""A first value for an open beam that was not measured. The estimate fits it again, with everything else."""

from __future__ import annotations

import numpy as np
from scipy.optimize import least_squares
from scipy.special import softmax

from klspec.base.arrays import Array
from klspec.errors import InputError

_DEGREE = 4
# Standard deviations: of the log of a reading, and of each coefficient of the prior's correction.
_MISS, _CORRECTION = 0.005, 1.0
# Rays below this share of the brightest say more of the background than of the open beam.
_FAINT = 0.02
_DARKEST = 1e-6


def extrapolated_open_beam(passed: Array, readings: Array, prior: Array) -> float:
    """Return the reading at zero thickness, from a fit of the prior times a smooth factor to the brighter rays.

    `passed` is the rays' transmission in each bin. The loss is robust, so that one wrong row does not decide.
    """
    bright = readings > _FAINT * readings.max()
    passed, logs, prior = passed[bright][:, prior > 0], np.log(readings[bright]), prior[prior > 0] / prior.sum()
    if not bright.any() or (passed @ prior).max() < _DARKEST:
        raise InputError(
            "the open beam is missing, and even the brightest row passes too little of the prior to tell it; check "
            "the thicknesses' units, or add a row of zero thickness"
        )
    shapes = np.polynomial.legendre.legvander(2 * np.cumsum(prior) - prior - 1, _DEGREE)[:, 1:]

    def residuals(unknowns: Array) -> Array:
        level, coefficients = unknowns[0], unknowns[1:]
        fitted = level + np.log(passed @ softmax(np.log(prior) + shapes @ coefficients) + 1e-300)
        return np.append((logs - fitted) / _MISS, coefficients / _CORRECTION)

    start = np.append(np.median(logs - np.log(passed @ prior + 1e-300)), np.zeros(_DEGREE))
    return float(np.exp(least_squares(residuals, start, loss="soft_l1", f_scale=2.0).x[0]))
