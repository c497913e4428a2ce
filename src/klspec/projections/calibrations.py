"""A scan, its open beam and its materials as Python callers give them, and warnings where they may not match."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from klspec.errors import InputError
from klspec.files.disk import PathLike
from klspec.files.scans.array import Contents, Part
from klspec.files.scans.levels import averaged, less_dark, uniform
from klspec.files.scans.reader import Scan, frames_of, open_scan, read_contents
from klspec.files.tables.phantom import Materials, overriding
from klspec.physics import Material
from klspec.physics.effects.counting import DeadTime
from klspec.physics.fitted import FittedModel

_NOTABLE_LOSS = 0.005


def as_scan(given: PathLike | ArrayLike | Scan, name: str, stack: ExitStack) -> Scan:
    """`name` is the argument's. A file stays open as long as `stack`."""
    if isinstance(given, Scan):
        return given
    if isinstance(given, str | os.PathLike):
        return stack.enter_context(open_scan(given))
    try:
        values = np.asarray(given)
    except ValueError:
        raise InputError(f"{name} must be a path or an array, whose rows are of one length") from None
    return Scan(name, values.shape, values.dtype, values.__getitem__)


def as_open_beam(
    given: PathLike | ArrayLike | Scan,
    shape: tuple[int, ...],
    window_axis: int | None,
    stack: ExitStack,
    role: str = "open beam",
    saturation: float = np.inf,
) -> Scan | float:
    """A number, or a frame of this `shape`. A stack of frames is averaged, and a number for each window is spread."""
    if isinstance(given, Scan):
        return given
    if isinstance(given, int | float | np.number):
        return float(given)
    frames = as_scan(given, role.replace(" ", "_"), stack)
    if window_axis is not None and frames.shape == (shape[window_axis],):
        along = [length if axis == window_axis else 1 for axis, length in enumerate(shape)]
        frame = np.broadcast_to(frames[(slice(None),)].reshape(along), shape)
        return Scan(frames.name, shape, frames.dtype, frame.__getitem__, frames.files)
    return averaged(frames, shape, role, saturation)


def as_contents(given: PathLike | ArrayLike | Scan, stack: ExitStack) -> tuple[Scan, Contents]:
    """Return a scan's frames, and all that its file holds, such as flats and darks."""
    if not isinstance(given, str | os.PathLike):
        return (frames := as_scan(given, "scan", stack)), Contents(frames)
    contents = read_contents(Path(given), None, stack, advice="by open_scan(path, dataset)")
    return frames_of(contents, given), contents


def as_counts(
    frames: Scan,
    own: Contents,
    open_beam: PathLike | ArrayLike | Scan | None,
    dark: PathLike | ArrayLike | Scan | None,
    window_axis: int | None,
    saturation: float,
    stack: ExitStack,
) -> tuple[Scan, Scan | float | None]:
    """Return the counts and the open beam, both less the dark. A level that is not given is the scan's `own`."""

    def level(given: PathLike | ArrayLike | Scan | None, part: Part | None, role: str) -> Scan | float | None:
        if given is not None:
            return as_open_beam(given, frames.shape[1:], window_axis, stack, role, saturation)
        return None if part is None else averaged(part.scan, frames.shape[1:], role, saturation)

    flat, offset = level(open_beam, own.flat, "open beam"), level(dark, own.dark, "dark")
    if not offset:
        return frames, flat
    if isinstance(offset, float) and not np.isfinite(offset):
        raise InputError(f"the dark is {offset}; it must be finite")
    if isinstance(flat, float):
        flat = uniform(flat, offset) if isinstance(offset, Scan) else flat - offset
    return less_dark(frames, offset, saturation), less_dark(flat, offset, saturation) if isinstance(
        flat, Scan
    ) else flat


def as_materials(bases: Sequence[str | Material], models: Sequence[FittedModel]) -> tuple[Material, ...]:
    """A name means what it did in the wedge, as in a table for `klspec predict`."""
    if isinstance(bases, str):
        raise InputError(f"bases must be a list of materials, such as [{bases!r}]")
    named = Materials(overriding({each.name: each for model in models for each in model.materials.values()}))
    return tuple(each if isinstance(each, Material) else named(each) for each in bases)


def dead_time_warnings(models: Sequence[FittedModel]) -> tuple[str, ...]:
    """A result knows its loss to dead time only as a share of the wedge's open beam."""
    if (loss := max(abs(each.sizes.get(DeadTime.name, 0.0)) for each in models)) <= _NOTABLE_LOSS:
        return ()
    return (
        f"Dead time takes up to {loss:.1%} of the open beam in the result. That holds only at the tube current of "
        "the wedge's measurement.",
    )


def dark_warnings(settings: Mapping[str, object], scan: Scan) -> tuple[str, ...]:
    """From the `settings` of a detector's calibration. An older file does not say whether a dark was subtracted."""
    if settings.get("dark_subtracted") and not scan.dark_subtracted:
        return (
            "A dark was subtracted from the wedge's scan, but none from the object's. Unless its counts are "
            "corrected already, the thicknesses are wrong: give --dark.",
        )
    if settings.get("dark_subtracted") is False and scan.dark_subtracted:
        return (
            "A dark was subtracted from the object's scan, but none from the wedge's. Unless the wedge's counts were "
            "corrected already, the thicknesses are wrong: calibrate again with --dark.",
        )
    return ()
