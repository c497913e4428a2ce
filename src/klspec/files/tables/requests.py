"""Which of a result's series each row of a table asks for."""

from __future__ import annotations

from collections.abc import Sequence

from klspec.calibration.requests import Request
from klspec.files.cells.sheet import words
from klspec.files.tables.roles import Role, classify
from klspec.physics.scanner import Setting


def rows_by_request(
    header: Sequence[str], settings: Sequence[Setting], *, ignore: Sequence[str]
) -> dict[Request, list[int]]:
    """Group a table's rows by the setting that they ask for. Without a column of filters, the filter is left open."""
    ignored = {words(name) for name in ignore}
    roles = {classify(index, name).role for index, name in enumerate(header) if words(name) not in ignored}
    rows: dict[Request, list[int]] = {}
    for row, each in enumerate(settings):
        filters = each.filters if each.filters or Role.FILTER in roles else None
        rows.setdefault(Request(each.kvp, filters, each.window, each.name or None), []).append(row)
    return rows
