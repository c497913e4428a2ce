"""The options that choose a series of a result, a setting that was not measured, or a detector's pixel."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from klspec.cli.options import filter_layers, option, parse_window
from klspec.errors import InputError

if TYPE_CHECKING:
    from klspec.calibration.requests import Request

_PANEL = "Series"


@dataclass(frozen=True)
class SeriesOptions:
    kvp: Annotated[
        float | None,
        option(_PANEL, "The tube voltage. A result of several series also serves one not measured.", metavar="KV"),
    ] = None
    filters: Annotated[
        list[str] | None,
        option(
            _PANEL,
            "A filter in addition to those that all series had; repeatable. 'none' chooses the series without one.",
            "--filter",
            metavar="Cu:1mm",
        ),
    ] = None
    window: Annotated[str | None, option(_PANEL, "The energy window, in keV.", metavar="LOW:HIGH")] = None
    series: Annotated[
        str | None, option(_PANEL, "A measured series, by its name or its number from 1.", metavar="NAME")
    ] = None
    pixel: Annotated[
        str | None,
        option(
            _PANEL,
            "One pixel of a file from `klspec calibrate`, counted from 0. Default: all healthy pixels, pooled.",
            metavar="ROW,COL",
        ),
    ] = None

    def place(self) -> tuple[int, ...] | None:
        """Return the pixel's index on each axis, or None for the pooled pixels."""
        try:
            return None if self.pixel is None else tuple(int(each) for each in self.pixel.split(","))
        except ValueError:
            raise InputError(f"--pixel is {self.pixel!r}; give a whole number for each axis, as in 8,12") from None

    def request(self) -> "Request":
        from klspec.base.arrays import checked_number
        from klspec.calibration.requests import Request

        return Request(
            kvp=None if self.kvp is None else checked_number("--kvp", self.kvp, positive=True),
            filters=filter_layers(self.filters) if self.filters else None,
            window=None if self.window is None else parse_window(self.window),
            name=self.series,
        )
