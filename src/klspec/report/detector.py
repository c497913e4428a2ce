"""What the terminal's summary and the page say of a calibrated detector."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from klspec.base.interval import Interval
from klspec.base.screening import Flag, Flags
from klspec.calibration.records import Origin
from klspec.calibration.result import Estimate
from klspec.calibration.shared import Shared
from klspec.physics.materials import Material

# Good detectors have a few bad pixels in a hundred. More than this share suggests a fault of the input.
_MANY_BAD = 0.1

FLAG_MEANINGS = {
    Flag.NOT_FINITE: "A count is NaN or infinite.",
    Flag.NEGATIVE: "A count is negative. Check the dark image that was subtracted.",
    Flag.DEAD: "The pixel counts nothing, behind the wedge or in the open beam.",
    Flag.SATURATED: "The pixel reaches the most that it can count.",
    Flag.NOT_CONVERGED: "The solver could not prove that it had solved the pixel's problem.",
    Flag.NOT_UNIMODAL: "No λ gave a spectrum with a single peak, apart from its lines.",
    Flag.IGNORES_THE_WEDGE: "The pixel reads about the same behind thin and thick steps.",
    Flag.POOR_FIT: "The fit misses the pixel's counts by far more than it misses those of the others.",
}


@dataclass(frozen=True, eq=False)
class WindowReport:
    """One energy window of the detector.

    Attributes:
        number: counted from 1.
        description: what tells it from the others, such as "25 to 40 keV"; it may be empty.
        pooled: the estimate from the summed counts of the good pixels, or None if there is none.
        reasons: how each pixel was fitted, in sentences.
        flags: one for each pixel.
        mean_energies: the median and the middle 90% among the good pixels, in keV, or None if there are none.
    """

    number: int
    description: str
    pooled: Estimate | None
    reasons: tuple[str, ...]
    flags: Flags
    mean_energies: Interval | None

    @property
    def name(self) -> str:
        return f"window {self.number}" + (f" ({self.description})" if self.description else "")


class BadPixel(NamedTuple):
    place: str
    reason: str
    windows: str


@dataclass(frozen=True, eq=False)
class DetectorReport:
    """A finished calibration.

    Attributes:
        origin: the scan's name as its `table`, the command, and the notes on the input.
        shared: the properties of the tube and the detector that were fitted to all windows together.
        thresholds_fitted: each pixel has thresholds of its own.
        settings: labelled lines that say what was read, and how it was fitted.
        fit_warnings: those of the fits to the pooled pixels.
    """

    origin: Origin
    windows: list[WindowReport]
    shared: tuple[Shared, ...]
    thresholds_fitted: bool
    materials: list[Material]
    settings: list[tuple[str, str]]
    fit_warnings: list[str]

    @property
    def named(self) -> list[tuple[str, Estimate]]:
        """The pooled estimates, each with the name of its window."""
        return [(each.name, each.pooled) for each in self.windows if each.pooled is not None]

    @property
    def pixels(self) -> int:
        return self.windows[0].flags.size

    @cached_property
    def first_flags(self) -> Flags:
        """For each pixel, the flag of the first window in which it has one."""
        first = self.windows[0].flags
        for window in self.windows[1:]:
            first = np.where(first == Flag.OK, window.flags, first)
        return first

    @cached_property
    def bad_pixel_counts(self) -> Counter[Flag]:
        counts = np.bincount(self.first_flags.ravel())
        return Counter({Flag(flag): int(count) for flag, count in enumerate(counts) if flag and count})

    @property
    def failed(self) -> bool:
        """Whether every fit is flagged."""
        return all(window.flags.all() for window in self.windows)

    @property
    def warnings(self) -> list[str]:
        share = self.bad_pixel_counts.total() / self.pixels
        if share <= _MANY_BAD or self.failed:
            return self.fit_warnings
        many = f"{share:.0%} of the pixels are bad. Check that the beam and every step cover the whole detector."
        return [*self.fit_warnings, many]

    def bad_pixels_in_words(self) -> str:
        counts = self.bad_pixel_counts
        if not counts:
            return f"none of {self.pixels:,}"
        kinds = ", ".join(f"{count:,} {flag.reason}" for flag, count in counts.most_common())
        return f"{counts.total():,} of {self.pixels:,} ({kinds})"

    def bad_pixels(self, most: int) -> list[BadPixel]:
        """Return the first of the pixels that are flagged in any window."""
        found = []
        for index in np.flatnonzero(self.first_flags)[:most]:
            place = np.unravel_index(index, self.first_flags.shape)
            flags = {window.number: Flag(int(window.flags[place])) for window in self.windows if window.flags[place]}
            reasons = dict.fromkeys(flag.reason for flag in flags.values())
            found.append(BadPixel(",".join(map(str, place)), ", ".join(reasons), ", ".join(map(str, flags))))
        return found
