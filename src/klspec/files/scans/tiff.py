"""TIFF images as one array."""

from __future__ import annotations

import math
import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from klspec.errors import InputError
from klspec.files.locks import temporary_folder
from klspec.files.scans.array import Scan, check_size, mapped, reading

TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# ImageJ has no signed type: it adds 32768, and records the offset and slope that undo this.
_SIGNED, _AS_STORED = (-32768.0, 1.0), (0.0, 1.0)


def read_tiffs(name: Path, files: Sequence[Path], stack: ExitStack) -> Scan:
    """Return the images as one scan. They are unpacked to a temporary file, since a block needs every page."""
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
    with _needing_room(name):
        target = stack.enter_context(temporary_folder()) / "scan.npy"
        _allocate(target, dtype, shape)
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


@contextmanager
def _needing_room(name: Path | str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{name}: there is no room to unpack it in the temporary folder {tempfile.tempdir or ''} "
            f"({error.strerror}). Free some space there, or set TMPDIR to another folder"
        ) from None


def _allocate(path: Path, dtype: np.dtype[Any], shape: tuple[int, ...]) -> None:
    """Make a .npy file with all its space taken, since writing to a mapped file on a full disk kills the process."""
    size = math.prod(shape) * dtype.itemsize
    with path.open("wb") as file:
        header = {"descr": dtype.str, "fortran_order": False, "shape": tuple(map(int, shape))}
        np.lib.format.write_array_header_1_0(file, header)
        with suppress(AttributeError, OSError):  # not every system has it; writing then finds the true cause
            os.posix_fallocate(file.fileno(), file.tell(), size)
            return
        for start in range(0, size, 2**24):
            file.write(bytes(min(2**24, size - start)))


def _line(file: Any) -> tuple[float, float]:
    """Return the offset and slope by which ImageJ turns a stored value into the true one."""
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
    with _needing_room(series.parent.filename):
        _allocate(scratch, series.dtype, series.shape)
    stored = np.load(scratch, mmap_mode="r+")
    series.asarray(out=stored)
    for index, values in enumerate(stored):
        out[index] = line[0] + line[1] * values.astype(float)
