"""The energy bins along the sides of a response matrix, and how a table's first row and column give them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from klspec.base.arrays import Array
from klspec.errors import InputError
from klspec.files.cells.numbers import Cell
from klspec.files.cells.sheet import words
from klspec.files.spectra.energy_units import in_kev

LAYOUT = (
    "put the recorded energies in the first row and the incident ones in the first column, with an empty corner. "
    "Give each bin's centre, or its range such as 20-21"
)
_NUMBER = r"([0-9]+(?:[.,][0-9]+)?)"
_RANGE = re.compile(rf"(?i)[\[(]?{_NUMBER} ?(?:[-–:]|to|, ) ?{_NUMBER}[\])]? ?([km]?ev)?")
_LOWER_EDGE = re.compile(r"\b(?:(?:low|lower|left)(?: bin)? (?:edge|bound|limit)s?|e ?(?:low|min))\b")
_UPPER_EDGE = re.compile(r"\b(?:(?:high|upper|right)(?: bin)? (?:edge|bound|limit)s?|e ?(?:high|max))\b")


class Axis(NamedTuple):
    """The bins along one side of a matrix, in keV. `edges` is None if only the centres were given."""

    centres: Array
    edges: Array | None = None

    @classmethod
    def between(cls, edges: Array) -> Axis:
        return cls((edges[1:] + edges[:-1]) / 2, edges)

    @classmethod
    def above(cls, lower_edges: Array) -> Axis:
        """Return the bins with these lower edges. The last is as wide as the one before."""
        return cls.between(np.append(lower_edges, 2 * lower_edges[-1] - lower_edges[-2]))

    @classmethod
    def below(cls, upper_edges: Array) -> Axis:
        """Return the bins with these upper edges. The first is as wide as the next."""
        return cls.between(np.append(2 * upper_edges[0] - upper_edges[1], upper_edges))


def is_range(cell: Cell) -> bool:
    return _RANGE.fullmatch(str(cell)) is not None


def ranges_as_edges(labels: Sequence[Cell]) -> list[Cell]:
    """Turn labels such as 0-1, 1-2 into the edges 0, 1, 2. Any other labels stay as they are."""
    ranges = [match for label in labels if (match := _RANGE.fullmatch(str(label)))]
    if len(ranges) < len(labels):
        return list(labels)
    for before, after in pairwise(ranges):
        if float(before[2].replace(",", ".")) != float(after[1].replace(",", ".")):
            raise InputError(f"the bin {after[0]} does not start where {before[0]} ends; make the ranges adjoin")
    unit = ranges[0][3] or ""
    return [edge + unit for edge in (ranges[0][1], *(each[2] for each in ranges))]


def labelled_axes(matrix: Array, down: Array, across: Array, heading: str) -> tuple[Axis, Axis]:
    """Return the bins of the rows and of the columns, from the numbers `down` the matrix's side and `across` its top.

    One more number than bins gives their edges. As many give their centres, unless `heading` calls them edges.
    """
    sides = list(zip((down, across), matrix.shape, strict=True))
    if not all(labels.size - bins in (0, 1) and (np.diff(labels) > 0).all() for labels, bins in sides):
        raise InputError(f"the matrix does not give the energies of both its axes; {LAYOUT}")
    if _adjoin(down, matrix[:, 0]) or _adjoin(across, matrix[0]):
        raise InputError(f"the bins' lower and upper edges stand in two rows or columns; instead {LAYOUT}")
    lower, upper = (pattern.search(words(heading)) for pattern in (_LOWER_EDGE, _UPPER_EDGE))
    if (lower or upper) and any(labels.size == bins for labels, bins in sides):
        if (lower and upper) or not np.array_equal(down, across):
            raise InputError(
                f"it is not clear which energies are edges of bins; drop that from the header, and {LAYOUT}"
            )
        axis = (Axis.above if lower else Axis.below)(in_kev(down, heading))
        return axis, axis
    rows, columns = (
        Axis(in_kev(labels, heading)) if labels.size == bins else Axis.between(in_kev(labels, heading))
        for labels, bins in sides
    )
    return rows, columns


def corner_is_an_edge(top: Array, down: Array) -> bool:
    """Return whether the first row, with the number in its corner, lists the columns' edges.

    A corner of 0 is mostly a filler. It is an edge if the first column holds the centres of those very bins.
    """
    if top[0]:
        return bool(np.isclose(top[1] - top[0], top[2] - top[1]))
    shared = min(top.size - 1, down.size)
    return bool(np.allclose(Axis.between(top).centres[:shared], down[:shared]))


def _adjoin(lower: Array, upper: Array) -> bool:
    return bool(np.allclose(lower[1 : upper.size], upper[:-1]))
