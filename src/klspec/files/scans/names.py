"""What the names of files and datasets say: dark or flat, and their order."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

NUMBER = r"\d+(?:[.,p]\d+)?"
_ROLES = {
    "dark": re.compile(r"dark(s|fields?|frames?|current|images?)?|df|offsets?"),
    "flat": re.compile(r"(flat|white|bright|flood)(s|fields?|frames?|images?)?|ff|ob|open(beam)?|air|i0"),
}


def words_of(name: str) -> set[str]:
    return set(re.findall(r"(?<![a-z])i0(?!\d)|[a-z]+", name.lower()))


def role_of(name: str, shared: frozenset[str] = frozenset()) -> str | None:
    """Return 'dark', 'flat' or None. Words that are `shared` by all of a folder's names are ignored."""
    words = words_of(name) - shared
    return next((role for role, pattern in _ROLES.items() if any(map(pattern.fullmatch, words))), None)


def value_of(number: str) -> float:
    return float(re.sub(r"\D", ".", number))


def in_order(files: Sequence[Path]) -> list[Path]:
    """Sort files by the numbers in their names, read as decimals unless that makes two alike, as with 1.1 and 1.10."""

    def key(file: Path, number: str) -> tuple[str | float, ...]:
        parts = re.split(f"({number})", file.stem.lower())
        return tuple(value_of(part) if place % 2 else part for place, part in enumerate(parts))

    number = NUMBER if len({key(file, NUMBER) for file in files}) == len(files) else r"\d+"
    return sorted(files, key=lambda file: (key(file, number), file.name))


def listed(names: Sequence[str], most: int) -> str:
    """Join names with commas, leaving out the middle if there are more than `most`."""
    shown = names if len(names) <= most else [*names[: most - 1], f"… ({len(names) - most:,} more)", names[-1]]
    return ", ".join(shown)
