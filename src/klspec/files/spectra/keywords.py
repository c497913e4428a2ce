"""What the readers of programs' input files share: numbers in free format, and checks of a list of points."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

import numpy as np

from klspec.base.arrays import Array
from klspec.base.limits import MAX_SPECTRUM_POINTS
from klspec.errors import InputError
from klspec.files.cells.sheet import shortened

KEV_PER_MEV = 1000.0
# Fortran may write an exponent with D, or with its sign alone.
NUMBER = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:(?:[ed]|(?=[+-]))([+-]?\d+))?", re.IGNORECASE | re.ASCII)


def line_words(line: str) -> list[str]:
    """The words before any comment."""
    return line.partition("#")[0].replace(",", " ").split()


def number(word: str, place: str) -> float:
    parts = NUMBER.fullmatch(word)
    if parts is None or not math.isfinite(value := float(f"{parts[1]}e{parts[2] or 0}")):
        raise InputError(f"{place}: {shortened(word)!r} is not a finite number")
    return value


def numbers(words: Sequence[str], place: str) -> Array:
    check_count(len(words))
    return np.array([number(word, place) for word in words])


def check_count(points: float) -> None:
    if points > MAX_SPECTRUM_POINTS:
        raise InputError(f"{points:,.0f} points exceed the limit of {MAX_SPECTRUM_POINTS:,}")


def pairs(lines: Sequence[tuple[int, Sequence[str]]]) -> tuple[Array, Array]:
    """Return the two columns of numbers in `lines`, each of which is a line's number and its words."""
    check_count(len(lines))
    for at, words in lines:
        if len(words) != 2:
            raise InputError(f"row {at} should hold two numbers, not {shortened(' '.join(words))!r}")
    table = np.array([numbers(words, f"row {at}") for at, words in lines]).reshape(-1, 2)
    return table[:, 0], table[:, 1]


def checked_points(energies: Array, weights: Array, *, rising: bool = True) -> Array:
    """Check a list of points, and return its weights as fractions of the largest."""
    if not weights.any():
        raise InputError("the spectrum has no weight above 0")
    for name, values in (("energy", energies), ("weight", weights)):
        if (values < 0).any():
            raise InputError(f"the {name} {values[values < 0][0]:g} is negative")
    if energies.max() > 1e12:
        raise InputError(f"the energy {energies.max():g} is no x-ray's")
    if rising and (wrong := np.diff(energies) <= 0).any():
        raise InputError(f"the energies must increase, but do not after {energies[np.argmax(wrong)]:g}")
    return np.asarray(weights / weights.max())
