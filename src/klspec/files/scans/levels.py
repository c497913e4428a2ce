"""Averaging darks and flats, and subtracting the dark. A saturated reading stays at the ceiling throughout."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from klspec.base.arrays import Array
from klspec.errors import InputError
from klspec.files.scans.array import Block, Scan
from klspec.solvers.newton.screening import ceiling_of

_FRAMES_AT_ONCE = 32


def averaged(stack: Scan, pixels: tuple[int, ...], role: str, saturation: float) -> Scan:
    """The mean over any axes before the pixels'."""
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
    # Many views of one block of pixels are read in turn.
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
    """Noise can take a faint reading below the dark. It then counts as zero, so that the pixel is kept."""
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


def uniform(value: float, like: Scan) -> Scan:
    def read(block: Block) -> Array:
        return np.broadcast_to(value, like.shape)[block]

    return replace(like, dtype=np.dtype(float), read=read)


def _ceiling(scan: Scan, saturation: float) -> float:
    return min(saturation, ceiling_of(scan.dtype))
