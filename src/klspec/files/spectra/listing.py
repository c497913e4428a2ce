"""A spectrum file's rows, with the questions that every format asks of them."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from klspec.base.arrays import Array
from klspec.errors import InputError
from klspec.files.cells.columns import Quantity, read_columns
from klspec.files.cells.numbers import LOST, Cell, is_number
from klspec.files.cells.sheet import Row, Sheet, shortened
from klspec.files.spectra.energy_column import energy_first
from klspec.files.spectra.energy_units import in_kev
from klspec.files.spectra.keywords import check_count
from klspec.files.spectra.side_by_side import one_table

_WORD = re.compile(r"[^\W\d_]{3}")


@dataclass(frozen=True)
class Listing:
    """A file that lists a spectrum in a format not yet known.

    Attributes:
        rows: without comments, and without the inputs that SpekCalc puts first.
        prose: the text at both ends of the file, in lower case, where programs name themselves.
        from_spekcalc: whether SpekCalc's heading stood above `rows`.
        column: the user's choice among several columns of values.
    """

    sheet: Sheet
    rows: list[Row]
    prose: str
    from_spekcalc: bool
    column: str | int | None

    @property
    def from_spektr(self) -> bool:
        return "tube name" in self.prose and "kvp:" in self.prose

    @cached_property
    def first(self) -> int:
        """The index of the first row of several numbers. A file without one is refused."""
        for at, row in enumerate(self.rows):
            if len(row.cells) > 1 and all_numbers(row):
                return at
        raise InputError("no rows of energy and value were found")

    @cached_property
    def data(self) -> list[Row]:
        """The block of rows from `first` on. A file that interrupts it is refused."""
        return _block(self.rows, self.first, free_footer=self.from_spektr)

    def numbers(self, rows: list[Row], index: int) -> tuple[Quantity, Quantity]:
        """The first column and the one at `index`, as they are written."""
        columns = read_columns(self.sheet, rows, {0: "energy", index: "value"})
        return columns[0], columns[index]

    def points(self, rows: list[Row], *, index: int = 1, unit: str = "") -> tuple[Array, Array]:
        """Energies in keV and in rising order, and their values as fractions of the largest."""
        (energies, units), (values, _) = self.numbers(rows, index)
        refuse_negative(rows, np.minimum(energies, values))
        step = -1 if energies[0] > energies[-1] else 1
        if (wrong := step * np.diff(energies) < 0).any():
            raise InputError(f"row {rows[int(np.argmax(wrong)) + 1].number}: the energies are out of order")
        return in_kev(energies[::step], units[0] or unit), values[::step] / (values.max() or 1.0)


def as_listing(sheet: Sheet, column: str | int | None) -> Listing:
    sheet, column = energy_first(*one_table(sheet, column))
    rows = [_without_remark(row) for row in sheet.rows if not row.comment]
    ends = sheet.rows[:40] + sheet.rows[-40:]
    prose = " ".join(row.text for row in ends if len(row.cells) < 100).casefold()
    heading = next((at for at, row in enumerate(rows[:100]) if "calculated spectrum" in row.text.casefold()), None)
    if heading is not None:
        rows = rows[heading + 1 :]
    return Listing(sheet=sheet, rows=rows, prose=prose, from_spekcalc=heading is not None, column=column)


def all_numbers(row: Row) -> bool:
    return all(map(is_number, row.cells))


def _is_label(cell: Cell) -> bool:
    """A word, as in "kVp, 120" above a table, and not a number that was damaged or lost."""
    return not is_number(cell) and bool(_WORD.search(str(cell))) and not LOST.fullmatch(str(cell))


def refuse_negative(rows: list[Row], values: Array) -> None:
    if (values < 0).any():
        raise InputError(f"row {rows[int(np.argmax(values < 0))].number}: {values[values < 0][0]:g} is negative")


def _without_remark(row: Row) -> Row:
    end = next(
        (at for at, cell in enumerate(row.cells) if isinstance(cell, str) and cell.startswith("#") and at > 1), None
    )
    return row if end is None else Row(row.number, row.cells[:end])


def _block(rows: list[Row], first: int, free_footer: bool) -> list[Row]:
    """The data rows. One that is damaged stays in, to be reported; only text or a lone number ends them."""
    width = len(rows[first].cells)
    if first and len(rows[first - 1].cells) == width and is_number(rows[first - 1][1]) != is_number(rows[first - 1][0]):
        first -= not _is_label(rows[first - 1][0])
    end = first
    while end < len(rows) and len(rows[end].cells) > 1 and (is_number(rows[end][0]) or is_number(rows[end][1])):
        if len(rows[end].cells) != width and all_numbers(rows[end]):
            raise InputError(f"row {rows[end].number} has {len(rows[end].cells)} cells, but those before have {width}")
        end += 1
    more = next((row for row in rows[end:] if len(row.cells) == width and all_numbers(row)), None)
    if more is not None and not free_footer:
        raise InputError(
            f"row {rows[end].number} ({shortened(rows[end].text)}) interrupts the spectrum; mend or remove it"
        )
    check_count(end - first)
    return rows[first:end]
