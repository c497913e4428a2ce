"""A table of energy and value, or of two edges and a value, from no program that we know."""

from __future__ import annotations

import re

import numpy as np

from klspec.errors import InputError
from klspec.files.cells.sheet import SPACES, Row, words
from klspec.files.spectra.energy_units import in_kev
from klspec.files.spectra.listing import Listing, all_numbers, refuse_negative
from klspec.physics import Spectrum
from klspec.physics.sampling import follows_widths, from_bins, from_density, from_edges
from klspec.physics.spectrum import is_even

_PER_ENERGY = re.compile(r"(?i)density|(?:per|/) ?\(?k?ev|kev ?\^?-1|\^-1|dn/de")
_LONGEST_PREAMBLE = 30
_PER_BIN = re.compile(r"(?i)per bin|/ ?bin|share|fraction")


def read_plain(listing: Listing) -> Spectrum:
    data = listing.data
    _refuse_if_mostly_unread(listing)
    header = next((row for row in reversed(listing.sheet.rows) if row.number < data[0].number), Row(0, []))
    names = [words(cell) for cell in header.cells]
    width = len(data[0].cells)
    # Spaces may have cut the energy's name into several cells.
    unit = " ".join(names[: 3 if listing.sheet.separator == SPACES else 1])
    if listing.column is None and width == 3 and (spectrum := _between_edges(listing, unit)) is not None:
        return spectrum
    index = _value_column(listing.column, names, width)
    energies, values = listing.points(data, index=index, unit=unit)
    if is_even(energies):
        return from_bins(energies, values, "energy and value")
    if _PER_ENERGY.search(header.text) or not (_PER_BIN.search(header.text) or follows_widths(energies, values)):
        return from_density(energies, values, "uneven energies, read as a density")
    return from_bins(energies, values, "uneven energies, read as bins")


def _refuse_if_mostly_unread(listing: Listing) -> None:
    """A few pairs of numbers in a file of another kind are not its spectrum."""
    first, last = listing.data[0].number, listing.data[-1].number
    unread = [row for row in listing.rows if not first <= row.number <= last]
    numbers = sum(len(row.cells) for row in unread if all_numbers(row))
    if numbers > len(listing.data) or len(unread) > max(len(listing.data), _LONGEST_PREAMBLE):
        raise InputError(
            f"the format is not known: only rows {first} to {last} look like energy and value, and {len(unread)} "
            "others do not. Save the spectrum alone, as two columns"
        )


def _between_edges(listing: Listing, unit: str) -> Spectrum | None:
    """Three columns, if each row's second number is the next row's first."""
    (lower, _), (upper, _) = listing.numbers(listing.data, 1)
    _, (values, _) = listing.numbers(listing.data, 2)
    if not (
        (lower.size > 1 or "upper" in listing.prose) and np.allclose(lower[1:], upper[:-1]) and (upper > lower).all()
    ):
        return None
    refuse_negative(listing.data, values)
    edges = in_kev(np.append(lower, upper[-1]), unit)
    return from_edges(edges, values, "lower edge, upper edge and value")


def _value_column(column: str | int | None, names: list[str], width: int) -> int:
    if column is None:
        index = 1 if width == 2 else names.index("spectrum") if "spectrum" in names[1:width] else 0
    elif str(column).isdecimal():
        index = int(column) - 1
    else:
        index = names.index(words(column)) if words(column) in names else 0
    if not 0 < index < width:
        # Names stay right where columns were moved or dropped.
        named = len(set(names)) == len(names) == width and all(name and not name.isdecimal() for name in names[1:])
        choices = " or ".join(map(repr, names[1:])) if named else "by its number in the file"
        raise InputError(f"the file has {width} columns; choose the spectrum's, {choices}, with --prior-column")
    return index
