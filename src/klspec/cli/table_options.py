"""The options that say how to read a table."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

from klspec.cli.options import option
from klspec.cli.prior_options import NO_PRIOR, PriorOptions
from klspec.errors import InputError

if TYPE_CHECKING:
    from klspec.calibration.measurement import Measurement
    from klspec.calibration.series import Series
    from klspec.physics.scanner import Scanner

Table = Annotated[Path, Argument(help="The measured wedge: CSV, TSV, text or xlsx.", show_default=False)]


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

    def read_series(self, path: Path, table: TableOptions, prior: PriorOptions) -> tuple["Scanner", list["Series"]]:
        """The scanner and the table's series, with what the options and the table say of them reconciled."""
        from klspec.cli.described import reconciled
        from klspec.files.tables.reader import read_series

        scanner, given = prior.scanner(), prior.settings()
        scanner, series = reconciled(
            read_series(path, windows=given, **self._columns() | table.keywords()), scanner, given
        )
        if not all(each.setting.source or scanner.source or scanner.voltage(each.setting) for each in series):
            raise InputError(NO_PRIOR)
        return scanner, series
