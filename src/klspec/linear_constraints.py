"""Linear constraints as a solver sees them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from klspec.base.arrays import Array, Indices, Mask
from klspec.problem import Packed

_SHARE_OF_TERMS = 1e-12
_NEGLIGIBLE_SHARE = 1e-15


@dataclass(frozen=True, eq=False)
class LinearConstraints:
    """matrix @ shares ≤ 0, or = 0 where `equal`. The background, if there is one, has a column of zeros.

    Attributes:
        matrix: each row divided by its largest entry, so that the user's units cannot matter.
        units: what each row was divided by.
        owners: for each row, the index in `names` of the constraint that it comes from.
    """

    matrix: Array
    units: Array
    equal: Mask
    owners: Indices
    names: tuple[str, ...]

    @classmethod
    def scaled(
        cls, matrix: Array, equal: Mask, owners: Indices, names: tuple[str, ...], packed: Packed
    ) -> LinearConstraints:
        """Build the constraints from rows on the packed bins, in the user's units."""
        largest = np.abs(matrix).max(axis=1)
        units = np.where(largest > 0, largest, 1.0)
        matrix = np.pad(matrix / units[:, None], ((0, 0), (0, int(packed.has_background))))
        return cls(matrix, units, equal, owners, names)

    @classmethod
    def none(cls, shares: int) -> LinearConstraints:
        return cls(np.zeros((0, shares)), np.zeros(0), np.zeros(0, bool), np.zeros(0, np.intp), ())

    @cached_property
    def _precision(self) -> Array:
        sizes = np.abs(self.matrix)
        smallest = sizes.min(axis=1, where=sizes > 0, initial=1.0)
        return _SHARE_OF_TERMS * sizes + _NEGLIGIBLE_SHARE * smallest[:, None]

    def allowance(self, shares: Array) -> Array:
        """Return the size up to which each row's value counts as zero: a little over the rounding of its terms."""
        return self._precision @ shares

    def excess(self, shares: Array) -> Array:
        """Return by how much each row is violated."""
        values = self.matrix @ shares
        return np.where(self.equal, np.abs(values), np.maximum(values, 0.0))

    def hold(self, shares: Array) -> bool:
        return bool((self.excess(shares) <= self.allowance(shares)).all())

    @property
    def condition(self) -> str:
        """A clause for messages that names the constraints; empty if there are none."""
        return f" under the constraints ({'; '.join(self.names)})" if self.names else ""
