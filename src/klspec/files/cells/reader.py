"""Any text file or workbook as a sheet of cells."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager

from klspec.errors import InputError
from klspec.files.cells.sheet import Sheet, tidy_row, within_limit
from klspec.files.cells.text import text_rows
from klspec.files.disk import PathLike, naming, read_bytes

_DECIMAL_MARKS = {None: "", ".": ".", "point": ".", ",": ",", "comma": ","}
_ARGUMENTS = {
    "--columns": "columns=[NAME, ...]",
    "--dark-column": "dark=COLUMN",
    "--decimal": "decimal=MARK",
    "--exposure-column": "exposure=COLUMN",
    "--ignore": "ignore=[COLUMN, ...]",
    "--material": 'materials={NAME: WHAT}, with the name "" for a table that names none',
    "--open-beam-column": "open_beam=COLUMN",
    "--prior-column": "column=COLUMN",
    "--sheet": "sheet=NAME",
    "--sigma-column": "sigma=COLUMN",
    "--signal": "signal=COLUMN",
    "--unit": "unit=UNIT",
    "--where": "where={COLUMN: VALUE}",
    "--window": "windows=[(LOW, HIGH), ...] of read_series",
}
_XLSX_START, _OLD_EXCEL_START = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Put the file's name in front of any error. Where that advises an option, add the argument for Python users.

    The addition is a note, which a traceback shows and the command line does not.
    """
    try:
        with naming(path):
            yield
    except InputError as error:
        for option in dict.fromkeys(re.findall(r"--[a-z-]+", str(error))):
            if option in _ARGUMENTS:
                error.add_note(f"In Python, {option} is the argument {_ARGUMENTS[option]}.")
        raise


def read_sheet(path: PathLike, *, sheet: str | None = None, decimal: str | None = None) -> Sheet:
    """Read a text file, or a workbook's `sheet`. `decimal` is "point" or "comma", if the user has said which."""
    return parse_sheet(read_bytes(path), sheet=sheet, decimal=decimal)


def is_workbook(data: bytes) -> bool:
    return data.startswith((_XLSX_START, _OLD_EXCEL_START))


def parse_sheet(data: bytes, *, sheet: str | None = None, decimal: str | None = None) -> Sheet:
    """Do as `read_sheet` does, with a file's content."""
    mark = _DECIMAL_MARKS.get(decimal)
    if mark is None:
        raise InputError(f"the decimal mark is 'point' or 'comma', not {decimal!r}")
    if data.startswith(_OLD_EXCEL_START):
        raise InputError("this is an old or encrypted Excel file; save it as .xlsx or .csv")
    if data.startswith(_XLSX_START):
        from klspec.files.cells.workbook import workbook_rows

        numbered, notes = workbook_rows(data, sheet)
        rows = within_limit(tidy_row(number, cells) for number, cells in numbered)
        separator = ""
    else:
        rows, separator = text_rows(data)
        notes = () if sheet is None else (f"The file is text, not a workbook, so it has no sheet {sheet!r}.",)
    if not rows:
        raise InputError("the file is empty")
    return Sheet(rows=rows, separator=separator, decimal=mark, notes=notes)
