"""The measurement, linearised in the bench's terms, whitened by the noise, and reduced to the directions that matter.

    data = matrix @ spectra + slopes @ sizes + unit noise

Gaussian sizes are then part of the noise's covariance, and the hypotheses about the spectra run as on an exact bench.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from klspec.base.arrays import Array
from klspec.inference.laplace import Model
from klspec.inference.priors.base import SpectrumPrior
from klspec.inference.tall import left_singular
from klspec.physics.forward import Tangent

_DIRECTIONS_OF_A_SERIES = 16
# A direction in which all that may vary moves the data by less than this share of the noise says nothing.
_FAINT = 0.1


@dataclass(frozen=True, eq=False)
class Gaussian:
    """Independent Gaussians for the sizes of the bench's terms, and the noise's variance."""

    means: Array
    spreads: Array
    level: float = 1.0


@dataclass(frozen=True, eq=False)
class Whitened:
    """`rest` is the sum of squares in the `rest_count` directions that were dropped, which hold noise alone."""

    data: Array
    matrix: Array
    slopes: Array
    rest: float
    rest_count: int

    @classmethod
    def of(cls, tangent: Tangent, measured: Array, sigma: Array) -> Whitened:
        """Rays whose `sigma` is infinite are left out."""
        used = np.isfinite(sigma)
        weights = 1 / sigma[used, None]
        data = (measured - tangent.offset)[used] * weights[:, 0]
        matrix, slopes = tangent.matrix[used] * weights, tangent.slopes[used] * weights
        directions = _directions(np.hstack([matrix, 0.1 * slopes]), 0.01 * _FAINT)
        # Where the spectra and sizes have been fitted, the residual is small, and its rest is exact.
        residual = (measured - tangent.signal)[used] * weights[:, 0]
        rest = float(((residual - directions @ (residual @ directions)) ** 2).sum())
        return cls(
            data @ directions, directions.T @ matrix, directions.T @ slopes, rest, data.size - directions.shape[1]
        )

    def model(self, family: SpectrumPrior, sizes: Gaussian, spare: float | None) -> Model:
        whitening = self._whitening(sizes)
        matrix = whitening @ self.matrix
        directions = _directions(matrix, _FAINT)[:, : _DIRECTIONS_OF_A_SERIES * len(family.series)]
        data = whitening @ (self.data - self.slopes @ sizes.means)
        return Model(family, directions.T @ matrix, data @ directions, spare)

    def best_sizes(self, spectra: Array, sizes: Gaussian) -> Array:
        """The most probable sizes, given the spectra."""
        whitening = self._whitening(sizes)
        residual = whitening @ (self.data - self.matrix @ spectra - self.slopes @ sizes.means)
        return sizes.means + sizes.spreads**2 * (residual @ (whitening @ self.slopes))

    def _whitening(self, sizes: Gaussian) -> Array:
        """The inverse root of the covariance of noise and bench together."""
        vectors, values, _ = np.linalg.svd(np.column_stack([self.slopes * sizes.spreads, np.zeros(self.data.size)]))
        variances = sizes.level + np.pad(values**2, (0, self.data.size - values.size))
        return vectors.T / np.sqrt(variances)[:, None]


def _directions(matrix: Array, least: float) -> Array:
    vectors, values = left_singular(matrix)
    kept = vectors[:, : max(np.count_nonzero(values > max(least, 1e-8 * values[0])), 1)]
    # A fixed sign, so that the same random numbers give the same draws whatever the rounding.
    return kept * np.where(np.cos(np.arange(len(kept))) @ kept < 0, -1, 1)
