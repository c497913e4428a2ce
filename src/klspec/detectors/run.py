"""Calibrating a whole detector: from a scan on disk to a file of spectra, in chunks."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from klspec.base.arrays import Array, checked_count
from klspec.base.display import Progress
from klspec.base.limits import CHUNK_FITS, MAX_MATRIX_ENTRIES
from klspec.base.version import VERSION
from klspec.detectors.chunks import ChunkedScan
from klspec.detectors.cluster import runner
from klspec.detectors.health import Ceilings
from klspec.detectors.pixel_fits import PixelSettings, WindowPlan
from klspec.detectors.pooling import Common, PixelPool
from klspec.detectors.sample import Sample
from klspec.detectors.whole_pixels import Setup
from klspec.errors import InputError
from klspec.files.disk import PathLike, naming, write_file
from klspec.files.results import detector_spectra, resumable
from klspec.files.scans.reader import Scan
from klspec.inference.stated import BenchArgument, StatedBench
from klspec.physics import Phantom, Spectrum
from klspec.physics.effects.catalogue import own_effects
from klspec.physics.scanner import Scanner, Setting, windows_overlap
from klspec.report.detector_maps import detector_picture
from klspec.solvers.newton.batch import default_threads
from klspec.solvers.newton.screening import Flag, ceiling_of, tally

# Bounds the memory. Further threads share the work within each chunk.
_MOST_CHUNKS_AT_ONCE = 4


@dataclass(frozen=True)
class Outcome:
    plans: list[WindowPlan]
    flags: dict[Flag, int]
    resumed_chunks: int
    window_axis: int | None
    picture: Path
    common: Common


def calibrate_detector(
    scan: Scan,
    phantom: Phantom,
    priors: Sequence[Spectrum],
    out: PathLike,
    settings: PixelSettings,
    *,
    scanner: Scanner | None = None,
    windows: Sequence[Setting] = (),
    window_axis: int | None = None,
    open_beam: Scan | float | None = None,
    chunk_fits: int = CHUNK_FITS,
    threads: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: Progress = lambda items, _label, _total: items,
) -> Outcome:
    """Fit every pixel and write `out`, with a picture beside it. A run that was interrupted is resumed.

    If `priors` are those of a `scanner` at the settings `windows`, the windows are fitted together, and each pixel gets
    its own thresholds.
    """
    out, inputs = (
        Path(out),
        {file: "the scan" for each in (scan, open_beam) if isinstance(each, Scan) for file in each.files},
    )
    picture = resumable.check_destination(out, "spectra", inputs, overwrite)
    if windows and (scanner is None or len(windows) != len(priors)):
        raise InputError("`windows` goes with a scanner, and has a setting for each prior")
    flat_ceiling = min(settings.saturation, ceiling_of(open_beam.dtype)) if isinstance(open_beam, Scan) else np.inf
    settings = replace(settings, saturation=min(settings.saturation, ceiling_of(scan.dtype)))
    pixels = ChunkedScan(scan, phantom, len(priors), window_axis, open_beam)
    energies, shares = _on_one_grid(priors)
    transmission = phantom.matrix(energies)
    scanner, windows = _fitted_together(scanner, windows, [Spectrum(energies, each) for each in shares], pixels.windows)
    setup = Setup(
        phantom=phantom,
        energies=energies,
        transmission=transmission,
        priors=[shares[window % len(shares)] for window in range(pixels.windows)],
        settings=settings,
        scanner=scanner,
        windows=windows,
        measured_open_beam=isinstance(open_beam, Scan) or not phantom.clear.any(),
    )
    # Bounds a chunk's memory, however many steps or bins there are.
    chunks = pixels.chunks(
        min(checked_count("the chunk size", chunk_fits), MAX_MATRIX_ENTRIES // 4 // max(transmission.shape))
    )
    threads = None if threads is None else checked_count("threads", threads)
    axis = None if pixels.window_axis is None else pixels.window_axis + 1
    record = asdict(settings) | {
        "saturation": settings.saturation if np.isfinite(settings.saturation) else None,
        "bench": _bench_record(settings.bench),
        "windows": [str(each) for each in setup.windows],
        "windows_overlap": windows_overlap(setup.windows),
        "window_axis": axis,
        "dark_subtracted": scan.dark_subtracted,
        "materials": [each.record() for each in phantom.materials],
        "thicknesses_cm": phantom.thicknesses.tolist(),
    }

    # A Dask worker already runs one chunk for each of its threads.
    threads = threads or (1 if scheduler else default_threads())
    at_once = 1 if scheduler else min(threads, _MOST_CHUNKS_AT_ONCE, len(chunks))

    with runner(scheduler, at_once) as run:
        versions = [VERSION, detector_spectra.FORMAT_VERSION]
        digest = hashlib.sha256(json.dumps([record, scan.shape, chunks[0].shape, flat_ceiling, versions]).encode())
        # Rounded, so that the last bit of another machine's tube model does not count as other input.
        digest.update(np.array([energies, *shares], np.float32).tobytes())
        sample = Sample(pixels)
        for chunk in progress(chunks, "Reading", len(chunks)):
            counts, open_counts = pixels.read(chunk)
            digest.update(counts.data)
            digest.update(open_counts.data)
            sample.add(chunk, counts, open_counts)
        pool = PixelPool(setup, sample, Ceilings(settings.saturation, flat_ceiling))
        with naming(out):
            if overwrite or not resumable.partial_path(out).exists():
                plans, common = pool.plan()
                record |= {"scan": Path(scan.name).name, "priors": [prior.source for prior in priors]}
                detector_spectra.create(
                    out,
                    shape=pixels.shape,
                    chunks=len(chunks),
                    energies=energies,
                    windows=[(plan.prior, plan.record()) for plan in plans],
                    settings=record,
                    fingerprint=digest.hexdigest(),
                    detector=common.record(),
                )
        with resumable.resume(out, digest.hexdigest()) as file, naming(out):
            plans = [WindowPlan.from_record(*window) for window in detector_spectra.read_windows(file)]
            common = Common(**detector_spectra.read_detector(file))
            fitter = pool.fitter(plans, common, math.ceil(threads / at_once))
            waiting = resumable.waiting(file)
            jobs = ((number, fitter, pixels.read(chunks[number])) for number in waiting)
            for number, (of_windows, of_pixels) in progress(run(jobs), "Fitting", len(waiting)):
                chunk = chunks[number]
                resumable.write_block(file, chunk.pixels, of_pixels)
                blocks = {name: chunk.as_block(values) for name, values in of_windows.items()}
                resumable.write_chunk(file, number, chunk.block, blocks)
            flags = tally(file["flags"][()])
            write_file(picture, detector_picture(file, pixels.window_axis, Path(scan.name).name).png(), overwrite=True)
            resumable.finish(file, out)
    return Outcome(plans, flags, len(chunks) - len(waiting), axis, picture, common)


def _bench_record(bench: BenchArgument) -> bool | dict[str, str]:
    stated = StatedBench.of(bench)
    sought = {effect.name: "sought" for effect in own_effects(stated.effects)}
    return sought | {name: str(size) for name, size in stated.sizes.items()} or stated.others_sought


def _fitted_together(
    scanner: Scanner | None, windows: Sequence[Setting], priors: list[Spectrum], count: int
) -> tuple[Scanner | None, tuple[Setting, ...]]:
    """The scanner and a setting for each of `count` windows, if they are known by their thresholds or their priors."""
    if len(windows) == count and all(each.window for each in windows):
        return scanner, tuple(windows)
    if len(priors) == count > 1:
        return Scanner(), tuple(Setting(source=prior, name=f"window {n}") for n, prior in enumerate(priors, 1))
    return None, ()


def _on_one_grid(priors: Sequence[Spectrum]) -> tuple[Array, list[Array]]:
    fitted = [prior.for_fitting() for prior in priors]
    if all(np.array_equal(prior.energies, fitted[0].energies) for prior in fitted):
        return fitted[0].energies, [prior.shares for prior in fitted]
    edges = np.unique(np.concatenate([prior.edges for prior in fitted]))[[0, -1]]
    width = min(float(np.diff(prior.edges)[-1]) for prior in fitted)
    energies = Spectrum([edges.mean()], [1.0], edges).grid(width)
    return energies, [prior.rebin(energies).shares for prior in priors]
