"""The scintillators that a prior may hold or lack, and which of them its K edges betray."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from klspec.base.arrays import Array, Mask
from klspec.physics import material
from klspec.physics.materials import HIGHEST_KEV, LOWEST_KEV
from klspec.physics.sensor import deposited_energy

NAMES = ("CsI", "GOS", "CdWO4")
THINNEST_CM, THICKEST_CM = 0.005, 0.32
_LOG_THICKNESSES = np.linspace(np.log(THINNEST_CM), np.log(THICKEST_CM), 7)
# A sensor is in the prior if dividing it out removes this share of the kinks at its edges.
_EXPLAINED = 0.7


@dataclass(frozen=True, eq=False)
class Scintillators:
    """`table` is the logarithm of the energy that stays, by sensor, thickness and bin."""

    table: Array

    @classmethod
    def on(cls, energies: Array) -> Scintillators:
        return cls(_table(np.clip(energies, LOWEST_KEV, HIGHEST_KEV).tobytes()))

    def log_response(self, which: Array, thickness_cm: Array) -> Array:
        """A row for each entry of the two columns; `which` counts along `NAMES`."""
        sensor = np.minimum(which[:, 0], len(NAMES) - 1).astype(int)
        place = np.interp(np.log(thickness_cm[:, 0]), _LOG_THICKNESSES, np.arange(_LOG_THICKNESSES.size))
        below = np.minimum(place.astype(int), _LOG_THICKNESSES.size - 2)
        beyond = (place - below)[:, None]
        return (1 - beyond) * self.table[sensor, below] + beyond * self.table[sensor, below + 1]

    def found_in(self, log_prior: Array, usable: Mask) -> tuple[Array, Array]:
        """The log response of the prior's own sensor, and its slope in log thickness; zeros if it shows none."""
        which = np.repeat(np.arange(len(NAMES)), 25)[:, None].astype(float)
        thickness = np.tile(np.geomspace(THINNEST_CM, THICKEST_CM, 25), len(NAMES))[:, None]
        responses = self.log_response(which, thickness)

        # Each sensor is judged where it has kinks of its own.
        own, seen = np.diff(responses[:, usable], 3), np.diff(log_prior[usable], 3)
        before, after = (np.abs(own) * np.abs(seen)).sum(axis=1), (np.abs(own) * np.abs(seen - own)).sum(axis=1)
        best = int(np.argmin((after + 1e-3) / (before + 1e-3)))
        if not after[best] + 1e-3 < (1 - _EXPLAINED) * before[best]:
            return np.zeros(log_prior.size), np.zeros(log_prior.size)
        thinner, thicker = self.log_response(which[[best, best]], thickness[best] * np.exp([[-0.3], [0.3]]))
        return responses[best], (thicker - thinner) / 0.6


@lru_cache(maxsize=16)
def _table(kev: bytes) -> Array:
    energies = np.frombuffer(kev)
    thicknesses = np.exp(_LOG_THICKNESSES)
    return np.log([[deposited_energy(material(name), cm, energies) for cm in thicknesses] for name in NAMES])
