"""What to do with a result: `klspec predict`, `klspec hardening` and `klspec export`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from klspec.cli.options import Force, TableOptions
from klspec.cli.output import complain, emit
from klspec.cli.series_options import SeriesOptions
from klspec.errors import InputError

if TYPE_CHECKING:
    from klspec.calibration.calibration import Calibration
    from klspec.calibration.requests import Choice, Request
    from klspec.calibration.result import Estimate
    from klspec.physics import Material

Result = Annotated[Path, Argument(help="A folder that `klspec estimate` wrote.", show_default=False)]
Out = Annotated[Path | None, Option(help="Write the CSV here, not to standard output.", show_default=False)]
StatedDensity = Annotated[
    bool, Option("--stated-density", help="Take the wedge's materials as they were stated, not as they were fitted.")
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
    from klspec.files.results.folder import load_result
    from klspec.files.tables.phantom import overriding
    from klspec.files.tables.reader import read_phantoms
    from klspec.files.tables.requests import rows_by_request
    from klspec.physics.materials import material_rows

    stored, keywords, asked = load_result(result), table_options.keywords(), series_options.request()
    keywords["materials"] = overriding(_materials(stored), keywords["materials"])
    rays, settings = read_phantoms(table, **keywords)
    for note in rays.notes:
        complain("Note", note)
    for label, meaning in material_rows(rays.phantom.materials):
        complain(label, meaning)
    values, used = np.empty((rays.phantom.rays, 3)), []
    for request, rows in rows_by_request(rays.header, settings, ignore=keywords["ignore"]).items():
        used.append(_chosen(stored, asked, request).estimate)
        values[rows] = used[-1].predict(rays.phantom.select(np.array(rows)), stated_density=stated_density).to_numpy()
    _caution(stored, used, rays.phantom.materials, stated_density)
    added = ["predicted", "predicted_lower", "predicted_upper"]
    header = [f"{name}_before" if name in added else name for name in rays.header]
    lines = [cells + more for cells, more in zip(rays.cells, values.tolist(), strict=True)]
    emit(csv_text(header + added, lines), out, force)


def hardening(
    result: Result,
    series_options: SeriesOptions,
    material: Annotated[str, Option(help="A name, or a formula with its density: C2H4@0.95.")] = "water",
    reference: Annotated[
        float | None,
        Option(
            "--reference",
            "--energy",
            help="The monochromatic energy in keV. Default: the mean energy.",
            show_default=False,
        ),
    ] = None,
    thickest: Annotated[
        str | None,
        Option(metavar="30cm", help="The last row. Default: the range that the wedge covered.", show_default=False),
    ] = None,
    steps: Annotated[int, Option(help="The number of rows.")] = 101,
    stated_density: StatedDensity = False,
    out: Out = None,
    force: Force = False,
) -> None:
    """Print a beam-hardening table: measured log attenuation to thickness and to monochromatic attenuation."""
    from klspec.files.csv_output import frame_text
    from klspec.files.results.folder import load_result
    from klspec.files.tables.phantom import Materials, overriding
    from klspec.physics.units import parse_length

    stored = load_result(result)
    estimate = _chosen(stored, series_options.request()).estimate
    substance = Materials(overriding(_materials(stored)))(material)
    limit = None if thickest is None else parse_length(thickest, "--thickest")
    table = estimate.hardening(substance, reference, limit, steps, stated_density=stated_density)
    complain("Note", f"{substance}, corrected to {table['reference_keV'][0]:.4g} keV.")
    _caution(stored, [estimate], [substance], stated_density)
    emit(frame_text(table), out, force)


def export(
    result: Result,
    file: Annotated[Path, Argument(help="NAME.spk, NAME.spc or NAME.dat.", show_default=False)],
    series_options: SeriesOptions,
    format: Annotated[
        str | None, Option(help="spekpy, mcgpu or xcist. Default: by the suffix, in that order.", show_default=False)
    ] = None,
    tube: Annotated[bool, Option("--tube", help="Write the photons, without the detector's response.")] = False,
    force: Force = False,
) -> None:
    """Write the spectrum for SpekPy, MC-GPU or XCIST. Without --tube it includes the detector's response."""
    from klspec.calibration.photons import tube_photons
    from klspec.calibration.result import RESPONSE_INCLUDED
    from klspec.files.results.folder import load_result
    from klspec.files.spectra.writer import write_spectrum

    stored = load_result(result)
    choice = _chosen(stored, series_options.request(), any_window=tube)
    if tube:
        photons, remarks = tube_photons(stored, choice.setting)
        limits = write_spectrum(photons, file, format, overwrite=force, remarks=remarks)
    else:
        remarks = [RESPONSE_INCLUDED]
        limits = write_spectrum(choice.estimate, file, format, overwrite=force)
    print(f"Written: {file}", *remarks, *limits, sep="\n")


def _materials(stored: "Estimate | Calibration") -> "dict[str, Material]":
    return {material.name: material for each in stored.series for material in each.materials}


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
    stored: "Estimate | Calibration", used: "Sequence[Estimate]", materials: "Sequence[Material]", stated_density: bool
) -> None:
    from klspec.calibration.predictions import material_notes

    notes = [] if stated_density else [note for each in used for note in material_notes(each.model, materials)]
    for note in dict.fromkeys(notes):
        complain("Note", f"{note} --stated-density takes it as stated.")
    if included := "; or, by series, ".join(dict.fromkeys(filter(None, (each.scanner_in_words() for each in used)))):
        complain("Note", f"this includes the scanner's errors, but neither drift nor those of the steps: {included}.")
    else:
        complain("Note", "this includes no error of the scanner, since none was fitted.")
    if stored.warnings:
        complain("Warning", f"the estimate has {len(stored.warnings)} warning(s); see its report.")
    calibrated = {each.fractions for each in _materials(stored).values()}
    if calibrated and (new := [each.name for each in materials if each.fractions not in calibrated]):
        complain(
            "Note", f"{', '.join(new)} was not in the wedge. The interval leaves out that scatter may differ there."
        )
