"""The scanner's setting, from a table's cells or from the name of a signal's column."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

from klspec.errors import InputError
from klspec.files.cells.sheet import place, shortened
from klspec.files.tables.roles import Column, Role, Use
from klspec.files.tables.table import Table
from klspec.physics.materials import HIGHEST_KEV, parse_layer
from klspec.physics.scanner import Setting
from klspec.physics.units import cm_per_unit

Window = tuple[float, float]

# Smaller numbers count bins or repeats; they are no upper threshold or voltage.
_LOWEST_KEV = 8.0
_NUMBER = r"(?<![\d.])(\d+(?:[.,]\d+)?)"
_ENERGY = rf"{_NUMBER} ?(?:kev)? ?"
_BETWEEN = re.compile(rf"{_ENERGY}(?:[-:–— ]|to|\.\.) ?(\d+(?:[.,]\d+)?) ?(?:kev)?")
_ABOVE = re.compile(
    rf"(?:>=?|≥|above|over|gt|from) ?{_ENERGY}"
    rf"|{_ENERGY}(?:(?:[-:–—]|to)? ?(?:inf(?:inity)?|∞|max|plus|(?:and )?(?:up|above))|[+:–—-](?! ?\d)) ?(?:kev)?"
)
_BELOW = re.compile(rf"(?:<=?|≤|below|under|^:) ?{_ENERGY}")
_VOLTAGE = re.compile(rf"{_NUMBER} ?kvp?(?![a-z])")
# A spreadsheet takes 25:40 for 25 h 40 min, and 10-25 for a date.
_DURATION = re.compile(r"(\d+:\d\d):00")
_TIME_OR_DATE = re.compile(r"\d+:\d\d:\d\d")
_NO_FILTER = {"none", "no", "no filter", "unfiltered", "open", "-", "–", "0", "0.0"}
_LAYER = re.compile(
    r"(?P<size>[\d.,]+) ?(?P<unit>[^\W\d_]+?)(?: of |[ _]|(?=[A-Z]))(?P<name>.+)"
    r"|(?P<name2>.+?)[ :_]*(?<![\d.,])(?P<size2>[\d.,]+) ?(?P<unit2>[^\W\d_]+)"
)


def row_settings(table: Table, *, labels: tuple[Role, ...] = ()) -> list[Setting]:
    """Return each row's setting. In columns with a role in `labels`, a value that is not understood names it."""
    settings = [Setting()] * len(table.rows)
    seen: dict[Role, Column] = {}
    for column in table.having(Use.SERIES):
        texts = _filled(table, column)
        distinct = dict.fromkeys(texts)
        varies = len({text.casefold() for text in distinct}) > 1
        field, parse, example = _READERS[column.role]
        values = {text: parse(text) for text in distinct}
        unclear = [text for text, value in values.items() if value is None]
        if not unclear:
            first = seen.setdefault(column.role, column)
            if first is not column and any(
                getattr(s, field) != values[t] for s, t in zip(settings, texts, strict=True)
            ):
                raise InputError(f"the columns {first.name!r} and {column.name!r} disagree; skip one with --ignore")
            settings = [replace(each, **{field: values[text]}) for each, text in zip(settings, texts, strict=True)]
        elif varies and column.role in labels and "" not in distinct:
            names = (f"{each.name} {column.name} {text}".strip() for each, text in zip(settings, texts, strict=True))
            settings = [replace(each, name=name) for each, name in zip(settings, names, strict=True)]
        elif varies:
            row = table.rows[texts.index(unclear[0])]
            cause = f"{shortened(unclear[0])!r} is not understood" if unclear[0] else "the cell is empty"
            if _TIME_OR_DATE.search(unclear[0]):
                cause += ": the spreadsheet stored it as a time or a date, so format the column as text"
            raise InputError(
                f"{place(row, column.name)}: {cause}; {example}, or choose one series with "
                f"--where '{column.name}={next(filter(None, distinct))}'"
            )
    return settings


def understood_columns(table: Table) -> list[Column]:
    """Return the columns that give settings. That omits one whose only value is unknown, such as the filter bowtie."""
    understood = []
    for column in table.having(Use.SERIES):
        texts = set(_filled(table, column))
        _, parse, _ = _READERS[column.role]
        if len(texts) > 1 or parse(texts.pop()) is not None:
            understood.append(column)
    return understood


def meaning_of(column: Column, cell: object) -> Hashable:
    """Return a key that is equal for cells which say the same, such as two spellings of a filter or a voltage."""
    text = str(cell).removesuffix(".0")
    if text and column.role in _READERS:
        field, parse, _ = _READERS[column.role]
        if (value := parse(text)) is not None:
            return Setting(**{field: value}).key
    return text.casefold()


def _filled(table: Table, column: Column) -> list[str]:
    """Return a column's cells as text, with the empty ones filled in where their meaning is plain.

    A column's only value holds for all rows. An empty filter is none, unless a lone value among empty cells suggests
    that the cells were merged.
    """
    texts = [str(row[column.index]).removesuffix(".0") for row in table.rows]
    if column.role is Role.FILTER and (unit := re.search(r"[mcuμµ]m[ _]*[A-Za-z]+", column.name)):
        texts = [f"{text} {unit[0]}" if re.fullmatch(r"[\d.,]+", text) else text for text in texts]
    given = {text.casefold(): text for text in texts if text}
    if column.role is Role.FILTER and any(texts[1:]):
        padded = ["", *texts]
        merged = any(b and not a and not c for a, b, c in zip(padded, padded[1:], padded[2:], strict=False))
        return texts if merged else [text or "none" for text in texts]
    return [*given.values()] * len(texts) if len(given) == 1 else texts


def setting_in_name(name: str) -> Setting:
    """Return the window and the voltage in a column's name, such as counts_25_40, "I0 60+" or T_80kV."""
    text = re.sub(r"(?<![a-z])[in]0(?![\d.])", " ", _plain(name))
    voltage = _VOLTAGE.search(text)
    text = _VOLTAGE.sub(" ", text)
    # A third number, as in "bin 1 25 40", leaves only the last two as energies.
    text = re.sub(r"(?<![\d.])\d (?=\d+[-:– ]\d)", " ", text)
    return Setting(kvp=_voltage(voltage[1]) if voltage else None, window=_window(text, re.Pattern.search))


def window_of(text: str) -> Window | None:
    """Return the window that is written like 25:40, "40-60 keV", 60:, 60+ or >60; or None."""
    if duration := _DURATION.fullmatch(text):
        text = duration[1]
    return _window(_plain(text).strip("[]() "), re.Pattern.fullmatch)


def note_durations(table: Table) -> Table:
    """Say how windows that were stored as durations are read, since a spreadsheet may have changed them."""
    for column in table.having(Role.WINDOW, Role.THRESHOLD):
        texts = dict.fromkeys(str(row[column.index]) for row in table.rows)
        if read := [match[1] for text in texts if (match := _DURATION.fullmatch(text)) and window_of(text)]:
            table = table.with_note(
                f"The column {column.name!r} holds durations, which were read as {', '.join(read)} keV. "
                "Check them: a spreadsheet may turn 20:90 into 21:30."
            )
    return table


def _plain(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text[:200]).casefold().replace("_", " ").split())


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _window(text: str, find: Callable[[re.Pattern[str], str], re.Match[str] | None]) -> Window | None:
    if match := find(_BETWEEN, text):
        low, high = _number(match[1]), _number(match[2])
    elif match := find(_ABOVE, text):
        low, high = _number(match[1] or match[2]), math.inf
    elif match := find(_BELOW, text):
        low, high = 0.0, _number(match[1])
    else:
        return None
    return (low, high) if low < min(high, HIGHEST_KEV) and high >= _LOWEST_KEV else None


def _threshold(text: str) -> Window | None:
    match = re.fullmatch(_ENERGY, _plain(text))
    if match is None:
        return window_of(text)
    return (_number(match[1]), math.inf) if _LOWEST_KEV <= _number(match[1]) < HIGHEST_KEV else None


def _voltage(text: str) -> float | None:
    match = re.fullmatch(rf"{_NUMBER} ?(?:kvp?)?", _plain(text))
    return _number(match[1]) if match and _LOWEST_KEV <= _number(match[1]) <= HIGHEST_KEV else None


def _filters(text: str) -> tuple[str, ...] | None:
    """Return the layers in "Cu:1mm", "1 mm Cu", "none", or several joined by +; or None if it is not understood."""
    if text.casefold() in _NO_FILTER:
        return ()
    layers = []
    for part in text[:200].split("+"):
        if (match := _LAYER.fullmatch(part.strip())) is None:
            return None
        name, size, unit = (match[key] or match[f"{key}2"] for key in ("name", "size", "unit"))
        try:
            layer = f"{name}:{_number(size):g}{unit}"
            if cm_per_unit(unit) is None:
                return None
            if _number(size):
                parse_layer(layer, "filter")
                layers.append(layer)
        except (InputError, ValueError):
            return None
    return tuple(layers)


# For each role: the field of `Setting`, how a cell is read, and the advice if it cannot be.
_READERS: dict[Role, tuple[str, Callable[[str], Any], str]] = {
    Role.WINDOW: (
        "window",
        window_of,
        "write each window in keV, like 25:40 or 60:, or give --window once for each, in the table's order",
    ),
    Role.THRESHOLD: ("window", _threshold, "write each threshold in keV"),
    Role.VOLTAGE: ("kvp", _voltage, "write each voltage in kV"),
    Role.FILTER: ("filters", _filters, "write each filter like Cu:1mm, Al:2mm+Cu:0.1mm or none"),
    Role.PIXEL: ("name", lambda _: None, "pixels are not series: fit them as one with --ignore"),
}
