"""TIFF images as one array."""

from __future__ import annotations

import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from klspec.errors import InputError
from klspec.files.scans.array import Scan, check_size, mapped, reading

TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# ImageJ has no signed type: it adds 32768, and records the line that leads back.
_SIGNED, _AS_STORED = (-32768.0, 1.0), (0.0, 1.0)


def read_tiffs(name: Path, files: Sequence[Path], stack: ExitStack) -> Scan:
    """The images go to a temporary .npy file, since a block of pixels needs a little of every page."""
    import tifffile

    kinds: list[tuple[tuple[int, ...], np.dtype[Any]]] = []
    for path in files:
        with reading(path), tifffile.TiffFile(path) as file:
            kinds += [(each.shape, _true_type(each.dtype, _line(file))) for each in _images(file)]
            if not _images(file):
                raise InputError(f"{path}: there are no TIFF images")
            if len(set(kinds[:1] + kinds[-len(_images(file)) :])) > 1:
                raise InputError(f"{name}: the images differ in shape or type, first in {path.name}")
    (shape, dtype), stacked = kinds[0], len(kinds) > 1
    shape = (len(kinds), *shape) if stacked else shape
    check_size(name, shape)
    target = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "scan.npy"
    np.lib.format.open_memmap(target, "w+", dtype, shape)
    index = 0
    for path in files:
        with reading(path), tifffile.TiffFile(path) as file:
            for series in _images(file):
                whole = np.load(target, mmap_mode="r+")
                _unpack(series, _line(file), whole[index] if stacked else whole, target.with_name("stored"))
                index += 1
    return replace(mapped(target), name=str(name), files=tuple(map(str, files)))


def _images(file: Any) -> list[Any]:
    """Return the file's series without its thumbnails, which are marked as reduced versions of another image."""
    return [series for series in file.series if not series.keyframe.is_reduced] or list(file.series)


def _line(file: Any) -> tuple[float, float]:
    """The offset and slope by which ImageJ turns a stored value into the true one."""
    described = file.imagej_metadata or {}
    if described.get("cf") != 0 or not described.get("c0"):
        return _AS_STORED
    return float(described["c0"]), float(described.get("c1", 1.0))


def _true_type(stored: np.dtype[Any], line: tuple[float, float]) -> np.dtype[Any]:
    if line == _AS_STORED:
        return stored
    return np.dtype(np.int16 if line == _SIGNED and stored == np.uint16 else np.float32)


def _unpack(series: Any, line: tuple[float, float], out: np.ndarray, scratch: Path) -> None:
    if line == _AS_STORED:
        series.asarray(out=out)
        return
    stored = np.memmap(scratch, series.dtype, "w+", shape=series.shape)
    series.asarray(out=stored)
    for index, values in enumerate(stored):
        out[index] = line[0] + line[1] * values.astype(float)
