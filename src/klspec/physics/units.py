"""Lengths with their units."""

import re

from klspec.base.arrays import checked_number
from klspec.errors import InputError

_SPELLINGS = {
    100.0: "m meter metre",
    1.0: "cm centimeter centimetre",
    0.1: "mm millimeter millimetre",
    1e-4: "um μm micron micrometer micrometre",
    2.54: 'in inch inche "',
    2.54e-3: "mil thou",
}
_CM_PER_UNIT = {word: cm for cm, words in _SPELLINGS.items() for word in words.split()}
_LENGTH = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*)")

_SYMBOLS = {100.0: "m", 1.0: "cm", 0.1: "mm", 1e-4: "µm", 2.54: "inch", 2.54e-3: "mil"}

UNITS = "cm, mm, µm, mil or inch"


def cm_per_unit(unit: str) -> float | None:
    word = unit.strip().casefold().rstrip(".")
    return _CM_PER_UNIT.get(word) or (_CM_PER_UNIT.get(word.removesuffix("s")) if len(word) > 3 else None)


def symbol_of(cm: float | None) -> str:
    """Return the symbol of the unit that is `cm` centimetres long, or "cm" if there is none."""
    return _SYMBOLS.get(cm or 1.0, "cm")


def parse_length(text: str, what: str) -> float:
    """A length such as "0.3mm", in cm."""
    match = _LENGTH.fullmatch(text.strip())
    if match is None:
        raise InputError(f"{what}: {text!r} is not a length; write a number and a unit, such as 1.5mm")
    number, unit = match.groups()
    if not unit:
        raise InputError(f"{what}: {text!r} has no unit; write {number}mm, or use {UNITS}")
    if (factor := cm_per_unit(unit)) is None:
        raise InputError(f"{what}: unknown unit {unit!r} in {text!r}; use {UNITS}")
    return checked_number(f"{what}: the length", number) * factor
