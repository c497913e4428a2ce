"""Frames that are missing from an HDF5 dataset, which HDF5 would read as zeros."""

from __future__ import annotations

from pathlib import Path

import h5py

from klspec.base.arrays import Indices
from klspec.errors import InputError
from klspec.files.scans.filters import require_filters

_DEEPEST = 8


def require_written(dataset: h5py.Dataset, frames: Indices | None = None) -> None:
    """Refuse a dataset if any of `frames` (default: all) was never written. A pixel that never was is flagged later."""
    if dataset.is_virtual or dataset.external or not dataset.shape:
        return
    if not dataset.id.get_storage_size():
        missing: int | None = 0
    elif dataset.chunks is None or dataset.fillvalue:
        missing = None
    else:
        written: set[int] = set()
        dataset.id.chunk_iter(lambda chunk: written.add(chunk.chunk_offset[0]))
        step = dataset.chunks[0]
        # The search ends at the first gap, so its cost is set by what was written, not by the declared size.
        wanted = range(0, len(dataset), step) if frames is None else frames
        missing = next((int(frame) for frame in wanted if frame - frame % step not in written), None)
    if missing is not None:
        raise InputError(
            f"{dataset.file.filename}: nothing was written to {dataset.name} at index {missing} of its first axis; "
            "the acquisition may have been cut short"
        )


def checked_sources(dataset: h5py.Dataset, depth: int = 0) -> list[Path]:
    """The files that the dataset draws on, if all are there."""
    if not dataset.is_virtual:
        return []
    own, files, spans = Path(dataset.file.filename), [], []
    place = f"{own}: the virtual dataset {dataset.name}"
    if depth > _DEEPEST:
        raise InputError(f"{place} draws on itself")
    for source in dataset.virtual_sources():
        named = own.absolute() if source.file_name == "." else Path(source.file_name.replace("%%", "%"))
        # Where HDF5 looks, in its order.
        tried = (
            [named, own.parent / named.name, Path(named.name)] if named.is_absolute() else [own.parent / named, named]
        )
        path = next((each for each in tried if each.is_file()), None)
        if path is None:
            raise InputError(f"{place} needs {source.file_name}, which is missing")
        with h5py.File(path, "r") as file:
            found = file.get(source.dset_name)
            if not isinstance(found, h5py.Dataset):
                raise InputError(f"{place} needs {source.dset_name} in {path}, which is missing")
            span = _frames(source.vspace, len(dataset))
            if span is not None and found.size < source.vspace.get_select_npoints():
                raise InputError(f"{place} needs more of {source.dset_name} than {path} holds")
            if span is not None and found.size == source.vspace.get_select_npoints():
                require_written(found)
            require_filters(found)
            files += [path, *checked_sources(found, depth + 1)]
        spans.append(span or (0, len(dataset)))
    covered = 0
    for first, stop in sorted(spans):
        covered = max(covered, stop) if first <= covered else covered
    if covered < len(dataset):
        raise InputError(f"{place} has no source for frame {covered}")
    return files


def _frames(selection: h5py.h5s.SpaceID, length: int) -> tuple[int, int] | None:
    """From the first frame to past the last. None for a selection that grows with its source."""
    if selection.get_select_type() != h5py.h5s.SEL_HYPERSLABS:
        return 0, length
    if selection.is_regular_hyperslab() and any(
        h5py.h5s.UNLIMITED in each for each in selection.get_regular_hyperslab()
    ):
        return None
    first, last = selection.get_select_bounds()
    return first[0], last[0] + 1
