"""Dividing a table into series: its signal columns side by side, and its rows one setting below another."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

from klspec.errors import InputError
from klspec.files.cells.sheet import words
from klspec.files.tables.roles import Column, Role, Use, names_of
from klspec.files.tables.selection import choose_signal, only_signal
from klspec.files.tables.settings import row_settings, setting_in_name, window_of
from klspec.files.tables.table import SignalColumns, Table
from klspec.physics.scanner import Setting


def signals_side_by_side(
    table: Table,
    *,
    signal: str | None,
    companions: Mapping[Role, str | None],
    ignore: Sequence[str],
    given: Sequence[Setting],
) -> tuple[Table, list[tuple[Setting, SignalColumns]]]:
    """Return each signal's setting and columns. `given` has the user's windows, for names that tell none."""
    table = _with_window_subjects(table, ignore=ignore)
    groups: dict[str, list[Column]] = {}
    for column in table.signals:
        groups.setdefault(column.subject, []).append(column)
    if signal is not None or len(groups) < 2:
        table, chosen = choose_signal(table, signal=signal, companions=companions)
        setting = setting_in_name(chosen.signal.name)
        # On its own, a range may be anything, as in "grey value 0-255".
        of_energies = len(groups) > 1 or "kev" in chosen.signal.name.casefold()
        return table, [(setting if of_energies else replace(setting, window=None), chosen)]
    signals = [only_signal(table, group) for group in groups.values()]
    settings = _settings_of_columns(signals, given)
    if any(companions.values()):
        raise InputError(
            f"each of {names_of(signals)} needs its own open beam, dark and sigma; name those columns after their "
            "signals, such as open_beam_25_40, or choose one signal with --signal"
        )
    columns = [choose_signal(table, signal=column.name, companions={})[1] for column in signals]
    return table, list(zip(settings, columns, strict=True))


def _with_window_subjects(table: Table, *, ignore: Sequence[str]) -> Table:
    """Give all columns of one window one subject, so that they pair up. One named only by a window holds counts."""
    if not table.having(Use.SIGNAL, Role.DOSE):
        ignored = {words(name) for name in ignore}
        for column in table.having(Role.OTHER):
            bare = re.sub(r"(?i)^(?:window|bin)[ _]*|[()\[\]]", "", column.name)
            if window_of(bare) and words(column.name) not in ignored:
                table = table.with_role(column, Role.COUNTS)
    paired = table
    for column in table.having(Use.SIGNAL, Use.COMPANION):
        if (setting := setting_in_name(column.name)) != Setting():
            relative = column.role is Role.SIGMA and column.subject.startswith("rel")
            paired = paired.with_column(replace(column, subject=f"rel {setting}" if relative else str(setting)))
    # Keep the old subjects if the new ones would confuse two columns, such as two runs in one window.
    kinds = [{(column.role, column.subject) for column in each.columns} for each in (table, paired)]
    return paired if len(kinds[0]) == len(kinds[1]) else table


def _settings_of_columns(signals: Sequence[Column], given: Sequence[Setting]) -> list[Setting]:
    settings = [setting_in_name(column.name) for column in signals]
    # After counts_25_40 and counts_40_60, counts_60 is the rest.
    top = max((setting.window[1] for setting in settings if setting.window), default=math.inf)
    for index, column in enumerate(signals):
        if settings[index] == Setting() and column.subject.removesuffix("kev").strip() == f"{top:g}":
            settings[index] = Setting(window=(top, math.inf))
    if Setting() not in settings and len(set(settings)) == len(settings):
        return settings
    if len(given) != len(signals):
        raise InputError(
            f"several columns hold a signal, and their names do not tell their windows; choose one with --signal from "
            f"{names_of(signals)}. If they are energy windows, give --window LOW:HIGH once for each of the "
            f"{len(signals)}, in this order, or name them like counts_25_40"
        )
    for column, own, other in zip(signals, settings, given, strict=True):
        if own.window and other.window and own.window != other.window:
            raise InputError(f"column {column.name!r} is not the window {other}; give --window in the table's order")
    return [
        replace(other, kvp=own.kvp, name=column.name)
        for column, own, other in zip(signals, settings, given, strict=True)
    ]


def rows_by_setting(table: Table, *, given: Sequence[Setting]) -> dict[Setting, list[int]]:
    """Return the rows of each setting, in the table's order. `given` explains labels, such as the window low."""
    settings = row_settings(table, labels=(Role.WINDOW, Role.THRESHOLD))
    labels = list(dict.fromkeys(setting.name for setting in settings if setting.name))
    # Another column may say what the labels mean.
    if labels and not all(setting.window for setting in settings):
        if len(labels) == len(given):
            meaning = dict(zip(labels, given, strict=True))
            settings = [combined(setting, meaning[setting.name]) for setting in settings]
        else:
            row_settings(table)  # raises, and names the row
    # The first spelling of a setting stands for all.
    spellings: dict[Hashable, Setting] = {}
    first = {setting: spellings.setdefault(setting.key, setting) for setting in dict.fromkeys(settings)}
    groups: dict[Setting, list[int]] = {}
    for index, setting in enumerate(settings):
        groups.setdefault(first[setting], []).append(index)
    return groups


def combined(first: Setting, second: Setting) -> Setting:
    """Merge two settings, such as a row's voltage and a column's window."""
    for one, other in ((first.kvp, second.kvp), (first.window, second.window)):
        if one and other and one != other:
            raise InputError(
                f"the rows say {first}, but the signal's column says {second}; skip a column with --ignore"
            )
    return Setting(
        kvp=first.kvp or second.kvp,
        filters=first.filters + second.filters,
        window=first.window or second.window,
        source=first.source or second.source,
        name=", ".join(filter(None, (first.name, second.name))),
    )
