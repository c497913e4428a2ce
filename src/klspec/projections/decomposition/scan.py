"""An object's scan beside its detector's calibration, read in blocks of views and pixels with all their windows."""

from __future__ import annotations

import math

import numpy as np

from klspec.base.arrays import Array, checked_number
from klspec.detectors.chunks import Chunk, check_open_beam, cut_into_chunks
from klspec.errors import InputError
from klspec.files.results.detector_spectra import DetectorSpectra
from klspec.files.scans.reader import Scan
from klspec.projections.decomposition.model import Pixels
from klspec.projections.decomposition.series import SeriesSpectra

# A pixel's spectra are far larger than its counts, so a chunk uses them for at least this many views.
_FEWEST_VIEWS = 16


class ObjectScan:
    """`shape` is the views', then the pixels' without the windows. `exposure` scales the calibration's open beam."""

    def __init__(
        self, scan: Scan, spectra: DetectorSpectra | SeriesSpectra, open_beam: Scan | float | None, exposure: float
    ) -> None:
        if scan.shape[1:] != spectra.shape:
            raise InputError(
                f"{scan.name} has shape {scan.shape}, but {spectra.name} calls for views and then {spectra.shape}"
                + ("; a single view needs a first axis of length 1" if scan.shape == spectra.shape else "")
            )
        if open_beam is None and spectra.without_open_beam:
            raise InputError(f"{spectra.without_open_beam}; give it with --open-beam (open_beam in Python)")
        check_open_beam(open_beam, spectra.shape)
        self._scan, self._spectra, self._open_beam = scan, spectra, open_beam
        self._exposure = checked_number("the exposure", exposure, positive=True)
        along = spectra.window_axis
        self.windows = 1 if along is None else spectra.shape[along]
        self.shape = (scan.shape[0], *(length for axis, length in enumerate(spectra.shape) if axis != along))

    def cut(self, most_rays: int) -> tuple[list[slice], list[Chunk]]:
        """The views' parts, and the pixels'. A chunk of rays is one of each."""
        most_pixels = most_rays // min(self.shape[0], _FEWEST_VIEWS)
        blocks = cut_into_chunks(self._spectra.shape, self._spectra.window_axis, most_pixels * self.windows)
        views = cut_into_chunks(self.shape[:1], None, most_rays * self.windows // math.prod(blocks[0].shape))
        return [each.block[0] for each in views], blocks

    def counts(self, views: slice, chunk: Chunk) -> Array:
        """Views × pixels × windows."""
        views_last = np.moveaxis(self._scan[views, *chunk.block], 0, -1)
        return np.ascontiguousarray(chunk.by_window(views_last).T, dtype=float)

    def pixels(self, chunk: Chunk) -> Pixels:
        def by_pixel(values: np.ndarray) -> Array:
            return np.ascontiguousarray(chunk.by_window(values).swapaxes(0, 1), dtype=float)

        stored = self._spectra.block(chunk.block)
        if isinstance(self._open_beam, Scan):
            open_beam = self._open_beam[chunk.block]
        elif self._open_beam is not None:
            open_beam = np.full(chunk.shape, self._open_beam)
        else:
            open_beam = self._exposure * np.asarray(stored.open_beam)
        spectra = by_pixel(stored.spectra)
        calibrated = (by_pixel(stored.flags) == 0).all(axis=1) & np.isfinite(spectra).all(axis=(1, 2))
        return Pixels(spectra, by_pixel(stored.background), by_pixel(open_beam), calibrated)
