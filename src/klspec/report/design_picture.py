"""A plan's expected band beside another wedge's, and its exposures."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from klspec.physics import Phantom
from klspec.physics.phantom import paper_wedge
from klspec.planning.design import Plan
from klspec.report.plots import BLUE, ENERGY, ORANGE, SHARE, Picture, canvas

_LONGEST_LABEL = 45


def design_picture(plan: Plan, wedge: Phantom | None = None) -> Picture:
    """Compare the plan with `wedge`, or else with the paper's wedge, at the same number of photons."""
    other = plan.forecast_of(wedge or paper_wedge())
    sides = (("The plan", plan.forecast, BLUE), ("Your wedge" if wedge else "The paper's wedge", other, ORANGE))
    error = "RMSE" if plan.behind is None else "error behind the object"
    with canvas(13, 4.2, "Expected 90% bands about the prior, at equal photons") as figure:
        left, middle, right = figure.subplots(1, 3, width_ratios=(3, 3, 1.6))
        middle.sharey(left)
        for axes, (name, forecast, colour) in zip((left, middle), sides, strict=True):
            for prior, half in zip(plan.priors, forecast.half_widths, strict=True):
                lower, upper = np.maximum(prior.shares - half, 0), prior.shares + half
                axes.fill_between(prior.energies, lower, upper, color=colour, alpha=0.45, linewidth=0)
                axes.plot(prior.energies, prior.shares, color="black", linewidth=0.6)
            axes.set(title=f"{name}: {error} {forecast.error:.2g}", xlabel=ENERGY)
        left.set(ylabel=SHARE, ylim=(0, None))
        _draw_exposures(right, plan)
    return figure


def _draw_exposures(axes: Axes, plan: Plan) -> None:
    steps = range(plan.phantom.rays)
    axes.barh(steps, 100 * plan.exposures / plan.exposures.sum(), color=BLUE)
    labels = [plan.describe(step) for step in steps]
    labels = [each if len(each) <= _LONGEST_LABEL else f"{each[:_LONGEST_LABEL]}…" for each in labels]
    axes.set_yticks(steps, labels, parse_math=False)
    axes.set(title="The plan's steps", xlabel="Share of the exposure (%)")
    axes.invert_yaxis()
