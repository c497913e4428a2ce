"""The noise's law, and the rays that are grossly wrong: both by the evidence, with every term of the bench allowed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from klspec.base.arrays import Array, Mask
from klspec.inference.laplace import Modes, jacobians
from klspec.inference.noise import NoiseLaw
from klspec.inference.priors.base import SpectrumPrior
from klspec.inference.stacks import left_times, times
from klspec.inference.tall import left_singular
from klspec.inference.whitened import Gaussian
from klspec.physics.forward import Tangent

MOST_WRONG_RAYS = 4
# A ray is wrong with these odds, and is then anywhere within about a factor of e. Smaller errors are left to the noise.
_WRONG_ODDS, _GROSS = 0.003, 0.02
_RAYS_FOR_EACH_WRONG_ONE = 5
# Where only a few counts are expected, Poisson's tail is far longer than a Gaussian's.
_FEW_COUNTS = 30


@dataclass(frozen=True, eq=False)
class Verdict:
    """`sigma` is each ray's noise, under the `power` of the most probable law."""

    wrong: Mask
    sigma: Array
    power: float


class Screen:
    """The data as a Gaussian about each of a few `modes`, whose prior weights are `log_priors`."""

    def __init__(
        self, family: SpectrumPrior, tangent: Tangent, measured: Array, sizes: Gaussian, modes: Modes, log_priors: Array
    ) -> None:
        self.measured, self.log_priors = measured, log_priors
        jacobian = jacobians(family, tangent.matrix, modes.spectra, modes.spreads)
        expected = tangent.offset + modes.spectra @ tangent.matrix.T + tangent.slopes @ sizes.means
        self.residuals = measured - expected + times(jacobian, modes.coefficients)
        bench = np.broadcast_to(tangent.slopes * sizes.spreads, (len(modes), *tangent.slopes.shape))
        self.factors = np.concatenate([jacobian, bench], axis=2)

    def verdict(self, laws: list[NoiseLaw], wrong: Mask, search: bool) -> Verdict:
        """With `search`, drop the worst ray several times over, so that wrong rays cannot hide one another."""
        if search:
            wrong = self._wrong_rays(laws[:2], wrong)
        judged = [(law, self._evidence(law, ~wrong)[0]) for law in laws]
        law, logs = max(judged, key=lambda each: logsumexp(each[1]))
        by_level = np.exp(logsumexp(logs, axis=0) - logsumexp(logs))
        return Verdict(wrong, law.sigma * np.exp(by_level @ np.log(law.levels.spreads)), law.power)

    def _wrong_rays(self, laws: list[NoiseLaw], wrong: Mask) -> Mask:
        best, best_log, penalty = wrong, -np.inf, 0.0
        for _ in range(min(MOST_WRONG_RAYS, wrong.size // _RAYS_FOR_EACH_WRONG_ONE)):
            used = np.flatnonzero(~wrong)
            judged = [self._evidence(law, ~wrong) for law in laws]
            logs, without, misses, noise = (np.concatenate(each) for each in zip(*judged, strict=True))
            best_log = max(best_log, logsumexp(logs) + penalty)
            # Each ray is judged under the hypothesis and noise that are the most probable without it.
            without, misses, noise = (each.reshape(-1, used.size) for each in (without, misses, noise))
            favourite = np.argmax(without, axis=0), np.arange(used.size)
            miss, measured = misses[favourite], self.measured[used]
            scale = np.maximum(np.maximum(measured, measured - miss), 1e-300)
            one_count = noise.max(axis=1)[favourite[0]] ** 2 / self.measured.max()
            few = np.maximum(_FEW_COUNTS * one_count, np.sqrt(_FEW_COUNTS) * noise[favourite])
            gross = (np.abs(miss) > _GROSS * scale) & (scale > few)
            if not gross.any():
                break
            costs = np.log(_WRONG_ODDS * np.sqrt(2 * np.pi) / scale)
            totals = np.where(gross, logsumexp(without, axis=0) + costs, -np.inf)
            worst = int(np.argmax(totals))
            wrong = wrong | (np.arange(wrong.size) == used[worst])
            if totals[worst] + penalty > best_log:
                best, best_log = wrong, totals[worst] + penalty
            penalty += costs[worst]
        return best

    def _evidence(self, law: NoiseLaw, used: Mask) -> tuple[Array, Array, Array, Array]:
        """For each mode and level the log evidence; and for each ray too, that without it, its miss, and its noise."""
        sigma, variances = law.sigma[used], law.levels.spreads[:, None] ** 2
        residuals = self.residuals[:, used] / sigma
        vectors, values = left_singular(self.factors[:, used] / sigma[:, None])
        inside = left_times(residuals, vectors)
        outside = residuals - times(vectors, inside)
        spread = values[:, None, :] ** 2 + variances
        squares = (inside[:, None, :] ** 2 / spread).sum(axis=2) + (outside**2).sum(axis=1)[:, None] / variances.T
        volume = np.log(spread).sum(axis=2) + (sigma.size - values.shape[1]) * np.log(variances.T)
        logs = -(squares + volume) / 2 - np.log(sigma).sum()
        logs += self.log_priors[:, None] + np.log(law.odds * law.levels.probabilities)

        across = vectors.transpose(0, 2, 1)
        unexplained = np.maximum(1 - (vectors**2).sum(axis=2), 0) * (sigma.size > values.shape[1])
        precisions = (1 / spread) @ across**2 + unexplained[:, None, :] / variances
        pulls = (inside[:, None, :] / spread) @ across + outside[:, None, :] / variances
        without = logs[:, :, None] + (pulls**2 / precisions - np.log(precisions)) / 2 + np.log(sigma)
        return logs, without, sigma * pulls / precisions, np.broadcast_to(sigma * np.sqrt(variances), without.shape)
