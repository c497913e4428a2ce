"""A scan and its open beam as Python callers give them: as files or arrays."""

from __future__ import annotations

import os
from contextlib import ExitStack

import numpy as np
from numpy.typing import ArrayLike

from klspec.errors import InputError
from klspec.files.disk import PathLike
from klspec.files.scans.correction import averaged
from klspec.files.scans.reader import Scan, open_scan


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
    given: PathLike | ArrayLike | Scan, shape: tuple[int, ...], window_axis: int | None, stack: ExitStack
) -> Scan | float:
    """A number, or a frame of this `shape`. A stack of frames is averaged, and a number for each window is spread."""
    if isinstance(given, Scan):
        return given
    if isinstance(given, int | float | np.number):
        return float(given)
    frames = as_scan(given, "open_beam", stack)
    if window_axis is not None and frames.shape == (shape[window_axis],):
        along = [length if axis == window_axis else 1 for axis, length in enumerate(shape)]
        frame = np.broadcast_to(frames[(slice(None),)].reshape(along), shape)
        return Scan(frames.name, shape, frames.dtype, frame.__getitem__, frames.files)
    return averaged(frames, shape, "open beam", np.inf)
