"""A detector's response as its maker or a simulation tabulates it."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from klspec.base.arrays import Array
from klspec.errors import InputError
from klspec.physics.spectrum import Spectrum

# The share of the photons that may lie outside the table, where its nearest entry serves.
_UNCOVERED = 1e-3


@dataclass(frozen=True, eq=False)
class ResponseTable:
    """An efficiency, or a response matrix.

    Attributes:
        energies: of the photons that arrive, in keV, rising.
        values: the share that is absorbed at each; or, with `recorded`, a row of counts per photon for each.
        recorded: the centres of the bins of recorded energy, in keV, rising.
        name: for descriptions, such as the file's.
        recorded_edges: the edges of those bins. Default: halfway between the centres.
        default_sensor: marks a matrix as per absorbed photon. It serves a detector that names no sensor.
    """

    energies: Array = field(repr=False)
    values: Array = field(repr=False)
    recorded: Array | None = field(default=None, repr=False)
    name: str = "tabulated"
    recorded_edges: Array | None = field(default=None, repr=False)
    default_sensor: str | None = None

    def __post_init__(self) -> None:
        axes = ("energies",) if self.recorded is None else ("energies", "recorded")
        for name in (*axes, "values"):
            object.__setattr__(self, name, array := np.array(getattr(self, name), dtype=np.float64))
            if not (np.isfinite(array).all() and (array >= 0).all() and array.any()):
                raise InputError(f"the response's {name} must be finite, not negative, and not all zero")
            if name in axes and (array.ndim != 1 or array.size < 2 or (np.diff(array) <= 0).any()):
                raise InputError(f"the response's {name} must be two or more energies that rise")
        if self.values.shape != (shape := tuple(getattr(self, name).size for name in axes)):
            raise InputError(f"the response has the shape {self.values.shape}, but its energies call for {shape}")
        if self.recorded is None and self.values.max() > 1 + 1e-6:
            raise InputError(f"an efficiency of {self.values.max():g} is not a share, from 0 to 1")
        if self.recorded_edges is not None:
            object.__setattr__(self, "recorded_edges", edges := np.array(self.recorded_edges, dtype=np.float64))
            if self.recorded is None or not lie_between(self.recorded, edges):
                raise InputError("the response's recorded_edges must have one recorded energy between each two")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ResponseTable) and self.record() == other.record()

    def __hash__(self) -> int:
        return hash((self.name, self.values.shape))

    def efficiency(self, energies: Array) -> Array:
        """Return the share of the photons that is absorbed; for a matrix, the counts for each photon, up to one."""
        total = self.values if self.recorded is None else np.minimum(self.values.sum(axis=1), 1.0)
        return np.interp(energies, self.energies, total)

    @property
    def is_normalised(self) -> bool:
        """Whether a matrix gives its harder photons one count each, which no real sensor stops enough of them for."""
        return bool(np.allclose(self.values[self.energies.size // 2 :].sum(axis=-1), 1, atol=0.01))

    def recorded_energy(self, energies: Array) -> Array:
        """Return the mean energy in keV that a photon leaves, by the matrix."""
        assert self.recorded is not None
        return np.interp(energies, self.energies, self.values @ self.recorded)

    def counts(self, energies: Array, window: tuple[float, float]) -> Array:
        """Return a photon's mean counts in a window, by the matrix. They are smooth in the thresholds."""
        below = self._counts_below
        low, high = below(np.clip(window, below.x[0], below.x[-1]))
        return np.interp(energies, self.energies, np.maximum(high - low, 0.0))

    @cached_property
    def _counts_below(self) -> Any:
        from scipy.interpolate import PchipInterpolator  # slow to import, and seldom needed

        assert self.recorded is not None
        edges = _edges(self.recorded) if self.recorded_edges is None else self.recorded_edges
        cumulative = np.cumsum(np.pad(self.values.T, ((1, 0), (0, 0))), axis=0)
        with np.errstate(over="ignore"):  # a Gaussian's far tail has slopes that are almost zero
            return PchipInterpolator(edges, cumulative)

    def require_cover(self, photons: Spectrum) -> None:
        """Refuse photons that lie outside the table's energies."""
        low, high = _edges(self.energies)[[0, -1]]
        outside = (photons.energies < low) | (photons.energies > high)
        if (share := photons.shares[outside].sum() / photons.shares.sum()) > _UNCOVERED:
            raise InputError(
                f"the response {self.name} covers {self.energies[0]:g} to {self.energies[-1]:g} keV, and {share:.1%} "
                "of the tube's photons lie outside that; extend the table, or check the unit of its energies"
            )

    def record(self) -> dict[str, Any]:
        recorded = None if self.recorded is None else self.recorded.tolist()
        return {
            "energies": self.energies.tolist(),
            "values": self.values.tolist(),
            "recorded": recorded,
            "name": self.name,
            "recorded_edges": None if self.recorded_edges is None else self.recorded_edges.tolist(),
            "default_sensor": self.default_sensor,
        }


def lie_between(centres: Array, edges: Array) -> bool:
    """Whether each bin of `edges` holds one of the `centres`."""
    if edges.shape != (centres.size + 1,) or not np.isfinite(edges).all():
        return False
    return bool(((edges[:-1] < centres) & (centres < edges[1:])).all())


def _edges(centres: Array) -> Array:
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])
