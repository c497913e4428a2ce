"""The paper's claims against our simulations. Each row carries the test that gives its verdict."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from klspec.experiments.harness.context import seconds_of
from klspec.experiments.paper.bench_claims import bench_claims
from klspec.experiments.paper.bench_study import Window
from klspec.experiments.paper.claim import Claim, listed
from klspec.experiments.paper.simulation_study import EG_TRIALS, EM_STOPS, Simulation
from klspec.forms import Constrained
from klspec.solvers.equivalence import convert
from klspec.solvers.solve import solve


def claims(simulation: Simulation, windows: list[Window]) -> pd.DataFrame:
    """Without `windows`, the claims about the simulation alone."""
    rows = [*_of_errors(simulation), *_of_appendix(simulation), *_of_methods(simulation)]
    if windows:
        rows += bench_claims(windows)
    names = ("claim", "paper", "ours", "verdict", "test")
    return pd.DataFrame(
        [{name: getattr(row, name) for name in names} | {"cause": "" if row.reproduced else row.cause} for row in rows]
    )


def _mismatch(simulation: Simulation) -> str:
    far = simulation.far
    starved = f"{far.starved:.0%} of the truth lies where the prior is tenfold too low"
    return f"KL(truth, prior) is {far.divergence:.2f}; {starved}"


def _of_errors(simulation: Simulation) -> Iterator[Claim]:
    far, settings = simulation.far, list(simulation.settings.values())
    kl, em = far.best_error(far.kl), far.best_error(far.em)
    good, mismatch = simulation.by_prior["good"], _mismatch(simulation)
    for method, paper, ours in (("KL", 0.0350, kl), ("EM", 0.0184, em)):
        factor = max(ours / paper, paper / ours)
        yield Claim(
            f"§3.1: RMSE of {method} at its best",
            f"{paper:.4f}",
            f"{ours:.4f}",
            "Figure 2's, within a factor of 1.25; in kind, of 3",
            factor < 1.25,
            factor < 3,
            mismatch,
        )
    yield Claim(
        "§3.1: EM is closer to the truth than KL",
        "ratio 0.53",
        f"ratio {em / kl:.2f}",
        "0.4 to 0.7; in kind, below 1",
        0.4 < em / kl < 0.7,
        em < kl,
        mismatch,
    )
    lams = [each.best_lam for each in settings]
    yield Claim(
        "§3.1: The RMSE has its minimum at λ of 200 to 400",
        "200 to 400",
        listed(lams, "g"),
        "in that range for every truth",
        all(200 <= lam <= 400 for lam in lams),
        cause=f"KL(truth, prior) is "
        f"{listed((each.divergence for each in settings), '.2f')}. With Figure 9's good prior it is "
        f"{good.divergence:.2f}, and the best λ is {good.best_lam:g}",
    )


def _of_appendix(simulation: Simulation) -> Iterator[Claim]:
    far = simulation.far
    curve = far.errors(far.em).mean(axis=0)
    early, middle, late = curve[np.searchsorted(EM_STOPS, [10, 300, 5000])]
    cause = f"EM's error is least at iteration {far.best_stop:,} ({curve.min():.3f}). {_mismatch(simulation)}"
    yield Claim(
        "App. B: EM recovers the truth at 300 iterations, and is biased at 10",
        "indistinguishable at 300",
        f"RMSE {early:.3f} at 10, {middle:.3f} at 300",
        "under half the error at 10, and below 0.05",
        middle < min(early / 2, 0.05),
        cause=cause,
    )
    yield Claim(
        "App. B: EM overfits at 5,000 iterations",
        "yes",
        f"RMSE {late:.3f}, {late / curve.min():.2f} times its least",
        "worse than at 300",
        late > middle,
        cause=cause,
    )
    errors = [setting.best_error(setting.kl) for setting in simulation.by_prior.values()]
    geometric = [setting.best_error(setting.kl) for setting in simulation.by_geometric_prior.values()]
    yield Claim(
        "App. B: Better priors give lower error",
        "yes",
        f"{listed(errors, '.4f')} (poor to good)",
        "falls at each step",
        (np.diff(errors) < 0).all(),
        cause="The paper does not say how its priors were made. Ours are sums of two spectra, and KL cannot remove "
        "the hump that is left of the poor one, since it multiplies the prior by a smooth factor. Blended in the "
        f"logarithm, they have no such hump, and the errors are {listed(geometric, '.4f')}",
    )


def _of_methods(simulation: Simulation) -> Iterator[Claim]:
    far = simulation.far
    water, by_em = simulation.water_errors(far.kl), float(simulation.water_errors(far.best(far.em)))
    yield Claim(
        "§3.1: Small λ predicts water as EM does, large λ worse",
        "yes",
        f"(10) is {water[0]:.2g} at 20, {water[-1]:.2g} at 1000; EM {by_em:.2g}",
        "within 1.5 of EM's, and doubled at 1000; in kind, larger",
        water[0] < 1.5 * by_em and water[-1] > 2 * water[0],
        water[0] < 1.5 * by_em and water[-1] > water[0],
        _mismatch(simulation),
    )
    ratio = simulation.validated_error / far.best_error(far.kl)
    yield Claim(
        "§3.2: Validation works in simulation",
        "yes",
        f"RMSE {ratio:.2f} times the best λ's",
        "below 1.5; in kind, 2",
        ratio < 1.5,
        ratio < 2,
    )
    distance, steps = simulation.eg_distances.max(), simulation.eg_iterations
    yield Claim(
        "§3.1: EG, with step 1.3e-5 and threshold 1e-8, reaches the optimum",
        "yes",
        f"within {distance:.0e} (L1) of Newton, in {steps.min():,.0f} to {steps.max():,.0f} iterations",
        f"below 1e-6 in the first {EG_TRIALS} trials of each truth, at their chosen λ",
        distance < 1e-6,
    )
    problem = far.problems[0]
    form = Constrained(convert(problem, lam=far.best_lam).radius)
    seconds = min(seconds_of(solve, problem, form, "clarabel") for _ in range(3))
    yield Claim(
        "§2.3: A conic solver solves (5) quickly",
        "under 1 s (MOSEK)",
        # Whole seconds, so that the table is the same on every run.
        f"under {int(seconds) + 1} s (Clarabel, certified)",
        "the best of three",
        seconds < 1,
    )
