"""Many small Poisson maximum-likelihood problems at once, by Fisher scoring."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import xlog1py

from klspec.base.arrays import Array, Indices, Mask

# From the parameters of some fits and those fits' numbers: the expected counts, and the slopes of their logs
# (fits × counts × parameters).
MeanCounts = Callable[[Array, Indices], tuple[Array, Array]]
# From the counts and their expectation: the misfit, each count's weight, and its residual on the scale of the log.
_Misfit = Callable[[Array, Array], tuple[Array, Array, Array]]

# Squared distances from the optimum, in standard deviations.
_NEAR, _CONVERGED = 1.0, 1e-8
_ROUGH_STEPS, _MOST_STEPS = 25, 60
_SUFFICIENT_DECREASE = 0.25
_SHORTEST_STEP = 1e-4
_ROUNDING = 1e-14
_REACH, _MOST_GROWTH_OF_SD = 3.0, 2.0
_LARGEST_LOG_CHANGE = 10.0
# Curvature is taken over this share of a standard deviation.
_PROBE = 0.01
# Keeps a singular information invertible. It is relative to the diagonal.
_RIDGE = 1e-13


@dataclass(frozen=True, eq=False)
class PoissonFits:
    """A row for each fit. `sd` is from the Fisher information; `deviance` is about χ² if the model holds.

    `covariance` is the inverse of that information.
    """

    parameters: Array
    sd: Array
    covariance: Array
    expected: Array
    deviance: Array
    converged: Mask


def maximise_likelihood(model: MeanCounts, counts: Array, start: Array, fits: Indices) -> PoissonFits:
    """Fit the model to each row of `counts`, from that row of `start`. `model` knows the rows by their `fits`."""
    with np.errstate(all="ignore"):  # a trial that overflows is rejected
        search = _Search(model, counts, start, fits)
        # Far from the answer, scoring gains only a factor of e in a step. The logs are nearly linear.
        search.descend(_log_squares, _NEAR, _ROUGH_STEPS)
        converged = search.descend(_half_deviance, _CONVERGED, _MOST_STEPS)
        covariance = _covariance(search.slopes, search.expected)
        sd = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
        return PoissonFits(
            parameters=search.parameters,
            sd=sd,
            covariance=covariance,
            expected=search.expected,
            deviance=2 * _half_deviance(counts, search.expected)[0],
            converged=converged & np.isfinite(sd).all(axis=1),
        )


def is_nearly_linear(model: MeanCounts, found: PoissonFits, fits: Indices) -> Mask:
    """Return which fits keep their standard deviations a few of them away. The others' understate the error."""
    with np.errstate(all="ignore"):
        # How the parameters move together when the first errs by its deviation.
        valley = found.covariance[:, 0] / found.sd[:, :1]
        linear = np.ones(len(fits), bool)
        for reach in (-_REACH, _REACH):
            expected, slopes = model(found.parameters + reach * valley, fits)
            sd = np.sqrt(np.diagonal(_covariance(slopes, expected), axis1=1, axis2=2))
            linear &= (sd < _MOST_GROWTH_OF_SD * found.sd).all(axis=1)
    return linear


def bias(model: MeanCounts, parameters: Array, covariance: Array, fits: Indices) -> Array:
    """Return the bias of maximum likelihood, to first order (Cox and Snell): −C Σ ∇ log μ · tr(C ∇²μ) / 2.

    C is the covariance, and μ are the expected counts.
    """
    variances, axes = np.linalg.eigh(covariance)
    steps = _PROBE * axes * np.sqrt(np.maximum(variances, 0))[:, None, :]
    expected, slopes = model(parameters, fits)
    curvature = np.zeros_like(expected)
    for step in steps.transpose(2, 0, 1):
        moved, moved_slopes = model(parameters + step, fits)
        change = moved[:, :, None] * moved_slopes - expected[:, :, None] * slopes
        curvature += np.einsum("fcp,fp->fc", change, step) / _PROBE**2
    return -np.einsum("fpq,fcq,fc->fp", covariance, slopes, curvature) / 2


class _Search:
    def __init__(self, model: MeanCounts, counts: Array, start: Array, fits: Indices) -> None:
        self.model, self.counts, self.fits = model, counts, fits
        self.parameters = start.copy()
        self.expected, self.slopes = model(start, fits)

    def descend(self, misfit: _Misfit, tolerance: float, most_steps: int) -> Mask:
        """Take Gauss-Newton steps, each halved until the misfit falls. Return which fits reached `tolerance`."""
        arrived, length = np.zeros(len(self.fits), bool), np.ones(len(self.fits))
        active = np.arange(len(self.fits))
        for _ in range(most_steps):
            slopes = self.slopes[active]
            value, weights, residuals = misfit(self.counts[active], self.expected[active])
            score = np.einsum("fcp,fc->fp", slopes, weights * residuals)
            step = np.einsum("fpq,fq->fp", _covariance(slopes, weights), score)
            decrement = (score * step).sum(axis=1)
            arrived[active] = np.abs(decrement) <= tolerance
            going = (decrement > tolerance) & (length[active] > _SHORTEST_STEP)
            if not going.any():
                break
            log_change = np.abs(np.einsum("fcp,fp->fc", slopes, step)).max(axis=1)
            share = (length[active] * np.minimum(_LARGEST_LOG_CHANGE / log_change, 1))[going]
            active = active[going]
            rounding = _ROUNDING * np.abs(weights * residuals).sum(axis=1)
            to_beat = (value + rounding)[going] - _SUFFICIENT_DECREASE * share * decrement[going]
            accepted = self._try(active, share[:, None] * step[going], misfit, to_beat)
            length[active] = np.where(accepted, np.minimum(2 * length[active], 1), length[active] / 2)
        return arrived

    def _try(self, rows: Indices, step: Array, misfit: _Misfit, to_beat: Array) -> Mask:
        trial = self.parameters[rows] + step
        expected, slopes = self.model(trial, self.fits[rows])
        accepted: Mask = (misfit(self.counts[rows], expected)[0] <= to_beat) & (expected > 0).all(axis=1)
        moved = rows[accepted]
        self.parameters[moved] = trial[accepted]
        self.expected[moved], self.slopes[moved] = expected[accepted], slopes[accepted]
        return accepted


def _log_squares(counts: Array, expected: Array) -> tuple[Array, Array, Array]:
    weights = np.maximum(counts, 0.1)
    residuals = np.log(weights / expected)
    return (weights * residuals**2).sum(axis=1) / 2, weights, residuals


def _half_deviance(counts: Array, expected: Array) -> tuple[Array, Array, Array]:
    residuals = (counts - expected) / expected
    return (xlog1py(counts, residuals) - (counts - expected)).sum(axis=1), expected, residuals


def _covariance(slopes: Array, weights: Array) -> Array:
    """The inverse of each fit's information; NaN where a parameter has none."""
    # The fits are the last axis, since there are many of them and few parameters.
    by_parameter = np.ascontiguousarray(slopes.transpose(2, 1, 0))
    information = np.einsum("pcf,qcf->pqf", by_parameter * weights.T, by_parameter)
    root = np.sqrt(np.einsum("ppf->pf", information))
    scale = root[:, None] * root
    inverse = information / scale + _RIDGE * np.eye(len(root))[:, :, None]
    # Gauss-Jordan in place. A positive definite matrix needs no pivoting.
    for pivot in range(len(root)):
        column = inverse[:, pivot].copy()
        inverse[:, pivot] = np.eye(len(root))[pivot, :, None]
        row = inverse[pivot] / column[pivot]
        inverse -= column[:, None] * row
        inverse[pivot] = row
    return np.asarray(inverse / scale).transpose(2, 0, 1)
