"""Protecting the files that a command reads from being replaced, and locking those that it writes."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

_OUTPUTS = ("out", "file")
_HDF5 = b"\x89HDF\r\n\x1a\n"
_FRAMES = (".tif", ".tiff")


def sparing_inputs(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap `command` so that it cannot replace a file that any argument but its output names.

    The output is locked while the command runs.
    """

    @functools.wraps(command)
    def guarded(**values: Any) -> None:
        from klspec.files.disk import protecting, writing

        given = [value for name, value in values.items() if name not in _OUTPUTS]
        words = [each for value in given for each in (value if isinstance(value, list | tuple) else [value])]
        inputs = [file for word in words if isinstance(word, str | Path) and word for file in _files(word)]
        with protecting(inputs), writing(*(values[name] for name in _OUTPUTS if values.get(name) is not None)):
            command(**values)

    return guarded


def names_a_file(text: str) -> bool:
    """Return whether an option's value, which might also be a material, is the name of a file."""
    try:
        return Path(text).is_file()
    except OSError:  # a long formula is too long for a file's name
        return False


def _files(word: str | Path) -> Iterator[Path]:
    """Yield the files that an argument stands for: a file, a result's files, or a folder's TIFFs."""
    with suppress(OSError, ValueError):  # most words name no file, and a damaged one is its reader's to report
        if (path := Path(word)).is_file():
            yield from _with_linked(path, set())
        elif path.is_dir():
            from klspec.files.results.folder import stored_files

            yield from stored_files(path)
            yield from (file for at in ("*", "*/*") for file in path.glob(at) if file.suffix.lower() in _FRAMES)


def _with_linked(path: Path, seen: set[Path]) -> Iterator[Path]:
    """Yield the file and, if it is HDF5, those that hold its external links and virtual datasets."""
    if not path.is_file() or path.resolve() in seen:
        return
    seen.add(path.resolve())
    yield path
    if not is_hdf5(path):
        return
    import h5py

    links: list[bytes] = []
    linked: list[str] = []
    with suppress(OSError, RuntimeError, KeyError), h5py.File(path) as file:
        file.id.links.visit(links.append)
        for name in links:
            link = file.get(name, getlink=True)
            if isinstance(link, h5py.ExternalLink):
                linked.append(link.filename)
            elif isinstance(link, h5py.HardLink) and getattr(file[name], "is_virtual", False):
                linked += [source.file_name for source in file[name].virtual_sources()]
    for other in set(linked):
        yield from _with_linked(path.parent / os.fsdecode(other), seen)


def is_hdf5(path: Path) -> bool:
    """Look for HDF5's signature, at 0 or at a power of two from 512 on. h5py would be slow to import."""
    with path.open("rb") as file:
        for place in (0, *(2**power for power in range(9, path.stat().st_size.bit_length()))):
            file.seek(place)
            if file.read(len(_HDF5)) == _HDF5:
                return True
    return False
