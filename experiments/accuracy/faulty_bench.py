"""The automatic estimate on a simulated bench with faults, with the bench's errors fitted and without."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd
import seaborn as sns
from matplotlib.ticker import LogLocator

from klspec.calibration.estimate import estimate
from klspec.experiments import faults, scenarios
from klspec.experiments.harness.context import Study, markdown
from klspec.experiments.harness.scores import geometric_mean, percent, scores
from klspec.report.plots import BLUE, ORANGE, canvas

_FAULTLESS, _TOGETHER = "faultless", "all together"
_FITTED_KINDS = {
    _FAULTLESS: faults.FAULTLESS,
    **{name: (fault,) for name, fault in faults.FITTED_KINDS.items()},
    _TOGETHER: faults.IMPERFECT,
}
_OTHER_FORMS = {name: (fault,) for name, fault in faults.OTHER_FORMS.items()}
_BENCHES = _FITTED_KINDS | _OTHER_FORMS
_MODE, _FITTED, _OFF = "bench's errors", "fitted", "off"
_TRIALS, _OTHER_FORMS_TRIALS, _OFF_TRIALS = 6, 3, 2


@dataclass(frozen=True)
class _Job:
    scenario: scenarios.Scenario
    bench: str
    mode: str
    trial: int
    seed: list[int]


def run(study: Study) -> str:
    pairs = scenarios.for_the_bench()[-1:] if study.quick else scenarios.for_the_bench()
    benches = [_FAULTLESS, _TOGETHER, "afterglow"] if study.quick else list(_BENCHES)
    jobs = [
        _Job(scenario, bench, mode, trial, [study.seed, number, trial, 3])
        for mode in (_FITTED, _OFF)
        for bench in benches
        for number, scenario in enumerate(pairs)
        for trial in range(1 if study.quick else _trials(bench, mode))
    ]
    trials = pd.DataFrame(study.in_parallel(_trial, jobs, "Benches with faults"))
    pairing = [_MODE, "scenario", "trial"]
    faultless = trials[trials["bench"] == _FAULTLESS].set_index(pairing)["RMSE"].rename("faultless RMSE")
    paired = trials.join(faultless, on=pairing).drop(columns="trial")
    means = paired.groupby([_MODE, "bench", "scenario"], sort=False).mean().reset_index()
    means["ratio"] = means["RMSE"] / means["faultless RMSE"]
    _draw(study, means)
    return _section(means)


def _trials(bench: str, mode: str) -> int:
    if mode == _OFF:
        return _OFF_TRIALS
    return _OTHER_FORMS_TRIALS if bench in _OTHER_FORMS else _TRIALS


def _trial(job: _Job) -> dict[str, object]:
    problem = job.scenario.problem(job.seed, _BENCHES[job.bench])
    result = estimate(problem) if job.mode == _FITTED else estimate(problem, bench=False)
    keys = {_MODE: job.mode, "bench": job.bench, "scenario": job.scenario.name, "trial": job.trial}
    return {**keys, **scores(result, job.scenario.spectrum)}


def _section(means: pd.DataFrame) -> str:
    other = means["bench"].isin(_OTHER_FORMS)
    fitted = means[means[_MODE] == _FITTED]
    by_scenario = fitted.pivot_table("RMSE", "scenario", "bench", sort=False)[[_FAULTLESS, _TOGETHER]]
    return f"""## A bench with faults

{len(by_scenario)} scenarios with nominal priors, on the paper's wedge at {scenarios.BENCH_PHOTONS:,.0f} photons a ray.
The simulated bench shares no code with the estimator's model of a bench, and reads its open beam through the same
faults. Each trial draws the faults' signs and random sizes afresh. A full run has {_TRIALS} trials of a scenario and
fault ({_OTHER_FORMS_TRIALS} for the other forms), and {_OFF_TRIALS} with the bench's errors off (`bench=False`).

RMSE (9) is averaged over the trials. A ratio is to the same trials and setting on the faultless bench. Both are
geometric means over the scenarios. "Holds" is how often a 90% interval holds the truth, and the width is that of the
mean energy's. [Every mean, as CSV](accuracy-bench.csv).

![Error and coverage under each fault](accuracy-bench.png)

### Faults of the kinds that are fitted

{_described(faults.FITTED_KINDS)}

{_table(means[~other])}

Each scenario's RMSE, with the bench's errors fitted:

{markdown(by_scenario.reset_index())}

### Faults of other forms

{_described(faults.OTHER_FORMS)}

{_table(means[other])}"""


def _described(named: dict[str, faults.Fault]) -> str:
    return "\n".join(f"- **{name.capitalize()}:** {fault}." for name, fault in named.items())


def _table(means: pd.DataFrame) -> str:
    fitted, off = (means[means[_MODE] == mode].groupby("bench", sort=False) for mode in (_FITTED, _OFF))
    columns = {
        "RMSE": fitted["RMSE"].agg(geometric_mean),
        "ratio": fitted["ratio"].agg(geometric_mean),
        "worst scenario's ratio": fitted["ratio"].max(),
        "band holds": percent(fitted["band"].mean()),
        "mean energy holds": percent(fitted["mean energy"].mean()),
        "width (keV)": fitted["width (keV)"].mean(),
        "off: RMSE": off["RMSE"].agg(geometric_mean),
        "off: ratio": off["ratio"].agg(geometric_mean),
        "off: band holds": percent(off["band"].mean()),
        "off: mean energy holds": percent(off["mean energy"].mean()),
    }
    return markdown(pd.DataFrame(columns).reset_index())


def _draw(study: Study, means: pd.DataFrame) -> None:
    style = {"y": "bench", "hue": _MODE, "palette": {_FITTED: BLUE, _OFF: ORANGE}}
    first_other = means.loc[~means["bench"].isin(_OTHER_FORMS), "bench"].nunique()
    with canvas(9.2, 5.6, "A bench with faults (simulated); those below the dashed line are of other forms") as picture:
        errors, coverage = picture.subplots(1, 2, sharey=True, width_ratios=[2, 1])
        sns.stripplot(means, x="ratio", dodge=True, jitter=False, alpha=0.7, log_scale=True, ax=errors, **style)
        errors.axvline(1, color="black", linewidth=0.8)
        errors.set(xlabel="RMSE (9) over the faultless bench's; a dot is a scenario", ylabel="")
        errors.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        errors.xaxis.set_major_formatter("{x:g}")
        errors.minorticks_off()
        sns.barplot(means, x="mean energy", errorbar=None, saturation=1, legend=False, ax=coverage, **style)
        coverage.axvline(0.9, color="black", linewidth=0.8)
        coverage.set(xlabel="Mean energy's interval holds", xlim=(0, 1))
        coverage.xaxis.set_major_formatter("{x:.0%}")
        for axes in (errors, coverage):
            axes.axhline(first_other - 0.5, color="0.4", linestyle="--", linewidth=0.8)
        sns.move_legend(errors, "lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
        study.figure("accuracy-bench", picture, means)
