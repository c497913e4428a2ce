"""What a designed wedge gains, found by simulating and estimating."""

from __future__ import annotations

import time
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import seaborn as sns

from klspec.base.arrays import Array
from klspec.calibration.estimate import estimate
from klspec.experiments.harness.context import Study, markdown
from klspec.experiments.harness.scores import geometric_mean, percent, scores
from klspec.experiments.scenarios import Scenario, held_out
from klspec.inference.stated import Within
from klspec.physics import Phantom, Spectrum, paper_wedge
from klspec.physics.stock import common_sheets
from klspec.planning.design import design, forecast
from klspec.problem import Problem
from klspec.report.plots import BLUE, GREEN, ORANGE, canvas

_PHOTONS, _STEPS, _TRIALS = 2.5e6, 12, 4
_FOIL_ERROR, _THICKEST_FOIL_CM = 0.03, 0.1
_PAPER, _EVEN = "the paper's wedge", "whole stock, even exposures"
_DESIGNS = {"designed, single sheets": 1, "designed, stacks of two": 2}
_EXACT, _ERRING = "exact foils", f"foils off by {_FOIL_ERROR:.0%}"
_STATED = f"{_ERRING}, as stated"


@dataclass(frozen=True, eq=False)
class Wedge:
    """`stacks`, steps × sheets, says which of the sheets make each step."""

    sheets: Phantom
    stacks: Array
    exposures: Array

    @classmethod
    def evenly(cls, sheets: Phantom, stacks: Array) -> Wedge:
        return cls(sheets, stacks, np.full(len(stacks), _PHOTONS / len(stacks)))

    def phantom(self, errors: Array | float = 0.0) -> Phantom:
        """With each sheet thicker than stated by its share in `errors`, in every step that it is part of."""
        return Phantom(self.sheets.materials, (self.stacks * (1 + errors)) @ self.sheets.thicknesses)

    def problem(self, scenario: Scenario, errors: Array | float, seed: list[int]) -> Problem:
        """Measured through the true thicknesses, and modelled with the stated ones."""
        energies, stated = scenario.energies, self.phantom()
        counts = self.phantom(errors).simulate(energies, scenario.spectrum, self.exposures, seed=seed)
        matrix = stated.matrix(energies, self.exposures)
        return Problem(matrix, counts, scenario.prior, energies, open_beam=self.exposures, phantom=stated)


def foil_errors(sheets: Phantom, seed: list[int]) -> Array:
    is_foil = sheets.thicknesses.sum(axis=1) <= _THICKEST_FOIL_CM
    return is_foil * np.random.default_rng(seed).normal(0, _FOIL_ERROR, sheets.rays)


def run(study: Study) -> str:
    scenarios, trials = (held_out()[7:8], 1) if study.quick else (held_out(), _TRIALS)
    found = study.in_parallel(partial(_compared, trials, study.seed), list(enumerate(scenarios)), "Design")
    runs, plans = (pd.concat(each) for each in zip(*found, strict=True))
    table = _relative(runs)
    study.table("design-plans", plans)
    _draw(study, table)
    study.page("design", _page(table, plans, trials))
    ratios = table[table["wedge"] == next(iter(_DESIGNS))].groupby("foils")["realised"].agg(geometric_mean)
    return f"""## The design of a wedge

Simulated, at equal photons: {_STEPS} chosen sheets leave {ratios[_EXACT]:.2f} of the error on the paper's wedge, or
{ratios[_STATED]:.2f} with foils that are stated to err by {_FOIL_ERROR:.0%}. [Method, figure and tables](design.md)."""


def _compared(trials: int, seed: int, numbered: tuple[int, Scenario]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The scores of each estimate of one scenario, and its plans."""
    number, scenario = numbered
    prior, stock, paper = Spectrum(scenario.energies, scenario.prior), common_sheets(), paper_wedge()
    wedges = {
        _PAPER: Wedge.evenly(paper, np.eye(paper.rays)),
        _EVEN: Wedge.evenly(stock, np.eye(stock.rays + 1, stock.rays, k=-1)),
    }
    predicted = {name: forecast(each.phantom(), prior, each.exposures).error for name, each in wedges.items()}
    plans, runs = [], []
    for name, stack in _DESIGNS.items():
        started = time.perf_counter()
        plan = design(stock, prior, _PHOTONS, _STEPS, stack=stack)
        facts = {"seconds": time.perf_counter() - started, "cost of the limit": plan.cost_of_limit}
        steps = "; ".join(f"{plan.describe(step)}: {photons:.3g}" for step, photons in enumerate(plan.exposures))
        plans.append({"scenario": scenario.name, "wedge": name, **facts, "steps and photons": steps})
        wedges[name], predicted[name] = Wedge(plan.sheets, plan.stacks, plan.exposures), plan.expected_error
    for trial in range(trials):
        errors = foil_errors(stock, [seed, number, trial, 0])
        foils: dict[str, Array | float] = {_EXACT: 0.0, _ERRING: errors, _STATED: errors}
        for name, wedge in wedges.items():
            for kind in [_EXACT] if name == _PAPER else foils:  # the paper's wedge has no foil
                problem = wedge.problem(scenario, foils[kind], [seed, number, trial, 1])
                result = estimate(problem, bench={"foils": Within(_FOIL_ERROR)} if kind == _STATED else True)
                case = {"scenario": scenario.name, "wedge": name, "foils": kind, "predicted RMSE": predicted[name]}
                runs.append(case | scores(result, scenario.spectrum))
    return pd.DataFrame(runs), pd.DataFrame(plans)


def _relative(runs: pd.DataFrame) -> pd.DataFrame:
    """The means over the trials, and the errors as ratios to those on the paper's wedge."""
    table = runs.groupby(["scenario", "wedge", "foils"], sort=False)[["RMSE", "predicted RMSE", "band"]].mean()
    table = table.reset_index()
    paper = table[table["wedge"] == _PAPER].set_index("scenario")
    return table.assign(
        realised=table["RMSE"] / table["scenario"].map(paper["RMSE"]),
        predicted=table["predicted RMSE"] / table["scenario"].map(paper["predicted RMSE"]),
    )


def _draw(study: Study, table: pd.DataFrame) -> None:
    shown = table[table["wedge"] != _PAPER]
    with canvas(9, 4, "A dot for each scenario, and a bar at their geometric mean (simulated)") as picture:
        axes = picture.subplots()
        axes.set_xscale("log", base=2)
        layout = {"data": shown, "x": "realised", "y": "wedge", "hue": "foils", "ax": axes}
        sns.stripplot(**layout, palette=[BLUE, ORANGE, GREEN], dodge=True, jitter=False, alpha=0.6, size=6)
        bars = {"marker": "|", "markersize": 18, "linestyle": "", "errorbar": None, "zorder": 5}
        sns.pointplot(**layout, **bars, palette=["black"] * 3, dodge=0.533, legend=False)
        predicted = shown.groupby("wedge", sort=False)["predicted"].agg(geometric_mean)
        axes.plot(predicted, range(predicted.size), "D", color="black", fillstyle="none", label="predicted")
        axes.axvline(1, color="black", linewidth=0.8)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set(xlabel="RMSE (9), relative to the paper's wedge at equal photons", ylabel="")
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
        study.figure("design", picture, table)


def _summary(table: pd.DataFrame) -> pd.DataFrame:
    even = table[table["wedge"] == _EVEN].set_index(["scenario", "foils"])["RMSE"].rename("even")
    table = table.join(even, on=["scenario", "foils"])
    table = table.assign(to_even=table["RMSE"] / table["even"])
    groups = table.groupby(["wedge", "foils"], sort=False)
    columns = {
        "RMSE": groups["RMSE"].agg(geometric_mean),
        "over the paper's": groups["realised"].agg(_with_error),
        "predicted": groups["predicted"].agg(geometric_mean),
        "over even exposures'": groups["to_even"].agg(_with_error),
        "truth in the 90% band": percent(groups["band"].mean()),
    }
    return pd.DataFrame(columns).reset_index()


def _with_error(ratios: pd.Series) -> str:
    mean, error = geometric_mean(ratios), ratios.map(np.log).sem()
    return f"{mean:.2f} ± {mean * error:.2f}" if error > 0 else f"{mean:.2f}"


def _costs(plans: pd.DataFrame) -> pd.DataFrame:
    groups = plans.groupby("wedge", sort=False)
    columns = {
        "cost of the limit, median": groups["cost of the limit"].median().map("{:.1%}".format),
        "largest": groups["cost of the limit"].max().map("{:.1%}".format),
        "seconds to design, median": groups["seconds"].median(),
        "longest": groups["seconds"].max(),
    }
    return pd.DataFrame(columns).reset_index()


def _page(table: pd.DataFrame, plans: pd.DataFrame, trials: int) -> str:
    stock = common_sheets()
    materials = ", ".join(each.name for each in stock.materials)
    return f"""# The design of a wedge

All data are simulated. Every wedge gets {_PHOTONS:,.0f} open-beam photons in all. The paper's shares them evenly among
its {paper_wedge().rays} steps. The stock is {stock.rays} common sheets ({materials}),
each measured alone, and the open beam.
A design picks at most {_STEPS} steps from that stock, and their exposures, knowing only the scenario's prior.

Each of {table["scenario"].nunique()} held-out scenarios is measured {trials} times with Poisson noise,
and estimated automatically. The estimate knows the stated thicknesses and each step's exposure, and is given no
standard deviations.
Where foils are off, each sheet of up to {10 * _THICKEST_FOIL_CM:g} mm has a normal error with that standard
deviation, drawn for each trial and the same in every step that holds the sheet. "As stated", the estimate is given
that tolerance. The paper's wedge has no foil, and stays exact.

## The error of the spectrum

![The error on each wedge, relative to the paper's](design.png)

RMSE (9) is averaged over the trials; the table has geometric means over the scenarios, ± their standard error
([CSV](design.csv)). The predicted ratio is the design's own criterion. It allows for errors of the foils and of the
bench whether or not the simulation has them, and takes the prior to be fair, which some scenarios' are not. The band
is judged in the bins above 5% of the peak.

{markdown(_summary(table), ".2g")}

## The limit on steps, and the time

The cost of the limit is certified: the predicted error is at most that much above the best plan's with any number of
the same candidates. [Every plan](design-plans.csv).

{markdown(_costs(plans), ".2g")}"""
