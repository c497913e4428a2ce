"""Finding the counts, darks and flats of an HDF5 file: plain, DXchange or NeXus."""

from __future__ import annotations

import posixpath
from pathlib import Path

import h5py
import numpy as np

from klspec.errors import InputError
from klspec.files.scans.array import Contents, Part, Scan
from klspec.files.scans.filters import require_filters
from klspec.files.scans.frame_lists import ALIGNMENT, DARK, FLAT, INVALID, PROJECTION, image_keys
from klspec.files.scans.gaps import checked_sources, require_written
from klspec.files.scans.names import role_of

_USUAL_ENDINGS = (("/counts",), ("/exchange/data", "/data/data", "/detector/data"))


def read_hdf5(file: h5py.File, name: str | None, advice: str) -> Contents:
    """`advice` says how the user names a dataset."""
    datasets, broken = _walk(file)
    name = _likely(datasets, broken) if name is None else name.strip("/")
    if name is None or not isinstance(file.get(name), h5py.Dataset):
        cause = "it is not clear which dataset holds the counts" if name is None else f"there is no dataset {name!r}"
        causes = "; ".join([cause, *list(broken.values())[:3]])
        offered = ", ".join(sorted(datasets, key=lambda key: -datasets[key].ndim)[:20])
        raise InputError(f"{file.filename}: {causes}" + (f"; choose {advice} from {offered}" if offered else ""))
    scan = _scan(file, name)
    if key := _image_key(datasets | dict.fromkeys(broken), file[name], name):
        if key in broken:
            raise InputError(f"{file.filename}: {broken[key]}")
        return _by_image_key(scan, file[name], image_keys(file, key), key)
    require_written(file[name])
    dark, flat = (_beside(file, name + ending, broken) for ending in ("_dark", "_white"))
    unused = [key for key in datasets if role_of(key.rpartition("/")[2]) and datasets[key].ndim and key != name]
    notes = (
        f"{key} is used only if --dark or --open-beam names it." for key in unused[:4] if not key.startswith(f"{name}_")
    )
    return Contents(scan, dark, flat, tuple(notes))


def _walk(file: h5py.File) -> tuple[dict[str, h5py.Dataset], dict[str, str]]:
    """Every dataset, and what is wrong with each link that leads nowhere. `visititems` would skip the links."""
    datasets, broken, seen, waiting = {}, {}, {file["/"]}, [("", file["/"])]
    while waiting:
        prefix, group = waiting.pop(0)
        for key in group:
            try:
                item = group[key]
            except (KeyError, RuntimeError, OSError):
                link = group.get(key, getlink=True)
                target = f"{link.path} in {link.filename}" if isinstance(link, h5py.ExternalLink) else link.path
                broken[f"{prefix}{key}"] = f"{prefix}{key} links to {target}, which is missing"
                continue
            if isinstance(item, h5py.Dataset):
                datasets[f"{prefix}{key}"] = item
            elif isinstance(item, h5py.Group) and item not in seen:
                seen.add(item)
                waiting.append((f"{prefix}{key}/", item))
    return datasets, broken


def _likely(datasets: dict[str, h5py.Dataset], broken: dict[str, str]) -> str | None:
    arrays = [key for key in datasets if datasets[key].ndim > 1] or list(datasets)
    choices = [[key for key in arrays if f"/{key.lower()}".endswith(endings)] for endings in _USUAL_ENDINGS]
    # Behind a broken link may lie the real counts.
    if not broken:
        choices.append([key for key in arrays if "mask" not in key.lower()])
        choices.append([key for key in choices[-1] if not role_of(key.rpartition("/")[2])])
    return next((keys[0] for keys in choices if len({datasets[key] for key in keys}) == 1), None)


def _scan(file: h5py.File, name: str) -> Scan:
    dataset = file[name]
    files = (file.filename, dataset.file.filename, *map(str, checked_sources(dataset)))
    scan = Scan(str(Path(file.filename)), dataset.shape or (), dataset.dtype, dataset.__getitem__, files)
    require_filters(dataset)
    return scan


def _beside(file: h5py.File, name: str, broken: dict[str, str]) -> Part | None:
    def opened() -> Scan:
        if name in broken:
            raise InputError(f"{file.filename}: {broken[name]}")
        scan = _scan(file, name)
        require_written(file[name])
        return scan

    present = name in broken or (isinstance(file.get(name), h5py.Dataset) and file[name].size)
    return Part(opened, name) if present else None


def _image_key(datasets: dict[str, h5py.Dataset], counts: h5py.Dataset, name: str) -> str | None:
    """The nearest to the counts, within their entry."""
    if counts.ndim < 3 and name.rpartition("/")[2] not in ("data", "counts"):
        return None
    entry = name.split("/")[0] + "/" if "/" in name else ""
    keys = [key for key in datasets if key.startswith(entry) and key.rpartition("/")[2] == "image_key"]
    if role_of(name.rpartition("/")[2]) or not keys:
        return None
    key = max(keys, key=lambda key: len(posixpath.commonpath([key, name])))
    if datasets[key] is not None and datasets[key].size != len(counts):
        raise InputError(f"{counts.file.filename}: {key} has {datasets[key].size} entries for {len(counts)} frames")
    return key


def _by_image_key(scan: Scan, dataset: h5py.Dataset, keys: np.ndarray, name: str) -> Contents:
    if not np.isin(keys, (ALIGNMENT, PROJECTION, FLAT, DARK, INVALID)).all():
        raise InputError(
            f"{scan.name}: {name} must hold only 0 (projection), 1 (flat), 2 (dark), 3 (invalid) and -1 (alignment)"
        )

    def part(kind: int) -> Part | None:
        chosen = np.flatnonzero(keys == kind)

        def opened() -> Scan:
            require_written(dataset, chosen)
            return scan.frames(chosen)

        return Part(opened, f"image_key {kind}") if chosen.size else None

    notes = tuple(
        f"{count} frame(s) that image_key marks as {word} are left out."
        for kind, word in ((INVALID, "invalid"), (ALIGNMENT, "alignment"))
        if (count := np.count_nonzero(keys == kind))
    )
    frames = part(PROJECTION)
    return Contents(frames.scan if frames else None, part(DARK), part(FLAT), notes)
