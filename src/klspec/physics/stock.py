"""Sheets: those that many labs have, and those of a wedge."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.linalg import block_diag

from klspec.base.arrays import Array
from klspec.physics.phantom import Phantom

_MOST_STEPS = 40
_COMMON_MM = {
    "Al": (0.5, 1, 2, 5, 10, 25),
    "PMMA": (10, 25, 50, 100),
    "Cu": (0.1, 0.25, 0.5, 1, 2),
    "Sn": (0.1, 0.25, 0.5, 1),
    "W": (0.05, 0.1, 0.25),
    "Pb": (0.1, 0.25, 0.5),
}


def common_sheets(millimetres: Mapping[str, Sequence[float]] = _COMMON_MM) -> Phantom:
    """Return a phantom with a ray for each sheet, from thicknesses in mm by material."""
    centimetres = block_diag(*(np.array(each)[:, None] / 10 for each in millimetres.values()))
    return Phantom(list(millimetres), centimetres, shown_in="mm")


def as_sheets(phantom: Phantom, most_steps: float = _MOST_STEPS) -> tuple[Phantom, Array]:
    """Split a phantom into sheets, one for each distinct thickness of each material.

    Return them as a phantom, and rays × sheets: how much of each sheet a ray crosses.
    """
    sheets, stacks = [np.zeros(len(phantom.materials))], [np.zeros(phantom.rays)]
    for unit, thicknesses in zip(np.eye(len(phantom.materials)), phantom.thicknesses.T, strict=True):
        steps = np.unique(thicknesses[thicknesses > 0])
        if steps.size > most_steps:  # a ramp or a cylinder, which is one piece
            sheets.append(steps[-1] * unit)
            stacks.append(thicknesses / steps[-1])
        else:
            sheets += [step * unit for step in steps]
            stacks += [1.0 * (thicknesses == step) for step in steps]
    return Phantom(phantom.materials, sheets, shown_in=phantom.shown_in), np.column_stack(stacks)
