"""Decomposing an object's scan: from its counts and the detector's spectra to a file of thicknesses, in chunks."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from klspec.base.arrays import Array, checked_count, checked_number
from klspec.base.display import Progress
from klspec.base.limits import CHUNK_FITS, MAX_MATRIX_ENTRIES
from klspec.base.version import VERSION
from klspec.detectors.chunks import Chunk
from klspec.detectors.cluster import runner
from klspec.errors import InputError
from klspec.files.disk import PathLike, naming, write_file
from klspec.files.results import resumable, thickness
from klspec.files.results.detector_spectra import DetectorSpectra
from klspec.files.results.thickness import REASONS, RayFlag
from klspec.files.scans.reader import Scan
from klspec.physics.materials import Material, material
from klspec.projections.decomposition.model import Pixels, Readout
from klspec.projections.decomposition.rays import RayFitter
from klspec.projections.decomposition.scan import ObjectScan
from klspec.report.thickness_picture import thickness_picture
from klspec.solvers.newton.screening import ceiling_of

# The share of the rays at which a fault is the scan's and not a few pixels'.
_MANY = 0.01
_ADVICE = "--exposure if the frames are longer or shorter than the wedge's, and --open-beam if the flux differs"


@dataclass(frozen=True)
class Decomposition:
    shape: tuple[int, ...]
    bases: tuple[Material, ...]
    flags: dict[RayFlag, int]
    warnings: tuple[str, ...]
    resumed_chunks: int
    picture: Path


def decompose_scan(
    spectra: PathLike,
    scan: Scan,
    bases: Sequence[str | Material],
    out: PathLike,
    *,
    open_beam: Scan | float | None = None,
    exposure: float = 1.0,
    saturation: float | None = None,
    chunk_rays: int = CHUNK_FITS,
    threads: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: Progress = lambda items, _label, _total: items,
) -> Decomposition:
    """Decompose every ray and write `out`, with a picture beside it. A run that was interrupted is resumed.

    Args:
        open_beam: as the detector reads it in one of the object's frames. Default: the calibration's.
        exposure: the length of the object's frames over that of the wedge's.
    """
    out, materials = Path(out), tuple(material(each) for each in bases)
    # A Dask worker already runs one chunk for each of its threads.
    threads = (1 if scheduler else None) if threads is None else checked_count("threads", threads)
    ceiling = ceiling_of(scan.dtype)
    if saturation is not None:
        ceiling = min(ceiling, checked_number("saturation", saturation, positive=True))
    with DetectorSpectra(spectra) as calibration, runner(scheduler) as run:
        inputs = {str(spectra): "the calibration"} | dict.fromkeys(scan.files, "the scan")
        inputs |= dict.fromkeys(open_beam.files, "the open beam") if isinstance(open_beam, Scan) else {}
        picture = resumable.check_destination(out, "thickness", inputs, overwrite)
        rays = ObjectScan(scan, calibration, open_beam, exposure)
        _check_windows(rays.windows, materials, spectra)
        readout = Readout(materials, calibration.energies, calibration.scanner_terms, calibration.dead_time / exposure)
        # Bounds a chunk's memory, however many windows or bins there are.
        most_rays = MAX_MATRIX_ENTRIES // 4 // (rays.windows * calibration.energies.size)
        parts, blocks = rays.cut(min(checked_count("the chunk size", chunk_rays), max(most_rays, 1)))
        chunks = [(views, block) for block in blocks for views in parts]
        places = [(views, *block.pixels) for views, block in chunks]
        record = {
            "exposure": exposure,
            "saturation": ceiling if np.isfinite(ceiling) else None,
            "dark_subtracted": scan.dark_subtracted,
        }

        model = [[each.record() for each in materials], calibration.scanner_terms, calibration.dead_time]
        survey = _Survey([record, model, calibration.energies.tolist(), scan.shape, str(places[0]), VERSION], readout)
        for block in progress(blocks, "Reading", len(blocks)):
            survey.add(rays, parts, block)
        survey.check(spectra)
        fitter = RayFitter(readout, survey.spectra / survey.pixels, ceiling, threads)
        fingerprint = survey.digest.hexdigest()
        with naming(out):
            if overwrite or not resumable.partial_path(out).exists():
                source = Path(open_beam.name).name if isinstance(open_beam, Scan) else open_beam
                record_of_inputs = {"scan": Path(scan.name).name, "spectra": Path(spectra).name, "open_beam": source}
                thickness.create(
                    out,
                    shape=rays.shape,
                    chunks=len(chunks),
                    bases=materials,
                    settings=record | record_of_inputs,
                    fingerprint=fingerprint,
                )
        with resumable.resume(out, fingerprint) as file, naming(out):
            waiting = resumable.waiting(file)
            jobs = ((n, fitter, (rays.counts(*chunks[n]), rays.pixels(chunks[n][1]))) for n in waiting)
            for number, fits in progress(run(jobs), "Decomposing", len(waiting)):
                resumable.write_chunk(file, number, places[number], fits)
            tally = np.sum(
                [np.bincount(file["flags"][each].ravel(), minlength=len(RayFlag)) for each in places], axis=0
            )
            drawn = thickness_picture(file, [each.name for each in materials], REASONS, Path(scan.name).name)
            write_file(picture, drawn.png(), overwrite=True)
            resumable.finish(file, out)
    flags = {flag: int(tally[flag]) for flag in RayFlag}
    warnings = _warnings(flags, survey, twins=fitter.search.false_peaks and rays.windows == len(materials))
    warnings += _calibration_warnings(calibration.settings, scan)
    return Decomposition(rays.shape, materials, flags, warnings, len(chunks) - len(waiting), picture)


def _check_windows(windows: int, bases: Sequence[Material], spectra: PathLike) -> None:
    if not bases:
        raise InputError("name the basis materials, as in --basis Al --basis PMMA")
    if windows < len(bases):
        raise InputError(
            f"{len(bases)} basis materials need at least {len(bases)} energy windows, but {spectra} has {windows}; "
            "choose fewer bases, or calibrate with more windows"
        )


class _Survey:
    """A first pass over the input: its fingerprint, the pixels' summed spectra, and what is wrong with it."""

    def __init__(self, settings: object, readout: Readout) -> None:
        self.digest, self.readout = hashlib.sha256(json.dumps(settings).encode()), readout
        self.spectra: Array = np.zeros(1)
        self.pixels = self.overloaded = self.too_bright = 0

    def add(self, rays: ObjectScan, parts: list[slice], block: Chunk) -> None:
        pixels = rays.pixels(block)
        for field in fields(Pixels):
            self.digest.update(getattr(pixels, field.name).data)
        healthy = pixels.calibrated
        self.pixels += int(healthy.sum())
        self.spectra = self.spectra + pixels.spectra[healthy].sum(axis=0, dtype=float)
        with np.errstate(invalid="ignore"):
            open_beam = pixels.open_beam[healthy].sum(axis=1)
            self.overloaded += int((self.readout.dead_time * open_beam >= 1).sum())
            brightest = 1.05 * open_beam + 6 * np.sqrt(open_beam)
            for views in parts:
                counts = rays.counts(views, block)
                self.digest.update(counts.data)
                self.too_bright += int((counts[:, healthy].sum(axis=2) > brightest).sum())

    def check(self, spectra: PathLike) -> None:
        if not self.pixels:
            raise InputError(f"{spectra}: every pixel is flagged in some window, so no ray can be decomposed")
        if self.overloaded > self.pixels / 2:
            raise InputError(
                "the open beam is more than the detector can count in one of the wedge's frames, given its dead "
                "time; if the object's frames are longer, say by what factor with --exposure"
            )


def _warnings(flags: dict[RayFlag, int], survey: _Survey, twins: bool) -> tuple[str, ...]:
    """`twins`: there are false peaks, and no spare window by which they would fit worse."""
    many, warnings = _MANY * sum(flags.values()), []
    if survey.too_bright > many:
        warnings.append(f"{survey.too_bright:,} rays read more than the open beam. Give {_ADVICE}.")
    if flags[RayFlag.FITS_BADLY] > many:
        warnings.append(
            "Many rays fit badly. The object may hold a material unlike the bases, or the beam may differ from the "
            f"calibration's: give {_ADVICE}."
        )
    if twins or flags[RayFlag.AMBIGUOUS] > many:
        warnings.append(
            "In these windows, unlike thicknesses of the bases can give the same counts, and not every such ray need "
            "be flagged. More windows, with a threshold at each K edge, tell them apart."
        )
    return tuple(warnings)


def _calibration_warnings(settings: Mapping[str, object], scan: Scan) -> tuple[str, ...]:
    """From the calibration's `settings`. An older file does not say whether a dark was subtracted."""
    warnings = []
    if settings.get("windows_overlap"):
        warnings.append(
            "The windows overlap, so their counts are not independent, and the standard deviations and the dead time "
            "are wrong. Subtract each counter from the one below it, in the wedge's scan and the object's, and "
            "calibrate those windows."
        )
    if settings.get("dark_subtracted") and not scan.dark_subtracted:
        warnings.append(
            "A dark was subtracted from the wedge's scan, but none from the object's. Unless its counts are "
            "corrected already, the thicknesses are wrong: give --dark."
        )
    if settings.get("dark_subtracted") is False and scan.dark_subtracted:
        warnings.append(
            "A dark was subtracted from the object's scan, but none from the wedge's. Unless the wedge's counts were "
            "corrected already, the thicknesses are wrong: calibrate again with --dark."
        )
    return tuple(warnings)
