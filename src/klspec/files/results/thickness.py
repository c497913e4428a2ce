"""The HDF5 file of an object's thicknesses."""

from __future__ import annotations

import json
from collections.abc import Sequence
from enum import IntEnum
from pathlib import Path
from typing import Any

from klspec.files.results import resumable
from klspec.physics.materials import Material

FORMAT_VERSION = 1


class RayFlag(IntEnum):
    """Why a ray has no thickness, or a doubtful one. Flags 0 to 4 mean the same as a calibrated pixel's."""

    OK = 0
    NOT_FINITE = 1
    NEGATIVE = 2
    NO_SIGNAL = 3
    SATURATED = 4
    NOT_CONVERGED = 5
    FITS_BADLY = 6
    PIXEL_FLAGGED = 7
    AMBIGUOUS = 8
    TOO_NOISY = 9


REASONS = {int(flag): flag.name.lower().replace("_", " ") for flag in RayFlag} | {
    int(RayFlag.PIXEL_FLAGGED): "pixel flagged in calibration"
}


def create(
    path: Path,
    *,
    shape: tuple[int, ...],
    chunks: int,
    bases: Sequence[Material],
    references: Sequence[float],
    settings: dict[str, Any],
    fingerprint: str,
) -> None:
    """Lay out the partial file for `path`. `shape` is the views', then the pixels'. `references` are in keV."""
    with resumable.laying_out(path, shape, REASONS, chunks, fingerprint) as file:
        file.attrs.update(
            format="klspec thickness",
            format_version=FORMAT_VERSION,
            materials=json.dumps([each.record() for each in bases]),
            settings=json.dumps(settings),
        )
        for name in ("thickness_cm", "sd_cm"):
            resumable.allocate(file, name, (*shape, len(bases)), "f4")
        if references:
            file["reference_keV"] = list(references)
            for name in ("monochromatic", "monochromatic_sd"):
                resumable.allocate(file, name, (*shape, len(references)), "f4")
