"""`tabulate`: the scan of rods, or of any object with known path lengths, as a table."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from klspec.base.activity import activity
from klspec.base.arrays import Array, checked_number
from klspec.errors import InputError
from klspec.files.disk import PathLike
from klspec.files.scans.angles import stored_angles
from klspec.files.scans.array import Contents, Scan
from klspec.physics import Material, material
from klspec.physics.scanner import Setting
from klspec.projections.calibrations import as_contents, as_counts, as_scan
from klspec.projections.readings import KINDS, kind_of
from klspec.projections.rods import Geometry, Rod, find_rods
from klspec.projections.tabulation.checks import check_air
from klspec.projections.tabulation.groups import averaged_rows, outlines_of
from klspec.projections.tabulation.result import Tabulation
from klspec.projections.tabulation.sinograms import Layout, transmissions
from klspec.solvers.newton.screening import ceiling_of

Given = PathLike | ArrayLike | Scan
# In pixels: how far a surface is taken to lie off, if it was fitted and if it comes from the user's projector.
_RODS_MISPLACED, _PATHS_MISPLACED = 0.02, 0.1


@activity("Tabulating the scan")
def tabulate(
    scan: Given,
    *,
    rods: Sequence[Rod] = (),
    geometry: Geometry | None = None,
    angles: ArrayLike | None = None,
    paths: Mapping[str, Given] | Mapping[Material, Given] | None = None,
    open_beam: Given | None = None,
    dark: Given | None = None,
    readings: str | None = None,
    rows: tuple[int, int] | None = None,
    windows: Sequence[tuple[float, float]] = (),
    window_axis: int | None = None,
    saturation: float | None = None,
) -> Tabulation:
    """Average a scan's rays, in groups of like path lengths, into a table with standard deviations.

    Args:
        scan: views × pixels, or views × rows × pixels, with one more axis if there are `windows`.
        rods, geometry: the rods are found in the scan. Give these, or `paths`.
        angles: of the views, in degrees. Default: those in the scan's file, or else even over a full turn.
        paths: each material's path lengths in cm, for each ray of the scan or of one sinogram.
        open_beam, dark: a number, one for each window, a frame or a stack. Default: those in the scan's file.
        readings: "counts", "transmission" or "log". Default: inferred, if that is beyond doubt.
        rows: the first of a stack's rows, and the one after the last.
        windows: (low, high) in keV, for each entry of `window_axis`. By default that is the axis of their number.
        saturation: readings from this one on are left out.
    """
    if bool(rods) == bool(paths):
        raise InputError("give either the rods (--rod) or each material's path lengths (--paths)")
    if bool(rods) != (geometry is not None) or (paths and angles is not None):
        raise InputError("rods need a geometry. Path lengths hold theirs already, so they take none, and no angles")
    settings = _settings(windows)
    ceiling = math.inf if saturation is None else checked_number("saturation", saturation, positive=True)
    with ExitStack() as stack:
        stored, contents = as_contents(scan, stack)
        layout = Layout.of(stored, len(windows), window_axis, rows)
        own = contents if readings in (None, "counts") else Contents(stored)
        along = None if layout.window_axis is None else layout.window_axis - 1
        frames, flat = as_counts(stored, own, open_beam, dark, along, ceiling, stack)
        values = frames[layout.block].astype(float)
        kind = kind_of(frames, layout.arranged(values), readings, flat is not None or frames.dark_subtracted)
        passed, open_beams = transmissions(values, layout, kind, flat, min(ceiling, ceiling_of(frames.dtype)))
        bodies = [
            (material(name), layout.lengths(as_scan(each, "paths", stack))) for name, each in (paths or {}).items()
        ]
    notes = [f"The scan was read as {KINDS[kind]}."]

    # Rows are further views if each has path lengths of its own. Otherwise they repeat one sinogram.
    if any(lengths.shape[1] > 1 for _, lengths in bodies):
        sinograms = passed.reshape(len(passed), -1, passed.shape[-1])
        bodies = [(name, np.broadcast_to(each, passed.shape[1:]).reshape(sinograms.shape[1:])) for name, each in bodies]
    else:
        sinograms = passed.mean(axis=2)
        bodies = [(name, each[:, 0]) for name, each in bodies]

    found, outlines, blur = None, None, None
    if geometry is not None:
        degrees, source = _angles(angles, scan, sinograms.shape[1])
        together = np.average(sinograms, axis=0, weights=open_beams)
        with np.errstate(divide="ignore"):
            found = find_rods(-np.log(np.maximum(together, 0)), np.radians(degrees), rods, geometry)
        sinograms = np.where(found.usable, sinograms, np.nan)
        chords = np.moveaxis(found.lengths(), -1, 0)
        bodies, outlines = (
            [(material(rod.material), each) for rod, each in zip(rods, chords, strict=True)],
            outlines_of(chords),
        )
        # A pixel's own width has a variance of 1/12.
        blur = math.sqrt(found.blur**2 + 1 / 12)
        notes.append(f"The views run from {degrees[0]:g}° to {degrees[-1]:g}° ({source}).")
    materials = tuple(dict.fromkeys(substance for substance, _ in bodies))
    lengths = np.array([np.sum([each for own, each in bodies if own == substance], axis=0) for substance in materials])

    tables = []
    for setting, sinogram in zip(settings, sinograms, strict=True):
        try:
            check_air(sinogram, lengths, kind)
            misplacement = _RODS_MISPLACED if rods else _PATHS_MISPLACED
            tables.append(
                averaged_rows(materials, lengths, sinogram, misplacement=misplacement, outlines=outlines, blur=blur)
            )
        except InputError as error:
            raise InputError(f"{setting}: {error}" if setting.window else str(error)) from None
    return Tabulation(materials, settings, tuple(tables), open_beams, sinograms[0], found, tuple(notes))


def _settings(windows: Sequence[tuple[float, float]]) -> tuple[Setting, ...]:
    for low, high in windows:
        if not 0 <= low < high:
            raise InputError(f"the window from {low:g} to {high:g} keV is empty")
    if len(set(map(tuple, windows))) < len(windows):
        raise InputError("two of the windows are the same")
    return tuple(Setting(window=(float(low), float(high))) for low, high in windows) or (Setting(),)


def _angles(given: ArrayLike | None, scan: Given, views: int) -> tuple[Array, str]:
    """Return the views' angles in degrees, and where they came from."""
    stored = stored_angles(Path(scan)) if given is None and isinstance(scan, str | os.PathLike) else None
    if given is None and stored is None:
        return np.linspace(0, 360, views, endpoint=False), "taken to be even over a full turn"
    degrees, source = stored or (np.ravel(np.asarray(given, dtype=float)), "as given")
    if degrees.size != views or not np.isfinite(degrees).all():
        raise InputError(f"the scan has {views} views, but there are {np.isfinite(degrees).sum()} angles ({source})")
    return degrees, source
