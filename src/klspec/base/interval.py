"""90% intervals from draws."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from klspec.base.arrays import Array

QUANTILES = (0.05, 0.95)
_MOST_DIGITS = 6


@dataclass(frozen=True)
class Interval:
    """A value, and the range that holds the truth with 90% probability. The value may lie outside it."""

    value: float
    lower: float
    upper: float

    @classmethod
    def of(cls, value: float, draws: Array, least: float = 0.0) -> Interval:
        lower, upper = band(draws, least)
        return cls(float(value), float(lower), float(upper))

    def widened(self) -> Interval:
        """Return the smallest interval that holds this one and its value."""
        return Interval(self.value, min(self.lower, self.value), max(self.upper, self.value))

    def scaled(self, factor: float) -> Interval:
        """Return the interval in another unit."""
        lower, upper = sorted([factor * self.lower + 0.0, factor * self.upper + 0.0])  # adding zero turns -0 into 0
        return Interval(factor * self.value, lower, upper)

    def digits(self, fewest: int) -> int:
        """Return how many significant digits it takes to show the interval: to at least half of its width."""
        width, size = self.upper - self.lower, max(abs(self.lower), abs(self.upper))
        if not 0 < width < np.inf:
            return fewest
        needed = np.floor(np.log10(size)) - np.floor(np.log10(width / 2)) + 1
        return int(np.clip(needed, fewest, _MOST_DIGITS))

    def shown(self) -> str:
        """Return the value and its range, to three significant digits or as many more as the range needs."""
        size = max(abs(self.lower), abs(self.upper))
        if not 0 < size < np.inf:
            return format(self, ".3g")
        decimals = self.digits(3) - 1 - int(np.floor(np.log10(size)))
        return format(self, f".{max(decimals, 0)}f")

    def __format__(self, spec: str) -> str:
        return f"{self.value:{spec}} ({self.lower:{spec}} to {self.upper:{spec}})"


def band(draws: Array, least: float = 0.0) -> tuple[Array, Array]:
    """Return the ends of the middle 90% of `draws`, along their first axis, but not below `least`."""
    lower, upper = np.maximum(np.quantile(draws, QUANTILES, axis=0), least)
    return lower, upper
