"""The steps that can be built from a stock of sheets."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from klspec.base.arrays import Array
from klspec.errors import InputError
from klspec.physics import Phantom, Spectrum

_MOST_SHEETS, _MOST_CANDIDATES = 300, 600
_FEWEST_COUNTS = 10.0


def checked_sheets(candidates: Phantom) -> Phantom:
    if not isinstance(candidates, Phantom):
        raise InputError(f"the candidates must be a klspec.physics.Phantom, not {type(candidates).__name__}")
    if candidates.clear.all():
        raise InputError("the stock is empty: it has no sheet with any thickness")
    if (count := int((~candidates.clear).sum())) > _MOST_SHEETS:
        raise InputError(f"{count} sheets exceed the limit of {_MOST_SHEETS}; offer fewer")
    return candidates.select(~candidates.clear)


def stacks_of(sheets: Phantom, priors: Sequence[Spectrum], photons: float, most: int) -> Array:
    """Return the stacks of up to `most` sheets, as candidates × sheets, with the open beam first.

    Stacks that stop the beam, or that repeat another, are left out.
    """
    singles, offered = np.eye(sheets.rays), [np.zeros((1, sheets.rays))]
    for size in range(1, min(most, sheets.rays) + 1):
        if size > 1 and math.comb(sheets.rays, size) > 50 * _MOST_CANDIDATES:
            break
        offered.append(singles[list(itertools.combinations(range(sheets.rays), size)), :].sum(axis=1))
    stacks = np.vstack(offered)
    stacks = stacks[np.sort(np.unique((stacks @ sheets.thicknesses).round(9), axis=0, return_index=True)[1])]
    phantom = Phantom(sheets.materials, stacks @ sheets.thicknesses)
    passing = np.max([phantom.matrix(each.energies) @ each.shares for each in priors], axis=0)
    if photons < _FEWEST_COUNTS:
        raise InputError(f"a budget of {photons:g} photons is too small to measure anything")
    if (photons * passing[1:] < _FEWEST_COUNTS).all():
        raise InputError(
            f"the sheets stop the whole beam: of {photons:.3g} photons, {photons * passing[1:].max():.2g} would pass "
            "the thinnest. Check the unit of the thicknesses, or offer thinner sheets"
        )
    stacks = stacks[photons * passing >= _FEWEST_COUNTS]
    # Single sheets come first and all stay; of too many stacks, an even sample does.
    lone = int((stacks.sum(axis=1) <= 1).sum())
    sample = np.linspace(lone, len(stacks) - 1, min(len(stacks), _MOST_CANDIDATES) - lone).astype(int)
    return stacks[np.append(np.arange(lone), sample)]
