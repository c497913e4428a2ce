"""Finding the pixels whose counts cannot be fitted, and saying why."""

from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from klspec.base.arrays import Array

Flags = NDArray[np.uint8]

# Below this count, two unlike rays of a healthy pixel could tie by chance.
_TIE_IS_NO_CHANCE = 1000


class Flag(IntEnum):
    """Why a fit of a batch has no certified spectrum."""

    OK = 0
    NOT_FINITE = 1
    NEGATIVE = 2
    DEAD = 3
    SATURATED = 4
    NOT_CONVERGED = 5
    NOT_UNIMODAL = 6
    IGNORES_THE_WEDGE = 7
    POOR_FIT = 8

    @property
    def reason(self) -> str:
        return self.name.lower().replace("_", " ")


def tally(flags: Flags) -> dict[Flag, int]:
    return {flag: int(np.count_nonzero(flags == flag)) for flag in Flag}


def tally_rows(counts: dict[Flag, int]) -> list[tuple[str, str]]:
    """A labelled line for all the fits, then one for each flag that was raised."""
    fits = f"{sum(counts.values()):,}, of which {counts[Flag.OK]:,} are certified"
    return [("Fits", fits), *(("Flagged", f"{n:,} {flag.reason}") for flag, n in counts.items() if flag and n)]


def screen(counts: Array, open_beam: Array, expected: Array, saturation: float) -> Flags:
    """A flag for each row of `counts`. `expected` is a healthy pixel's signal, on any scale.

    A pixel is saturated if it reaches `saturation`, or if rays that should differ widely tie at its top value.
    """
    top, bottom = counts.max(axis=1), counts.min(axis=1)
    flags = np.zeros(top.size, np.uint8)
    at_top = counts == top[:, None]
    ties = np.count_nonzero(at_top, axis=1)
    tied = np.flatnonzero((ties > 1) & ((top >= _TIE_IS_NO_CHANCE) | (top != np.round(top)) | (top == bottom)))
    weakest = np.where(at_top[tied], expected, np.inf).min(axis=1)
    strongest = np.where(at_top[tied], expected, 0.0).max(axis=1)
    flags[tied[weakest < 0.8 * strongest]] = Flag.SATURATED
    flags[top >= saturation] = Flag.SATURATED
    flags[(top == 0) | (open_beam == 0)] = Flag.DEAD
    flags[(bottom < 0) | (open_beam < 0)] = Flag.NEGATIVE
    flags[~(np.isfinite(top) & np.isfinite(bottom) & np.isfinite(open_beam))] = Flag.NOT_FINITE
    return flags


def ceiling_of(dtype: np.dtype[np.generic]) -> float:
    """The value at which a counter of this type saturates."""
    return float(np.iinfo(dtype.str).max) if dtype.kind in "iu" else np.inf
