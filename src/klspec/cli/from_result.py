"""What to do with a result: `klspec predict`, `klspec hardening` and `klspec export`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from klspec.cli.options import Force, TableOptions
from klspec.cli.output import complain, emit, rounded, to_terminal
from klspec.cli.series_options import SeriesOptions
from klspec.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from klspec.calibration.calibration import Calibration
    from klspec.calibration.requests import Choice, Request
    from klspec.calibration.result import Estimate
    from klspec.detectors.result import DetectorResult, DetectorWindow
    from klspec.physics import Material, Spectrum

    Stored = Estimate | Calibration | DetectorResult
    Predictor = Estimate | DetectorWindow

Result = Annotated[
    Path, Argument(help="A folder from `klspec estimate`, or a file from `klspec calibrate`.", show_default=False)
]
Out = Annotated[Path | None, Option(help="Write the CSV here, not to standard output.", show_default=False)]
StatedDensity = Annotated[
    bool, Option("--stated-density", help="Take the wedge's materials as they were stated, not as they were fitted.")
]
MaterialName = Annotated[str, Option(help="A name, or a formula with its density: C2H4@0.95.")]
Reference = Annotated[
    float | None,
    Option(
        "--reference", "--energy", help="The monochromatic energy in keV. Default: the mean energy.", show_default=False
    ),
]


def predict(
    result: Result,
    table: Annotated[Path, Argument(help="Materials and thicknesses, as for `estimate`.", show_default=False)],
    table_options: TableOptions,
    series_options: SeriesOptions,
    stated_density: StatedDensity = False,
    out: Out = None,
    force: Force = False,
) -> None:
    """Print the table as CSV, with each row's predicted transmission and its 90% interval."""
    import numpy as np

    from klspec.files.csv_output import csv_text
    from klspec.files.tables.phantom import overriding
    from klspec.files.tables.reader import read_phantoms
    from klspec.files.tables.requests import rows_by_request
    from klspec.physics.materials import material_rows

    stored, keywords = _load(result, series_options), table_options.keywords()
    keywords["materials"] = overriding(_materials(stored), keywords["materials"])
    rays, settings = read_phantoms(table, **keywords)
    for note in rays.notes:
        complain("Note", note)
    for label, meaning in material_rows(rays.phantom.materials):
        complain(label, meaning)
    values, used = np.empty((rays.phantom.rays, 3)), []
    for request, rows in rows_by_request(rays.header, settings, ignore=keywords["ignore"]).items():
        used.append(_predictor(stored, series_options, request))
        values[rows] = used[-1].predict(rays.phantom.select(np.array(rows)), stated_density=stated_density).to_numpy()
    _caution(stored, used, rays.phantom.materials, stated_density)
    if to_terminal(out):
        values = np.vectorize(rounded, otypes=[float])(values)
    added = ["predicted", "predicted_lower", "predicted_upper"]
    header = [f"{name}_before" if name in added else name for name in rays.header]
    known = [["" if np.isnan(each) else each for each in row] for row in values.tolist()]
    lines = [cells + more for cells, more in zip(rays.cells, known, strict=True)]
    emit(csv_text(header + added, lines), out, force)


def hardening(
    result: Result,
    series_options: SeriesOptions,
    material: MaterialName = "water",
    reference: Reference = None,
    thickest: Annotated[
        str | None,
        Option(metavar="30cm", help="The last row. Default: the range that the wedge covered.", show_default=False),
    ] = None,
    steps: Annotated[int, Option(help="The number of rows.")] = 101,
    polynomial: Annotated[
        int | None,
        Option(metavar="DEGREE", help="Print a polynomial's coefficients and its error instead.", show_default=False),
    ] = None,
    stated_density: StatedDensity = False,
    out: Out = None,
    force: Force = False,
) -> None:
    """Print a beam-hardening table: measured log attenuation to thickness and to monochromatic attenuation."""
    from klspec.calibration.predictions import hardening_polynomial
    from klspec.files.csv_output import frame_text
    from klspec.files.tables.phantom import Materials, overriding
    from klspec.physics.units import parse_length

    stored = _load(result, series_options)
    estimate = _predictor(stored, series_options)
    substance = Materials(overriding(_materials(stored)))(material)
    limit = None if thickest is None else parse_length(thickest, "--thickest")
    table = estimate.hardening(substance, reference, limit, steps, stated_density=stated_density)
    complain("Note", f"{substance}, corrected to {table['reference_keV'][0]:.4g} keV.")
    if polynomial is not None:
        table = hardening_polynomial(table, polynomial)
        row = table.iloc[0]
        complain(
            "Note",
            f"up to a measured log attenuation of {row.largest_log_attenuation:.3g}, the polynomial errs by at most "
            f"{row.largest_error:.2g}, or {100 * row.largest_relative_error:.2g}%. Do not use it beyond that.",
        )
    elif to_terminal(out):  # a polynomial's terms cancel, so it keeps all its digits
        table = _with_own_unit(table, thickest or "").round(12)  # or a zero would show as 4e-16
        table = table.apply(lambda column: column.map(rounded))
    _caution(stored, [estimate], [substance], stated_density)
    emit(frame_text(table), out, force)


def _with_own_unit(table: "pd.DataFrame", length: str) -> "pd.DataFrame":
    """Add a last column of thicknesses in the unit of `length`, such as "20mm", unless that is cm."""
    from klspec.physics.units import cm_per_unit

    for unit in ("mm", "um", "m", "inch", "mil"):
        factor = cm_per_unit(unit)
        if factor == cm_per_unit(length.strip().lstrip("0123456789.eE+-")):
            return table.assign(**{f"thickness_{unit}": table["thickness_cm"] / factor})
    return table


def export(
    result: Result,
    file: Annotated[Path, Argument(help="NAME.spk, NAME.spc, NAME.dat or NAME.csv.", show_default=False)],
    series_options: SeriesOptions,
    format: Annotated[
        str | None,
        Option(help="spekpy, mcgpu, xcist or csv. Default: by the suffix.", show_default=False),
    ] = None,
    tube: Annotated[bool, Option("--tube", help="Write the photons, without the detector's response.")] = False,
    force: Force = False,
) -> None:
    """Write the spectrum for SpekPy, MC-GPU or XCIST, or as CSV. Without --tube it includes the detector's response."""
    from klspec.calibration.photons import tube_photons
    from klspec.calibration.result import RESPONSE_INCLUDED
    from klspec.detectors.result import DetectorResult
    from klspec.files.spectra.writer import write_spectrum

    stored = _load(result, series_options)
    if isinstance(stored, DetectorResult):
        spectrum, remarks = _of_a_detector(stored, series_options, tube)
        limits = write_spectrum(spectrum, file, format, overwrite=force, remarks=remarks)
    elif tube:
        photons, remarks = tube_photons(stored, _chosen(stored, series_options.request(), any_window=True).setting)
        limits = write_spectrum(photons, file, format, overwrite=force, remarks=remarks)
    else:
        remarks = [RESPONSE_INCLUDED]
        limits = write_spectrum(_chosen(stored, series_options.request()).estimate, file, format, overwrite=force)
    print(f"Written: {file}", *remarks, *limits, sep="\n")


def one_spectrum(path: Path, options: SeriesOptions) -> "Predictor":
    """Return the series, or the window of a detector's pool or pixel, that the options choose."""
    return _predictor(_load(path, options), options)


def _load(path: Path, options: SeriesOptions) -> "Stored":
    from klspec.detectors.result import load_detector
    from klspec.files.results.folder import load_result

    if (path.suffix.lower() in (".h5", ".hdf5") and not path.is_dir()) or _is_hdf5(path):
        return load_detector(path)
    result = load_result(path)
    if options.pixel is not None:
        raise InputError(f"--pixel goes with a file from `klspec calibrate`; {path} has no pixels")
    return result


def _is_hdf5(path: Path) -> bool:
    import h5py

    return path.is_file() and bool(h5py.is_hdf5(path))


def _materials(stored: "Stored") -> "dict[str, Material]":
    from klspec.detectors.result import DetectorResult

    holders = [stored] if isinstance(stored, DetectorResult) else stored.series
    return {material.name: material for each in holders for material in each.materials}


def _predictor(stored: "Stored", options: SeriesOptions, row: "Request | None" = None) -> "Predictor":
    from klspec.detectors.result import DetectorResult

    if not isinstance(stored, DetectorResult):
        return _chosen(stored, options.request(), row).estimate
    window = _window(stored, options, row)
    complain("Note", f"this is {window.name}.")
    if window.no_interval:
        complain("Note", f"{window.no_interval}.")
    return window


def _window(stored: "DetectorResult", options: SeriesOptions, row: "Request | None" = None) -> "DetectorWindow":
    asked = options.request()
    index, doubt = stored.choose(asked if row is None else asked.joined(row))
    if doubt:
        complain("Warning", f"{doubt}; this answers for its own setting.")
    return stored.at(index, options.place())


def _of_a_detector(stored: "DetectorResult", options: SeriesOptions, tube: bool) -> "tuple[Spectrum, list[str]]":
    from klspec.calibration.result import RESPONSE_INCLUDED
    from klspec.physics.effects.stray import Background

    if tube:
        raise InputError(
            "a detector's file holds what its pixels detect, and not the tube's photons. Drop --tube; or sum the "
            "pixels into a table with a column of windows, and export what `klspec estimate` makes of that"
        )
    window = _window(stored, options)
    remarks = [f"This is {window.name}.", RESPONSE_INCLUDED]
    if background := window.model.sizes[Background.name]:
        remarks.append(f"The fitted background, {background:.2%} of the open beam, is not in this file.")
    return window.to_spectrum(), remarks


def _chosen(
    stored: "Estimate | Calibration", options: "Request", row: "Request | None" = None, any_window: bool = False
) -> "Choice":
    from klspec.calibration.calibration import Calibration
    from klspec.calibration.requests import choose

    choice = choose(stored, options if row is None else options.joined(row), any_window=any_window)
    if choice.doubt and options.given:
        raise InputError(f"the result has one series, and does not say whether it is at {options}; drop that option")
    if choice.doubt:
        complain("Warning", f"{choice.doubt}.")
    if isinstance(stored, Calibration):
        filters = " + ".join([*stored.scanner.filters, *choice.setting.filters]) or "none"
        status = "is a measured series" if choice.measured else "was not measured, so it rests on the fitted scanner"
        complain("Note", f"{choice.setting} (filters in all: {filters}) {status}.")
    return choice


def _caution(
    stored: "Stored", used: "Sequence[Predictor]", materials: "Sequence[Material]", stated_density: bool
) -> None:
    from klspec.calibration.predictions import material_notes
    from klspec.detectors.result import DetectorResult

    notes = [] if stated_density else [note for each in used for note in material_notes(each.model, materials)]
    for note in dict.fromkeys(notes):
        complain("Note", f"{note} --stated-density takes it as stated.")
    if included := "; or, by series, ".join(dict.fromkeys(filter(None, (each.scanner_in_words() for each in used)))):
        complain("Note", f"this includes the scanner's errors, but neither drift nor those of the steps: {included}.")
    else:
        complain("Note", "this includes no error of the scanner, since none was fitted.")
    if stored.warnings:
        where = f": {' '.join(stored.warnings)}" if isinstance(stored, DetectorResult) else "; see its report."
        complain("Warning", f"the estimate has {len(stored.warnings)} warning(s){where}")
    calibrated = {each.fractions for each in _materials(stored).values()}
    if calibrated and (new := [each.name for each in materials if each.fractions not in calibrated]):
        complain(
            "Note", f"{', '.join(new)} was not in the wedge. The interval leaves out that scatter may differ there."
        )
