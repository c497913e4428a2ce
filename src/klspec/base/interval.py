"""90% intervals from draws."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from klspec.base.arrays import Array

QUANTILES = (0.05, 0.95)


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
        """The least interval that holds this one and its value."""
        return Interval(self.value, min(self.lower, self.value), max(self.upper, self.value))

    def __format__(self, spec: str) -> str:
        return f"{self.value:{spec}} ({self.lower:{spec}} to {self.upper:{spec}})"


def band(draws: Array, least: float = 0.0) -> tuple[Array, Array]:
    """The middle 90% of `draws`, not below `least`."""
    lower, upper = np.maximum(np.quantile(draws, QUANTILES, axis=0), least)
    return lower, upper
