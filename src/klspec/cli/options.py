"""The options that describe a table, a prior and a problem, and what each group makes."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from klspec.cli.output import complain
from klspec.errors import InputError

if TYPE_CHECKING:
    from klspec.calibration.measurement import Measurement
    from klspec.calibration.series import Series
    from klspec.forms import Form
    from klspec.physics import Detector, Spectrum
    from klspec.physics.scanner import Scanner, Setting

DEFAULT_FILTER = "Al:1mm"
_NO_PRIOR = "give the prior as either --kvp or --prior FILE"
_RESPONSE_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".xlsx", ".npy", ".mat"}

Table = Annotated[Path, Argument(help="The measured wedge: CSV, TSV, text or xlsx.", show_default=False)]
Force = Annotated[bool, Option("--force", "--overwrite", help="Replace an existing result.")]
Background = Annotated[
    bool | None,
    Option(
        "--background/--no-background",
        help="Fit an additive floor, or do not. Default: as the data say, but none in the paper's problems.",
        rich_help_panel="Bench",
    ),
]
WeightedFlag = Annotated[
    bool, Option("--weighted", help="Solve the weighted problem (11) in place of (7).", rich_help_panel="Problem")
]


def option(panel: str, help: str, *names: str, metavar: str | None = None) -> Any:
    return Option(*names, help=help, metavar=metavar, rich_help_panel=panel, show_default=False)


def parse_range(text: str, what: str) -> tuple[float | None, float | None]:
    """From "25:40", "25-40", "25:" or ":40". A lone number is the lower end."""
    parts = [*re.split(r"[:,]|(?<=[0-9 ])-", text.lower().removesuffix("kev"), maxsplit=1), ""]
    try:
        low, high = (float(part) if part.strip() else None for part in parts[:2])
    except ValueError:
        raise InputError(f"{what}: write {text!r} as LOW:HIGH, such as 25:40; either end may be left out") from None
    return low, None if high == float("inf") else high


def _is_file(text: str) -> bool:
    try:
        return Path(text).is_file()
    except OSError:  # a long formula is too long for a file's name
        return False


@dataclass(frozen=True)
class TableOptions:
    material: Annotated[
        list[str] | None,
        option(
            "Table",
            "Define a name, as brass=Cu:0.63,Zn:0.37@8.4 or Al=Al@2.66; or give the table's only material.",
            "--material",
            metavar="NAME=WHAT",
        ),
    ] = None
    unit: Annotated[str | None, option("Table", "The unit of thicknesses whose header has none.")] = None
    ignore: Annotated[list[str] | None, option("Table", "Leave out this column.", metavar="COLUMN")] = None
    where: Annotated[list[str] | None, option("Table", "Keep only these rows.", metavar="COLUMN=VALUE")] = None
    sheet: Annotated[str | None, option("Table", "The sheet of a workbook.")] = None
    decimal: Annotated[str | None, option("Table", "The decimal mark, if ambiguous.", metavar="point|comma")] = None
    columns: Annotated[
        str | None, option("Table", "Name the columns of a table without a header.", metavar="Al_mm,counts")
    ] = None

    def keywords(self) -> dict[str, Any]:
        from klspec.files.tables.phantom import require_defined_once

        parts = (text.rpartition("=") for text in self.material or ())
        definitions = [(name.strip(), what) for name, _, what in parts]
        require_defined_once(definitions)
        conditions = [text.partition("=") for text in self.where or ()]
        if not all(sign for _, sign, _ in conditions):
            raise InputError("write --where as COLUMN=VALUE")
        where: dict[str, str] = {}
        for name, _, value in conditions:
            if where.setdefault(name.strip(), value.strip()) != value.strip():
                raise InputError(f"--where gives the column {name.strip()!r} two values, which no row has; keep one")
        return {
            "materials": dict(definitions),
            "where": where,
            "ignore": self.ignore or (),
            "columns": [name.strip() for name in self.columns.split(",")] if self.columns else (),
        } | {name: getattr(self, name) for name in ("unit", "sheet", "decimal")}


@dataclass(frozen=True)
class SignalOptions:
    signal: Annotated[str | None, option("Table", "The column of the signal.", metavar="COLUMN")] = None
    open_beam_column: Annotated[str | None, option("Table", "The column of the open beam.", metavar="COLUMN")] = None
    sigma_column: Annotated[str | None, option("Table", "The column of standard deviations.", metavar="COLUMN")] = None
    dark_column: Annotated[str | None, option("Table", "The column of the dark level.", metavar="COLUMN")] = None
    exposure_column: Annotated[
        str | None, option("Table", "A column to which the signal is proportional.", metavar="COLUMN")
    ] = None
    photons: Annotated[
        float | None, option("Table", "Scale the signal to this open beam. Default for transmissions: 1e5.")
    ] = None

    def read(self, path: Path, table: TableOptions) -> "Measurement":
        from klspec.files.tables.reader import read_table

        return read_table(path, **self._columns() | table.keywords())

    def _columns(self) -> dict[str, Any]:
        roles = ("open_beam", "sigma", "dark", "exposure")
        return {"signal": self.signal} | {role: getattr(self, f"{role}_column") for role in roles}

    def read_series(self, path: Path, table: TableOptions, prior: "PriorOptions") -> tuple["Scanner", list["Series"]]:
        """The scanner and the table's series, with what the options and the table say of them reconciled."""
        from klspec.cli.described import reconciled
        from klspec.files.tables.reader import read_series

        scanner, given = prior.scanner(), prior.settings()
        scanner, series = reconciled(
            read_series(path, windows=given, **self._columns() | table.keywords()), scanner, given
        )
        if not all(each.setting.source or scanner.source or scanner.voltage(each.setting) for each in series):
            raise InputError(_NO_PRIOR)
        return scanner, series


@dataclass(frozen=True)
class PriorOptions:
    kvp: Annotated[float | None, option("Prior", "The tube voltage in kV, for a SpekPy prior.")] = None
    prior: Annotated[list[Path] | None, option("Prior", "A spectrum file, in place of --kvp.", metavar="FILE")] = None
    prior_column: Annotated[str | None, option("Prior", "The column of --prior, if it has several.")] = None
    anode: Annotated[str | None, option("Prior", "The anode's material. Default: W.")] = None
    angle: Annotated[
        float | None, option("Prior", "The anode's angle in degrees. Default: 12.", "--anode-angle", "--angle")
    ] = None
    transmission_target: Annotated[
        str | None, option("Prior", "The target's thickness, if the beam leaves through it.", metavar="5um")
    ] = None
    filters: Annotated[
        list[str] | None,
        option(
            "Prior",
            f"The filtration. Repeatable, or 'none'. Default with --kvp: {DEFAULT_FILTER}.",
            "--filter",
            metavar="Al:1mm",
        ),
    ] = None
    detector: Annotated[
        str | None,
        option(
            "Prior",
            "The sensor, a file of its response, or 'air kerma'. It integrates energy unless told to count.",
            metavar="CsI:0.3mm",
        ),
    ] = None
    sensor: Annotated[
        str | None,
        option(
            "Prior",
            "The sensor, if the matrix in --detector is per absorbed photon; 'none' if it is per arriving photon.",
            metavar="CZT:1.6mm",
        ),
    ] = None
    counting: Annotated[bool, option("Prior", "The detector counts photons.", "--counting")] = False
    window: Annotated[
        list[str] | None, option("Prior", "The detector counts in this window, in keV.", metavar="LOW:HIGH")
    ] = None
    bin_width: Annotated[float | None, option("Prior", "In keV. Default: 1, less below 55 kV, or the file's own.")] = (
        None
    )

    def one(self) -> "Spectrum":
        spectra = self.spectra()
        if len(spectra) > 1:
            raise InputError("give one prior and one window here; `klspec calibrate` takes several")
        return spectra[0]

    def spectra(self) -> list["Spectrum"]:
        """One for each prior file or window."""
        if self.kvp is None and not self.prior:
            raise InputError(_NO_PRIOR)
        scanner = self.scanner()
        return [scanner.prior(setting) for setting in self.settings()]

    def scanner(self) -> "Scanner":
        """What all series share. It may lack the voltage, which a table can give."""
        from klspec.physics.scanner import Scanner

        if self.prior and self.kvp is not None:
            raise InputError(_NO_PRIOR)
        if self.prior and (self.anode, self.angle, self.transmission_target) != (None, None, None):
            raise InputError("the anode goes with --kvp, not with --prior")
        if self.transmission_target is not None and self.angle is not None:
            raise InputError("the beam leaves straight through a --transmission-target, so drop --anode-angle")
        filters = self.filters or ([] if self.prior else [DEFAULT_FILTER])
        return Scanner(
            kvp=self.kvp,
            filters=tuple(layer for layer in filters if layer.lower() != "none"),
            detector=self._detector,
            anode=self.anode or "W",
            angle=12.0 if self.angle is None else self.angle,
            source=self._sources[0] if len(self.prior or ()) == 1 else None,
            bin_width=self.bin_width,
            transmission_target=self.transmission_target,
        )

    def settings(self) -> list["Setting"]:
        """One for each window, or for each of several prior files; at least one."""
        from klspec.physics.scanner import Setting

        sources: list[Spectrum | None] = [*self._sources] if len(self.prior or ()) > 1 else [None]
        ranges = [parse_range(text, "--window") for text in self.window or ["0:"] * self.counting]
        windows = [(low or 0.0, float("inf") if high is None else high) for low, high in ranges]
        if len(sources) > 1 and len(windows) not in (0, 1, len(sources)):
            raise InputError(f"{len(sources)} priors do not go with {len(windows)} windows")
        return [
            Setting(window=windows[index % len(windows)] if windows else None, source=sources[index % len(sources)])
            for index in range(max(len(sources), len(windows)))
        ]

    @cached_property
    def _detector(self) -> "Detector | None":
        from klspec.files.spectra.response import read_response
        from klspec.physics import Detector

        if self.detector and (Path(self.detector).suffix.lower() in _RESPONSE_SUFFIXES or _is_file(self.detector)):
            table = read_response(self.detector)
            if self.sensor is not None and self.sensor.lower() == "none":
                detector = Detector(table=replace(table, default_sensor=None))
            else:
                detector = Detector(self.sensor, table=table)
            if detector.matrix_reading:
                complain("Note", f"{table.name} is read as {detector.matrix_reading}. --sensor changes that.")
            return detector
        if self.sensor is not None:
            raise InputError("--sensor goes with a response matrix in --detector; give a sensor alone as --detector")
        return Detector(self.detector) if self.detector else None

    @cached_property
    def _sources(self) -> list["Spectrum"]:
        from klspec.files.spectra.amptek import UNIT_ASSUMED
        from klspec.files.spectra.reader import read_spectrum

        sources = [read_spectrum(path, self.prior_column) for path in self.prior or ()]
        for each in sources:
            if UNIT_ASSUMED in each.source:
                complain("Note", f"the prior is {each.source}.")
        return sources


@dataclass(frozen=True)
class FormOptions:
    lam: Annotated[float | None, option("Problem", "Solve the paper's problem (7) at this λ.")] = None
    radius: Annotated[
        float | None, option("Problem", "Solve (5) with this bound on the divergence from the prior.")
    ] = None
    misfit: Annotated[float | None, option("Problem", "Solve (6) with this bound on the misfit.")] = None
    weighted: WeightedFlag = False
    background: Background = None

    def form(self) -> "Form | None":
        from klspec.forms import Constrained, MaxEntropy, penalised

        if [self.lam, self.radius, self.misfit].count(None) < 2:
            raise InputError("give at most one of --lam, --radius and --misfit")
        if self.lam is not None:
            return penalised(self.lam, self.weighted)
        if self.weighted and (self.radius, self.misfit) != (None, None):
            raise InputError("--weighted goes with --lam or a rule, not with --radius or --misfit")
        if self.radius is not None:
            return Constrained(self.radius)
        return None if self.misfit is None else MaxEntropy(self.misfit)
