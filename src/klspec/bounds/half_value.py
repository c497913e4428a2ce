"""Strict bounds on the half-value layer, which is not linear in the spectrum, by bisection.

Every spectrum that fits has a half-value layer above t if the least transmission through t is above one half.
"""

from __future__ import annotations

import numpy as np

from klspec.base.arrays import Array
from klspec.physics.hardening import half_value_layer
from klspec.solvers.bounds.region import Extreme, Region

_MOST_PROBES = 40
# Of the distance from the best fit's value.
_TIGHT = 5e-3


def least_half_value_layer(region: Region, attenuation: Array, sign: int) -> Extreme:
    """Return the least of `sign` × the half-value layer.

    The bracket runs from a thickness that is proved to be outside to that of a spectrum that fits. A probe either
    moves the first, or finds a spectrum that moves the second, usually almost all the way. So after each such move
    the next probe is just outside the inner end; otherwise it is twice as far out, up to the bracket's middle.
    """
    in_range = attenuation[region.packed.kept]
    spectrum = region.spectrum(region.best_fit)
    centre = inner = half_value_layer(spectrum, attenuation)
    outer, step, proved = np.log(2) / (in_range.max() if sign > 0 else in_range.min()), 0.0, True
    for _ in range(_MOST_PROBES):
        allowance = _TIGHT * abs(inner - centre) + 1e-6 * centre
        if abs(outer - inner) <= allowance:
            return Extreme(sign * outer, sign * inner, spectrum, proved, tight=True)
        probe = inner - sign * min(max(step, 0.9 * allowance), abs(outer - inner) / 2)
        found = region.least(sign * np.exp(-attenuation * probe))
        if found.bound >= sign / 2:
            outer, proved = probe, found.proved
        layer = half_value_layer(found.spectrum, attenuation)
        step = 0.0 if sign * (probe - layer) > 0 else 2 * abs(probe - inner)
        if sign * (inner - layer) > 0:
            inner, spectrum = layer, found.spectrum
    return Extreme(sign * outer, sign * inner, spectrum, proved, tight=False)
