"""Divergences for `klspec.solve(..., divergence=...)`. All agree with KL to second order, so λ keeps its meaning.

Each maps the spectrum s, a CVXPY expression, and its positive prior to a convex scalar. (11) passes both multiplied
by its weights, which for these three is the same as weighting each bin's term.
"""

import cvxpy as cp
import numpy as np

from klspec.base.arrays import Array

# Added to s and the prior where one divides the other: a prior can fall to 1e-165, which no solver resolves.
_TRACE = 1e-12
# Cones hold each share relative to its prior, but never to less than this.
_SMALLEST_UNIT = 1e-4


def kl(s: cp.Expression, prior: Array) -> cp.Expression:
    """Σ s log(s / prior) + prior - s: the paper's (4), and the default."""
    unit = np.maximum(prior, _SMALLEST_UNIT)
    return -unit @ cp.entr(s / unit) + (np.log(unit) - np.log(prior) - 1) @ s + prior.sum()


def chi_square(s: cp.Expression, prior: Array) -> cp.Expression:
    """½ Σ (s - prior)² / prior. Unlike KL, it can empty a bin."""
    return cp.sum_squares((s - prior) / np.sqrt(prior + _TRACE)) / 2


def reverse_kl(s: cp.Expression, prior: Array) -> cp.Expression:
    """Σ prior log(prior / s) + s - prior. Unlike KL, it fills a bin cheaply however small its prior."""
    padded, unit = prior + _TRACE, np.maximum(prior, _SMALLEST_UNIT)
    return padded @ (np.log(padded / unit) - cp.log((s + _TRACE) / unit)) + cp.sum(s - prior)
