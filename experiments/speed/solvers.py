"""The solvers against CVXPY, as ratios from one run."""

from __future__ import annotations

import contextlib
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from klspec.base.arrays import Array
from klspec.experiments.harness.context import Study, markdown, seconds_of
from klspec.experiments.paper import bench
from klspec.experiments.speed import pixels
from klspec.experiments.speed.pixels import LAM, PHOTONS
from klspec.forms import Lagrangian
from klspec.formulations.constraints import mean_energy
from klspec.physics import paper_wedge
from klspec.problem import Problem
from klspec.solvers.eg import PAPER_STEP
from klspec.solvers.equivalence import path
from klspec.solvers.newton import kernel
from klspec.solvers.newton.batch import solve_batch
from klspec.solvers.solve import solve

_FIRST_SOLVE = "import klspec; klspec.solve(klspec.Problem([[9, 9], [2, 6]], [9, 5], [1, 1]), klspec.Lagrangian(1){})"
_FLOPS_PER_EXP = 34
_PATH_LAMS = np.geomspace(10, 1e4, 30)
_PATH_SHIFT_KEV = 0.5


def against_cvxpy(study: Study) -> tuple[str, float]:
    """The report's section, and how many times as fast as the fastest baseline a batch is on two threads."""
    fits, repeats = (2000, 1) if study.quick else (20_000, 21)
    counts = pixels.simulated_pixels(fits, np.random.default_rng(study.seed))
    matrix, prior, form = (
        paper_wedge().matrix(bench.ENERGIES, PHOTONS),
        pixels.nominal_spectrum().shares,
        Lagrangian(LAM),
    )
    problems = [Problem(matrix, each, prior, bench.ENERGIES) for each in counts[: fits // 100]]
    batch = solve_batch(matrix, counts, prior, form, compiled=True)

    def single(solver: str = "auto", **options: Any) -> Callable[[int], Any]:
        return lambda index: solve(problems[index], form, solver, **options)

    def batched(threads: int) -> Callable[[int], Any]:
        return lambda _: solve_batch(matrix, counts, prior, form, threads=threads)

    baselines = {
        f"CVXPY textbook, parametrised, {name}": _textbook(matrix, prior, counts, name)
        for name in ("CLARABEL", "ECOS", "SCS")
    }
    ways = baselines | {
        "the paper's EG": single("eg", step=PAPER_STEP, check=False),
        "`solve`, Clarabel with our encoding": single("clarabel"),
        "`solve`": single(compiled=True),
        "`solve_batch`, one thread": batched(1),
        "`solve_batch`, two threads": batched(2),
    }
    seconds = pd.Series({name: _median_seconds(ways[name], repeats) for name in study.each(list(ways), "Timing")})
    seconds.iloc[-2:] /= fits
    ratios = seconds[list(baselines)].min() / seconds
    table = (
        pd.DataFrame({"µs per fit": 1e6 * seconds, "times the fastest baseline's speed": ratios})
        .rename_axis("way")
        .reset_index()
    )
    study.table("speed", table)
    distance = max(
        np.abs(single(compiled=False)(index).spectrum - batch.spectra[index]).sum() for index in range(len(problems))
    )
    by_newton, by_ecos, certified = _constrained_path(problems[0], 1 if study.quick else 5)
    text = f"""The paper's wedge at 1e5 photons and λ = {LAM:g}, with batches of {fits:,}. Each time is the median of
{repeats}, after a first that is not counted. The baselines re-solve one parametrised problem at their default
tolerances, and are not checked for accuracy.

{markdown(table, ",.2f")}

Of the batch, {batch.converged.sum():,} fits are certified, and the largest bound on a fit's distance from its optimum
is {batch.error_bound.max():.0e} (L1). On {len(problems)} of them, the safeguarded solver's answer is within
{distance:.0e} of the batch's.

**A constrained path.** Over {_PATH_LAMS.size} values of λ from {_PATH_LAMS[0]:g} to {_PATH_LAMS[-1]:g}, the mean energy
is held {_PATH_SHIFT_KEV:g} keV below its free value. `path` takes {1e3 * by_newton:.0f} ms, which includes reading the
constraint and every certificate ({"all" if certified else "not all"} are certified). ECOS takes
{by_ecos / by_newton:.1f} times as long to re-solve a textbook problem, already compiled, with λ as its parameter.

{_arithmetic(problems[0], batch.iterations.mean(), seconds.iloc[-2])}

{"Compile time was not measured." if study.quick else _compile_time()}"""
    return text, float(ratios.iloc[-1])


def _median_seconds(function: Callable[[int], Any], repeats: int) -> float:
    seconds = [seconds_of(function, index) for index in range(repeats + 1)]
    return float(np.median(seconds[1:]))


def _textbook(matrix: Array, prior: Array, counts: Array, solver: str) -> Callable[[int], None]:
    s, c = cp.Variable(prior.size, nonneg=True), cp.Parameter(matrix.shape[0], nonneg=True)
    objective = cp.sum(cp.kl_div(c, matrix @ s)) + LAM * cp.sum(cp.kl_div(s, prior))
    problem = cp.Problem(cp.Minimize(objective), [cp.sum(s) == 1])

    def solve(index: int) -> None:
        c.value = counts[index]
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(cp.SolverError):
            problem.solve(solver=solver, enforce_dpp=True)

    return solve


def _constrained_path(problem: Problem, repeats: int) -> tuple[float, float, bool]:
    """The seconds that `path` and ECOS take under a constraint that binds, and whether `path` is certified."""
    energies = problem.require_energies("a mean energy")
    ceiling = float(energies @ solve(problem, Lagrangian(LAM)).spectrum) - _PATH_SHIFT_KEV
    s, lam = cp.Variable(energies.size, nonneg=True), cp.Parameter(nonneg=True)
    objective = cp.sum(cp.kl_div(problem.counts, problem.matrix @ s)) + lam * cp.sum(cp.kl_div(s, problem.prior))
    textbook = cp.Problem(cp.Minimize(objective), [cp.sum(s) == 1, energies @ s <= ceiling])

    def by_newton(_: int) -> pd.DataFrame:
        return path(problem, _PATH_LAMS, constraints=[mean_energy(energies, high=ceiling)])

    def by_ecos(_: int) -> None:
        for lam.value in _PATH_LAMS:
            with warnings.catch_warnings(action="ignore"), contextlib.suppress(cp.SolverError):
                textbook.solve(solver="ECOS", enforce_dpp=True)

    return _median_seconds(by_newton, repeats), _median_seconds(by_ecos, repeats), bool(by_newton(0).converged.all())


def _arithmetic(problem: Problem, steps: float, seconds: float) -> str:
    packed = problem.packed
    rays, bins = packed.matrix.shape
    rank = len(kernel.low_rank(packed.matrix, packed.counts, packed.prior, np.ones(bins), LAM)[0])
    pairs = rank * (rank + 3) // 2 + 1
    flops = (steps + 1) * bins * (4 * rays + _FLOPS_PER_EXP) + steps * (2 * pairs * (bins + rays) + 2 * rank**3)
    square = np.ones((600, 600))
    peak = 2 * 600**3 / _median_seconds(lambda _: square @ square, 9)
    return f"""**Arithmetic limit.** A fit takes {steps:.1f} Newton steps with a Hessian of rank {rank}: about
{flops / 1e3:.0f} thousand floating-point operations. One core does {peak / 1e9:.0f} GFLOP/s in a large matrix product,
which would be {1e6 * flops / peak:.1f} µs a fit. One thread takes {seconds * peak / flops:.1f} times that."""


def _compile_time() -> str:
    with tempfile.TemporaryDirectory() as cache:

        def run(code: str, _: int = 0) -> None:
            subprocess.run([sys.executable, "-c", code], env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True)

        baseline, first = (_median_seconds(partial(run, code), 5) for code in ("import cvxpy", _FIRST_SOLVE.format("")))
        compiling = seconds_of(run, _FIRST_SOLVE.format(", compiled=True"))
        cached = _median_seconds(partial(run, _FIRST_SOLVE.format("")), 5)
    return f"""**The first solve.** In a new installation, a whole process that calls `solve` once takes {first:.2f} s,
which is {first / baseline:.2f} times as long as `python -c "import cvxpy"`. One that compiles the kernel takes
{compiling:.0f} s. After that the kernel is loaded from disk, and the ratio is {cached / baseline:.2f}."""
