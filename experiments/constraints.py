"""Which of the shipped constraints and divergences help, when, and by how much."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import seaborn as sns

from klspec.base.continuum import continuum_bins
from klspec.calibration.bench_terms import BenchTerms
from klspec.calibration.rules import choose_lam
from klspec.experiments.benchmark import Method, benchmark
from klspec.experiments.harness.context import Study, markdown
from klspec.experiments.harness.scores import geometric_mean
from klspec.experiments.nuisance import TOLERANCES
from klspec.experiments.scenarios import Scenario, held_out
from klspec.forms import Lagrangian
from klspec.formulations import constraints
from klspec.formulations.divergences import chi_square, reverse_kl
from klspec.physics import material
from klspec.physics.hardening import half_value_layer
from klspec.problem import Problem
from klspec.report.plots import BLUE, ORANGE, canvas
from klspec.solution import Solution
from klspec.solvers.solve import solve

_TRIALS = 2
# The benchmark's bench, and whether (7) has its errors as nuisance terms.
_SETUPS = {
    "exact bench": ("exact", False),
    "imperfect bench": ("imperfect", False),
    "imperfect bench with terms": ("imperfect", True),
}
_PLAIN, _RIGHT, _WRONG = "plain", "right", "slightly wrong"
_NOTABLE = 0.1  # a change of the error by less than this share counts as none


def _support(scenario: Scenario, wrong: bool) -> constraints.Named:
    """the range that holds all but 0.1% of the truth at each end; wrong, 3 keV narrower at each end"""
    low, high = scenario.energies[np.searchsorted(scenario.spectrum.cumsum(), [0.001, 0.999])]
    return constraints.support(scenario.energies, low + 3 * wrong, high - 3 * wrong)


def _bounds(scenario: Scenario, wrong: bool) -> constraints.Named:
    """no bin above the truth's highest; wrong, 10% lower"""
    return constraints.bounds(upper=scenario.spectrum.max() * (0.9 if wrong else 1))


def _mean_energy(scenario: Scenario, wrong: bool) -> constraints.Named:
    """the truth's ± 0.1 keV; wrong, 1 keV higher"""
    mean = float(scenario.energies @ scenario.spectrum) + wrong
    return constraints.mean_energy(scenario.energies, mean - 0.1, mean + 0.1)


def _half_value_layer(scenario: Scenario, wrong: bool) -> constraints.Named:
    """the truth's in aluminium ± 0.5%; wrong, 3% thicker"""
    attenuation = material("Al").attenuation(scenario.energies)
    thickness = half_value_layer(scenario.spectrum, attenuation) * (1.03 if wrong else 1)
    return constraints.half_value_layer(attenuation, thickness, 0.005 * thickness)


def _unimodal(scenario: Scenario, wrong: bool) -> constraints.Named:
    """about the peak of the truth's continuum, whether or not it has a second; wrong, 5 keV higher"""
    continuum, _ = continuum_bins(scenario.prior, scenario.energies)
    peak = scenario.energies[continuum[np.argmax(scenario.spectrum[continuum])]]
    return constraints.unimodal(scenario.energies, peak + 5 * wrong, scenario.prior)


def _smooth_ratio(scenario: Scenario, wrong: bool) -> constraints.Named:
    """the largest curvature of truth / prior, where the prior is above 1e-4 of its peak; wrong, half of it"""
    prior = scenario.prior / scenario.prior.sum()
    used = prior > 1e-4 * prior.max()
    curvature = np.abs(np.diff(scenario.spectrum[used] / prior[used], 2)).max()  # the bins are 1 keV wide
    return constraints.smooth_ratio(scenario.energies, prior, curvature * (0.5 if wrong else 1))


# Each makes a constraint from the truth, in the way that its docstring tells the report.
CONSTRAINTS: dict[str, Callable[[Scenario, bool], constraints.Named]] = {
    "support": _support,
    "bounds": _bounds,
    "mean energy": _mean_energy,
    "half-value layer": _half_value_layer,
    "unimodal": _unimodal,
    "smooth ratio": _smooth_ratio,
}
_DIVERGENCES = {"χ²": chi_square, "reverse KL": reverse_kl}


def run(study: Study) -> str:
    scenarios = held_out()[7:8] if study.quick else held_out()
    trials = 1 if study.quick else _TRIALS
    jobs = [(scenario, setup) for scenario in scenarios for setup in _SETUPS]
    table = pd.concat(study.in_parallel(partial(_compared, trials, study.seed), jobs, "Constraints"))
    study.table("constraints", table)
    ideas = table[table["idea"] != _PLAIN]
    _draw(study, ideas)
    study.page("constraints", _page(ideas, len(scenarios), trials))
    return f"""## Constraints and divergences

{_findings(ideas)}

[Method, figure and tables](constraints.md)."""


def _compared(trials: int, seed: int, job: tuple[Scenario, str]) -> pd.DataFrame:
    """Every idea on one scenario and bench, with its error as a ratio to that of plain (7)."""
    scenario, setup = job
    bench, with_terms = _SETUPS[setup]
    lams: dict[bytes, float] = {}

    def solved(problem: Problem, **extras: Any) -> Solution:
        terms = BenchTerms(problem, TOLERANCES) if with_terms else None
        if (data := problem.counts.tobytes()) not in lams:
            lams[data] = _l_curve(problem, terms)
        form = Lagrangian(lams[data])
        return solve(problem, form, **extras) if terms is None else terms.solve(form, **extras)

    methods: dict[tuple[str, str], Method] = {(_PLAIN, ""): solved}
    for idea, make in CONSTRAINTS.items():
        for knowledge in (_RIGHT, _WRONG):
            methods[idea, knowledge] = partial(solved, constraints=[make(scenario, knowledge == _WRONG)])
    for idea, divergence in _DIVERGENCES.items():
        methods[idea, _RIGHT] = partial(solved, divergence=divergence)
    named = {"/".join(key): method for key, method in methods.items()}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the method .* gave no answer")  # the report counts them
        table = benchmark(named, trials=trials, scenarios=[scenario], benches=bench, built_in=[], seed=seed)
    table[["idea", "knowledge"]] = table["method"].str.split("/", expand=True)
    table["bench"], table["ratio"] = setup, table["RMSE"] / table.loc[table["idea"] == _PLAIN, "RMSE"].item()
    return table[["scenario", "bench", "idea", "knowledge", "RMSE", "ratio", "failed", "error"]]


def _l_curve(problem: Problem, terms: BenchTerms | None) -> float:
    if terms is None:
        return choose_lam(problem, "l-curve").lam
    linearised = terms.linearised()
    return choose_lam(linearised.problem, "l-curve", nuisance=linearised.nuisance).lam


def _findings(ideas: pd.DataFrame) -> str:
    opening = (
        "Each figure is the error of (7) with a constraint or divergence over its error without, as a geometric mean "
        f"over the scenarios. Those not named change it by less than {_NOTABLE:.0%}. A mean can rest on few scenarios, "
        "so the number that change by as much stands beside it.\n"
    )
    lines = [opening]
    for (bench, knowledge), rows in ideas.groupby(["bench", "knowledge"], sort=False):
        helping, harming = _named(rows, _helps), _named(rows, _harms)
        lines.append(f"- **On the {bench}, with {knowledge} knowledge.** Helps: {helping}. Harms: {harming}.")
    return "\n".join(lines)


def _helps(ratios: pd.Series) -> pd.Series:
    return ratios <= 1 - _NOTABLE


def _harms(ratios: pd.Series) -> pd.Series:
    return ratios >= 1 + _NOTABLE


def _named(rows: pd.DataFrame, notable: Callable[[pd.Series], pd.Series]) -> str:
    ratios = rows.groupby("idea")["ratio"]
    means = ratios.agg(geometric_mean).sort_values()
    counts = ratios.agg(lambda each: f"{notable(each).sum()} of {each.count()}")
    named = [f"{idea} ({mean:.2f}; in {counts[idea]})" for idea, mean in means[notable(means)].items()]
    return ", ".join(named) or "nothing"


def _summary(rows: pd.DataFrame) -> str:
    def described(group: pd.DataFrame) -> pd.Series:
        ratios = group.set_index("scenario")["ratio"]
        helped = ratios[_helps(ratios)]
        columns = {
            "ratio": f"{geometric_mean(ratios):.2f}",
            "helps in": len(helped),
            "harms in": _harms(ratios).sum(),
            "no answer in": ratios.isna().sum(),
            "helps most in": f"{helped.idxmin()} ({helped.min():.2f})" if len(helped) else "",
        }
        return pd.Series(columns)

    return markdown(rows.groupby(["idea", "knowledge"], sort=False).apply(described).reset_index())


def _page(ideas: pd.DataFrame, scenarios: int, trials: int) -> str:
    knowledge = "\n".join(f"- **{idea.capitalize()}:** {make.__doc__}." for idea, make in CONSTRAINTS.items())
    tables = "\n\n".join(f"## The {bench}\n\n{_summary(ideas[ideas['bench'] == bench])}" for bench in _SETUPS)
    return f"""# Which constraints and divergences help

`klspec.benchmark` ran (7) on {scenarios} simulated scenarios, with {trials} trials on each bench. λ is the
L-curve's for the plain problem, and is kept when a constraint is added or KL is replaced; another divergence might do
better at a λ of its own. The imperfect bench has [all the faults together](accuracy.md#a-bench-with-faults), and (7)
fits none of them, or has [the seven nuisance terms](nuisance.md). With terms, the plain problem has them too.
Each constraint is made from the truth, which is more than a user knows:

{knowledge}

![The error with each constraint and divergence](constraints.png)

A ratio is of RMSE (9) to that of the plain problem on the same data. The tables give its geometric mean, and count the
scenarios in which it is {_NOTABLE:.0%} or more from 1. A scenario in which a trial has no certified answer is left out
of the mean. [Every scenario, as CSV](constraints.csv).

{tables}"""


def _draw(study: Study, ideas: pd.DataFrame) -> None:
    title = "Error with a constraint or divergence: a dot for each scenario, and their geometric mean (simulated)"
    with canvas(12, 5, title) as picture:
        panels = picture.subplots(1, len(_SETUPS), sharex=True, sharey=True)
        for axes, bench in zip(panels, _SETUPS, strict=True):
            layout = {"data": ideas[ideas["bench"] == bench], "x": "ratio", "y": "idea", "hue": "knowledge", "ax": axes}
            axes.set_xscale("log", base=2)
            sns.stripplot(
                **layout, palette=[BLUE, ORANGE], dodge=True, jitter=False, alpha=0.6, legend=axes is panels[0]
            )
            bars = {"marker": "|", "markersize": 13, "linestyle": "", "errorbar": None, "zorder": 5}
            sns.pointplot(**layout, **bars, palette=["black"] * 2, dodge=0.4, legend=False)
            axes.axvline(1, color="black", linewidth=0.8)
            axes.xaxis.set_major_formatter("{x:g}")
            axes.set(title=bench, xlabel="RMSE (9), relative to plain (7)", ylabel="")
        panels[0].legend(title="the constraint is")
        study.figure("constraints", picture)
