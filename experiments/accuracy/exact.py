"""The automatic estimate against the paper's best case, on data that follow model (1) exactly."""

from __future__ import annotations

import numpy as np
import pandas as pd
import seaborn as sns

from klspec.calibration.estimate import estimate
from klspec.calibration.rules import RULES, choose_lam, rmse
from klspec.errors import InfeasibleError
from klspec.experiments import scenarios
from klspec.experiments.accuracy.baselines import Hardware, thickness_fit, truncated_svd
from klspec.experiments.harness.context import Study, markdown, seconds_of
from klspec.experiments.harness.scores import SIGNAL, geometric_mean, percent, scores
from klspec.forms import Lagrangian
from klspec.physics import Phantom, material
from klspec.physics.hardening import half_value_layer
from klspec.report.plots import BLUE, RED, canvas
from klspec.solvers.em import em
from klspec.solvers.solve import solve

_BEST = "(7), best λ*"
_EM_STOPS = np.unique(np.geomspace(1, 10_000, 120).astype(int))
_TRIALS = 8
_SEEDS = "between two seeds"
_THICKNESS_FIT = "fit of thicknesses"
# The scenarios with a wrong filter metal or sensor, and what their priors were made from.
_WRONG_HARDWARE = {
    "80 kV, GOS, 0.1 mm Cu missing": Hardware(2.0, "GOS", 0.3),
    "140 kV, CdWO4, 0.9 mm Ti missing": Hardware(4.0, "CdWO4", 2.0),
    "110 kV, CsI taken for GOS": Hardware(2.5, "GOS", 0.3),
}
_COVERAGES = {
    "band": "spectrum",
    "mean energy": "mean energy",
    "HVL": "half-value layer",
    "water": "transmission through water",
}


def run(study: Study) -> str:
    pairs = scenarios.held_out() + (scenarios.from_czt_response(study.samples) if study.samples else [])
    pairs = pairs[::7] if study.quick else pairs
    repeats = 1 if study.quick else _TRIALS
    jobs = [
        (scenario, [study.seed, number, trial, 2], trial == 0)
        for number, scenario in enumerate(pairs)
        for trial in range(repeats)
    ]
    trials = pd.DataFrame(study.in_parallel(_trial, jobs, "Exact data"))
    means = trials.groupby(["scenario", "photons"], sort=False).mean()
    methods = [name for name in means if name not in (*_COVERAGES, _THICKNESS_FIT, _SEEDS, "degrees of freedom")]
    ratios = means[methods].div(means[_BEST], axis=0)
    overall = (
        pd.DataFrame(
            {
                "geometric mean": ratios.apply(geometric_mean),
                "worst scenario": ratios.max(),
                "trials without an answer": trials[methods].isna().sum(),
            }
        )
        .sort_values("geometric mean")
        .rename_axis("method")
    )
    study.table("accuracy", means.reset_index())
    study.table("accuracy-summary", overall.reset_index())
    _draw(study, ratios[overall.index], overall["geometric mean"])
    return _section(means, overall, repeats, _seconds(study))


def _section(means: pd.DataFrame, overall: pd.DataFrame, repeats: int, seconds: list[float]) -> str:
    coverages = pd.DataFrame(
        [(text, means[name].mean(), means[name].min()) for name, text in _COVERAGES.items()],
        columns=["interval", "all scenarios", "worst scenario"],
    )
    columns = {
        "RMSE at the best λ": means[_BEST],
        "automatic, relative": means["automatic"] / means[_BEST],
        _SEEDS: means[_SEEDS],
        "band holds": percent(means["band"]),
        "degrees of freedom": means["degrees of freedom"].round(1),
    }
    hardware = means[["automatic", _THICKNESS_FIT, _BEST]].dropna()
    return f"""## Exact data

{len(means)} scenarios of {repeats} trials, on the paper's wedge. The method's settings were chosen on
{len(scenarios.design())} other scenarios. Scenarios named XCIST take their truth from that project's model of a CZT
pixel. Errors are RMSE (9), averaged over the trials, relative to that of (7) at each trial's best λ. Methods marked *
are tuned with the truth in hand, which no user has. [Every mean, as CSV](accuracy.csv).

One automatic estimate takes {np.median(seconds):.2f} s (median), and the slowest {max(seconds):.2f} s.
Each scenario's first trial was repeated with another seed. The two spectra differ in RMSE (9) by at most
{means[_SEEDS].max():.2g}.

![Error of each method in each scenario](accuracy.png)

{markdown(overall.reset_index())}

The unimodality rule has no answer when no λ passes its test; those trials are left out of its mean.

### How often the 90% intervals hold the truth

{markdown(coverages, ".0%")}

The band is judged in the bins above {SIGNAL:.0%} of the peak. It is calibrated over scenarios, not within each: what
the data cannot see is the same in every trial of a scenario.

### A wrong filter metal or sensor

RMSE (9), beside that of a plain least-squares fit of two thicknesses: the prior's aluminium filter and its sensor.

{markdown(hardware.reset_index())}

### By scenario

{markdown(pd.DataFrame(columns).reset_index())}"""


def _trial(job: tuple[scenarios.Scenario, list[int], bool]) -> dict[str, object]:
    scenario, seed, with_another_seed = job
    problem, truth = scenario.problem(seed), scenario.spectrum
    result = estimate(problem)
    errors = {"automatic": rmse(result.spectrum, truth), "the prior itself": rmse(problem.prior, truth)}
    for rule in RULES:
        try:
            lam = choose_lam(problem, rule, truth=truth if rule == "rmse" else None).lam
            error = rmse(solve(problem, Lagrangian(lam)).spectrum, truth)
        except InfeasibleError:
            error = np.array(np.nan)
        errors[_BEST if rule == "rmse" else rule] = error
    iterates = em(problem, int(_EM_STOPS[-1]), keep=_EM_STOPS).iterates
    assert iterates is not None
    errors["EM, best iteration*"] = rmse(iterates, truth).min()
    errors["truncated SVD, best rank*"] = rmse(truncated_svd(problem, 0 * problem.prior), truth).min()
    errors["truncated SVD with the prior, best rank*"] = rmse(truncated_svd(problem, problem.prior), truth).min()
    if nominal := _WRONG_HARDWARE.get(scenario.name):
        errors[_THICKNESS_FIT] = rmse(thickness_fit(problem, nominal), truth)

    scored, layer = scores(result, truth), result.half_value_layer()
    water = Phantom(["water"], np.linspace(2, 20, 10)[:, None])
    predicted, passed = result.predict(water), water.matrix(scenario.energies) @ truth
    held = {
        "band": scored["band"],
        "mean energy": scored["mean energy"],
        "HVL": layer.lower <= half_value_layer(truth, material("Al").attenuation(scenario.energies)) <= layer.upper,
        "water": ((predicted["lower"] <= passed) & (passed <= predicted["upper"])).mean(),
    }
    numbers = {name: float(value) for name, value in (errors | held).items()}
    return {
        "scenario": scenario.name,
        "photons": scenario.photons,
        **numbers,
        _SEEDS: float(rmse(estimate(problem, seed=1).spectrum, result.spectrum)) if with_another_seed else np.nan,
        "degrees of freedom": result.degrees_of_freedom,
    }


def _seconds(study: Study) -> list[float]:
    timed = scenarios.held_out()[: 1 if study.quick else None]
    return [seconds_of(estimate, scenario.problem([study.seed])) for scenario in timed]


def _draw(study: Study, ratios: pd.DataFrame, means: pd.Series) -> None:
    with canvas(8.5, 4.2, "Spectrum error by method, one dot for each scenario (simulated)") as picture:
        axes = picture.subplots()
        sns.stripplot(ratios, orient="h", color=BLUE, alpha=0.5, jitter=False, log_scale=True, ax=axes)
        axes.plot(
            means,
            np.arange(means.size),
            "|",
            color=RED,
            markersize=16,
            markeredgewidth=2.5,
            label="geometric mean",
            zorder=5,
        )
        axes.axvline(1, color="black", linewidth=0.8)
        axes.set(xlabel="RMSE (9), relative to (7) at its best λ     (* tuned with the truth)", ylabel="")
        axes.set_xticks([0.3, 1, 3, 10], ["0.3", "1", "3", "10"])
        axes.legend(loc="upper right")
        study.figure("accuracy", picture)
