"""Whether a scan holds counts, transmissions or log attenuations."""

from __future__ import annotations

import numpy as np

from klspec.errors import InputError
from klspec.files.scans.reader import Scan

KINDS = {"counts": "counts", "transmission": "transmissions", "log": "log attenuations"}
# No transmission is as large as the first, and no log attenuation as the second.
_MOST_TRANSMISSION, _MOST_LOG = 1.5, 30.0
_NEAR = 0.05


def kind_of(scan: Scan, sample: np.ndarray, stated: str | None, with_levels: bool) -> str:
    """Return a key of `KINDS`: the `stated` one, or else what a `sample` of the views leaves no doubt of.

    `with_levels` says whether an open beam or a dark was given, which only counts have.
    """
    if stated is not None and stated not in KINDS:
        raise InputError(f"the readings are said to be {stated!r}; choose from {', '.join(KINDS)}")
    if with_levels and stated not in (None, "counts"):
        raise InputError(f"{KINDS[str(stated)]} have no open beam and no dark; drop those, or say that they are counts")
    if stated is not None or with_levels or scan.dtype.kind in "iu":
        return stated or "counts"
    if (finite := sample[np.isfinite(sample)]).size:
        largest = np.quantile(finite, 0.99)
        if largest > _MOST_LOG:
            return "counts"
        # The first and last pixel usually see air. In a collimator's shadow they read 0, as a log attenuation would.
        edges = sample[..., [0, -1]]
        air = np.median(edges[np.isfinite(edges)]) if np.isfinite(edges).any() else np.nan
        if abs(air - 1) < _NEAR and largest < 1 + 4 * _NEAR:
            return "transmission"
        if abs(air) < _NEAR and largest > _MOST_TRANSMISSION and (finite % 1).any():
            return "log"
    raise InputError(
        f"{scan.name}: the values do not show whether they are counts, transmissions or log attenuations; "
        "say which with --readings counts, transmission or log (readings in Python)"
    )
