"""Columns of cells as numbers. The decimal mark is settled by all of them together."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from klspec.base.arrays import Array
from klspec.errors import InputError
from klspec.files.cells.numbers import Reading, decimal_marks, read_number
from klspec.files.cells.sheet import NOT_CALCULATED, Row, Sheet, place, shortened


class Quantity(NamedTuple):
    """A column's numbers, and the unit written behind each, which is mostly empty."""

    values: Array
    units: list[str]


def read_columns(sheet: Sheet, rows: Sequence[Row], names: Mapping[int, str]) -> dict[int, Quantity]:
    """Return the columns whose indices are in `names`, as numbers. Every cell must be a finite one."""
    readings = {index: [_reading(row, index, name) for row in rows] for index, name in names.items()}
    marks = {index: decimal_marks(column) for index, column in readings.items()}
    marks_anywhere = set().union(*marks.values())
    quantities = {}
    for index, column in readings.items():
        proven = {sheet.decimal} if sheet.decimal else marks[index] or marks_anywhere
        doubtful = [row for row, reading in zip(rows, column, strict=True) if reading.ambiguous]
        if doubtful and len(proven) != 1 and (proven or not _points_are_decimal(sheet, rows, doubtful, index)):
            raise InputError(
                f"{place(doubtful[0], names[index])}: {doubtful[0][index]!r} is ambiguous, since the mark may be "
                "a decimal or a thousands separator. Add a 0 to such decimals, or take such separators out; for a "
                "table of steps, you can say which is the decimal mark with --decimal point or comma"
            )
        mark = max(proven, default=".")
        values = np.array([reading.value(mark) for reading in column])
        if not (finite := np.isfinite(values)).all():
            raise InputError(f"{place(rows[int(np.argmin(finite))], names[index])}: not finite")
        quantities[index] = Quantity(values, [reading.unit for reading in column])
    return quantities


def _reading(row: Row, index: int, name: str) -> Reading:
    if row[index] == NOT_CALCULATED:
        raise InputError(f"{place(row, name)}: the formula has no stored value; open the workbook and save it again")
    if (reading := read_number(row[index])) is None:
        problem = f"{shortened(row[index])!r} is not a finite number" if row[index] else "the cell is empty"
        raise InputError(f"{place(row, name)}: {problem}; write a number there, or remove the row")
    return reading


def _points_are_decimal(sheet: Sheet, rows: Sequence[Row], doubtful: list[Row], index: int) -> bool:
    """Return whether 1.234 may be taken for a decimal without proof. Semicolons, or a 950 beside it, cast doubt."""
    if sheet.separator == ";" or any("," in str(row[index]) for row in doubtful):
        return False
    return sheet.separator == "," or not any(re.fullmatch("[0-9]{3}", str(row[index])) for row in rows)
