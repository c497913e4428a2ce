"""The report on strict bounds."""

from __future__ import annotations

import pandas as pd
import seaborn as sns

from klspec.experiments.bounds import simulated
from klspec.experiments.bounds.measured import STATED_NOISE, measured_bounds
from klspec.experiments.harness.context import Study, markdown
from klspec.experiments.harness.scores import geometric_mean
from klspec.experiments.nuisance import TOLERANCES
from klspec.experiments.scenarios import Scenario, for_the_bench, held_out
from klspec.report.plots import BLUE, ORANGE, canvas


def run(study: Study) -> str:
    scenarios = held_out()[7:8] if study.quick else held_out()
    opening = f"""# Strict bounds

`klspec.strict_bounds` gives the least and greatest value of a quantity over all the spectra that fit. The data are
simulated, from the held-out scenarios, except under "A measured wedge". Unless a section says otherwise, the wedge is
the paper's and the level is {simulated.LEVEL:.0%}. There are four quantities: the mean energy, the share of the signal
below 40 keV, and the transmissions through 20 cm of water and 1 mm of copper."""
    sections = [
        _agreement(study, scenarios[-1:]),
        _coverage(study, scenarios),
        _widths(study, scenarios[::4]),
        _constraints(study, scenarios[::4]),
        _measured(study),
        _time(study, scenarios[-1]),
    ]
    study.page("bounds", "\n\n".join([opening, *sections]))
    return """## Strict bounds

[What the data prove with no prior](bounds.md): agreement, coverage, widths, constraints and time on simulated data,
and bounds on a measured wedge."""


def _agreement(study: Study, scenarios: list[Scenario]) -> str:
    levels = [1e7] if study.quick else [1e3, 1e4, 1e5, 1e6, 1e7]
    cases = [(scenario, photons) for scenario in scenarios for photons in levels]
    table = pd.DataFrame(
        row for case in study.each(cases, "Agreement") for row in simulated.agreement(*case, [study.seed])
    )
    study.table("bounds-agreement", table)
    summary = table.groupby("photons")["outwards (%)"].agg(bounds="count", least="min", greatest="max")
    return f"""## Agreement with an independent model

The other model solves second-order cone programs in the deviance residuals, relinearised until they settle, and stays
accurate at high counts. Both get the same data, of one scenario, and the misfit of the 99.9% level.
The table says how far klspec's bounds lie outside the
other's, in percent of the width. The largest difference is {table["outwards (%)"].abs().max():.2g}%, and the target 1%
([CSV](bounds-agreement.csv)).

{markdown(summary.reset_index(), ".2g")}"""


def _coverage(study: Study, scenarios: list[Scenario]) -> str:
    bright = for_the_bench()[3:4] if study.quick else for_the_bench()
    setups = {
        "exact": (scenarios, False, False, 5),
        "faulty, no tolerances": (scenarios, True, False, 1),
        "faulty, tolerances stated": (scenarios, True, True, 1),
        "faulty, tolerances stated, 1e7 photons": (bright, True, True, 1),
    }
    table = pd.DataFrame(
        {"bench": bench} | simulated.coverage(scenario, faulty, stated, [study.seed, number, trial])
        for bench, (chosen, faulty, stated, trials) in setups.items()
        for number, scenario in enumerate(study.each(chosen, "Coverage"))
        for trial in range(1 if study.quick else trials)
    )
    study.table("bounds-coverage", table)
    groups = table.groupby("bench", sort=False)
    summary = groups[["covered", "no spectrum fits", "unproved"]].sum()
    summary.insert(0, "trials", groups.size())
    summary["coverage"] = groups["covered"].mean().map("{:.0%}".format)
    tolerances = ", ".join(f"{name} {100 * each.tolerance:g}%" for name, each in TOLERANCES.items())
    return f"""## Coverage

A trial is covered if all four bounds hold the truth together. "No spectrum fits" counts as a miss. The
{len(scenarios)} scenarios include energy windows. The faulty bench has
[all the faults together](accuracy.md#a-bench-with-faults), in other forms than klspec models, so there the level is not
guaranteed. The seven typical tolerances are stated: {tolerances} ([CSV](bounds-coverage.csv)).

{markdown(summary.reset_index())}"""


def _widths(study: Study, scenarios: list[Scenario]) -> str:
    table = pd.DataFrame(
        row
        for number, scenario in enumerate(study.each(scenarios, "Widths"))
        for row in simulated.widths(scenario, [study.seed, number])
    )
    with canvas(11, 3.4, "Widths of strict bounds and of the automatic estimate's intervals (simulated)") as picture:
        for axes, (name, rows) in zip(picture.subplots(1, 4), table.groupby("quantity", sort=False), strict=True):
            style = {"palette": [BLUE, ORANGE], "dodge": True, "jitter": False, "alpha": 0.7}
            sns.stripplot(rows, x="wedge", y="width", hue="method", ax=axes, legend="share" in str(name), **style)
            axes.set(title=name, xlabel="Wedge", ylabel="Width", ylim=(0, None))
        study.figure("bounds-widths", picture, table)
    keys = ["wedge", "method"]
    summary = table.pivot_table("width", keys, "quantity", aggfunc=geometric_mean, sort=False)
    summary["hold the truth"] = table.groupby(keys)["holds"].agg(lambda each: f"{each.sum()} of {each.size}")
    return f"""## Widths beside the automatic estimate's

Both wedges get {simulated.PHOTONS_IN_ALL:,.0f} photons in all; `klspec.design` plans the second from common sheets and
the prior. The table has geometric means over {len(scenarios)} scenarios, measured once; a measurement that no spectrum
fits is left out ([CSV](bounds-widths.csv)). The automatic intervals are the central 90% of the estimate's draws. They
are for one quantity at a time, rest on the prior, and allow for errors of the bench. The bounds hold together, and here
take the bench for exact.

{markdown(summary.reset_index(), ".2g")}

![The widths, with a dot for each scenario](bounds-widths.png)"""


def _constraints(study: Study, scenarios: list[Scenario]) -> str:
    table = pd.DataFrame(
        row
        for number, scenario in enumerate(study.each(scenarios, "Constraints"))
        for row in simulated.narrowing(scenario, [study.seed, number])
    )
    study.table("bounds-constraints", table)
    groups = table.groupby("constraint", sort=False)
    summary = groups[list(simulated.usual_quantities(scenarios[0].energies))].agg(geometric_mean)
    summary[["a spectrum fits in", "holds the truth in"]] = groups[["fits", "holds"]].sum()
    return f"""## How much each constraint narrows them

Each figure is the width with the constraint over the width without, as a geometric mean over
{table["scenario"].nunique()} scenarios ([CSV](bounds-constraints.csv)). The constraints are
[made from the truth](constraints.md), which is more than a user knows, and that on the mean energy narrows its own
column by construction. Narrower bounds show that a constraint adds to the data, not that it is true.

{markdown(summary.reset_index(), ".2f")}"""


def _measured(study: Study) -> str:
    if study.samples is None:
        return "## A measured wedge\n\nNot run: `KLSPEC_SAMPLES` was not set."
    table = pd.DataFrame(measured_bounds(study.samples))
    study.table("bounds-measured", table)
    notes = table.query("noise == 'estimated'").get("note", pd.Series()).dropna()
    return f"""## A measured wedge

Transmission through Al, PMMA and Cu at 140 kV, **measured by Baur et al.** (Rev. Sci. Instrum., 2019; repository
ManuelBaur/PhD_defense). The table has no standard deviations, so the noise is assumed, and the bounds rest on that: it
is either {STATED_NOISE:.1%} of each reading, or estimated from the residuals. The tolerances are standard deviations
that we tried, not ones known of that bench. The true spectrum is unknown ([CSV](bounds-measured.csv)).

{markdown(table.drop(columns="note", errors="ignore"), ".4g")}

{"".join(f"With estimated noise, klspec notes: “{note}”" for note in notes[:1])}""".rstrip()


def _time(study: Study, scenario: Scenario) -> str:
    sizes = [25, 250] if study.quick else [25, 250, 2500, 25000]
    table = pd.DataFrame(simulated.timing(scenario, rays, [study.seed]) for rays in study.each(sizes, "Time"))
    study.table("bounds-time", table)
    return f"""## Time

Both bounds of twenty quantities, on {scenario.energies.size} bins and one thread, at the 99.9% level. The targets are
under 2 s for 25 rays, and no more time per ray beyond that ([CSV](bounds-time.csv)).
Bounds that are not tight still hold, but some are wider than their spectra reach.

{markdown(table)}"""
