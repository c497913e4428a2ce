"""Quantities of a spectrum s, for `klspec.strict_bounds`. All but the half-value layer are w · s, for weights w."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from klspec.base.arrays import Array, checked_energies, checked_number
from klspec.errors import InputError
from klspec.physics.materials import Material, material, parse_layer
from klspec.physics.phantom import Phantom


@dataclass(frozen=True, eq=False)
class HalfValueLayer:
    """The thickness that halves the signal, in the inverse of the unit of `attenuation`, which has a value per bin."""

    attenuation: Array


def mean_energy(energies: ArrayLike) -> Array:
    """Return the weights of the mean energy, in keV."""
    return checked_energies(energies)


def share(energies: ArrayLike, low: float | None = None, high: float | None = None) -> Array:
    """Return the weights of the signal's share in the bins whose centres are from `low` to below `high`, in keV."""
    grid = checked_energies(energies)
    low = 0.0 if low is None else checked_number("the band's lower end", low)
    high = np.inf if high in (None, np.inf) else checked_number("the band's upper end", high)
    if low >= high:
        raise InputError(f"the band from {low:g} to {high:g} keV is empty")
    return 1.0 * ((low <= grid) & (grid < high))


def transmission(energies: ArrayLike, through: str | Phantom) -> Array:
    """Return the weights of the primary transmission through layers such as "water:20cm+Al:1mm".

    For a phantom, there is a row of weights for each ray.
    """
    grid = checked_energies(energies)
    if isinstance(through, Phantom):
        return through.matrix(grid)
    materials, thicknesses = zip(*(parse_layer(each.strip(), "the object") for each in through.split("+")), strict=True)
    return Phantom(materials, [thicknesses]).matrix(grid)[0]


def half_value_layer(energies: ArrayLike, substance: str | Material = "Al") -> HalfValueLayer:
    """Return the half-value layer of a material, in cm."""
    return HalfValueLayer(material(substance).attenuation(checked_energies(energies)))
