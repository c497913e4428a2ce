"""Rearranging a table to one ray in each row: wedges side by side, repeated readings, a window in two columns."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from klspec.base.arrays import Array
from klspec.base.limits import MAX_CELLS, MAX_RAYS
from klspec.errors import InputError
from klspec.files.cells.sheet import Row, words
from klspec.files.tables.quantities import numbers_or_none
from klspec.files.tables.roles import Column, Role, Use, names_of
from klspec.files.tables.settings import setting_in_name
from klspec.files.tables.table import Table
from klspec.physics.scanner import Setting

_COUNTER = re.compile(r"(?<![\d.])[1-9]\d?(?![\d.])")
# Readings of one ray agree this well, beside their counting noise. Windows and voltages do not.
_REPEATABILITY = 0.03
_FEWEST_IN_A_SERIES = 3
_BESIDE = (Use.COMPANION, Use.EXPOSURE, Use.SERIES, Use.LABEL)


def stack_wedges(table: Table, *, signal: str | None, ignore: Sequence[str]) -> Table:
    """Put wedges that stand side by side one below another. Al_mm,I_Al,Cu_mm,I_Cu are two, and not Cu on Al."""
    wide = table.having(Role.LAYER)
    layers, signals = wide or table.having(Role.THICKNESS), table.signals
    if len(layers) < 2 or len(signals) < 2:
        return table
    # A thickness' own signals are those named after its material, or else those to its right.
    named = [[each for each in signals if f" {words(layer.subject)} " in f" {words(each.name)} "] for layer in layers]
    ends = [*(layer.index for layer in layers[1:]), len(table.columns)]
    placed = [[each for each in signals if at.index < each.index < end] for at, end in zip(layers, ends, strict=True)]
    own = named if all(named) and sum(map(len, named)) == len(signals) else placed
    if not all(own):
        return table
    ignored = [table.named(name) for name in ignore]
    wedges = [
        at
        for at, layer in enumerate(layers)
        if layer not in ignored
        and any(each not in ignored for each in own[at])
        and (signal is None or table.named(signal) in own[at])
    ]
    if not wedges:
        return table
    if not wide and len(table.having(Role.MATERIAL)) != len(layers) and len(wedges) > 1:
        raise InputError("the wedges side by side do not name their materials; call their columns like Al_mm and Cu_mm")
    if len({tuple((each.role, setting_in_name(each.name)) for each in own[at]) for at in wedges}) > 1:
        raise InputError(f"the wedges side by side hold unlike signals; choose with --signal from {names_of(signals)}")
    # Each wedge's columns: its thickness, its signals, and any others of which every wedge has one.
    sets = [[layer, *its] for layer, its in zip(layers, own, strict=True)]
    for role in Role:
        beside = table.having(role)
        if (role.use in _BESIDE or role is Role.DENSITY) and len(beside) == len(layers):
            sets = [[*its, column] for its, column in zip(sets, beside, strict=True)]
    # Every wedge's cells go under the first one's columns.
    first, parts = sets[wedges[0]], []
    for at in wedges:
        sources = {target.index: source.index for target, source in zip(first[1:], sets[at][1:], strict=True)}
        absent: Mapping[int, int | None] = {layer.index: None for layer in layers if layer is not layers[at]}
        parts.append((sets[at][:2], {**sources, **(absent if wide else {first[0].index: layers[at].index})}))
    kept = [*first, *(layers[at] for at in wedges if wide)]
    stacked = _stacked(table, parts, dropped=[column for its in sets for column in its if column not in kept])
    for column in first[2:]:
        if len(own[wedges[0]]) == 1:
            relative = column.subject.startswith("rel")
            stacked = stacked.with_column(replace(column, subject="rel " * relative + first[1].subject))
    pairs = "; ".join(f"{sets[at][1].name!r} behind {layers[at].name!r}" for at in wedges)
    return stacked.with_note(f"The wedges stand side by side, and each was read alone: {pairs}.")


def stack_repeats(table: Table) -> Table:
    """Give each of several numbered signals rows of its own, if they agree as repeated readings would."""
    numbered = _numbered(table.signals)
    if len(numbered) != 1 or not _agree(table, readings := numbered[0]):
        return table
    others = [column for column in table.signals if column not in readings]
    if any(not re.search(r"\b(?:mean|average|avg)\b", words(column.name)) for column in others):
        return table
    sets = [readings, *(its for its in _numbered(table.having(Use.COMPANION)) if len(its) == len(readings))]
    parts = [([column], {its[0].index: its[at].index for its in sets}) for at, column in enumerate(readings)]
    stacked = _stacked(table, parts, dropped=[*others, *(column for its in sets for column in its[1:])])
    return stacked.with_note(f"{names_of(readings)} were read as repeated readings, each a ray of its own.")


def _numbered(columns: Sequence[Column]) -> list[list[Column]]:
    """Return the groups of columns whose names differ only in a number that counts from 1."""
    groups: dict[str, list[Column]] = {}
    for column in columns:
        if setting_in_name(column.name) == Setting() and not re.search(r"(?i)bin|window|thr|pix|ch\b", column.name):
            groups.setdefault(_COUNTER.sub("#", column.name, count=1), []).append(column)
    return [
        group
        for group in groups.values()
        if len(group) > 1 and all(_COUNTER.findall(column.name)[:1] == [str(at)] for at, column in enumerate(group, 1))
    ]


def _agree(table: Table, readings: Sequence[Column]) -> bool:
    full = replace(table, rows=tuple(row for row in table.rows if all(row[each.index] != "" for each in readings)))
    columns = [numbers_or_none(full, column) for column in readings]
    if any(values is None for values in columns):
        return False
    values = np.abs(np.array(columns))
    mean = values.mean(axis=0)
    counting = 3 * np.sqrt(mean) if np.all(values % 1 == 0) else 0.0
    return bool(np.mean(np.abs(values - mean) <= _REPEATABILITY * mean + counting) > 0.9)


def _stacked(
    table: Table, parts: Sequence[tuple[Sequence[Column], Mapping[int, int | None]]], *, dropped: Sequence[Column]
) -> Table:
    """Return the table's rows once for each of the `parts`, one part below another.

    A part is a pair. The first has its own columns: a row in which they are all empty is left out. The second maps the
    index of a column to that of the one whose cell it takes, or to None for a zero.
    """
    rows = []
    names = [column.name for column in table.columns]
    for own, sources in parts:
        part = own[-1].name if names.count(own[-1].name) == 1 else f"column {own[-1].index + 1}"
        for row in table.rows:
            if any(row[column.index] != "" for column in own):
                taken = (sources.get(column.index, column.index) for column in table.columns)
                rows.append(Row(row.number, ["0" if at is None else row[at] for at in taken], part=part))
        if len(rows) > MAX_RAYS or len(rows) * len(table.columns) > MAX_CELLS:
            raise InputError(f"the readings exceed the limit of {MAX_RAYS:,} rays or {MAX_CELLS:,} cells")
    if not rows:
        raise InputError("the table has a header but no data rows")
    columns = tuple(replace(each, role=Role.ABSORBED) if each in dropped else each for each in table.columns)
    headings = {}
    for column in columns:
        taken_from = (sources.get(column.index, column.index) for _, sources in parts)
        # The heading of the filters is read again, to tell which series a row asks for.
        if column.role is not Role.FILTER:
            headings[column.index] = " or ".join(dict.fromkeys(names[at] for at in taken_from if at is not None))
    return replace(table, rows=tuple(rows), columns=columns, headings=headings)


def join_window_ends(table: Table) -> Table:
    """Join two columns, such as low_keV and high_keV, into one of windows."""
    lows, highs = table.having(Role.WINDOW_LOW), table.having(Role.WINDOW_HIGH)
    lows = lows or (table.having(Role.THRESHOLD) if highs else [])
    if len(lows) != 1 or len(highs) > 1:
        return table
    if not highs:
        return table.with_role(lows[0], Role.THRESHOLD)
    low, high = lows[0].index, highs[0].index

    def joined(row: Row) -> Row:
        window = f"{row[low]}:{row[high]}".rstrip("-–") if (row[low], row[high]) != ("", "") else ""
        return replace(row, cells=[window if at == low else row[at] for at in range(len(table.columns))])

    table = table.with_role(lows[0], Role.WINDOW).with_role(highs[0], Role.ABSORBED)
    return replace(table, rows=tuple(map(joined, table.rows)))


def claim_filter_layers(table: Table) -> Table:
    """Take a column such as "Added filter (mm Al)" for a thickness, unless each value has its own open beam."""
    for column in table.having(Role.FILTER):
        values = numbers_or_none(table, column) if column.cm else None
        if values is None or np.ptp(values) == 0:
            continue
        lengths = [numbers_or_none(table, each) for each in table.having(Role.LAYER, Role.THICKNESS)]
        if lengths and (not table.signals or _each_is_a_series(table, values, lengths)):
            continue
        table = table.with_role(column, Role.LAYER).with_note(f"{column.name!r} was read as a thickness in the beam.")
    return table


def _each_is_a_series(table: Table, filters: Array, lengths: Sequence[Array | None]) -> bool:
    """Return whether each filter's rows seem to be measured against an open beam of their own."""
    clear = np.all([np.zeros(filters.size, bool) if each is None else each == 0 for each in lengths], axis=0)
    open_beams = (numbers_or_none(table, column) for column in table.having(Role.OPEN_BEAM))
    if any(each is not None and np.ptp(each) > _REPEATABILITY * each.max() for each in open_beams):
        return True
    signal = table.signals[0]
    if (passed := numbers_or_none(table, signal)) is None or signal.role in (Role.LOG, Role.INVERSE):
        return False
    distinct, rays = np.unique(filters, return_counts=True)
    if not np.isin(distinct, filters[clear]).all():
        return bool(signal.role is Role.TRANSMISSION and rays.min() >= _FEWEST_IN_A_SERIES and distinct[0] > 0)
    # On one scale, each added filter lowers the signal of the rays that have nothing else.
    levels = np.array([np.abs(passed[clear & (filters == each)]).mean() for each in distinct])
    return bool(distinct[0] > 0 or (np.diff(levels) >= 0).any() or levels[-1] > (1 - _REPEATABILITY) * levels[0])
