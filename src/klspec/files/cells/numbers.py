"""Numbers as people write them: either decimal mark, thousands separators, and a unit behind."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

_LONGEST = 64
_PLAIN = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_WITH_UNIT = re.compile(r"([-+]?[0-9.,][0-9.,'’ ]*?(?:[eE][-+]?[0-9]+)?) ?(%|\"|[^\W\d_]{1,11}\.?)?")
# What programs write in place of a number that they do not have.
LOST = re.compile(r"(?i)[-+]?(?:nan|inf|infinity|null|none|n/?a)")


def _convention(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9][0-9]{{0,2}}(?:[{thousands}'’ ][0-9]{{3}})+|[0-9]+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?")


_POINT, _COMMA = _convention(".", ","), _convention(",", ".")
_AS_POINT, _AS_COMMA = str.maketrans("", "", ",'’ "), str.maketrans(",", ".", ".'’ ")

# A workbook's numbers arrive as numbers; all else is text.
Cell = str | float


class Reading(NamedTuple):
    """A cell's value if the decimal mark is a point, and if it is a comma; None where it cannot be."""

    point: float | None
    comma: float | None
    unit: str = ""

    @property
    def ambiguous(self) -> bool:
        return None not in (self.point, self.comma) and self.point != self.comma

    def value(self, mark: str) -> float:
        first, second = (self.comma, self.point) if mark == "," else (self.point, self.comma)
        return first if first is not None else second if second is not None else math.nan


def read_number(cell: Cell) -> Reading | None:
    """Return the cell's value under either decimal mark, and its unit; or None if it is no number."""
    if not isinstance(cell, str):
        return Reading(cell, cell)
    if len(cell) > _LONGEST:
        return None
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-")
    if not (match := _WITH_UNIT.fullmatch(text)):
        return None
    digits, unit = match.groups("")
    point = float(digits.translate(_AS_POINT)) if _POINT.fullmatch(digits) else None
    comma = float(digits.translate(_AS_COMMA)) if _COMMA.fullmatch(digits) else None
    return None if point is None and comma is None else Reading(point, comma, unit)


def is_number(cell: Cell) -> bool:
    """Return whether the cell is a number, with or without a unit."""
    return not isinstance(cell, str) or is_plain(cell) or read_number(cell) is not None


def is_plain(text: str) -> bool:
    """Whether any program would read the text as a number."""
    return len(text) <= _LONGEST and bool(_PLAIN.fullmatch(text))


def decimal_marks(readings: Iterable[Reading]) -> set[str]:
    """Return the decimal marks that some of the readings prove."""
    return {"." if each.comma is None else "," for each in readings if None in (each.point, each.comma)}
