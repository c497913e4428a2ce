"""The options that choose a series of a result, or a setting that was not measured."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from klspec.cli.options import option, parse_range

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
