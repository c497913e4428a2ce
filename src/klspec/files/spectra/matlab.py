"""A matrix in a MATLAB file, and the vectors beside it that give its energies."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Mapping

import numpy as np

from klspec.base.arrays import Array
from klspec.base.limits import MAX_CELLS
from klspec.errors import InputError
from klspec.files.spectra.energy_units import in_kev
from klspec.files.spectra.matrix_axes import Axis
from klspec.physics.response_table import lie_between

_NUMERIC = re.compile(r"double|single|u?int\d+")
_MOST_VECTORS = 100
_UNREADABLE = "it cannot be read as a MATLAB file; save it with -v7"


def matrix_and_vectors(data: bytes) -> tuple[str, Array, dict[str, Array]]:
    """Return the one matrix's name and values, and the vectors as long as one of its sides or one longer.

    Nothing else is unpacked. The size of a struct or a cell is not known until it has been.
    """
    from scipy.io import loadmat, whosmat  # slow to import, and seldom needed

    try:
        listed = whosmat(io.BytesIO(data))
    except Exception:  # SciPy has no one error for a damaged file
        raise InputError(_UNREADABLE) from None
    shapes = {
        key: [size for size in shape if size != 1]
        for key, shape, kind in listed
        if _NUMERIC.fullmatch(kind) and 0 < math.prod(shape) <= MAX_CELLS
    }
    matrices = [key for key, shape in shapes.items() if len(shape) == 2]
    if len(matrices) != 1:
        nested = any(kind in ("struct", "cell") for _, _, kind in listed)
        advice = "save the response alone" + (", outside any struct or cell" if nested else "")
        raise InputError(f"it holds {len(matrices)} matrices of at most {MAX_CELLS:,} values; {advice}")
    key = matrices[0]
    lengths = [[size + extra] for size in shapes[key] for extra in (0, 1)]
    vectors = [name for name, shape in shapes.items() if shape in lengths]
    if len(vectors) > _MOST_VECTORS:
        raise InputError(f"it holds {len(vectors)} vectors; save the response alone, with its energies")
    try:
        loaded = loadmat(io.BytesIO(data), variable_names=[key, *vectors])
        arrays = {name: np.squeeze(loaded[name]).astype(np.float64, casting="same_kind") for name in (key, *vectors)}
    except TypeError:
        raise InputError("the response and its energies must be real numbers") from None
    except Exception:
        raise InputError(_UNREADABLE) from None
    return key, arrays.pop(key), arrays


def axes_from_vectors(shape: tuple[int, ...], vectors: Mapping[str, Array], advice: str) -> list[Axis]:
    """Return the bins of each side of a matrix. All the vectors that could give them must agree."""
    names = ", ".join(vectors)
    rising = {name: in_kev(values) for name, values in vectors.items() if (np.diff(values) > 0).all()}
    if not rising:
        raise InputError(f"none of {names} rises, as the energies of the matrix must")
    axes = [_as_axis(name, values, shape) for name, values in rising.items()]
    found = [_agreed([axis for axis in axes if axis.centres.size == size]) for size in shape]
    if any(axis is None for axis in found):
        raise InputError(f"it is not clear which of {names} gives the centres or edges of which axis; {advice}")
    return [axis for axis in found if axis is not None]


def _as_axis(name: str, values: Array, shape: tuple[int, ...]) -> Axis:
    """Tell centres from edges by their number, and else by their name."""
    named_edges = "edge" in name.lower()
    if values.size - 1 in shape and (named_edges or values.size not in shape):
        return Axis.between(values)
    if re.search("(?i)upper|right|high", name):
        return Axis.below(values)
    if re.search("(?i)low|left", name) or (named_edges and values[0] == 0):
        return Axis.above(values)
    if named_edges:
        raise InputError(f"{name} has one value for each bin; give both outer edges, or name it lower or upper")
    return Axis(values)


def _agreed(options: list[Axis]) -> Axis | None:
    """Return the axis that all the options describe, or None if there is none or they differ."""
    centres = [axis.centres for axis in options if axis.edges is None]
    edges = [axis.edges for axis in options if axis.edges is not None]
    if not options or not all(np.allclose(each, group[0]) for group in (centres, edges) for each in group):
        return None
    if centres and edges:
        return Axis(centres[0], edges[0]) if lie_between(centres[0], edges[0]) else None
    return options[0]
