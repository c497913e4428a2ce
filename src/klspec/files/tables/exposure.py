"""How much beam each row was given: its time, tube current or mAs."""

from __future__ import annotations

import re

import numpy as np

from klspec.base.arrays import Array, Mask
from klspec.errors import InputError
from klspec.files.cells.sheet import place, words
from klspec.files.tables.quantities import numbers_or_none, read_quantities
from klspec.files.tables.roles import Column, Role, Use, names_of, unit_in
from klspec.files.tables.table import Table
from klspec.physics.rays import Currents

_RATE = re.compile(r"rate|\bk?cp[sm]\b|hz\b|(?:/|\bper )\s*(?:m?s|sec|second|min|minute|h|hr|hour)\b|\b[fpnμµu]a\b|s-1")
_PER_CURRENT = re.compile(r"(?:/|\bper )\s*\(?[mμµu]a|\bnormali[sz]ed\b")
_SECONDS = {"s": 1.0, "sec": 1.0, "ms": 1e-3, "μs": 1e-6, "us": 1e-6, "min": 60.0}
# An open beam and a row of zero thickness that agree this well had the same exposure.
_SAME = 0.05


def is_rate(column: Column) -> bool:
    return bool(_RATE.search(column.name.casefold().replace("_", " ")))


def exposure_of(table: Table, signal: Column) -> tuple[Array | None, list[Column]]:
    """Return each row's exposure, or None if it does not vary; and the columns that give it."""
    if stated := table.having(Role.EXPOSURE):
        return _product(table, stated)
    if _PER_CURRENT.search(signal.name.casefold().replace("_", " ")):
        return None, []
    charge, current, time = _one(table, Role.MAS), _one(table, Role.CURRENT), time_column(table, signal)
    if not is_rate(signal):
        return _product(table, charge or [*current, *time])
    if current or not charge or not _varies(table, charge[0]):
        return _product(table, current)
    if not time:
        raise InputError(
            f"{signal.name!r} is a rate, and {charge[0].name!r} varies. If the current varied, give "
            f"--exposure-column {charge[0].name!r}; if the time did, --ignore {charge[0].name!r}"
        )
    return positive(table, charge[0]) / positive(table, time[0]), [*charge, *time]


def currents_of(table: Table, signal: Column, weights: Array | None) -> Currents:
    """Return each row's relative tube current, which sets its count rate, and so its dead time and pile-up.

    `weights` are the rows' shares in the open beam; None if each row has an open beam at its own current. The highest
    current at which the open beam was read counts as 1.
    """
    current, charge, time = _one(table, Role.CURRENT), _one(table, Role.MAS), time_column(table, signal)
    try:
        if current:
            values = positive(table, current[0])
        elif charge and time:
            values = positive(table, charge[0]) / positive(table, time[0])
        else:
            return Currents()
    except InputError:  # the exposure did not need this column, which is then no more than a remark
        return Currents()
    if np.ptp(values) < _SAME * values.max():
        return Currents()
    if weights is None:
        return Currents(values / values.max(), values / values.max())
    values = values / values[weights > 0].max()
    return Currents(values, float(np.average(values, weights=weights)))


def time_column(table: Table, signal: Column) -> list[Column]:
    """Return the column of exposure times, in a list that is empty if there is none.

    A column called just time may be a clock. It is taken for the exposure if its values repeat, or if the readings are
    all alike, as when counting to a preset number.
    """
    if certain := _one(table, Role.DURATION):
        return certain
    for column in table.having(Role.TIME):
        times, readings = numbers_or_none(table, column), numbers_or_none(table, signal)
        if times is not None and readings is not None and times.min() > 0:
            steady = np.unique(times).size <= times.size / 2 and not _ticks(times)
            if steady or np.ptp(readings) < _SAME * np.abs(readings).max() or "real" in words(column.name):
                return [column]
    return []


def _ticks(times: Array) -> bool:
    """Return whether the times rise by one again and again, as a coarse clock does."""
    steps = np.diff(times)
    return bool(np.isin(steps, (0, 1)).all() and steps.sum() > 2)


def _one(table: Table, role: Role) -> list[Column]:
    columns = [column for column in table.having(role) if any(row[column.index] != "" for row in table.rows)]
    columns = [column for column in columns if "live" in words(column.name)] or columns
    if len(columns) > 1 and any(_varies(table, column) for column in columns):
        raise InputError(f"{names_of(columns)} each give the {role.label}; keep one, and skip the rest with --ignore")
    return columns[:1]


def _varies(table: Table, column: Column) -> bool:
    return len({row[column.index] for row in table.rows} - {""}) > 1


def _product(table: Table, columns: list[Column]) -> tuple[Array | None, list[Column]]:
    varying = [column for column in columns if _varies(table, column)]
    return (np.prod([positive(table, column) for column in varying], axis=0) if varying else None), varying


def positive(table: Table, column: Column) -> Array:
    """Return a column of exposures, which must be above 0. Times that have a unit are converted to seconds."""
    values, units = read_quantities(table, [*table.having(Use.GEOMETRY), column])[column.index]
    units = [unit.casefold() or unit_in(column.name).casefold() for unit in units]
    for row, value, unit in zip(table.rows, values, units, strict=True):
        if value <= 0:
            raise InputError(f"{place(row, column.name)}: the {column.role.label} must be above 0")
        if unit != units[0] and not {unit, units[0]} <= _SECONDS.keys():
            raise InputError(f"{place(row, column.name)}: {row[column.index]!r} has a unit unlike the column's others")
    return values * [_SECONDS.get(unit, 1.0) for unit in units]


def exposed_open_beam(
    open_beam: Array, exposure: Array, signal: Array, clear: Mask, names: str
) -> tuple[Array, Array | None]:
    """Scale a column of open beams to each row's exposure, unless it follows the exposure already.

    Also returns 1 for the rows of zero thickness that show the open beam's own exposure; None if it was not scaled.
    """
    if np.std(np.log(open_beam / exposure)) < np.std(np.log(open_beam)) or np.ptp(exposure) == 0:
        return open_beam, None
    matching = clear & (np.abs(signal / open_beam - 1) < _SAME)
    if not matching.any():
        raise InputError(
            f"{names} varies, but the open beam does not follow it, and its own exposure is not known. Give each row "
            "the open beam at that row's exposure; or, if the signal is corrected already, skip that with --ignore"
        )
    return open_beam * exposure / float(np.median(exposure[matching])), 1.0 * matching
