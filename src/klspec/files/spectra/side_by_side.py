"""Spectra side by side in a sheet: headers of several rows, and a column of energies for each spectrum."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

from klspec.errors import InputError
from klspec.files.cells.numbers import is_number, read_number
from klspec.files.cells.sheet import SPACES, Row, Sheet, words
from klspec.files.spectra.energy_column import ENERGY_NAME

_HEADER_ROWS = 3


def one_table(sheet: Sheet, column: str | int | None) -> tuple[Sheet, str | int | None]:
    """Return the chosen spectrum with its own energies, under a header of one row; and `column` renumbered."""
    rows = [row for row in sheet.rows if not row.comment]
    start = next((at for at, row in enumerate(rows) if _bare_numbers(row) > 1), 0)
    above, body = rows[max(start - _HEADER_ROWS, 0) : start], rows[start:]
    named = next((at for at, row in enumerate(above) if _energy_columns(row)), None)
    if named is None or sheet.separator == SPACES:
        return sheet, column
    heading, energies = above[named:], _energy_columns(above[named])
    if any(_bare_numbers(row) or is_number(row[energies[0]]) for row in heading):
        return sheet, column  # a damaged first row, to be reported
    header = _joined(heading)
    if len(energies) > 1 and all(right - left > 1 for left, right in pairwise(energies)):
        values = _chosen(column, header, heading, energies)
        own = max(at for at in energies if at < values)
        pairs = [Row(row.number, [row[own], row[values]]) for row in (header, *body)]
        return replace(sheet, rows=[row for row in pairs if row.text.strip()]), None
    if any(row.has_numbers for row in heading[1:]):  # labels such as "80 kV" would pass for the first row of data
        return replace(sheet, rows=[header, *body]), column
    return sheet, column


def _bare_numbers(row: Row) -> int:
    return sum(number is not None and not number.unit for number in map(read_number, row.cells))


def _energy_columns(row: Row) -> list[int]:
    return [at for at, cell in enumerate(row.cells) if ENERGY_NAME.fullmatch(words(cell))]


def _joined(heading: list[Row]) -> Row:
    width = max(len(row.cells) for row in heading)
    return Row(heading[-1].number, [" ".join(str(row[at]) for row in heading).strip() for at in range(width)])


def _chosen(column: str | int | None, header: Row, heading: list[Row], energies: list[int]) -> int:
    """Return the index of the column of values that has this number, or this name in any row of the header."""
    offered = [at for at in range(energies[0], len(header.cells)) if at not in energies and header[at]]
    if str(column).isdecimal():
        matches = [at for at in offered if at + 1 == int(str(column))]
    else:
        name = words(str(column or "spectrum"))
        matches = [at for at in offered if any(words(row[at]) == name for row in (header, *heading))]
    if len(matches) != 1:
        choices = " or ".join(f"{at + 1} ({header[at]})" for at in offered)
        raise InputError(f"the file has spectra side by side; choose the column {choices}, with --prior-column")
    return matches[0]
