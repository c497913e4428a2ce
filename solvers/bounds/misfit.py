"""The misfit of x = (shares, sizes): its value, a quadratic model of it, and its convex conjugate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from klspec.base.arrays import Array, Mask
from klspec.base.divergence import kl_terms
from klspec.nuisance import Nuisance
from klspec.problem import Packed


@dataclass(frozen=True, eq=False)
class Quadratic:
    """misfit ≈ ½ ‖root @ x‖² + slope · x + constant, on the simplex.

    `to_rays` turns the multipliers of the root's rows into those of the rays' mean counts.
    """

    root: Array
    slope: Array
    constant: float
    to_rays: Array
    strengths: Array


class Misfit:
    """KL(c, m), or ½ ‖(m - c) / sigma‖², plus the nuisance terms' penalty, where the mean counts are m = `matrix` @ x.

    The shares sum to 1, so the terms of fixed size are folded into their columns. The other sizes are measured in
    `units` that move the data by about their noise.
    """

    def __init__(self, packed: Packed, sigma: Array | None, nuisance: Nuisance | None) -> None:
        self.counts, self.sigma, self.bins = packed.counts, sigma, packed.prior.size
        terms = nuisance or Nuisance(np.zeros((self.counts.size, 0)))
        terms.require_rays(self.counts.size)
        self.noise = np.sqrt(self.counts + 1) if sigma is None else sigma
        reach = np.linalg.norm(terms.shapes / self.noise[:, None], axis=0)
        self.varies = (terms.spreads > 0) & (terms.lower < terms.upper) & (reach > 0)
        self.expected = terms.expected
        self.units = 1 / reach[self.varies]
        self.lower, self.upper, self.means, self.spreads = (
            each[self.varies] / self.units for each in (terms.lower, terms.upper, terms.means, terms.spreads)
        )
        self.fixed_penalty = terms.penalty(np.where(self.varies, terms.means, self.expected))
        offset = terms.shapes[:, ~self.varies] @ self.expected[~self.varies]
        self.matrix = np.hstack([packed.matrix + offset[:, None], terms.shapes[:, self.varies] * self.units])
        # Poisson's term is linear where nothing was counted.
        self.unlit: Mask = (self.counts == 0) & (sigma is None)
        self.on_shares = 1.0 * (np.arange(self.matrix.shape[1]) < self.bins)

    def __call__(self, x: Array) -> float:
        return float(self.by_ray(self.matrix @ x).sum()) + self.penalty(x[self.bins :])

    def by_ray(self, mean: Array) -> Array:
        if self.sigma is not None:
            return ((mean - self.counts) / self.sigma) ** 2 / 2
        terms = kl_terms(self.counts, np.maximum(mean, 1e-300))
        return np.where((mean > 0) | self.unlit, terms, np.inf)

    def penalty(self, sizes: Array) -> float:
        return float((((sizes - self.means) / self.spreads) ** 2).sum() / 2) + self.fixed_penalty

    def sizes(self, x: Array) -> Array:
        """Return the sizes of all the nuisance terms, in their own units."""
        sizes = self.expected.copy()
        sizes[self.varies] = x[self.bins :] * self.units
        return sizes

    def quadratic(self, mean: Array, rank: int | None = None) -> Quadratic:
        """Return the model about these mean counts, in its `rank` strongest directions."""
        counts = self.counts
        if self.sigma is not None:
            mean, gradient, curvature = counts, np.zeros_like(counts), self.sigma**-2.0
        else:
            mean = np.where(self.unlit, 1.0, mean)
            # Newton's curvature or Fisher's, whichever is larger, so that a step does not overshoot zero.
            gradient, curvature = 1 - counts / mean, np.maximum(counts, mean) / mean**2
        scale, shift = np.where(self.unlit, 0.0, np.sqrt(curvature)), gradient / np.sqrt(curvature) * ~self.unlit
        of_rays = scale[:, None] * self.matrix + np.outer(shift - scale * mean, self.on_shares)
        from_means = np.eye(self.on_shares.size)[self.bins :] - np.outer(self.means, self.on_shares)
        of_sizes = from_means / self.spreads[:, None]
        left, strengths, right = np.linalg.svd(np.vstack([of_rays, of_sizes]), full_matrices=False)
        return Quadratic(
            root=strengths[:rank, None] * right[:rank],
            slope=self.matrix[self.unlit].sum(axis=0),
            constant=float(self.by_ray(mean)[~self.unlit].sum() - shift @ shift / 2) + self.fixed_penalty,
            to_rays=scale[:, None] * left[: counts.size, :rank],
            strengths=strengths,
        )

    def floor(self, u: Array) -> tuple[Array, float]:
        """Return a linear lower bound: misfit(x) ≥ slope · shares + constant, for every x whose sizes are allowed.

        `u` are any multipliers of the mean counts. This is Fenchel's inequality, for the data and then for the sizes.
        """
        u = self._admissible(u)
        if self.sigma is not None:
            constant = -u @ self.counts - ((self.sigma * u) ** 2).sum() / 2
        elif (u[~self.unlit] >= 1).any() or (u > 1).any():
            constant = -np.inf
        else:
            constant = self.counts[~self.unlit] @ np.log1p(-u[~self.unlit])
        pull, free = self._pull(u), np.isinf(self.spreads)
        # The size that minimises its penalty + pull × size.
        best = np.where(pull == 0, self.means, self.means - np.where(pull == 0, 1.0, pull) * self.spreads**2)
        best = np.clip(best, self.lower, self.upper)
        if np.isinf(best[free]).any():
            return np.zeros(self.bins), -np.inf
        return u @ self.matrix[:, : self.bins], float(constant + pull @ best + self.penalty(best))

    def _pull(self, u: Array) -> Array:
        """Return Gᵀu, the derivative of u · m with respect to each size. It is zero where it is only rounding."""
        shapes = self.matrix[:, self.bins :]
        pull = u @ shapes
        return np.where(np.abs(pull) > 1e-13 * (np.abs(u) @ np.abs(shapes)), pull, 0.0)

    def _admissible(self, u: Array) -> Array:
        """Return the nearest multipliers at which the conjugate is finite: below 1, and with no free size unbounded."""
        if self.sigma is None:
            u = np.minimum(u, np.where(self.unlit, 1.0, 1 - 1e-9))
        mobility = (1 - u) / self.noise if self.sigma is None else 1 / self.noise
        held = np.zeros(self.spreads.size, bool)
        for _ in range(self.spreads.size + 2):
            pull = self._pull(u)
            running = np.isinf(self.spreads) & (pull != 0) & np.isinf(np.where(pull > 0, self.lower, self.upper))
            if not running.any():
                break
            held |= running
            shapes = self.matrix[:, self.bins :][:, held]
            u = u - mobility * np.linalg.lstsq((mobility[:, None] * shapes).T, u @ shapes, rcond=1e-12)[0]
        return u
