"""The angles of a scan's views, from NXtomo, Data Exchange, or a list of their own."""

from __future__ import annotations

from pathlib import Path

import h5py
import numpy as np

from klspec.base.arrays import Array
from klspec.errors import InputError
from klspec.files.scans.array import reading
from klspec.files.scans.frame_lists import PROJECTION, frame_list, image_keys

_PLACES = ("exchange/theta", "{entry}/sample/rotation_angle", "{entry}/data/rotation_angle")
_KEYS = ("{entry}/instrument/detector/image_key", "{entry}/data/image_key")


def stored_angles(path: Path, dataset: str | None = None) -> tuple[Array, str] | None:
    """Return the projections' angles in degrees and where they were found, if the scan's file has any."""
    if not (path.is_file() and h5py.is_hdf5(path)):
        return None
    with reading(path), h5py.File(path, "r") as file:
        entries = [dataset.strip("/").split("/")[0]] if dataset else list(file)
        for entry in entries:
            for name in (place.format(entry=entry) for place in _PLACES):
                if not isinstance(found := file.get(name), h5py.Dataset):
                    continue
                angles = frame_list(found).astype(float)
                keys = next(
                    (image_keys(file, key) for each in _KEYS if (key := each.format(entry=entry)) in file), None
                )
                if keys is not None and keys.size == angles.size:
                    angles = angles[keys == PROJECTION]
                unit = str(found.attrs.get("units", "")).lower()
                # Both are written without a unit, and no scan of rods spans only a few degrees.
                if "rad" in unit or ("deg" not in unit and np.ptp(angles) < 2.1 * np.pi):
                    return np.degrees(angles), f"{name}, in radians"
                return angles, f"{name}, in degrees"
    return None


def listed_angles(path: Path) -> Array:
    """Read one angle for each view, from .npy or from text."""
    with reading(path):
        angles = (
            np.load(path, allow_pickle=False) if path.suffix.lower() == ".npy" else np.loadtxt(path, delimiter=None)
        )
        if np.squeeze(angles).ndim > 1:
            raise InputError(f"{path}: the angles must be one column, but have shape {angles.shape}")
        return np.ravel(angles).astype(float)
