"""The noise of a measurement, on whatever scale it was recorded."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import nnls
from scipy.spatial import KDTree
from scipy.special import chdtrc

from klspec.base.arrays import Array, Mask
from klspec.errors import InputError
from klspec.inference.effect_priors import Mixture
from klspec.inference.tall import triangle
from klspec.problem import Problem

SYSTEMATIC = 1.5
# Once the data have shown a trend, less of one shows that the bench's terms did not remove it.
_STILL_SYSTEMATIC = 1.0

# Both as standard deviations relative to the open beam.
_QUIETEST = 1e-6
_ASSUMED = 0.01
_FEWEST_SPARE_RAYS = 3
# The chance that the noise is larger than it was taken for. Whole numbers may be a converter's units, not photons.
_UNDERSTATED = {"stated": 0.02, "counted": 0.3}
# Fewer rays than this could not show that they are noisier than counts.
_FEWEST_COUNTED_RAYS = 10
_POISSON_REJECTED = 0.01
# The bench's terms are approximations, so they are not trusted to leave less than this share of the misfit.
_LEFT_BY_THE_TERMS = 0.2
# The variance goes as this power of the signal: 1 for counting, 2 for errors of gain or thickness, 0 for electronics.
_NOISE_ODDS = {1.0: 1.0, 1.5: 0.05, 2.0: 0.05, 0.5: 0.02, 0.0: 0.02}
# Residuals with a trend are the model's error and not noise, and its causes act as factors.
_MODEL_ERROR_ODDS = {2.0: 1.0, 1.5: 0.05, 1.0: 0.01}


@dataclass(frozen=True, eq=False)
class NoiseLaw:
    """Each ray's noise is `sigma` times one of the spreads of `levels`."""

    power: float
    odds: float
    sigma: Array
    levels: Mixture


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
        had_trend: they were so before the bench's terms were divided out.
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
        """Of several series, whose rays follow one another and whose bins stand side by side."""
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

    def laws(self, signal: Array, sigma: Array, used: Mask) -> list[NoiseLaw]:
        """What the noise may be, from a fit's `signal` and last `sigma`. All are relative to the open beam."""
        if self.source != "estimated":
            first = self.sigma / self.open_beam
            return [NoiseLaw(self.power, 1.0, first, self.levels(first, used))]
        scale = self.open_beam / np.median(self.open_beam)
        # No ray is surer than one count, whose size the brightest ray tells.
        brightest = np.argmax(signal)
        one_count = sigma[brightest] ** 2 / signal[brightest]
        expected = np.maximum(signal, one_count)
        laws = []
        for power, odds in sorted(_NOISE_ODDS.items(), key=lambda each: each[0] % 1 + (each[0] == 0)):
            # A ray that reads zero was rounded to it, so its noise is not a share of its signal.
            shape = (expected * scale) ** (np.where(self.counts > 0, power, min(power, 1)) / 2) / scale
            guess = shape * np.exp(np.mean(np.log(sigma / shape)))
            laws.append(NoiseLaw(power, odds, guess, self._unknown_level(np.geomspace(1e-4, 10, 41), guess, used)))
        return laws

    def levels(self, sigma: Array, used: Mask) -> Mixture:
        """How much larger the noise may be than `sigma`, which is relative to the open beam."""
        if self.source == "estimated":
            return self._unknown_level(np.geomspace(1 / 8, 8, 55), sigma, used)
        first = float(np.median(self.sigma / self.open_beam / sigma))
        if self.source == "assumed":
            return Mixture.single(0.0, first)
        # Stated or counted standard deviations are believed, until the data show that they are far too small.
        spreads, doubt = first * np.geomspace(1, 1e3, 41), _UNDERSTATED[self.source]
        return Mixture(0 * spreads, spreads, np.append(1 - doubt, np.full(40, doubt / 40)))

    def misfit(self, sigma: Array, used: Mask) -> float:
        """What no spectrum can fit on an exact bench, as a multiple of `sigma`."""
        columns, counts, scale = self.columns[used], self.counts[used], (sigma * self.open_beam)[used]
        shares = best_fit(columns, counts, scale)
        squares = (((counts - columns @ shares) / scale) ** 2).sum()
        return float(np.sqrt(squares / max(_spare_rays(counts, shares), 1))) + 1e-100

    def _unknown_level(self, spreads: Array, sigma: Array, used: Mask) -> Mixture:
        """Every factor is as probable, down to the least that can be believed."""
        least = max(_QUIETEST / sigma.max(), _LEFT_BY_THE_TERMS * self.misfit(sigma, used))
        spreads = spreads * max(1.0, least / spreads[0])
        return Mixture(0 * spreads, spreads, np.full(spreads.size, 1 / spreads.size))

    def as_counts(self, problem: Problem) -> Problem:
        """The problem rescaled ray by ray so that its noise is Poisson's."""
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


def estimate_noise(problem: Problem) -> Noise:
    """From `sigma` if there is one; otherwise from what no spectrum at all can fit, which needs no λ."""
    counts = problem.counts
    if not counts.any():
        raise InputError("every ray's signal is zero, so there is nothing to estimate from")
    columns = np.column_stack([problem.matrix[:, problem.prior > 0], problem.open_beam])
    if problem.sigma is not None:
        shares = best_fit(columns, counts, problem.sigma)
        fitted = columns @ shares
        return Noise(
            sigma=problem.sigma,
            dispersion=problem.sigma**2 / np.maximum(counts, problem.sigma),
            source="stated",
            columns=columns,
            best_fit=fitted,
            spare_rays=_spare_rays(counts, shares),
            trend=_trend(problem, (counts - fitted) / problem.sigma),
            counts=counts,
            open_beam=problem.open_beam,
            shares=shares,
        )
    # The weight of a ray that counts nothing is that of the faintest that counts something.
    faintest = counts[counts > 0].min()
    expected = np.maximum(counts, faintest)
    for _ in range(3):
        shares = best_fit(columns, counts, np.sqrt(expected))
        expected = np.maximum(columns @ shares, faintest / 2)
    open_beam = float(np.median(problem.open_beam))
    trend = _trend(problem, (counts - columns @ shares) / np.sqrt(expected))
    odds = _MODEL_ERROR_ODDS if trend > SYSTEMATIC else _NOISE_ODDS
    lit = counts > 0
    power = _most_probable_power(columns[lit][:, shares > 0], counts[lit], expected[lit] / open_beam, odds)
    # The variance of a ray, relative to that of the open beam.
    shape = (expected / open_beam) ** power
    if power != 1:
        shares = best_fit(columns, counts, np.sqrt(shape))
    fitted = columns @ shares
    spare, scatter = _spare_rays(counts, shares), float((((counts - fitted) / open_beam) ** 2 / shape).sum())
    if spare < _FEWEST_SPARE_RAYS and _may_be_photons(counts, scatter * open_beam, spare):
        level, source = 1 / open_beam, "counted"
    elif spare < _FEWEST_SPARE_RAYS:
        level, source = max(scatter, _ASSUMED**2), "assumed"
    else:
        # Dividing by spare - 2 gives the variance's posterior mean, which allows for how little few rays tell.
        level, source = max(scatter / (spare - 2), _QUIETEST**2), "estimated"
    sigma = open_beam * np.sqrt(level * shape)
    return Noise(
        sigma=sigma,
        dispersion=sigma**2 / expected,
        source=source,
        columns=columns,
        best_fit=fitted,
        spare_rays=spare,
        trend=trend,
        counts=counts,
        open_beam=problem.open_beam,
        shares=shares,
        power=power,
    )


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
    """By the restricted likelihood, which gives no credit for what the fit itself absorbs."""
    spare = counts.size - columns.shape[1]
    if spare < 2 * _FEWEST_SPARE_RAYS:
        return 1.0

    def log_probability(power: float) -> float:
        sigma = transmission ** (power / 2)
        diagonal = np.abs(triangle(np.column_stack([columns, counts]) / sigma[:, None]).diagonal())
        if diagonal[-1] < _QUIETEST * np.linalg.norm(counts / sigma) or not diagonal.all():  # no noise to judge by
            return np.inf if power == 1 else -np.inf
        return np.log(odds[power]) - np.log(sigma).sum() - np.log(diagonal[:-1]).sum() - spare * np.log(diagonal[-1])

    return max(odds, key=log_probability)


def _spare_rays(counts: Array, shares: Array) -> int:
    return counts.size - int(np.count_nonzero(shares))


def best_fit(columns: Array, counts: Array, sigma: Array) -> Array:
    """The non-negative shares of `columns` that fit best, by weighted least squares."""
    whitened, target = columns / sigma[:, None], counts / sigma
    norms, size = np.linalg.norm(whitened, axis=0), float(np.linalg.norm(target)) or 1.0
    norms[norms == 0] = np.inf
    upper = triangle(np.column_stack([whitened / norms, target / size]))
    shares, _ = nnls(upper[:, :-1], upper[:, -1], maxiter=100 * upper.shape[1])
    return np.where(shares > 1e-9, shares, 0.0) * size / norms
