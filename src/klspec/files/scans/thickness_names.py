"""Matching frames that are named by thickness to a phantom's steps."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment

from klspec.base.arrays import Array
from klspec.errors import InputError
from klspec.files.scans.names import NUMBER, listed, value_of
from klspec.physics import Phantom, material

_CM = {"mm": 0.1, "cm": 1.0, "um": 1e-4, "µm": 1e-4, "μm": 1e-4}
_UNIT = "|".join(_CM)
# The second also takes 0_5mm and 0-5mm for decimals.
_LENGTHS = [
    re.compile(rf"({number})(?:[ _-]?({_UNIT}))?", re.IGNORECASE)
    for number in (NUMBER, rf"\d+[_-]\d+(?={_UNIT})|{NUMBER}")
]
# A name may give the nominal thickness, and the table the measured one.
_NOMINAL = 0.1
_MOST_MATCHED, _MOST_NUMBERS = 2000, 6


def matched(files: Sequence[Path], phantom: Phantom) -> list[Path] | None:
    """Return the file of each step, or None if the names are not thicknesses. `files` are sorted by name."""
    names = [file.stem for file in files]
    found = [_LENGTHS[0].findall(name) for name in names]
    lengths = {tuple(each for each in numbers if each[1]) for numbers in found}
    numbered = _are_numbered(found)
    if numbered and len(lengths) == 1:
        return None
    for readings in (_by_material, _by_place) if len(files) <= _MOST_MATCHED else ():
        tables = (table for pattern in _LENGTHS for table in readings(names, phantom, pattern))
        orders = {order for table in tables if (order := _order(table, phantom.thicknesses))}
        if len(orders) == 1:
            return [files[index] for index in orders.pop()]
        if orders and not numbered:
            raise _refusal(files, "can be matched to the phantom's steps in more than one way")
    if len(lengths) > 1 and not numbered:
        raise _refusal(files, "give thicknesses that are not those of the phantom's steps")
    return None


def _refusal(files: Sequence[Path], cause: str) -> InputError:
    return InputError(
        f"{files[0].parent}: the names ({listed([file.name for file in files], 20)}) {cause}; check the table and its "
        "unit, or begin each name with its row's number, as in 01_"
    )


def _are_numbered(found: list[list[tuple[str, str]]]) -> bool:
    """Return whether the first number that varies counts the files, one by one."""
    for column in zip(*found, strict=False):
        if len(set(column)) > 1:
            counted = all(number.isdigit() and not unit for number, unit in column)
            return counted and bool((np.diff([int(number) for number, _ in column]) == 1).all())
    return False


def _in_cm(length: re.Match[str], unit: str) -> float:
    return value_of(length[1]) * _CM[(length[2] or unit).lower()]


def _by_material(names: list[str], phantom: Phantom, pattern: re.Pattern[str]) -> Iterator[Array]:
    """Yield tables of files × materials in cm, reading names as Al_1mm or as 1mm_Al, in each default unit."""
    columns: dict[str, int | None] = {}
    for side, unit in itertools.product((0, 1), ("mm", "cm", "um")):
        table = np.zeros((len(names), len(phantom.materials)))
        for row, name in enumerate(names):
            lengths, between = list(pattern.finditer(name)), pattern.split(name)[::3]
            for length, text in zip(lengths, between[side:], strict=False):
                words = re.findall(r"[^\W_]+", text) or [""]
                word = words[0 if side else -1]
                if word not in columns:
                    columns[word] = _column(word, phantom)
                if columns[word] is not None:
                    table[row, columns[word]] += _in_cm(length, unit)
        yield table


def _column(word: str, phantom: Phantom) -> int | None:
    same = [each.name.lower() == word.lower() for each in phantom.materials]
    if word and not any(same):
        try:
            same = [each.fractions == material(word).fractions for each in phantom.materials]
        except InputError:
            return None
    return same.index(True) if sum(same) == 1 else None


def _by_place(names: list[str], phantom: Phantom, pattern: re.Pattern[str]) -> Iterator[Array]:
    """Yield tables of files × materials in cm, for each way of assigning a name's numbers to the materials."""
    found = [list(pattern.finditer(name)) for name in names]
    with_units = [[length for length in lengths if length[2]] for lengths in found]
    found = with_units if any(with_units) else found
    count = max(map(len, found))
    if count > _MOST_NUMBERS or any(0 < len(lengths) < count for lengths in found):
        return
    for unit in ("mm", "cm", "um"):
        table = np.array([[_in_cm(length, unit) for length in lengths] or [0.0] * count for lengths in found])
        for places in itertools.permutations(range(count), len(phantom.materials)):
            yield table[:, places]


def _order(named: Array, steps: Array) -> tuple[int, ...] | None:
    """Return the index of each step's file, or None unless every step has one of about its thicknesses."""
    misses = np.zeros((len(steps), len(named)))
    for step, name in zip(steps.T[:, :, None], named.T, strict=True):
        misses = np.maximum(misses, np.abs(step - name) / np.maximum(np.maximum(step, name), 1e-12))
    rows, order = linear_sum_assignment(misses**2)
    if misses[rows, order].max() > _NOMINAL:
        return None
    # Repeats of one thickness keep the order of their names.
    kinds = np.unique(named, axis=0, return_inverse=True)[1].ravel()[order]
    for kind in np.unique(kinds):
        order[kinds == kind] = np.sort(order[kinds == kind])
    return tuple(order.tolist())
