"""Finding the header and the data among a sheet's rows, and accounting for every other row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from klspec.base.limits import MAX_CELLS, MAX_COLUMNS, MAX_RAYS
from klspec.errors import InputError
from klspec.files.cells.numbers import LOST, is_number
from klspec.files.cells.sheet import (
    NOT_CALCULATED,
    SPACES,
    TOO_MANY_CELLS,
    Row,
    Sheet,
    shortened,
    tidy_row,
    within_limit,
    words,
)
from klspec.files.tables.roles import Column, Role, Use, classify, unit_in
from klspec.files.tables.table import Table
from klspec.physics.units import cm_per_unit

_ROWS_SEARCHED = 500
_NO_UNIT = ("-", "–", "—", "--", "/")
_OPTIONAL = (Use.NONE, Use.RESERVE, Use.EXPOSURE)
_LENGTHS = (Role.LAYER, Role.THICKNESS)


def find_table(sheet: Sheet, names: Sequence[str] = ()) -> Table:
    """Return the table in a sheet, with a note on skipped rows. `names` are its columns', if it has no header."""
    if names:
        sheet = _with_header(sheet, names)
    elif _steps_run_across(sheet):
        sheet = _transposed(sheet)
    candidates = (_header_at(sheet.rows, index) for index in range(min(len(sheet.rows), _ROWS_SEARCHED)))
    start, columns = max(candidates, key=lambda found: _merit(sheet.rows, *found))
    plausible, _, _ = _merit(sheet.rows, start, columns)
    if not plausible:
        raise InputError(
            "no header row with data below it was found; the first row might read Al_mm,PMMA_mm,counts. "
            "If there is none, name the columns like that with --columns"
        )
    data = []
    skipped = [row for row in sheet.rows[: start - 1] if sum(map(is_number, row.cells)) > 1]
    for row in sheet.rows[start:]:
        if not row.comment and _is_data(row, columns, sheet.separator):
            _check_width(row, columns, sheet.separator)
            data.append(row)
        elif not row.comment or row.has_numbers:
            skipped.append(row)
    if not data:
        raise InputError("the table has a header but no data rows")
    if len(data) > MAX_RAYS:
        raise InputError(f"{len(data):,} rows exceed the limit of {MAX_RAYS:,}; average repeated rays first")
    table = Table(sheet=sheet, columns=tuple(columns), rows=tuple(data), notes=sheet.notes)
    return table.with_note(_skipped_note(skipped)) if skipped else table


def _with_header(sheet: Sheet, names: Sequence[str]) -> Sheet:
    numeric = (
        at
        for at, row in enumerate(sheet.rows)
        if not row.comment and sum(map(is_number, row.cells)) >= min(2, len(names))
    )
    rows = sheet.rows[next(numeric, 0) :]
    if len(rows[0].cells) != len(names):
        raise InputError(f"--columns names {len(names)} columns, but row {rows[0].number} has {len(rows[0].cells)}")
    above = sheet.rows[: -len(rows)]
    notes = (*sheet.notes, _skipped_note(above)) if above else sheet.notes
    return replace(sheet, rows=[Row(0, list(names)), *rows], notes=notes)


def _lines_across(sheet: Sheet) -> list[Row]:
    return [row for row in sheet.rows if not row.comment and sum(map(is_number, row.cells)) > 1]


def _steps_run_across(sheet: Sheet) -> bool:
    """Return whether the table is transposed: each row of numbers starts with a name, and one names a thickness."""
    lines = _lines_across(sheet)
    if not 0 < len(lines) <= MAX_COLUMNS or any(is_number(row[0]) for row in lines):
        return False
    above = [row for row in sheet.rows if row.number < lines[0].number and len(row.cells) > 1]
    if any(classify(0, str(cell)).role in _LENGTHS for row in above for cell in row.cells):
        return False
    return any(classify(0, str(row[0])).role in _LENGTHS and all(map(is_number, row.cells[1:3])) for row in lines)


def _transposed(sheet: Sheet) -> Sheet:
    numeric = {row.number for row in _lines_across(sheet)}
    lines = [row for row in sheet.rows if row.number in numeric or (not row.comment and _names_a_setting(row))]
    width = max(len(row.cells) for row in lines)
    if width * len(lines) > MAX_CELLS:
        raise InputError(TOO_MANY_CELLS)
    rows = within_limit(tidy_row(at + 1, [line[at] for line in lines]) for at in range(width))
    notes = [*sheet.notes, "The steps run along the rows, so row N here means the file's column N."]
    taken = {row.number for row in lines}
    if skipped := [row for row in sheet.rows if row.number not in taken and row.has_numbers]:
        notes.append(_skipped_note(skipped))
    return replace(sheet, rows=rows, notes=tuple(notes))


def _names_a_setting(row: Row) -> bool:
    return len(row.cells) > 1 and classify(0, str(row[0])).role.use in (Use.LABEL, Use.SERIES, Use.COMPANION)


def _skipped_note(skipped: list[Row]) -> str:
    shown = "; ".join(f"row {row.number} ({shortened(row.text)})" for row in skipped[:5])
    more = "; ..." if len(skipped) > 5 else ""
    return f"Skipped {len(skipped)} row(s) of comments or text: {shown}{more}."


def _header_at(rows: list[Row], index: int) -> tuple[int, list[Column]]:
    """Return where the data would start, and the columns, if this row and any units under it were the header."""
    if len(rows[index].cells) > MAX_COLUMNS:
        raise InputError(f"row {rows[index].number} exceeds the limit of {MAX_COLUMNS} columns")
    names = [f"{cell:g}" if isinstance(cell, float) else cell for cell in rows[index].cells]
    if all(is_number(name) or not name for name in names):
        return index + 1, []
    if index + 1 < len(rows) and not (below := rows[index + 1]).has_numbers:
        units = [str(below[column]).strip("()[] ") for column in range(len(names))]
        units = ["" if unit in _NO_UNIT else unit for unit in units]
        if any(cm_per_unit(unit) or unit in ("%", "g/cm2", "g/cm²") for unit in units) or not any(units):
            names = [_with_unit(name, unit) for name, unit in zip(names, units, strict=True)]
            index += 1
    return index + 1, [classify(column, name) for column, name in enumerate(names)]


def _with_unit(name: str, unit: str) -> str:
    has_unit = classify(0, name).cm or unit_in(name) == unit
    return f"{name} ({unit})" if unit and not has_unit else name


def _merit(rows: list[Row], start: int, columns: list[Column]) -> tuple[bool, int, int]:
    """Rank a candidate header: first by having data close below it, then by its known columns, then by all."""
    names = [column for column in columns if column.name and not is_number(column.name)]
    known = sum(2 if column.role in _LENGTHS else column.role is not Role.OTHER for column in names)
    below = [row for row in rows[start : start + 20] if not row.comment][:3]
    worded = known > 1 or len(names) == sum(bool(column.name) for column in columns)
    plausible = bool(names) and worded and any(row.has_numbers or NOT_CALCULATED in row.cells for row in below)
    return plausible, known, len(names)


def _is_data(row: Row, columns: list[Column], separator: str) -> bool:
    """Return False only for prose or a repeated header, so that a damaged row is reported and not lost."""
    lengths = [row[column.index] for column in columns if column.role in _LENGTHS]
    if any(map(is_number, lengths)) or NOT_CALCULATED in lengths:
        return True
    if separator == SPACES and len(row.cells) != len(columns) and not any(map(is_number, row.cells[:2])):
        return False
    if row.has_numbers:
        return True
    if [words(cell) for cell in row.cells] == [words(column.name) for column in columns]:
        return False
    if len(row.cells) > 1 and any(classify(0, str(cell)).role in _LENGTHS for cell in row.cells):
        raise InputError(f"row {row.number} starts a second table with other columns; give each table its own file")
    if len(columns) == 1:
        return bool(LOST.fullmatch(row.text))
    return sum(cell != "" for cell in row.cells) >= len(columns)


def _check_width(row: Row, columns: list[Column], separator: str) -> None:
    width, spaces = len(columns), separator == SPACES
    extra = [cell for cell in row.cells[width:] if cell != ""]
    noted = columns[-1].role.use in _OPTIONAL and not is_number(row[width - 1])
    if extra and is_number(extra[0]) and not noted:
        hint = "a decimal or thousands mark may have been taken for a separator" if separator else "name them"
        raise InputError(f"row {row.number} has {len(row.cells)} cells, but the header has {width}; {hint}")
    if spaces and len(row.cells) < width and any(each.role.use not in _OPTIONAL for each in columns[len(row.cells) :]):
        raise InputError(f"row {row.number} has {len(row.cells)} cells, but the header has {width}; a value is missing")
