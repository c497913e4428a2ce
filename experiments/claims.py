"""The paper's claims against our simulations. Each row carries the test that gives its verdict."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

import klspec
from klspec.experiments.bench_study import SHOWN, Window
from klspec.experiments.figures import METHODS
from klspec.experiments.simulation_study import EM_STOPS, Simulation
from klspec.experiments.study import Study

Claim = tuple[str, str, str, str, str]


def claims(study: Study, simulation: Simulation, windows: list[Window]) -> pd.DataFrame:
    rows = [*_of_simulation(simulation), *_of_bench(windows, study), _conic_speed(simulation)]
    return pd.DataFrame(rows, columns=["claim", "paper", "ours", "verdict", "test"])


def _verdict(reproduced: Any, in_kind: Any = False) -> str:
    return "reproduced" if reproduced else "reproduced in kind" if in_kind else "not reproduced"


def _listed(values: Iterable[Any], spec: str) -> str:
    return ", ".join(format(value, spec) for value in values)


def _of_simulation(simulation: Simulation) -> Iterator[Claim]:
    far, near = simulation.far, simulation.near
    kl, em = far.best_error(far.kl), far.best_error(far.em)
    for method, paper, ours, other in (("KL", 0.0350, kl, near.kl), ("EM", 0.0184, em, near.em)):
        factor = max(ours / paper, paper / ours)
        yield (
            f"RMSE of {method} at its best", f"{paper:.4f}", f"{ours:.4f}; in Figure 1(b), {near.best_error(other):.4f}",
            _verdict(factor < 1.25, factor < 3), "Figure 2's, within a factor of 1.25; in kind, of 3",
        )  # fmt: skip
    yield (
        "EM is closer to the truth than KL",
        "ratio 0.53",
        f"ratio {em / kl:.2f}",
        _verdict(0.4 < em / kl < 0.7, em < kl),
        "0.4 to 0.7; in kind, below 1",
    )
    lams = far.best_lam, near.best_lam
    yield (
        "The best λ", "200 to 400", _listed(lams, "g"),
        _verdict(all(200 <= lam <= 400 for lam in lams), all(20 < lam < 1000 for lam in lams)),
        "both in the range; in kind, both inside 20 to 1000",
    )  # fmt: skip
    curve = far.errors(far.em).mean(axis=0)
    stop, late = EM_STOPS[curve.argmin()], curve[np.searchsorted(EM_STOPS, 5000)] / curve.min()
    yield (
        "EM's best iteration", "near 300", f"{stop}", _verdict(150 <= stop <= 600, EM_STOPS[0] < stop < EM_STOPS[-1]),
        "within a factor of 2; in kind, inside 10 to 10,000",
    )  # fmt: skip
    yield (
        "EM has overfitted at 5,000", "yes", f"RMSE {late:.2f} times its best",
        _verdict(stop < 5000 and late > 1.25, stop < 5000), "past its best by 25%; in kind, past its best",
    )  # fmt: skip
    water, by_em = simulation.water_errors(far.kl), float(simulation.water_errors(far.best(far.em)))
    yield (
        "Small λ predicts water as EM does, large λ worse", "yes", f"(10) is {water[0]:.2g} at 20, {water[-1]:.2g} at 1000; EM {by_em:.2g}",
        _verdict(water[0] < 1.5 * by_em and water[-1] > 2 * water[0], water[0] < 1.5 * by_em and water[-1] > water[0]),
        "within 1.5 of EM's, and doubled at 1000; in kind, larger",
    )  # fmt: skip
    errors = [setting.best_error(setting.kl) for setting in simulation.by_prior.values()]
    yield (
        "Better priors give lower error",
        "yes",
        f"{_listed(errors, '.4f')} (poor to good)",
        _verdict((np.diff(errors) < 0).all()),
        "falls at each step",
    )
    ratio = simulation.validated_error / kl
    yield (
        "Validation works in simulation",
        "yes",
        f"RMSE {ratio:.2f} times the best λ's",
        _verdict(ratio < 1.5, ratio < 2),
        "below 1.5; in kind, 2",
    )
    distance, iterations = simulation.eg_distances.max(), simulation.eg_iterations
    yield (
        "EG, with step 1.3e-5 and threshold 1e-8, reaches the optimum", "yes",
        f"within {distance:.0e} (L1) of Newton, in {iterations.min():,} to {iterations.max():,} iterations",
        _verdict(distance < 1e-6), "below 1e-6 in every trial, at its chosen λ",
    )  # fmt: skip


def _of_bench(windows: list[Window], study: Study) -> Iterator[Claim]:
    """Our bench is a stand-in, so these can at best be reproduced in kind."""
    rough = [np.mean(~window.validated_unimodal) for window in windows]
    smaller = [np.median(window.validated_lams / window.lams[: study.trials]) for window in windows]
    yield (
        "Validation overfits under model error", "yes", f"not unimodal in {_listed(rough, '.0%')} of pixels; λ is {_listed(smaller, '.2g')} of the unimodal rule's",
        _verdict(False, np.mean(rough) > 0.5), "over half are not unimodal",
    )  # fmt: skip
    found = [window.unimodal.mean() for window in windows]
    yield (
        "The unimodality rule serves every pixel",
        "yes",
        _listed(found, ".0%"),
        _verdict(False, min(found) == 1),
        "finds a λ for all",
    )
    spread = [
        np.abs(each.spectra["KL"] - each.spectra["KL"].mean(axis=0)).sum(axis=1).mean() for each in windows
    ]
    yield (
        "The high window is the least stable",
        "yes",
        f"spread among pixels {_listed(spread, '.3f')} (L1)",
        _verdict(False, np.argmax(spread) == 2),
        "the largest spread",
    )
    plain, weighted = (
        np.array([np.abs(each.spectra[method][SHOWN] - each.spectra["EM"][SHOWN]).sum() for each in windows])
        for method in METHODS[:2]
    )
    yield (
        "Weighted KL resembles EM", "yes", f"L1 from EM {_listed(weighted, '.3f')}; KL's {_listed(plain, '.3f')}",
        _verdict(False, (weighted < plain).all()), "closer than KL in every window",
    )  # fmt: skip
    gain = min(
        each.errors("initial")[SHOWN] / each.errors(method)[SHOWN] for each in windows for method in METHODS
    )
    yield (
        "All three improve on the initial spectrum",
        "yes",
        f"(10) falls {gain:.0f}-fold or more",
        _verdict(False, gain > 2),
        "at least halved",
    )
    misses = np.array(
        [
            [each.counts[SHOWN, 0] / each.predicted(method)[SHOWN, 0] - 1 for each in windows]
            for method in METHODS
        ]
    )
    others = np.abs(misses[:2]).max()
    yield (
        "EM leaves a residual in the open beam", "low and medium windows", f"{_listed(misses[2], '+.2%')}; both KL, {others:.2%}",
        _verdict(False, (np.abs(misses[2, :2]) > max(others, 1e-3)).all()), "over 0.1% in those two",
    )  # fmt: skip


def _conic_speed(simulation: Simulation) -> Claim:
    problem = simulation.far.problems[0]
    form = klspec.Constrained(klspec.convert(problem, lam=simulation.far.best_lam).radius)
    seconds = []
    for _ in range(3):
        started = time.perf_counter()
        klspec.solve(problem, form, "clarabel")
        seconds.append(time.perf_counter() - started)
    # Whole seconds, so that the table is the same on every run.
    ours = f"under {int(min(seconds)) + 1} s (Clarabel, certified)"
    return (
        "A conic solver solves (5) quickly",
        "under 1 s (MOSEK)",
        ours,
        _verdict(min(seconds) < 1),
        "the best of three",
    )
