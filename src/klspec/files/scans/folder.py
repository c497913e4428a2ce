"""A folder of TIFFs: its frames in order, and its darks and flats."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from klspec.errors import InputError
from klspec.files.scans.array import Contents, Part
from klspec.files.scans.names import in_order, listed, role_of, words_of
from klspec.files.scans.thickness_names import matched
from klspec.files.scans.tiff import read_tiffs
from klspec.physics import Phantom


def read_folder(folder: Path, stack: ExitStack, phantom: Phantom | None, apart: Sequence[Path]) -> Contents:
    """Sort a folder's TIFFs into frames, darks and flats by their names. The arguments are `read_contents`'."""
    files = _tiffs(folder)
    if not files:
        raise InputError(f"{folder}: there are no TIFF images")
    shared = frozenset(set.intersection(*(words_of(file.stem) for file in files)))
    roles = {file: role_of(file.stem, shared) for file in files}
    named = {each.resolve() for each in apart}
    frames = [file for file in files if not roles[file] and file.resolve() not in named]
    flats = [file for file in files if roles[file] == "flat" or (not roles[file] and file.resolve() in named)]
    notes: tuple[str, ...] = ()
    if phantom is not None and len(frames) + len(flats) == phantom.rays and 0 < len(flats) <= phantom.clear.sum():
        # The table has rows for the flats, so they are its steps of zero thickness.
        rows = phantom.clear.nonzero()[0][: len(flats)]
        others = [row for row in range(phantom.rays) if row not in rows]
        if others:
            frames = matched(frames, Phantom(phantom.materials, phantom.thicknesses[others])) or frames
        for row, file in zip(rows, flats, strict=True):
            frames.insert(row, file)
            roles[file] = None
    elif phantom is not None and len(frames) == phantom.rays:
        frames = matched(frames, phantom) or frames
    if frames:
        order = listed([file.name for file in frames], 12 if phantom is None else 100)
        notes = (f"The files are taken in this order: {order}.",)
    for inner in sorted(folder.iterdir()):
        if inner.is_dir() and role_of(inner.name):
            roles |= dict.fromkeys(_tiffs(inner), role_of(inner.name))

    def part(role: str) -> Part | None:
        chosen = [file for file in roles if roles[file] == role]
        place = listed([str(file.relative_to(folder)) for file in chosen], 4)
        return Part(lambda: read_tiffs(folder, chosen, stack), place) if chosen else None

    return Contents(read_tiffs(folder, frames, stack) if frames else None, part("dark"), part("flat"), notes)


def _tiffs(folder: Path) -> list[Path]:
    return in_order([file for file in folder.glob("[!.]*") if file.suffix.lower() in (".tif", ".tiff")])
