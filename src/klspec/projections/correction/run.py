"""Correcting a scan for beam hardening and the scanner's errors, in chunks, into an array or a file."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike

from klspec.base.arrays import Array, checked_count, checked_number
from klspec.base.display import Progress
from klspec.base.limits import CHUNK_READINGS
from klspec.calibration.predictions import material_notes
from klspec.calibration.requests import Request
from klspec.detectors.chunks import Chunk, check_open_beam, cut_into_chunks
from klspec.detectors.cluster import executor
from klspec.detectors.runner import Fingerprint, no_progress, run_in_chunks
from klspec.errors import InputError
from klspec.files.disk import PathLike, writing
from klspec.files.results.corrected import CorrectedFile, ReadingFlag, tally
from klspec.files.scans.array import Contents
from klspec.files.scans.reader import Scan
from klspec.physics import Effect, Material, Setting
from klspec.projections.calibrations import as_contents, as_counts, as_materials, dark_warnings, dead_time_warnings
from klspec.projections.correction.corrector import Corrector, OwnSpectra
from klspec.projections.correction.curves import Inverse
from klspec.projections.correction.sources import Calibrated, Source, source_for
from klspec.projections.readings import kind_of
from klspec.solvers.newton.screening import ceiling_of

# The entries of a table that all pixels share, and of a pixel's own; and how many of those a chunk holds.
_SHARED_NODES, _OWN_NODES, _OWN_TABLES = 2048, 256, 2048
# The share of the readings at which a fault is the scan's and not a few pixels'.
_MANY = 0.01
# More would only wait for the disk, and each holds a chunk in memory.
_MOST_THREADS = 4


@dataclass(frozen=True, eq=False)
class Correction:
    """What a run found.

    Attributes:
        values, flags: in the scan's shape; None if they were written to the `files`.
        flagged: how many readings have each flag.
        readings: what the scan was taken to hold: "counts", "transmission" or "log".
        series: the scan's windows in words; empty for a result that has only one series.
        window_axis: the scan's axis of those, if it has one.
        reference: each window's energy in keV; empty if the values are thicknesses.
        covered_cm: the thickness at which each window's calibrated range ends.
        scanner_errors: those that were taken out of each window, in words.
        notes: on a material that was taken as it was fitted in the wedge.
    """

    values: Array | None = field(repr=False)
    flags: np.ndarray | None = field(repr=False)
    flagged: dict[ReadingFlag, int]
    readings: str
    material: Material
    series: tuple[str, ...]
    window_axis: int | None
    own_spectra: bool
    reference: tuple[float, ...]
    covered_cm: tuple[float, ...]
    scanner_errors: tuple[str, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    files: tuple[Path, ...]
    resumed_chunks: int


def correct(
    calibration: Calibrated,
    scan: PathLike | ArrayLike | Scan,
    material: str | Material = "water",
    out: PathLike | None = None,
    *,
    reference: float | None = None,
    thickness: bool = False,
    readings: str | None = None,
    open_beam: PathLike | ArrayLike | Scan | None = None,
    dark: PathLike | ArrayLike | Scan | None = None,
    exposure: float = 1.0,
    series: int | str | Setting | Request | None = None,
    window_axis: int | None = None,
    stated_density: bool = False,
    effects: Sequence[Effect] = (),
    saturation: float | None = None,
    chunk_readings: int = CHUNK_READINGS,
    threads: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> Correction:
    """Turn the projections of an object of one material into monochromatic log attenuations, or thicknesses.

    Args:
        calibration: a result, its folder, or a detector's window, which serve every pixel; or a file of each pixel's
            own spectra.
        scan: an array or a file, with the views first.
        out: a .npy, TIFF or HDF5 file. A run that was interrupted is resumed. Default: return arrays.
        reference: the monochromatic energy in keV. Default: each window's mean energy.
        thickness: give the thickness in cm instead.
        readings: "counts", "transmission" or "log". Default: inferred, if that is beyond doubt.
        open_beam, dark: of counts: a number, one for each window, a frame or a stack. Default: those in the scan's
            file, and then the open beam in a file of spectra.
        exposure: the length of the object's frames over that of the wedge's, for a file of spectra.
        series: the one that the scan holds, by its name, its number from 1, or its setting. Default: the scan has an
            axis of them all, which `window_axis` names if several are of that length.
        stated_density: take a material that was in the wedge as it was stated, not as it was fitted.
        effects: your own, if a stored calibration was fitted with any.
    """
    if thickness and reference is not None:
        raise InputError("a thickness has no reference energy; ask for one or the other")
    reference = None if reference is None else checked_number("the reference energy", reference, positive=True)
    exposure = checked_number("the exposure", exposure, positive=True)
    ceiling = math.inf if saturation is None else checked_number("saturation", saturation, positive=True)
    threads = min(os.cpu_count() or 1, _MOST_THREADS) if threads is None else checked_count("threads", threads)
    with ExitStack() as stack:
        stored, contents = as_contents(scan, stack)
        source = source_for(calibration, stored, series, window_axis, effects, stack)
        own = contents if readings in (None, "counts") else Contents(stored)
        counts, flat = as_counts(stored, own, open_beam, dark, source.window_axis, ceiling, stack)
        rays = _Readings(counts, flat, source, readings, exposure, checked_count("the chunk size", chunk_readings))
        ceiling = min(ceiling, ceiling_of(counts.dtype))

        models = [each.model.as_stated() if stated_density else each.model for each in source.windows]
        (substance,) = as_materials([material], models)
        energies = [reference or float(each.energies @ each.spectrum) for each in models]
        inverses = []
        for window, model, energy in zip(source.windows, models, energies, strict=True):
            per_cm = 1.0 if thickness else float(model.attenuation(substance, np.array([energy]))[0])
            nodes = _SHARED_NODES if source.pixels is None else _OWN_NODES
            inverses.append(Inverse(model, substance, window.darkest, per_cm, nodes))
        corrector = Corrector(inverses, source.pixels is None, rays.kind == "log", ceiling)

        record = {
            "quantity": "thickness_cm" if thickness else "monochromatic_log_attenuation",
            "material": substance.record(),
            "reference_keV": [] if thickness else energies,
            "covered_cm": [each.covered for each in inverses],
            "readings": rays.kind,
            "series": [each for each in source.labels if each],
            "window_axis": None if source.window_axis is None else source.window_axis + 1,
            "own_spectra": source.pixels is not None,
            "exposure": exposure,
            "saturation": ceiling if math.isfinite(ceiling) else None,
            "dark_subtracted": counts.dark_subtracted,
            "stated_density": stated_density,
            "terms": [{name: size for name, size in each.sizes.items() if size} for each in models],
        }
        values = flags = None
        files: tuple[Path, ...] = ()
        if out is None:
            values, flags = _in_memory(rays, corrector, scheduler, threads, progress)
            tallies, resumed = tally(flags), 0
        else:
            file = CorrectedFile(Path(out), counts.shape)
            stack.enter_context(writing())
            file.check_destination(rays.inputs, overwrite)
            work = _Correcting(rays.inputs, rays, corrector, file, record, bool(stored.files))
            resumed = run_in_chunks(
                work,
                file.record,
                scheduler=scheduler,
                at_once=threads,
                overwrite=overwrite,
                companions=file.companions,
                progress=progress,
            )
            tallies, files = work.tallies, tuple(dict.fromkeys([file.path, file.record]))

        warnings = rays.warnings() + source.warnings
        if source.pixels is None:
            warnings += dead_time_warnings(models)
    flagged = {flag: int(tallies[flag]) for flag in ReadingFlag}
    return Correction(
        values=values,
        flags=flags,
        flagged=flagged,
        readings=rays.kind,
        material=substance,
        series=tuple(filter(None, source.labels)),
        window_axis=None if source.window_axis is None else source.window_axis + 1,
        own_spectra=source.pixels is not None,
        reference=() if thickness else tuple(energies),
        covered_cm=tuple(each.covered for each in inverses),
        scanner_errors=tuple(each.scanner_in_words() for each in source.windows),
        notes=tuple(dict.fromkeys(note for each in models for note in material_notes(each, [substance]))),
        warnings=warnings + _flag_warnings(flagged, source),
        files=files,
        resumed_chunks=resumed,
    )


class _Readings:
    """A scan with its open beam and spectra, in chunks. A chunk is some views of a block of pixels, in all windows."""

    def __init__(
        self, scan: Scan, flat: Scan | float | None, source: Source, kind: str | None, exposure: float, most: int
    ) -> None:
        self.scan, self.flat, self.source, self._exposure = scan, flat, source, exposure
        shape = scan.shape[1:]
        self.blocks = cut_into_chunks(
            shape, source.window_axis, most if source.pixels is None else min(most, _OWN_TABLES)
        )
        parts = cut_into_chunks(scan.shape[:1], None, most // math.prod(self.blocks[0].shape))
        self.chunks = [(views.block[0], block) for block in self.blocks for views in parts]
        self.inputs = source.files | dict.fromkeys(scan.files, "the scan")
        self.inputs |= dict.fromkeys(flat.files, "the open beam") if isinstance(flat, Scan) else {}

        views = sorted({0, scan.shape[0] // 2, scan.shape[0] - 1})
        self._whole = Chunk(tuple(slice(0, length) for length in shape), source.window_axis)
        few = [scan[slice(view, view + 1), *self._whole.block] for view in views]
        self.sample = np.concatenate(few) if shape else scan[(slice(0, CHUNK_READINGS),)]
        self.kind = kind_of(scan, self.sample, kind, flat is not None or scan.dark_subtracted)
        check_open_beam(flat, shape)
        if self.kind == "counts" and flat is None and (source.pixels is None or source.pixels.without_open_beam):
            raise InputError(
                f"{scan.name} is taken to hold counts, which need their open beam; give it with --open-beam "
                "(open_beam in Python)"
            )
        if exposure != 1 and source.pixels is None:
            raise InputError("the exposure matters only with each pixel's own spectra; drop it")

    def open_beam(self, chunk: Chunk) -> Array:
        """Return what is read with no object, in a shape that broadcasts to the chunk's."""
        if self.kind != "counts":
            return np.ones(())
        if isinstance(self.flat, Scan):
            return np.asarray(self.flat[chunk.block], float)
        return self._exposure * self.source.open_beam(chunk) if self.flat is None else np.array(self.flat)

    def place(self, number: int) -> tuple[slice, ...]:
        views, chunk = self.chunks[number]
        return views, *chunk.block

    def read(self, number: int) -> tuple[np.ndarray, Array, Chunk, OwnSpectra | None]:
        """Return the arguments of a `Corrector`."""
        chunk = self.chunks[number][1]
        open_beam = self.open_beam(chunk)
        own = self.source.own(chunk, None if self.flat is None else open_beam / self._exposure)
        return self.scan[self.place(number)], open_beam, chunk, own

    def warnings(self) -> tuple[str, ...]:
        """On an open beam or a dark that seems to be wrong."""
        warnings: list[str] = []
        if self.kind == "counts" and self.source.pixels is not None:
            warnings += dark_warnings(self.source.pixels.settings, self.scan)
        if self.kind == "counts" and len(self.source.windows) > 1 and isinstance(self.flat, float):
            warnings.append(
                "One number was taken for the open beam of every series. Unless they were scaled alike, the values "
                "are wrong: give an open-beam frame."
            )
        too_bright = 0
        with np.errstate(all="ignore"):
            for chunk in self.blocks:
                open_beam, read = self.open_beam(chunk), self.sample[slice(None), *chunk.block]
                noise = 6 * np.sqrt(open_beam) if self.kind == "counts" else 0.15
                signal = np.exp(-read.astype(float)) if self.kind == "log" else read
                too_bright += int(np.count_nonzero(signal > 1.05 * open_beam + noise))
        if too_bright > _MANY * self.sample.size:
            warnings.append(
                "Many readings are well above the open beam. Check the open beam, and whether the scan holds counts, "
                "transmissions or log attenuations."
            )
        return tuple(warnings)


def _in_memory(
    rays: _Readings, corrector: Corrector, scheduler: str | None, threads: int, progress: Progress
) -> tuple[Array, np.ndarray]:
    values, flags = np.empty(rays.scan.shape, np.float32), np.empty(rays.scan.shape, np.uint8)
    jobs = ((number, corrector, rays.read(number)) for number in range(len(rays.chunks)))
    with executor(scheduler, threads) as execute:
        for number, result in progress(execute(jobs), "Correcting", len(rays.chunks)):
            values[rays.place(number)], flags[rays.place(number)] = result
    return values, flags


@dataclass
class _Correcting:
    """The runner's `Work`."""

    inputs: Mapping[str, str]
    rays: _Readings
    corrector: Corrector
    file: CorrectedFile
    record: dict[str, Any]
    from_files: bool
    content: str = "projections"
    doing: str = "Correcting"

    def survey(self, fingerprint: Fingerprint, progress: Progress) -> None:
        """Hashing a file takes as long as correcting it, so its size, its time and a few views stand for it."""
        rays, pixels = self.rays, self.rays.source.pixels
        fingerprint.add(self.record, rays.scan.shape, str(rays.place(0)), rays.sample, pixels and pixels.fingerprint)
        fingerprint.add([(each.st_size, each.st_mtime_ns) for each in (Path(name).stat() for name in rays.scan.files)])
        fingerprint.add(*(self.corrector.curves or ()))
        if rays.flat is not None:
            fingerprint.add(*(rays.open_beam(chunk) for chunk in rays.blocks))
        if not self.from_files:
            for number in progress(range(len(rays.chunks)), "Reading", len(rays.chunks)):
                fingerprint.add(rays.scan[rays.place(number)])

    def create(self, out: Path, fingerprint: str) -> None:
        self.file.create(len(self.rays.chunks), self.record | {"scan": Path(self.rays.scan.name).name}, fingerprint)

    def worker(self, file: h5py.File) -> Corrector:
        self.file.reopen(file)
        return self.corrector

    def read(self, number: int) -> tuple[Any, ...]:
        return self.rays.read(number)

    def write(self, file: h5py.File, number: int, result: tuple[Array, np.ndarray]) -> None:
        self.file.write(file, number, self.rays.place(number), *result)

    def conclude(self, file: h5py.File) -> dict[str, bytes]:
        self.tallies = self.file.tallies(file)
        return {}


def _flag_warnings(flagged: Mapping[ReadingFlag, int], source: Source) -> tuple[str, ...]:
    many, warnings = _MANY * sum(flagged.values()), []
    if flagged[ReadingFlag.PAST_RANGE] > many:
        warnings.append(
            "Many readings are darker than any of the calibration, so their values are extrapolated. Calibrate with "
            "thicker steps."
        )
    if flagged[ReadingFlag.SATURATED] > many and source.pixels is not None and source.pixels.dead_time:
        warnings.append(
            "Many readings are saturated. If the object's frames are longer than the wedge's, say by what factor with "
            "--exposure (exposure in Python)."
        )
    return tuple(warnings)
