"""The elements' mass attenuation, from the tables of Elam, Ravel and Sieber that xraydb ships.

The values are xraydb's own, which a test checks. Its spline takes one energy at a time, which is too slow for a sensor.
"""

from __future__ import annotations

from functools import cache
from typing import Literal

import numpy as np

from klspec.base.arrays import Array
from klspec.physics.elements import tabulated

Process = Literal["total", "photo", "coh", "incoh"]

# Each process's table and column.
_PLACES = {
    "photo": ("photoabsorption", "log_photoabsorption"),
    "coh": ("scattering", "log_coherent_scatter"),
    "incoh": ("scattering", "log_incoherent_scatter"),
}


def element_attenuation(symbol: str, kev: Array, process: Process) -> Array:
    """Return an element's mass attenuation coefficient in cm²/g."""
    log_ev = np.log(1000 * kev)
    parts = _PLACES if process == "total" else [process]
    return np.sum([np.exp(_spline(*_table(symbol, part), log_ev)) for part in parts], axis=0)


@cache
def _table(symbol: str, process: str) -> tuple[Array, Array, Array]:
    """The knots, and the values and second derivatives there. All are of logarithms."""
    table, column = _PLACES[process]
    knots, values, curvatures = map(np.array, tabulated(symbol, table, "log_energy", column, f"{column}_spline"))
    return knots, values, curvatures


def _spline(knots: Array, values: Array, curvatures: Array, places: Array) -> Array:
    """An edge is a knot that stands twice, so each place goes by the knots strictly below and above it."""
    left = np.maximum(np.searchsorted(knots, places, "left") - 1, 0)
    right = np.minimum(np.searchsorted(knots, places, "right"), knots.size - 1)
    width = knots[right] - knots[left]
    ends = (((knots[right] - places) / width, left), ((places - knots[left]) / width, right))
    return np.sum([near * (values[end] + (near**2 - 1) * curvatures[end] * width**2 / 6) for near, end in ends], axis=0)
