"""`klspec tabulate`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from klspec.cli.options import Force, option, parse_range
from klspec.cli.output import print_rows
from klspec.errors import InputError

if TYPE_CHECKING:
    from klspec.base.arrays import Array
    from klspec.projections.rods import Geometry


def tabulate(
    scan: Annotated[
        Path, Argument(help="A sinogram or a stack of projections, with the views first.", show_default=False)
    ],
    rod: Annotated[
        list[str] | None, option("Rods", "A rod's material and diameter; once for each.", metavar="Al:20mm")
    ] = None,
    pixel: Annotated[str | None, option("Rods", "The pixels' pitch at the detector.", metavar="LENGTH")] = None,
    source_axis: Annotated[
        str | None, option("Rods", "From the source to the axis. Default: a parallel beam.", metavar="LENGTH")
    ] = None,
    source_detector: Annotated[
        str | None, option("Rods", "From the source to the flat detector.", metavar="LENGTH")
    ] = None,
    angles: Annotated[
        str | None,
        option(
            "Rods",
            "In degrees: a file with one for each view, or START:STOP, where STOP is one step past the last. "
            "Default: the scan's own, or 0:360.",
        ),
    ] = None,
    paths: Annotated[
        list[str] | None,
        option("Scan", "In place of rods: a material's path lengths in cm; once for each.", metavar="MATERIAL=FILE"),
    ] = None,
    open_beam: Annotated[
        str | None,
        option("Scan", "A number, file, folder or dataset. Default: the scan's flats.", "--open-beam", "--flat"),
    ] = None,
    out: Annotated[Path, Option(help="The table to write. A picture goes beside it.")] = Path("table.csv"),
    force: Force = False,
    readings: Annotated[
        str | None, option("Scan", "What the scan holds: counts, transmission or log. Default: inferred.")
    ] = None,
    dark: Annotated[
        str | None, option("Scan", "A number, file, folder or dataset to subtract. Default: the scan's darks.")
    ] = None,
    dataset: Annotated[str | None, option("Scan", "The HDF5 dataset of the readings.")] = None,
    rows: Annotated[
        str | None, option("Scan", "A stack's row, or rows from 0 with STOP left out.", metavar="START:STOP")
    ] = None,
    window: Annotated[
        list[str] | None, option("Scan", "A counting detector's window in keV; once for each.", metavar="LOW:HIGH")
    ] = None,
    window_axis: Annotated[int | None, option("Scan", "The scan's axis of windows. Default: inferred.")] = None,
    saturation: Annotated[float | None, option("Scan", "Leave out the rays that reach this count.")] = None,
) -> None:
    """Turn a CT scan of rods, or of any object whose path lengths you have, into a table for `klspec estimate`."""
    from klspec.cli.scan_options import open_scans
    from klspec.files.disk import protecting
    from klspec.physics.materials import parse_layer
    from klspec.projections.rods import Rod
    from klspec.projections.tabulation.result import check_destination
    from klspec.projections.tabulation.run import tabulate as tabulate_scan

    rods, files = [Rod(*parse_layer(text, "--rod")) for text in rod or []], _path_files(paths or [])
    if files and not rods and any((pixel, source_axis, source_detector, angles)):
        raise InputError("--paths hold the geometry already, so they go with no --pixel, distances or --angles")
    geometry = _geometry(pixel, source_axis, source_detector) if rods else None
    windows = [(low or 0.0, high or math.inf) for low, high in (parse_range(text, "--window") for text in window or [])]
    with protecting(files.values()):
        picture = check_destination(out, force)
    if readings in ("transmission", "log"):
        if dark not in (None, "none"):
            raise InputError(f"--dark goes with counts, and not with --readings {readings}")
        open_beam, dark = open_beam or "none", "none"
    with open_scans(scan, dataset, open_beam, dark, saturation) as (frames, flat, notes):
        # Before the work, since they may explain an error.
        print_rows([("Note", note) for note in notes])
        table = tabulate_scan(
            frames,
            rods=rods,
            geometry=geometry,
            angles=_angles(angles, scan, dataset, frames.shape[0]) if rods else None,
            paths=files,
            open_beam=flat,
            readings=readings,
            rows=None if rows is None else _rows(rows),
            windows=windows,
            window_axis=window_axis,
            saturation=saturation,
        )
    table.save(out, force)
    print_rows([*table.summary_rows(), ("Written", f"{out} and {picture}")])


def _path_files(texts: list[str]) -> dict[str, Path]:
    files = {}
    for text in texts:
        name, _, file = (part.strip() for part in text.partition("="))
        if not (name and file):
            raise InputError(f"--paths {text}: write MATERIAL=FILE, such as PMMA=lengths_cm.npy")
        if name in files:
            raise InputError(f"--paths names {name} twice; add its path lengths up in one file")
        files[name] = Path(file)
    return files


def _geometry(pixel: str | None, source_axis: str | None, source_detector: str | None) -> "Geometry":
    from klspec.physics.units import parse_length
    from klspec.projections.rods import Geometry

    if pixel is None:
        raise InputError("--rod needs --pixel, the pixels' pitch at the detector, such as 0.4mm")
    if source_axis is None and source_detector is None:
        return Geometry(parse_length(pixel, "--pixel"))
    if source_axis is None or source_detector is None:
        raise InputError("a fan beam needs both --source-axis and --source-detector, and a parallel beam neither")
    distances = parse_length(source_axis, "--source-axis"), parse_length(source_detector, "--source-detector")
    return Geometry(parse_length(pixel, "--pixel"), *distances)


def _angles(text: str | None, scan: Path, dataset: str | None, views: int) -> "Array | None":
    import numpy as np

    from klspec.files.scans.angles import listed_angles, stored_angles

    if text is None:
        if (stored := stored_angles(scan, dataset)) is None:
            return None
        print_rows([("Note", f"The angles are {stored[1]}.")])
        return stored[0]
    if Path(text).is_file():
        return listed_angles(Path(text))
    try:
        start, stop = map(float, text.split(":"))
    except ValueError:
        raise InputError(f"--angles {text} is neither a file nor START:STOP in degrees, such as 0:180") from None
    return np.linspace(start, stop, views, endpoint=False)


def _rows(text: str) -> tuple[int, int]:
    start, colon, stop = text.partition(":")
    try:
        return int(start), int(stop) if colon else int(start) + 1
    except ValueError:
        raise InputError(f"--rows {text}: write a row's number, or START:STOP, such as 510:514") from None
