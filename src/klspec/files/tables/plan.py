"""A stock of sheets to plan with, and a plan as a table that lacks only its signals."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from klspec.errors import InputError
from klspec.files.cells.sheet import words
from klspec.files.csv_output import csv_text
from klspec.files.disk import PathLike
from klspec.files.tables.reader import read_phantom
from klspec.files.tables.roles import Role, classify
from klspec.physics import Material, Phantom, material
from klspec.physics.scanner import Setting
from klspec.planning.design import Plan

EXPOSURE = "exposure time (relative)"
_COUNT = ("count", "quantity", "qty", "pieces", "pcs", "copies")


def read_stock(path: PathLike, most: int, **options: Any) -> tuple[Phantom, tuple[str, ...]]:
    """Return a ray for each sheet, and the reader's notes. A column `count` gives copies, up to `most` of each."""
    try:
        table = read_phantom(path, **options)
    except InputError as error:
        raise InputError(f"the stock is empty or cannot be read: {error}") from None
    column = next((at for at, name in enumerate(table.header) if words(name) in _COUNT), None)
    if column is None or table.header[column] in options.get("ignore", ()):
        return table.phantom, table.notes
    table = replace(table, unused=tuple(each for each in table.unused if each.name != table.header[column]))
    copies = []
    for ray, row in enumerate(table.cells):
        text = row[column].removesuffix(".0") or "1"
        if not (text.isdecimal() and len(text) < 10):
            sheet = table.phantom.describe(ray)
            raise InputError(f"{path}: the {table.header[column]} of {sheet} is {text!r}; give a whole number")
        copies.append(min(int(text), max(most, 1)))
    if not any(copies):
        raise InputError(f"{path}: the stock is empty: every {table.header[column]} is 0")
    return table.phantom.select(np.repeat(np.arange(len(copies)), copies)), table.notes


def plan_text(plan: Plan, settings: Sequence[Setting]) -> str:
    """Return the plan as CSV, with an empty column of counts for each of the `settings`."""
    signals = _signal_names(settings)
    header = [*map(_layer_name, plan.phantom.materials), EXPOSURE, *signals, "note"]
    percent = 100 * plan.exposures / plan.exposures.sum()
    rows = [
        [*(f"{10 * cm:.9g}" for cm in layers), f"{percent[step]:.3g}", *[""] * len(signals), plan.describe(step)]
        for step, layers in enumerate(plan.phantom.thicknesses)
    ]
    return csv_text(header, rows)


def _signal_names(settings: Sequence[Setting]) -> list[str]:
    if len(settings) == 1:
        return ["counts"]
    windows = [each.window for each in settings if each.window and each.source is None]
    if len(set(windows)) < len(settings):
        return [f"counts series {index + 1}" for index in range(len(settings))]
    return [f"counts {low:g}+ keV" if math.isinf(high) else f"counts {low:g}-{high:g} keV" for low, high in windows]


def _layer_name(substance: Material) -> str:
    """Return the shortest header that is read back as this very material, with no --material to define it."""
    density = f"@{substance.density:.9g}"
    mixtures = [",".join(f"{symbol}:{share:.{digits}g}" for symbol, share in substance.fractions) for digits in (6, 4)]
    for name in (substance.name, substance.name + density, *(each + density for each in mixtures)):
        column = classify(0, f"{name} (mm)")
        with suppress(InputError):
            if column.role is Role.LAYER and column.cm and _same(material(column.subject), substance):
                return column.name
    raise InputError(f"{substance.name!r} has too many elements for a column's name; define it without its traces")


def _same(one: Material, other: Material) -> bool:
    shares, others = dict(one.fractions), dict(other.fractions)
    alike = shares.keys() == others.keys() and all(math.isclose(shares[at], others[at], rel_tol=1e-3) for at in shares)
    return alike and math.isclose(one.density, other.density, rel_tol=1e-6)
