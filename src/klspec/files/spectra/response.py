"""A detector's tabulated efficiency or response matrix. `docs/file-formats.md` lists the layouts."""

from __future__ import annotations

import io
import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from klspec.base.arrays import Array
from klspec.base.limits import MAX_CELLS
from klspec.errors import InputError
from klspec.files.cells.columns import read_columns
from klspec.files.cells.numbers import is_number
from klspec.files.cells.reader import read_sheet
from klspec.files.cells.sheet import Row, Sheet
from klspec.files.disk import PathLike, naming, read_bytes
from klspec.files.spectra.energy_units import in_kev
from klspec.files.spectra.matlab import Axis, matrix_and_vectors, matrix_axes
from klspec.physics.response_table import ResponseTable

_LAYOUT = "put the recorded energies in the first row and the incident ones in the first column, with an empty corner"
# XCIST's matrix is per absorbed photon. Its file does not name the sensor; the one that it ships is for this.
_XCIST_MATRIX, _XCIST_SENSOR = "res_mat", "CZT:1.6mm"


def read_response(path: PathLike) -> ResponseTable:
    """Read two columns of energy and efficiency, or a matrix, from text, .xlsx, .npy or .mat."""
    name, suffix = Path(path).name, Path(path).suffix.lower()
    with naming(path):
        if suffix == ".mat":
            return _from_matlab(read_bytes(path), name)
        if suffix == ".npy":
            return _from_array(numpy_array(read_bytes(path)), "", name)
        return _from_sheet(read_sheet(path), name)


def numpy_array(data: bytes) -> Array:
    try:
        file = io.BytesIO(data)
        first = np.lib.format.read_magic(file) == (1, 0)
        shape, _, _ = (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(file)
        if len(shape) == 2 and 0 < math.prod(shape) <= MAX_CELLS:
            return np.asarray(np.load(io.BytesIO(data), allow_pickle=False).astype(np.float64, casting="same_kind"))
    except (ValueError, TypeError, EOFError):
        raise InputError("it is not a NumPy array of real numbers") from None
    raise InputError(
        f"the array has the shape {shape}; it needs two axes, to hold energies too, and at most {MAX_CELLS:,} values"
    )


def _from_matlab(data: bytes, name: str) -> ResponseTable:
    key, matrix, vectors = matrix_and_vectors(data)
    if not vectors:
        table = _from_array(matrix, "", name)
    else:
        rows, columns = matrix_axes(matrix.shape, vectors, f"as CSV, {_LAYOUT}")
        table = _oriented(matrix, rows, columns, name)
    return replace(table, default_sensor=_XCIST_SENSOR) if key == _XCIST_MATRIX else table


def _from_sheet(sheet: Sheet, name: str) -> ResponseTable:
    rows = [row for row in sheet.rows if not row.comment]
    start = next((at for at, row in enumerate(rows) if sum(map(is_number, row.cells)) > 1), None)
    if start is None:
        raise InputError("no rows of numbers were found; write two columns, of energy and efficiency")
    if start and len(rows[start].cells) == 2 and is_number(rows[start - 1][0]) and len(rows[start - 1].cells) == 2:
        start -= 1  # a damaged first row, to be reported
    data = rows[start:]
    header = next((row.text for row in reversed(sheet.rows) if row.number < data[0].number), "")
    width = max(len(row.cells) for row in data)
    if width > 2 and not is_number(data[0][0]):  # the corner of a matrix
        data[0] = Row(data[0].number, ["0", *data[0].cells[1:]])
    elif width > 2 and len(data[0].cells) == width - 1:
        data[0] = Row(data[0].number, ["0", *data[0].cells])
    columns = read_columns(sheet, data, {index: str(index + 1) for index in range(width)})
    header += " " + " ".join(column.units[0] for column in columns.values())
    return _from_array(np.column_stack([columns[index].values for index in range(width)]), header, name)


def _from_array(array: Array, header: str, name: str) -> ResponseTable:
    if array.shape[0] == 2 and array.shape[1] > 2:
        array = array.T
    if array.shape[1] == 2:
        return _efficiency(in_kev(array[:, 0], header), array[:, 1], header, name)
    if min(array.shape) < 8:
        raise InputError(f"it has {array.shape[1]} columns; an efficiency has two, and a matrix at least eight")
    first_column, first_row = array[1:, 0], array[0, 1:]
    rising = [bool((np.diff(axis) > 0).all()) for axis in (first_column, first_row)]
    if all(rising):
        return _oriented(array[1:, 1:], Axis(in_kev(first_column, header)), Axis(in_kev(first_row, header)), name)
    if any(rising) or array.shape[0] != array.shape[1]:
        raise InputError(f"the matrix does not give the energies of both its axes; {_LAYOUT}")
    centres = np.arange(len(array)) + 0.5
    return _oriented(array, Axis(centres), Axis(centres), f"{name} (taken as 1 keV bins from 0)")


def _efficiency(energies: Array, values: Array, header: str, name: str) -> ResponseTable:
    percent = re.search(r"(?i)%|per ?cent", header) is not None
    if percent and values.max() <= 1:
        raise InputError("the header says percent, but no value exceeds 1; write shares without a %")
    if values.max() > 100:
        raise InputError(f"an efficiency of {values.max():g} is neither a share nor a percentage")
    if not percent and values.max() > 1 + 1e-6:
        says_efficiency = re.search(r"(?i)eff|qe|absor", header)
        # An efficiency peaks at low energies, whereas a signal in keV goes on rising.
        if not says_efficiency and values[energies <= np.median(energies)].max() < 0.9 * values.max():
            raise InputError("its values exceed 1; if they are an efficiency in percent, put % in the header")
        percent = True
    order = np.argsort(energies, kind="stable")
    energies = energies[order]
    # An absorption edge is listed as one energy with two values.
    energies[1:][np.diff(energies) == 0] += 1e-6
    return ResponseTable(energies, values[order] / (100 if percent else 1), name=name)


def _oriented(matrix: Array, down: Axis, across: Axis, name: str) -> ResponseTable:
    """A photon is recorded below its energy far more often than above, which tells the axes apart."""
    rows, columns = down.centres, across.centres
    table = ResponseTable(rows, matrix, columns, name, across.edges)
    lost = rows[:, None] - columns
    margin = max(np.diff(rows).max(), np.diff(columns).max()) / 2
    below, above = (float((matrix * np.maximum(sign * lost - margin, 0)).sum()) for sign in (1, -1))
    if above > 2 * below:
        return ResponseTable(columns, matrix.T, rows, name, down.edges)
    symmetric = rows.shape == columns.shape and np.allclose(rows, columns) and np.allclose(matrix, matrix.T)
    if below > 2 * above or symmetric or not below + above:
        return table
    raise InputError(
        "it is not clear which axis is the incident energy, since as much is recorded above it as below; "
        "in Python, say so with klspec.physics.ResponseTable(incident, matrix, recorded)"
    )
