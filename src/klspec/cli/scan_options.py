"""Opening the scan, the dark and the open beam that a command names."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import h5py

from klspec.errors import InputError
from klspec.files.cells.numbers import is_plain
from klspec.files.scans.array import Part, Scan
from klspec.files.scans.levels import averaged, less_dark, uniform
from klspec.files.scans.reader import frames_of, read_contents
from klspec.physics import Phantom


@contextmanager
def open_scans(
    scan: Path,
    dataset: str | None,
    open_beam: str | None,
    dark: str | None = None,
    saturation: float | None = None,
    phantom: Phantom | None = None,
) -> Iterator[tuple[Scan, Scan | float | None, list[str]]]:
    """The counts and the open beam, both less the dark, and notes on what was done.

    `open_beam` and `dark` are each a number, a file, a folder, a dataset of the scan, FILE:DATASET or 'none'.
    Without them, the scan's own are used.
    """
    ceiling = math.inf if saturation is None else saturation
    with ExitStack() as stack:
        apart = [Path(each) for each in (open_beam, dark) if each and Path(each).is_file()]
        contents = read_contents(scan, dataset, stack, phantom=phantom, apart=apart)
        counts, notes = frames_of(contents, scan), list(contents.notes)

        def level(given: str | None, own: Part | None, role: str, use: str) -> Scan | float | None:
            if given is not None and is_plain(given):
                if not math.isfinite(number := float(given)):
                    raise InputError(f"the {role} is {given}; it must be finite")
                notes.append(f"{number:g} is {use}.")
                return number
            part = own if given is None else None if given == "none" else _named(given, scan, role, stack)
            if part is None:
                return None
            mean = averaged(part.scan, counts.shape[1:], role, ceiling)
            frames = math.prod(part.scan.shape) // math.prod(mean.shape)
            notes.append(f"{'The frame' if frames == 1 else f'The mean of {frames} frames'} in {part.place} is {use}.")
            return mean

        offset = level(dark, contents.dark, "dark", "subtracted as the dark")
        flat = level(open_beam, contents.flat, "open beam", "the open beam")
        if offset:
            counts = less_dark(counts, offset, ceiling)
            if isinstance(flat, float) and isinstance(offset, Scan):
                flat = uniform(flat, offset)
            if isinstance(flat, Scan):
                flat = less_dark(flat, offset, ceiling)
            elif flat is not None and isinstance(offset, float):
                flat -= offset
        yield counts, flat, notes


def _named(given: str, scan: Path, role: str, stack: ExitStack) -> Part:
    file, _, inside = given.rpartition(":")
    if Path(given).exists():
        path, dataset = Path(given), None
    elif Path(file).is_file():
        path, dataset = Path(file), inside
    elif scan.is_file() and h5py.is_hdf5(scan):
        path, dataset = scan, given
    else:
        raise InputError(f"the {role} {given!r} is neither a number nor a file or folder that exists")
    contents = read_contents(path, dataset, stack, advice=f"the {role} as {path}:DATASET")
    own = contents.dark if role == "dark" else contents.flat
    if own is None and dataset is None and path.samefile(scan):
        raise InputError(f"{path} is the scan itself, and marks no frames as the {role}")
    return Part(own.open, f"{given} ({own.place})") if own else Part(lambda: frames_of(contents, path), given)
