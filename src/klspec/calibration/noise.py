"""The noise of a measurement, on whatever scale it was recorded."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from klspec.arrays import Array
from klspec.errors import InputError
from klspec.problem import Problem

# All as standard deviations relative to the open beam.
_QUIETEST = 1e-6
_ASSUMED = 0.01
_FEWEST_SPARE_RAYS = 3


@dataclass(frozen=True, eq=False)
class Noise:
    """Each ray's variance, `sigma`², is `dispersion` × its expected signal; Poisson counts have dispersion 1.

    Attributes:
        source: "stated" (the problem's sigma), "estimated", or "assumed" when too few rays are spare.
        best_fit: the signal under the best-fitting spectrum of any shape, with a background.
        spare_rays: the rays, less the parameters of that fit.
    """

    sigma: Array
    dispersion: Array
    source: str
    best_fit: Array
    spare_rays: int

    def as_counts(self, problem: Problem) -> Problem:
        """The problem rescaled ray by ray so that its noise is Poisson's."""
        return rescaled(problem, 1 / self.dispersion)


def rescaled(problem: Problem, factors: Array) -> Problem:
    return problem.replace(
        matrix=problem.matrix * factors[:, None],
        counts=problem.counts * factors,
        open_beam=problem.open_beam * factors,
        sigma=None if problem.sigma is None else problem.sigma * factors,
    )


def estimate_noise(problem: Problem) -> Noise:
    """From `sigma` if there is one; otherwise from what no spectrum at all can fit, which needs no λ."""
    counts = problem.counts
    if not counts.any():
        raise InputError("every ray's signal is zero, so there is nothing to estimate from")
    columns = np.column_stack([problem.matrix[:, problem.prior > 0], problem.open_beam])
    faintest = counts[counts > 0].min()
    if problem.sigma is not None:
        fitted, used = _best_fit(columns, counts, problem.sigma)
        dispersion = problem.sigma**2 / np.maximum(counts, problem.sigma)
        return Noise(problem.sigma, dispersion, "stated", np.maximum(fitted, faintest / 2), counts.size - used)
    fitted = np.maximum(counts, faintest)
    for _ in range(3):
        fitted, used = _best_fit(columns, counts, np.sqrt(fitted))
        fitted = np.maximum(fitted, faintest / 2)
    spare, open_beam = counts.size - used, float(np.median(problem.open_beam))
    scatter = float(((counts - fitted) ** 2 / fitted).sum())
    if spare < _FEWEST_SPARE_RAYS:
        level, source = max(scatter, _ASSUMED**2 * open_beam), "assumed"
    else:
        # Dividing by spare - 2 gives the variance's posterior mean, which allows for how little few rays tell.
        level, source = max(scatter / (spare - 2), _QUIETEST**2 * open_beam), "estimated"
    return Noise(np.sqrt(level * fitted), np.full(counts.size, level), source, fitted, spare)


def _best_fit(columns: Array, counts: Array, sigma: Array) -> tuple[Array, int]:
    """Non-negative weighted least squares, and how many columns it uses."""
    whitened, target = columns / sigma[:, None], counts / sigma
    norms = np.linalg.norm(whitened, axis=0)
    whitened = whitened[:, norms > 0] / norms[norms > 0]
    triangle = np.linalg.qr(np.column_stack([whitened, target / np.linalg.norm(target)]), mode="r")
    shares, _ = nnls(triangle[:, :-1], triangle[:, -1], maxiter=100 * triangle.shape[1])
    return whitened @ shares * np.linalg.norm(target) * sigma, int(np.count_nonzero(shares > 1e-9))
