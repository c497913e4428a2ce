"""The estimate of a measurement's noise, on whatever scale it was recorded.

It comes from what no spectrum at all can fit, so it needs no prior and no λ. The posterior starts from it, and refines
its level and law within `noise_prior`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import nnls
from scipy.spatial import KDTree
from scipy.special import chdtrc

from klspec.base.arrays import Array, Mask
from klspec.errors import InputError
from klspec.inference.gaussian import GaussianFit
from klspec.inference.settings import DEFAULT_SETTINGS, NoiseSettings
from klspec.inference.tall import triangle
from klspec.problem import Problem

SYSTEMATIC = 1.5
# Once the data have shown a trend, less of one shows that the effects did not remove it.
_STILL_SYSTEMATIC = 1.0

# As a standard deviation relative to the open beam.
QUIETEST = 1e-6
_FEWEST_SPARE_RAYS = 3
# Fewer rays than this could not show that they are noisier than counts.
_FEWEST_COUNTED_RAYS = 10
_POISSON_REJECTED = 0.01


def noise_variance(chi_squares: float | Array, spare: float) -> float:
    """Estimate the noise's variance, relative to that by which the residuals were weighed: χ² / `spare`.

    `spare` is the number of rays less that of the fitted parameters. Of several fits, such as a detector's pixels, the
    median counts, so that a few wild ones do not decide for all.
    """
    return float(np.median(chi_squares)) / spare


@dataclass(frozen=True, eq=False)
class FreeFit:
    """The best-fitting spectrum of any shape: its `shares`, its `signal`, and the `residuals` in units of sigma."""

    shares: Array
    signal: Array
    residuals: Array

    @classmethod
    def of(cls, columns: Array, counts: Array, sigma: Array) -> FreeFit:
        shares = best_fit(columns, counts, sigma)
        signal = columns @ shares
        return cls(shares, signal, (counts - signal) / sigma)

    @property
    def chi_square(self) -> float:
        return float((self.residuals**2).sum())

    @property
    def spare(self) -> int:
        return self.residuals.size - int(np.count_nonzero(self.shares))


@dataclass(frozen=True, eq=False)
class Noise:
    """Each ray's variance, `sigma`², is `dispersion` × its expected signal; Poisson counts have dispersion 1.

    Attributes:
        source: "stated" (the problem's sigma), or "estimated". When too few rays are spare for that: "counted" if
            the signals are whole numbers that agree with Poisson noise, and otherwise "assumed".
        columns: the matrix's columns in which the prior has signal, then the background's.
        best_fit: the signal under the best-fitting spectrum of any shape, with a background, which are `shares`.
        spare_rays: the rays, less the parameters of that fit.
        trend: above `SYSTEMATIC`, the residuals of that fit are the model's error more than noise.
        power: an estimated variance goes as this power of the signal.
        had_trend: they were so before the effects were divided out.
    """

    sigma: Array
    dispersion: Array
    source: str
    columns: Array
    best_fit: Array
    spare_rays: int
    trend: float
    counts: Array
    open_beam: Array
    shares: Array
    power: float = 1.0
    had_trend: bool = False

    @classmethod
    def joined(cls, parts: Sequence[Noise]) -> Noise:
        """Return the noise of several series, whose rays follow one another and whose bins stand side by side."""
        if len(parts) == 1:
            return parts[0]
        by_ray = ("sigma", "dispersion", "best_fit", "counts", "open_beam")
        joined = {name: np.concatenate([getattr(part, name) for part in parts]) for name in by_ray}
        spare, sources = sum(part.spare_rays for part in parts), {part.source for part in parts}
        unstated = "estimated" if spare >= _FEWEST_SPARE_RAYS else "counted" if sources == {"counted"} else "assumed"
        return cls(
            source="stated" if sources == {"stated"} else unstated,
            columns=np.column_stack([block_diag(*(part.columns[:, :-1] for part in parts)), joined["open_beam"]]),
            shares=np.append(np.concatenate([part.shares[:-1] for part in parts]), 0.0),
            spare_rays=spare,
            trend=max(part.trend for part in parts),
            power=1.0,
            had_trend=False,
            **joined,
        )

    @property
    def systematic(self) -> bool:
        return self.trend > (_STILL_SYSTEMATIC if self.had_trend else SYSTEMATIC)

    def misfit(self, sigma: Array, used: Mask) -> float:
        """Return the noise that the `used` rays would need without effects, in units of `sigma` × the open beam."""
        fit = FreeFit.of(self.columns[used], self.counts[used], (sigma * self.open_beam)[used])
        return float(np.sqrt(noise_variance(fit.chi_square, max(fit.spare, 1)))) + 1e-100

    def as_counts(self, problem: Problem) -> Problem:
        """Return the problem rescaled ray by ray so that its noise is Poisson's."""
        return problem.replace(
            matrix=problem.matrix / self.dispersion[:, None],
            counts=problem.counts / self.dispersion,
            open_beam=problem.open_beam / self.dispersion,
            sigma=self.sigma / self.dispersion,
        )

    def describe(self) -> str:
        if self.source == "stated":
            return "The noise is as the standard deviations state."
        if self.source == "counted":
            return "The signals are whole numbers that agree with Poisson noise, so they were taken for counts."
        source = "was estimated from the residuals" if self.source == "estimated" else "was assumed"
        brightest = int(np.argmax(self.best_fit))
        size = self.sigma[brightest] / self.best_fit[brightest]
        if self.systematic:
            source += ", which follow a trend and so are partly the model's error"
        law = (
            "as in counting"
            if self.power == 1
            else f"with a variance that goes as the signal to the power {self.power:g}"
        )
        return f"The noise {source}: {100 * size:.2g}% in the brightest ray, {law}."


def estimate_noise(problem: Problem, settings: NoiseSettings = DEFAULT_SETTINGS.noise) -> Noise:
    """Return the problem's `sigma` if it has one, and otherwise estimate the noise from the residuals of a free fit.

    The estimate is sigma² = level · (signal / open beam) ** power. The power is chosen by the restricted likelihood.
    The level is χ² / (spare - 2), the posterior mean of a variance, which allows for how little few rays tell.
    """
    counts = problem.counts
    if not counts.any():
        raise InputError("every ray's signal is zero, so there is nothing to estimate from")
    columns = np.column_stack([problem.matrix[:, problem.prior > 0], problem.open_beam])
    if problem.sigma is not None:
        sigma, source, power = problem.sigma, "stated", 1.0
        fit = FreeFit.of(columns, counts, sigma)
        expected, trend = np.maximum(counts, sigma), _trend(problem, fit.residuals)
    else:
        fit, expected = _poisson_fit(columns, counts)
        trend = _trend(problem, (counts - fit.signal) / np.sqrt(expected))
        open_beam, lit = float(np.median(problem.open_beam)), counts > 0
        odds = dict(settings.trend_power_odds if trend > SYSTEMATIC else settings.power_odds)
        power = _most_probable_power(columns[lit][:, fit.shares > 0], counts[lit], expected[lit] / open_beam, odds)
        # Each ray's noise, if that of the open beam were as large as the beam.
        shape = open_beam * (expected / open_beam) ** (power / 2)
        if power == 1:
            fit = replace(fit, residuals=(counts - fit.signal) / shape)
        else:
            fit = FreeFit.of(columns, counts, shape)
        level, source = _level(fit, counts, open_beam, settings)
        sigma = np.sqrt(level) * shape
    return Noise(
        sigma=sigma,
        dispersion=sigma**2 / expected,
        source=source,
        columns=columns,
        best_fit=fit.signal,
        spare_rays=fit.spare,
        trend=trend,
        counts=counts,
        open_beam=problem.open_beam,
        shares=fit.shares,
        power=power,
    )


def _poisson_fit(columns: Array, counts: Array) -> tuple[FreeFit, Array]:
    """Return the free fit by iteratively reweighted least squares, and the positive signal that it expects."""
    # The weight of a ray that counts nothing is that of the faintest that counts something.
    faintest = counts[counts > 0].min()
    expected = np.maximum(counts, faintest)
    for _ in range(3):
        fit = FreeFit.of(columns, counts, np.sqrt(expected))
        expected = np.maximum(fit.signal, faintest / 2)
    return fit, expected


def _level(fit: FreeFit, counts: Array, open_beam: float, settings: NoiseSettings) -> tuple[float, str]:
    """Return the relative variance of the open beam, and its source."""
    if fit.spare >= _FEWEST_SPARE_RAYS:
        return max(noise_variance(fit.chi_square, fit.spare - 2), QUIETEST**2), "estimated"
    if _may_be_photons(counts, fit.chi_square * open_beam, fit.spare):
        return 1 / open_beam, "counted"
    return max(fit.chi_square, settings.assumed**2), "assumed"


def _may_be_photons(counts: Array, chi_square: float, spare: int) -> bool:
    whole = counts.size >= _FEWEST_COUNTED_RAYS and (counts == np.round(counts)).all()
    return bool(whole and chdtrc(max(spare, 1), chi_square) > _POISSON_REJECTED)


def _trend(problem: Problem, residuals: Array) -> float:
    """How alike the residuals of alike rays are: their correlation × √rays. Noise gives under 1.5, 99 times in 100."""
    typical = np.searchsorted(np.cumsum(problem.prior), [0.2, 0.9])
    depths = np.log(np.maximum(problem.matrix[:, typical] / problem.open_beam[:, None], 1e-300))
    # Repeats of a ray count once.
    depths, ray = np.unique(depths.round(9), axis=0, return_inverse=True)
    pooled = np.bincount(ray.ravel(), residuals) / np.sqrt(np.bincount(ray.ravel()))
    if pooled.size < 8 or not pooled.any():
        return 0.0
    # Whitened, so that the material counts as much as the thickness.
    places = np.linalg.svd(depths - depths.mean(axis=0), full_matrices=False)[0]
    nearest = KDTree(places).query(places, k=[2, 3])[1]
    correlation = (pooled[:, None] * pooled[nearest]).mean() / np.mean(pooled**2)
    return float(correlation * np.sqrt(min(pooled.size, 100)))


def _most_probable_power(columns: Array, counts: Array, transmission: Array, odds: dict[float, float]) -> float:
    """Choose among `odds` by the restricted likelihood, which gives no credit for what the fit itself absorbs."""
    spare = counts.size - columns.shape[1]
    if spare < 2 * _FEWEST_SPARE_RAYS:
        return 1.0

    def log_probability(power: float) -> float:
        sigma = transmission ** (power / 2)
        diagonal = np.abs(triangle(np.column_stack([columns, counts]) / sigma[:, None]).diagonal())
        if diagonal[-1] < QUIETEST * np.linalg.norm(counts / sigma) or not diagonal.all():  # no noise to judge by
            return np.inf if power == 1 else -np.inf
        log_determinant = 2 * (np.log(sigma).sum() + np.log(diagonal[:-1]).sum())
        return float(np.log(odds[power]) + GaussianFit(diagonal[-1] ** 2, log_determinant, spare).log_evidence(spare=0))

    return max(odds, key=log_probability)


def best_fit(columns: Array, counts: Array, sigma: Array) -> Array:
    """Return the non-negative shares of `columns` that fit best, by weighted least squares."""
    whitened, target = columns / sigma[:, None], counts / sigma
    norms, size = np.linalg.norm(whitened, axis=0), float(np.linalg.norm(target)) or 1.0
    norms[norms == 0] = np.inf
    upper = triangle(np.column_stack([whitened / norms, target / size]))
    shares, _ = nnls(upper[:, :-1], upper[:, -1], maxiter=100 * upper.shape[1])
    return np.where(shares > 1e-9, shares, 0.0) * size / norms
