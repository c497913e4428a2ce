"""The noise's law and the outlying rays, both chosen by the evidence with every effect present."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from klspec.base.arrays import Array, Mask
from klspec.inference.gaussian import LowRank
from klspec.inference.laplace import Modes, linear_model
from klspec.inference.noise_prior import NoiseLaw
from klspec.inference.priors.base import SpectrumPrior
from klspec.inference.settings import OutlierSettings
from klspec.inference.whitened import GaussianSizes
from klspec.physics.forward import Tangent


@dataclass(frozen=True, eq=False)
class NoiseFit:
    """Each ray's noise as a share of the open beam, the `power` of its law, and the rays that are left out."""

    sigma: Array
    power: float
    outliers: Mask

    @property
    def used(self) -> Mask:
        return ~self.outliers


class Screen:
    """Judges noise laws and outliers by their evidence.

    The model is linearised about each of a few `modes`, whose prior weights are `log_priors`.
    """

    def __init__(
        self,
        prior: SpectrumPrior,
        tangent: Tangent,
        measured: Array,
        sizes: GaussianSizes,
        modes: Modes,
        log_priors: Array,
    ) -> None:
        self.measured, self.log_priors = measured, log_priors
        of_spectra = measured - tangent.offset - tangent.slopes @ sizes.means
        jacobian, self.residuals = linear_model(prior, tangent.matrix, of_spectra, modes)
        effects = np.broadcast_to(tangent.slopes * sizes.spreads, (len(modes), *tangent.slopes.shape))
        self.factors = np.concatenate([jacobian, effects], axis=2)

    def noise(self, laws: list[NoiseLaw], outliers: Mask) -> NoiseFit:
        """Return the law with the most evidence, at the posterior's geometric mean of its level."""
        judged = [(law, self._evidence(law, ~outliers)[0]) for law in laws]
        law, logs = max(judged, key=lambda each: logsumexp(each[1]))
        by_level = np.exp(logsumexp(logs, axis=0) - logsumexp(logs))
        return NoiseFit(law.sigma * np.exp(by_level @ np.log(law.levels.spreads)), law.power, outliers)

    def outliers(self, laws: list[NoiseLaw], dropped: Mask, settings: OutlierSettings) -> Mask:
        """Return the most probable set of outliers, which includes those already `dropped`.

        The worst ray is dropped several times over, so that outliers cannot mask one another. A set's probability is
        the evidence of the other rays, times each outlier's prior odds and flat density.
        """
        best, best_log, penalty = dropped, -np.inf, 0.0
        for _ in range(min(settings.most, (dropped.size - 1) // 2)):
            used = np.flatnonzero(~dropped)
            judged = [self._leave_one_out(law, ~dropped) for law in laws]
            logs, without, misses, spreads = (np.concatenate(each) for each in zip(*judged, strict=True))
            best_log = max(best_log, logsumexp(logs) + penalty)
            # Each ray is judged under the hypothesis and noise that are the most probable without it.
            without, misses, spreads = (each.reshape(-1, used.size) for each in (without, misses, spreads))
            favourite = np.argmax(without, axis=0), np.arange(used.size)
            miss, measured = misses[favourite], self.measured[used]
            scale = np.maximum(np.maximum(measured, measured - miss), 1e-300)
            gross = np.abs(miss) > settings.least_error * scale
            if not gross.any():
                break
            reach = np.maximum(scale, settings.least_reach * spreads[favourite])
            costs = np.log(settings.odds * np.sqrt(2 * np.pi) / reach)
            totals = np.where(gross, logsumexp(without, axis=0) + costs, -np.inf)
            worst = int(np.argmax(totals))
            dropped = dropped | (np.arange(dropped.size) == used[worst])
            if totals[worst] + penalty > best_log:
                best, best_log = dropped, totals[worst] + penalty
            penalty += costs[worst]
        return best

    def _evidence(self, law: NoiseLaw, used: Mask) -> tuple[Array, LowRank]:
        """Return the log of evidence times prior for each mode and noise level, and the whitened covariances."""
        sigma = law.sigma[used]
        covariances = LowRank.of(self.factors[:, used] / sigma[:, None])
        inside, outside = covariances.split(self.residuals[:, used] / sigma)
        logs = covariances.fit(inside**2, outside**2, law.levels.spreads**2).log_evidence() - np.log(sigma).sum()
        return logs + self.log_priors[:, None] + np.log(law.odds * law.levels.probabilities), covariances

    def _leave_one_out(self, law: NoiseLaw, used: Mask) -> tuple[Array, Array, Array, Array]:
        """Return the same logs; and along a last axis, the logs without each ray, its miss, and that one's spread."""
        sigma, levels = law.sigma[used], law.levels.spreads
        logs, covariances = self._evidence(law, used)
        misses, precisions = covariances.leave_one_out(*covariances.split(self.residuals[:, used] / sigma), levels**2)
        without = logs[:, :, None] + (misses**2 * precisions - np.log(precisions)) / 2 + np.log(sigma)
        return logs, without, sigma * misses, sigma / np.sqrt(precisions)
