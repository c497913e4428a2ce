"""CSV in which users' text stays text when a spreadsheet opens it."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from klspec.files.cells.numbers import is_plain

if TYPE_CHECKING:
    import pandas as pd


def csv_text(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(map(_inert, header))
    writer.writerows(map(_inert, row) for row in rows)
    return buffer.getvalue()


def frame_text(frame: pd.DataFrame) -> str:
    return csv_text(list(frame.columns), frame.astype(object).where(frame.notna(), "").itertuples(index=False))


def _inert(cell: object) -> object:
    """Put an apostrophe in front of text that a spreadsheet would run as a formula."""
    if isinstance(cell, str) and cell.lstrip()[:1] in tuple("=+-@＝＋－＠") and not is_plain(cell):  # noqa: RUF001
        return f"'{cell}"
    return cell
