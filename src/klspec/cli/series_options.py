"""The options that choose a series of a result, a setting that was not measured, or a detector's pixel."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from klspec.cli.options import option, parse_range
from klspec.errors import InputError

if TYPE_CHECKING:
    from klspec.calibration.requests import Request

_PANEL = "Series"


@dataclass(frozen=True)
class SeriesOptions:
    kvp: Annotated[float | None, option(_PANEL, "The tube voltage in kV, measured or not.")] = None
    filters: Annotated[
        list[str] | None,
        option(_PANEL, "Added to the filters of every series. Repeatable, or 'none'.", "--filter", metavar="Cu:1mm"),
    ] = None
    window: Annotated[str | None, option(_PANEL, "The window, in keV.", metavar="LOW:HIGH")] = None
    series: Annotated[str | None, option(_PANEL, "A measured series, by its name or its number.")] = None

    pixel: Annotated[
        str | None, option(_PANEL, "One pixel of a detector, counted from 0. Default: the pool.", metavar="ROW,COL")
    ] = None

    def place(self) -> tuple[int, ...] | None:
        try:
            return None if self.pixel is None else tuple(int(each) for each in self.pixel.split(","))
        except ValueError:
            raise InputError(f"--pixel is {self.pixel!r}; give a whole number for each axis, as in 8,12") from None

    def request(self) -> "Request":
        from klspec.base.arrays import checked_number
        from klspec.calibration.requests import Request

        window = None
        if self.window is not None:
            low, high = parse_range(self.window, "--window")
            window = (low or 0.0, math.inf if high is None else high)
        return Request(
            kvp=None if self.kvp is None else checked_number("--kvp", self.kvp, positive=True),
            filters=tuple(layer for layer in self.filters if layer.lower() != "none") if self.filters else None,
            window=window,
            name=self.series,
        )
