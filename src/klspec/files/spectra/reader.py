"""Spectra as their programs write them, recognised by content. `docs/file-formats.md` lists the layouts."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from klspec.base.limits import MAX_COLUMNS, MAX_LINES
from klspec.errors import InputError
from klspec.files.cells.reader import read_sheet
from klspec.files.cells.sheet import Row, Sheet
from klspec.files.cells.text import decoded, text_rows
from klspec.files.disk import PathLike, naming, read_bytes
from klspec.files.spectra.amptek import read_amptek
from klspec.files.spectra.formats import FORMATS
from klspec.files.spectra.keywords import check_count
from klspec.files.spectra.listing import as_listing
from klspec.files.spectra.mcnp import read_mcnp
from klspec.files.spectra.monte_carlo import read_egsnrc, read_gate_user_spectrum, read_gps_macro
from klspec.files.spectra.response import numpy_array
from klspec.files.spectra.topas import read_topas
from klspec.physics import Spectrum
from klspec.physics.materials import HIGHEST_KEV, LOWEST_KEV

_NUMPY_START, _WORKBOOK_STARTS = b"\x93NUMPY", (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# Formats with a syntax of their own, which are read from lines. Tables are read from cells, by `FORMATS`.
_LINE_FORMATS = (read_amptek, read_topas, read_gps_macro, read_mcnp, read_egsnrc, read_gate_user_spectrum)


def read_spectrum(path: PathLike, column: str | int | None = None) -> Spectrum:
    """Read a tube model's, a Monte Carlo code's or a spectrometer's file, or a plain table of energy and value.

    `column` is the name, or the number counted from 1, of the values in a file that has several.
    """
    with naming(path):
        spectrum = _recognised(path, column)
        if (top := spectrum.energies[np.flatnonzero(spectrum.shares)[-1]]) > HIGHEST_KEV:
            raise InputError(
                f"the spectrum reaches {top:,.0f} keV, but the tables of attenuation end at {HIGHEST_KEV:g} keV, "
                "so a megavolt beam cannot be used"
            )
        if spectrum.mean_energy < 1:
            raise InputError(f"the mean energy comes to {spectrum.mean_energy:.3g} keV; put the unit in the header")
    # A spectrometer's first channels lie below the tables of attenuation, and no such photon leaves a tube.
    if first := int(np.searchsorted(spectrum.energies, LOWEST_KEV)):
        spectrum = Spectrum(spectrum.energies[first:], spectrum.shares[first:], spectrum.edges[first:], spectrum.source)
    spectrum.source = f"{Path(path).name} ({spectrum.source})"
    return spectrum


def _recognised(path: PathLike, column: str | int | None) -> Spectrum:
    data = read_bytes(path)
    if data.startswith(_NUMPY_START):
        sheet = _array_sheet(data)
    elif data.startswith(_WORKBOOK_STARTS):
        sheet = read_sheet(path)
    else:
        lines = re.split(r"\r\n?|\n", decoded(data).rstrip(), maxsplit=MAX_LINES + 1)
        if len(lines) > MAX_LINES + 1:
            raise InputError(f"the file exceeds the limit of {MAX_LINES:,} lines")
        for read_lines in _LINE_FORMATS:
            if (spectrum := read_lines(lines)) is not None:
                return spectrum
        sheet = Sheet(*text_rows(data))
    if not sheet.rows:
        raise InputError("the file is empty")
    listing = as_listing(sheet, column)
    attempts = (read(listing) for read in FORMATS)
    return next(attempt for attempt in attempts if attempt is not None)


def _array_sheet(data: bytes) -> Sheet:
    """A NumPy array as a table whose points run along its longer axis."""
    array = numpy_array(data)
    points = array.T if array.shape[1] > max(array.shape[0], 3) else array
    check_count(len(points))
    if not 1 < points.shape[1] <= MAX_COLUMNS or not np.isfinite(points).all():
        raise InputError(f"the NumPy array, of shape {array.shape}, must hold finite energies and values side by side")
    return Sheet([Row(number, cells) for number, cells in enumerate(points.tolist(), 1)], separator="")
