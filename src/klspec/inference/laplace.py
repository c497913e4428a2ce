"""Laplace's approximation to the posterior of the spectrum, under many hypotheses at once.

    whitened data = projection @ spectra + unit noise,    spectra = softmax(offset + shapes @ (spreads · a))

where a is standard normal, and the softmax is taken within each series. Every array has a row for each hypothesis.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from klspec.base.arrays import Array, Indices, Mask
from klspec.inference.priors.base import SpectrumPrior
from klspec.inference.stacks import left_times, times, whiten

# Hypotheses this far behind the best in log evidence cannot matter.
HOPELESS = 15.0

_MAX_STEPS = 30


@dataclass(frozen=True, eq=False)
class Modes:
    """The most probable spectra under each hypothesis, which is one of the family's `points`."""

    points: Array
    offsets: Array
    spreads: Array
    coefficients: Array
    spectra: Array
    log_evidence: Array

    @classmethod
    def unfitted(cls, family: SpectrumPrior, points: Array) -> Modes:
        hypotheses = family.at(points)
        offsets, spreads = np.log(family.prior) + hypotheses.means, np.sqrt(hypotheses.variances)
        coefficients = hypotheses.start / spreads
        spectra = shares(family, offsets + (coefficients * spreads) @ family.shapes.T)
        return cls(points, offsets, spreads, coefficients, spectra, np.zeros(len(points)))

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Indices | Mask) -> Modes:
        return Modes(*(getattr(self, field.name)[rows] for field in fields(self)))

    def __add__(self, other: Modes) -> Modes:
        return Modes(*(np.concatenate([getattr(part, each.name) for part in (self, other)]) for each in fields(self)))


def shares(family: SpectrumPrior, logs: Array) -> Array:
    spectra = np.empty_like(logs)
    for bins in family.series:
        weights = np.exp(logs[:, bins] - logs[:, bins].max(axis=1, keepdims=True))
        spectra[:, bins] = weights / weights.sum(axis=1, keepdims=True)
    return spectra


def moved(family: SpectrumPrior, spectra: Array, scaled: Array) -> Array:
    """`spectra` after a change of the scaled coefficients, to first order: they fit the data as the tangent does."""
    change = scaled @ family.shapes.T
    for bins in family.series:
        change[:, bins] -= (spectra[:, bins] * change[:, bins]).sum(axis=1, keepdims=True)
    return spectra * (1 + change)


def jacobians(family: SpectrumPrior, projection: Array, spectra: Array, spreads: Array) -> Array:
    """Of `projection` @ spectra by the coefficients: hypotheses × data × shapes."""
    if len(spectra) > len(projection):
        products = (projection.T[:, :, None] * family.shapes[:, None, :]).reshape(len(family.shapes), -1)
        slopes = (spectra @ products).reshape(len(spectra), len(projection), -1)
    else:
        slopes = projection @ (spectra[:, :, None] * family.shapes)
    # Each series keeps its sum.
    signals = np.stack([spectra[:, bins] @ projection[:, bins].T for bins in family.series], axis=2)
    means = np.stack([spectra[:, bins] @ family.shapes[bins] for bins in family.series], axis=1)
    slopes -= np.einsum("hds,hsk->hdk", signals, means)
    slopes *= spreads[:, None, :]
    return slopes


@dataclass(frozen=True, eq=False)
class Model:
    """The data in the few directions in which they say anything of the spectra.

    `spare` is the number of rays from which the noise level was estimated; None if it is known.
    """

    family: SpectrumPrior
    projection: Array
    data: Array
    spare: float | None

    def fit(self, start: Modes) -> Modes:
        """Gauss-Newton on each hypothesis, until it has settled or cannot matter."""
        offsets, spreads = start.offsets, start.spreads
        coefficients, spectra = start.coefficients.copy(), start.spectra.copy()
        evidence, active = np.full(len(start), -np.inf), np.arange(len(start))
        cost = self._cost(spectra, coefficients)
        for step in range(_MAX_STEPS):
            jacobian = jacobians(self.family, self.projection, spectra[active], spreads[active])
            gram = _gram(jacobian)
            pull = np.linalg.inv(gram) @ jacobian
            residual = self.data - spectra[active] @ self.projection.T + times(jacobian, coefficients[active])
            target = left_times(residual, pull)
            promised = (((residual - times(jacobian, target)) ** 2).sum(axis=1) + (target**2).sum(axis=1)) / 2
            before, trying = cost[active], np.flatnonzero(cost[active] - promised > 1e-4)
            for length in 3.0 ** -np.arange(8):
                if not trying.size:
                    break
                rows = active[trying]
                move = length * (target[trying] - coefficients[rows])
                trial = coefficients[rows] + move
                # The valley of good fits is curved, so try stepping back to its floor as well.
                reached = self._spectra(offsets[rows], trial * spreads[rows])
                bend = (reached - spectra[rows]) @ self.projection.T - times(jacobian[trying], move)
                bent = trial - left_times(bend, pull[trying])
                for candidate, found in ((trial, reached), (bent, self._spectra(offsets[rows], bent * spreads[rows]))):
                    new_cost = self._cost(found, candidate)
                    won = new_cost < cost[rows]
                    coefficients[rows[won]] = candidate[won]
                    spectra[rows[won]] = found[won]
                    cost[rows[won]] = new_cost[won]
                trying = trying[cost[rows] >= before[trying]]
            occam = np.linalg.slogdet(gram)[1] / 2
            evidence[active] = self._log_likelihood(cost[active]) - occam
            hopeful = (step < 2) | (self._log_likelihood(promised) - occam > evidence.max() - HOPELESS)
            if not (active := active[hopeful & (cost[active] < before) & (cost[active] - promised > 0.02)]).size:
                break
        return Modes(start.points, offsets, spreads, coefficients, spectra, evidence)

    def tangent_evidence(self, modes: Modes) -> Array:
        """The log evidence of each hypothesis, as it is linearised where it stands."""
        jacobian = jacobians(self.family, self.projection, modes.spectra, modes.spreads)
        residual = self.data - modes.spectra @ self.projection.T + times(jacobian, modes.coefficients)
        log_root, white = whiten(_gram(jacobian), residual[:, None, :])
        return self._log_likelihood((white[:, 0] ** 2).sum(axis=1) / 2) - log_root

    def degrees_of_freedom(self, modes: Modes) -> Array:
        """The trace of each hat matrix."""
        jacobian = jacobians(self.family, self.projection, modes.spectra, modes.spreads)
        return self.data.size - np.trace(np.linalg.inv(_gram(jacobian)), axis1=1, axis2=2)

    def variances(self, modes: Modes) -> Array:
        """The posterior variance of each mode's spectra, summed over the bins."""
        jacobian = jacobians(self.family, self.projection, modes.spectra, modes.spreads)
        seen = np.linalg.solve(np.linalg.cholesky(_gram(jacobian)), jacobian) * modes.spreads[:, None, :]
        total = np.zeros(len(modes))
        for bins in self.family.series:
            spectra, shapes = modes.spectra[:, bins], self.family.shapes[bins]
            means, squares = spectra @ shapes, spectra**2
            before = (
                squares @ shapes**2 - 2 * means * (squares @ shapes) + means**2 * squares.sum(axis=1, keepdims=True)
            )
            learned = (seen.reshape(-1, shapes.shape[1]) @ shapes.T).reshape(*seen.shape[:2], -1) - seen @ means[
                :, :, None
            ]
            total += (before * modes.spreads**2).sum(axis=1) - ((learned**2).sum(axis=1) * squares).sum(axis=1)
        return np.maximum(total, 0)

    def _log_likelihood(self, cost: Array) -> Array:
        """Student's, where the noise level is itself an estimate: a low one must not pass for strong evidence."""
        if self.spare is None:
            return -cost
        return -(self.spare + self.data.size) / 2 * np.log1p(2 * cost / self.spare)

    def _spectra(self, offsets: Array, scaled: Array) -> Array:
        return shares(self.family, offsets + scaled @ self.family.shapes.T)

    def _cost(self, spectra: Array, coefficients: Array) -> Array:
        return (((spectra @ self.projection.T - self.data) ** 2).sum(axis=1) + (coefficients**2).sum(axis=1)) / 2


def _gram(jacobian: Array) -> Array:
    return jacobian @ jacobian.transpose(0, 2, 1) + np.eye(jacobian.shape[1])
