"""Decomposing an object's scan: from its counts and the detector's spectra to a file of thicknesses, in chunks."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike

from klspec.base.arrays import Array, checked_count, checked_number
from klspec.base.display import Progress
from klspec.base.limits import CHUNK_FITS, MAX_MATRIX_ENTRIES
from klspec.calibration.calibration import Calibration
from klspec.calibration.predictions import material_notes
from klspec.calibration.result import Estimate
from klspec.detectors.chunks import Chunk
from klspec.detectors.runner import Fingerprint, no_progress, run_in_chunks
from klspec.errors import InputError
from klspec.files.disk import PathLike
from klspec.files.results import resumable, thickness
from klspec.files.results.detector_spectra import DetectorSpectra
from klspec.files.results.folder import load_result, stored_files
from klspec.files.results.thickness import REASONS, RayFlag
from klspec.files.scans.reader import Scan
from klspec.physics import Effect, Material
from klspec.physics.fitted import FittedModel
from klspec.projections.calibrations import as_materials, as_open_beam, as_scan, dark_warnings, dead_time_warnings
from klspec.projections.decomposition.model import Pixels, Readout
from klspec.projections.decomposition.rays import RayFitter
from klspec.projections.decomposition.scan import ObjectScan
from klspec.projections.decomposition.series import SeriesSpectra
from klspec.report.thickness_picture import thickness_picture
from klspec.solvers.newton.screening import ceiling_of

# The share of the rays at which a fault is the scan's and not a few pixels'.
_MANY = 0.01
_ADVICE = "--exposure if the frames are longer or shorter than the wedge's, and --open-beam if the flux differs"


@dataclass(frozen=True)
class Decomposition:
    """What a run found. The thicknesses are in its file.

    Attributes:
        flags: how many rays have each.
        notes: on the bases that were taken as they were fitted in the wedge.
        series: a result's, in the order in which the scan was taken to hold them. A detector's file has none.
    """

    shape: tuple[int, ...]
    bases: tuple[Material, ...]
    flags: dict[RayFlag, int]
    warnings: tuple[str, ...]
    resumed_chunks: int
    picture: Path
    notes: tuple[str, ...]
    series: tuple[str, ...]


def decompose(
    calibration: PathLike | Estimate | Calibration,
    scan: PathLike | ArrayLike | Scan,
    bases: Sequence[str | Material],
    out: PathLike,
    *,
    reference: float | Sequence[float] = (),
    open_beam: PathLike | ArrayLike | Scan | None = None,
    exposure: float = 1.0,
    window_axis: int | None = None,
    stated_density: bool = False,
    effects: Sequence[Effect] = (),
    saturation: float | None = None,
    chunk_rays: int = CHUNK_FITS,
    threads: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> Decomposition:
    """Decompose every ray and write `out`, with a picture beside it. A run that was interrupted is resumed.

    Args:
        calibration: a detector's file of spectra; or a result or its folder, whose series then serve every pixel.
        scan: counts, with the views first: an array, or a file whose frames are taken as they are stored.
        reference: energies in keV, at which monochromatic line integrals are written too.
        open_beam: as the detector reads it in one of the object's frames: a number, one for each window, or a frame.
            Default: that in the file of spectra.
        exposure: the length of the object's frames over that of the wedge's.
        window_axis: the scan's axis of a result's series, if several are of that length.
        stated_density: take a basis that was in the wedge as it was stated, not as it was fitted.
        effects: your own, if a stored calibration was fitted with any.
    """
    # A Dask worker already runs one chunk for each of its threads.
    threads = (1 if scheduler else None) if threads is None else checked_count("threads", threads)
    energies = [checked_number("the reference energy", each, positive=True) for each in np.ravel(reference).tolist()]
    with ExitStack() as stack:
        counts = as_scan(scan, "scan", stack)
        spectra, inputs = _opened(calibration, counts, window_axis, effects, stack)
        flat = None if open_beam is None else as_open_beam(open_beam, spectra.shape, spectra.window_axis, stack)
        inputs |= dict.fromkeys(counts.files, "the scan")
        inputs |= dict.fromkeys(flat.files, "the open beam") if isinstance(flat, Scan) else {}
        ceiling = ceiling_of(counts.dtype)
        if saturation is not None:
            ceiling = min(ceiling, checked_number("saturation", saturation, positive=True))

        rays = ObjectScan(counts, spectra, flat, exposure)
        materials = as_materials(bases, spectra.models)
        _check_windows(rays.windows, materials, spectra.name)
        models = [each.as_stated() if stated_density else each for each in spectra.models]
        readout = Readout(materials, models, spectra.dead_time / exposure)
        # Bounds a chunk's memory, however many windows or bins there are.
        most_rays = MAX_MATRIX_ENTRIES // 4 // (rays.windows * max(each.energies.size for each in models))
        parts, blocks = rays.cut(min(checked_count("the chunk size", chunk_rays), max(most_rays, 1)))

        record = {
            "reference_keV": energies,
            "exposure": exposure,
            "saturation": ceiling if np.isfinite(ceiling) else None,
            "dark_subtracted": counts.dark_subtracted,
            "stated_density": stated_density,
            "terms": [{name: size for name, size in each.sizes.items() if size} for each in models],
        }
        per_cm = np.array([models[0].attenuation(each, np.array(energies)) if energies else [] for each in materials]).T
        source = Path(flat.name).name if isinstance(flat, Scan) else flat
        names = {"scan": Path(counts.name).name, "spectra": Path(spectra.name).name, "open_beam": source}
        work = _Decomposing(inputs, rays, parts, blocks, readout, per_cm, record, names, ceiling, threads)
        resumed = run_in_chunks(
            work, Path(out), scheduler=scheduler, overwrite=overwrite, beside=[".png"], progress=progress
        )

    twins = work.fitter.search.false_peaks and rays.windows == len(materials)
    warnings = _warnings(work.flags, work.seen, twins) + _calibration_warnings(spectra.settings, counts)
    series: tuple[str, ...] = ()
    if isinstance(spectra, SeriesSpectra):
        warnings, series = warnings + _result_warnings(models, flat), tuple(spectra.labels)
    notes = tuple(dict.fromkeys(note for each in models for note in material_notes(each, materials)))
    return Decomposition(
        rays.shape, materials, work.flags, warnings, resumed, Path(out).with_suffix(".png"), notes, series
    )


def _opened(
    calibration: PathLike | Estimate | Calibration,
    scan: Scan,
    window_axis: int | None,
    effects: Sequence[Effect],
    stack: ExitStack,
) -> tuple[DetectorSpectra | SeriesSpectra, dict[str, str]]:
    """The calibration, and its files."""
    if isinstance(calibration, Estimate | Calibration):
        return SeriesSpectra(calibration, "the result", scan, window_axis), {}
    if not isinstance(calibration, str | os.PathLike):
        raise InputError(f"calibration must be a path or a result, not {type(calibration).__name__}")
    if (path := Path(calibration)).is_dir():
        files = {str(file): "a part of the result" for file in stored_files(path) if file.exists()}
        return SeriesSpectra(load_result(path, effects=effects), str(path), scan, window_axis), files
    spectra = stack.enter_context(DetectorSpectra(path, effects))
    if window_axis not in (None, own := spectra.settings["window_axis"] or 0):
        raise InputError(f"the window axis is {window_axis}, but it must be that of the wedge's scan, {own}")
    return spectra, {str(path): "the calibration"}


@dataclass
class _Decomposing:
    """The runner's `Work`. A chunk is one of the views' `parts` in one of the pixels' `blocks`."""

    inputs: Mapping[str, str]
    rays: ObjectScan
    parts: list[slice]
    blocks: list[Chunk]
    readout: Readout
    per_cm: Array
    record: dict[str, Any]
    names: dict[str, Any]
    ceiling: float
    threads: int | None
    content: str = "thickness"
    doing: str = "Decomposing"

    def __post_init__(self) -> None:
        self.chunks = [(views, block) for block in self.blocks for views in self.parts]
        self.places = [(views, *block.pixels) for views, block in self.chunks]

    def survey(self, fingerprint: Fingerprint, progress: Progress) -> None:
        bases = [each.record() for each in self.readout.bases]
        fingerprint.add(self.record, bases, self.readout.dead_time, self.rays.shape, str(self.places[0]))
        for model in self.readout.models:
            fingerprint.add(model.energies, model.summed, {label: v.record() for label, v in model.materials.items()})
            if model.pulse_curves is not None:
                fingerprint.add(model.pulse_curves)
        self.seen = _Survey(fingerprint, self.readout)
        for block in progress(self.blocks, "Reading", len(self.blocks)):
            self.seen.add(self.rays, self.parts, block)
        self.seen.check(self.names["spectra"])
        self.fitter = RayFitter(
            self.readout, self.seen.spectra / self.seen.pixels, self.per_cm, self.ceiling, self.threads
        )

    def create(self, out: Path, fingerprint: str) -> None:
        thickness.create(
            out,
            shape=self.rays.shape,
            chunks=len(self.chunks),
            bases=self.readout.bases,
            references=self.record["reference_keV"],
            settings=self.record | self.names,
            fingerprint=fingerprint,
        )

    def worker(self, file: h5py.File) -> RayFitter:
        return self.fitter

    def read(self, number: int) -> tuple[Array, Pixels]:
        views, block = self.chunks[number]
        return self.rays.counts(views, block), self.rays.pixels(block)

    def write(self, file: h5py.File, number: int, result: dict[str, np.ndarray]) -> None:
        resumable.write_block(file, self.places[number], result)

    def conclude(self, file: h5py.File) -> dict[str, bytes]:
        tallies = [np.bincount(file["flags"][each].ravel(), minlength=len(RayFlag)) for each in self.places]
        self.flags = {flag: int(sum(each[flag] for each in tallies)) for flag in RayFlag}
        picture = thickness_picture(file, [each.name for each in self.readout.bases], REASONS, self.names["scan"])
        return {".png": picture.png()}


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

    def __init__(self, fingerprint: Fingerprint, readout: Readout) -> None:
        self.fingerprint, self.readout = fingerprint, readout
        self.spectra: Array = np.zeros(1)
        self.pixels = self.overloaded = self.too_bright = 0

    def add(self, rays: ObjectScan, parts: list[slice], block: Chunk) -> None:
        pixels = rays.pixels(block)
        for field in fields(Pixels):
            self.fingerprint.add(getattr(pixels, field.name))
        healthy = pixels.calibrated
        self.pixels += int(healthy.sum())
        self.spectra = self.spectra + pixels.spectra[healthy].sum(axis=0, dtype=float)
        with np.errstate(invalid="ignore"):
            open_beam = pixels.open_beam[healthy].sum(axis=1)
            self.overloaded += int((self.readout.lost(pixels.open_beam[healthy]) >= 1).sum())
            brightest = 1.05 * open_beam + 6 * np.sqrt(open_beam)
            for views in parts:
                counts = rays.counts(views, block)
                self.fingerprint.add(counts)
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


def _result_warnings(models: Sequence[FittedModel], open_beam: Scan | float | None) -> tuple[str, ...]:
    warnings = []
    if len(models) > 1 and not isinstance(open_beam, Scan):
        warnings.append(
            "One number was taken for the open beam of every series. Unless they were scaled alike, the thicknesses "
            "are wrong: give an open-beam frame."
        )
    return (*warnings, *dead_time_warnings(models))


def _calibration_warnings(settings: Mapping[str, object], scan: Scan) -> tuple[str, ...]:
    warnings = []
    if settings.get("windows_overlap"):
        warnings.append(
            "The windows overlap, so their counts are not independent, and the standard deviations and the dead time "
            "are wrong. Subtract each counter from the one below it, in the wedge's scan and the object's, and "
            "calibrate those windows."
        )
    return (*warnings, *dark_warnings(settings, scan))
