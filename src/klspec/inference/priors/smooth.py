"""A smooth random curve, as a sum of sines whose variances make a Matérn 5/2 process."""

import numpy as np

from klspec.base.arrays import Array

_SINES = 28


def frequencies() -> Array:
    return np.pi * np.arange(1, _SINES + 1) / 3


def sines(position: Array) -> Array:
    """Return the sines at each position, as bins × sines. They vanish at -1 and 2, well clear of 0 to 1."""
    return np.sin(np.outer(position + 1, frequencies()))


def matern(length: float | Array, squares: Array) -> Array:
    """Return the sines' variances, for a process of unit variance when their mean squares are `squares`."""
    power = (5 / length**2 + frequencies() ** 2) ** -3
    return power / (power @ squares)[..., None]
