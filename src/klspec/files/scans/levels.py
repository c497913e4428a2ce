"""Averaging darks and flats, and subtracting the dark. A saturated reading stays at the ceiling throughout."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from klspec.base.arrays import Array
from klspec.base.screening import ceiling_of
from klspec.errors import InputError
from klspec.files.scans.array import Block, Scan

_FRAMES_AT_ONCE = 32


def averaged(stack: Scan, pixels: tuple[int, ...], role: str, saturation: float) -> Scan:
    """Return the mean frame of a `stack`, whose last axes are the `pixels`. `role` names it in messages."""
    if not pixels:
        raise InputError(f"{stack.name}: the scan has one pixel, so give its {role} as a number")
    leading = stack.shape[: len(stack.shape) - len(pixels)]
    if stack.shape != leading + pixels:
        raise InputError(f"{stack.name}: the {role} has shape {stack.shape}, and the pixels {pixels}")
    if not leading:
        return stack
    ceiling, axes = _ceiling(stack, saturation), tuple(range(len(leading)))
    sizes = [1] * (len(leading) - 1) + [_FRAMES_AT_ONCE]
    parts = [[slice(n, n + size) for n in range(0, length, size)] for length, size in zip(leading, sizes, strict=True)]
    # The last block's mean is kept, since many views of one block are read in turn.
    last: dict[str, Array] = {}

    def read(block: Block) -> Array:
        if str(block) not in last:
            total, top = np.zeros(()), np.full((), -np.inf)
            for frames in itertools.product(*parts):
                values = stack[*frames, *block]
                with np.errstate(invalid="ignore"):
                    total, top = total + values.sum(axes, dtype=float), np.maximum(top, values.max(axes))
            last.clear()
            last[str(block)] = np.where(top >= ceiling, top, total / np.prod(leading))
        return last[str(block)]

    return replace(stack, shape=pixels, read=read)


def less_dark(scan: Scan, dark: Scan | float, saturation: float) -> Scan:
    """Return the scan less the dark. A reading that noise takes below the dark becomes zero, so its pixel is kept."""
    ceiling = _ceiling(scan, saturation)

    def read(block: Block) -> Array:
        values = scan[block].astype(float)
        level = dark[block[len(block) - len(dark.shape) :]] if isinstance(dark, Scan) else np.array(dark)
        if isinstance(dark, Scan) and dark.dtype.kind in "iu":
            # Whole counts stay whole: a tie between fractions is taken for a sign of saturation.
            level = np.rint(level.astype(float))
        with np.errstate(invalid="ignore"):
            return np.where((values >= ceiling) | np.isinf(values), values, np.maximum(values - level, 0.0))

    files = scan.files + (dark.files if isinstance(dark, Scan) else ())
    return replace(scan, read=read, files=files, dark_subtracted=True)


def repeated(values: np.ndarray, shape: tuple[int, ...], like: Scan) -> Scan:
    """Return `values` broadcast to a frame of this `shape`, with the name and the files of `like`."""
    return replace(like, shape=shape, dtype=values.dtype, read=np.broadcast_to(values, shape).__getitem__)


def _ceiling(scan: Scan, saturation: float) -> float:
    return min(saturation, ceiling_of(scan.dtype))
