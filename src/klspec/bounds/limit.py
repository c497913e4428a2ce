"""How large a misfit the true spectrum may have: the noise, and its quantile at a confidence level."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, fdtri

from klspec.base.arrays import Array
from klspec.errors import InputError
from klspec.inference.noise import estimate_noise
from klspec.problem import Problem

NOISES = ("auto", "poisson", "stated", "estimated")


@dataclass(frozen=True, eq=False)
class Limit:
    """The largest `misfit` allowed. With `sigma` the misfit is least squares. `words` say what it rests on."""

    misfit: float
    sigma: Array | None
    words: str


def limit_of(problem: Problem, level: float | None, misfit: float | None, noise: str) -> Limit:
    """Return the misfit that the true spectrum stays within with probability `level`, or else the one given.

    Twice the truth's misfit is χ² with as many degrees of freedom as there are rays. That holds with nuisance terms
    too, if their sizes are Gaussian with the stated spreads, and errs on the safe side if they are free or smaller.
    """
    counts, rays = problem.counts, problem.counts.size
    if noise not in NOISES:
        raise InputError(f"unknown noise {noise!r}; choose from {', '.join(NOISES)}")
    if noise == "auto":
        counted = misfit is not None or (counts == np.round(counts)).all()
        noise = "stated" if problem.sigma is not None else "poisson" if counted else "estimated"
    quantile = np.nan if level is None else chdtri(rays, 1 - level)
    if noise == "poisson":
        # With few counts the deviance exceeds χ² by Bartlett's factor, which is at most about 7/6.
        sigma, quantile = None, quantile * np.mean(1 + 1 / (6 * np.maximum(counts, 1)))
        words = "The signals were taken for counts with Poisson noise."
    elif noise == "stated":
        if problem.sigma is None:
            raise InputError("noise='stated' needs standard deviations: pass Problem(..., sigma=...)")
        sigma, words = problem.sigma, "The noise was taken to be Gaussian, with the stated standard deviations."
    else:
        found = estimate_noise(problem.replace(sigma=None))
        sigma, words = found.sigma, f"{found.describe()} No deviations were stated, so the guarantee rests on that."
        if level is not None and found.source == "estimated":
            # The level of the noise is itself an estimate, so the quantile is Fisher's.
            quantile = rays * fdtri(rays, found.spare_rays, level)
    return Limit(float(quantile / 2) if misfit is None else misfit, sigma, words)
