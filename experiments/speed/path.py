"""A path under a total-variation penalty, against a parametrised textbook model in ECOS."""

from __future__ import annotations

import contextlib
import time
import warnings
from collections.abc import Callable

import cvxpy as cp
import numpy as np
import pandas as pd

from klspec.base.arrays import Array
from klspec.experiments import scenarios
from klspec.experiments.harness.context import Study
from klspec.solvers.equivalence import path

_WEIGHT = 1e3


def under_a_penalty(study: Study) -> str:
    """Return the report's paragraph."""
    problem = scenarios.design()[0].problem([study.seed])
    lams, repeats = (np.geomspace(10, 1e4, 4), 1) if study.quick else (np.geomspace(10, 1e4, 30), 5)
    s, lam = cp.Variable(problem.prior.size, nonneg=True), cp.Parameter(nonneg=True)
    objective = cp.sum(cp.kl_div(problem.counts, problem.matrix @ s)) + lam * cp.sum(cp.kl_div(s, problem.prior))
    textbook = cp.Problem(cp.Minimize(objective + _total_variation(s)), [cp.sum(s) == 1])

    def ours() -> pd.DataFrame:
        return path(problem, lams, penalties=[_total_variation])

    def by_ecos() -> list[Array]:
        spectra = []
        for lam.value in lams:
            s.value = None
            with warnings.catch_warnings(action="ignore"), contextlib.suppress(cp.SolverError):
                textbook.solve(solver="ECOS", enforce_dpp=True)
            spectra.append(np.full(s.size, np.nan) if s.value is None else s.value)
        return spectra

    along, spectra = ours(), by_ecos()
    distances = pd.Series(np.abs(np.stack(along["spectrum"].tolist()) - spectra).sum(axis=1))
    seconds, baseline = np.median([(_cpu_seconds(ours), _cpu_seconds(by_ecos)) for _ in range(repeats)], axis=0)
    return f"""**A path under a penalty.** Over {lams.size} values of λ from {lams[0]:g} to {lams[-1]:g}, with
{_WEIGHT:g} times the total variation, `path` takes {1e3 * seconds:.0f} ms of processor time. That includes compiling
its models and a second solver's check of every answer ({along["converged"].sum()} pass). It is
{seconds / baseline:.1f} times as long as ECOS takes to re-solve a textbook problem, already compiled and unchecked.
ECOS gives {distances.count()} answers, which are within {distances.max():.0e} (L1) of the checked ones."""


def _total_variation(s: cp.Expression) -> cp.Expression:
    return _WEIGHT * cp.tv(s)


def _cpu_seconds(function: Callable[[], object]) -> float:
    started = time.process_time()
    function()
    return time.process_time() - started
