"""`klspec export`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from klspec.cli.options import Force
from klspec.cli.series_options import SeriesOptions
from klspec.cli.stored import Result, chosen_series, chosen_window, load
from klspec.errors import InputError

if TYPE_CHECKING:
    from klspec.detectors.result import DetectorResult
    from klspec.physics import Spectrum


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

    stored = load(result, series_options)
    if isinstance(stored, DetectorResult):
        spectrum, remarks = _of_a_detector(stored, series_options, tube)
        limits = write_spectrum(spectrum, file, format, overwrite=force, remarks=remarks)
    elif tube:
        photons, remarks = tube_photons(
            stored, chosen_series(stored, series_options.request(), any_window=True).setting
        )
        limits = write_spectrum(photons, file, format, overwrite=force, remarks=remarks)
    else:
        remarks = [RESPONSE_INCLUDED]
        limits = write_spectrum(chosen_series(stored, series_options.request()).estimate, file, format, overwrite=force)
    print(f"Written: {file}", *remarks, *limits, sep="\n")


def _of_a_detector(stored: "DetectorResult", options: SeriesOptions, tube: bool) -> "tuple[Spectrum, list[str]]":
    from klspec.calibration.result import RESPONSE_INCLUDED
    from klspec.physics.effects.stray import Background

    if tube:
        raise InputError(
            "a detector's file holds what its pixels detect, and not the tube's photons. Drop --tube; or sum the "
            "pixels into a table with a column of windows, and export what `klspec estimate` makes of that"
        )
    window = chosen_window(stored, options)
    remarks = [f"This is {window.name}.", RESPONSE_INCLUDED]
    if background := window.model.sizes[Background.name]:
        remarks.append(f"The fitted background, {background:.2%} of the open beam, is not in this file.")
    return window.to_spectrum(), remarks
