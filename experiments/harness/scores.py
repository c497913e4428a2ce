"""How the experiments score an estimate, and how they average and draw the scores."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes

from klspec.base.arrays import Array
from klspec.calibration.result import Estimate
from klspec.calibration.rules import rmse
from klspec.experiments.harness.wording import SIGNAL

ERROR, INSIDE, HALF_WIDTH = "error (%)", "rows inside the interval", "half-width (%)"
# The columns of `scores` as a report heads them.
HEADINGS = {
    "band": "coverage of the band",
    "mean energy": "coverage of the mean energy",
    "width (keV)": "width of its interval (keV)",
}


def scores(result: Estimate, truth: Array) -> dict[str, float]:
    """Return the RMSE (9), the coverage of the band and of the mean energy's interval, and that interval's width."""
    inside = (result.lower <= truth) & (truth <= result.upper)
    mean = result.intervals["mean_energy_keV"]
    return {
        "RMSE": float(rmse(result.spectrum, truth)),
        "band": float(inside[truth > SIGNAL * truth.max()].mean()),
        "mean energy": float(mean.lower <= truth @ result.energies <= mean.upper),
        "width (keV)": mean.upper - mean.lower,
    }


def log_error(predicted: Array, observed: Array) -> float:
    """Return the RMS of log(predicted / observed), in percent."""
    return 100 * float(np.sqrt(np.mean(np.log(predicted / observed) ** 2)))


def prediction_scores(prediction: pd.DataFrame, observed: Array) -> dict[str, Any]:
    """Score what `predict` returned: its error, the rows inside their intervals, and the intervals' half-width."""
    predicted, lower, upper = prediction[["predicted", "lower", "upper"]].to_numpy().T
    return {
        ERROR: log_error(predicted, observed),
        "rows": observed.size,
        INSIDE: int(np.sum((lower <= observed) & (observed <= upper))),
        HALF_WIDTH: 50 * float(np.mean((upper - lower) / predicted)),
    }


def geometric_mean(values: pd.Series) -> float:
    return float(np.exp(np.log(values).mean()))


def percent(shares: pd.Series) -> pd.Series:
    return shares.map("{:.0%}".format)


def draw_ratios(axes: Axes, table: pd.DataFrame, colours: list[Any], legend: bool = True, **columns: str) -> None:
    """Draw ratios on a log axis, with a bar at each geometric mean. `columns` are seaborn's x, y and hue."""
    axes.set_xscale("log", base=2)
    sns.stripplot(table, **columns, ax=axes, palette=colours, dodge=True, jitter=False, alpha=0.6, legend=legend)
    bars = {"marker": "|", "markersize": 15, "linestyle": "", "errorbar": None, "zorder": 5, "legend": False}
    dodge = 0.8 * (1 - 1 / len(colours))  # as the dots are spread
    sns.pointplot(table, **columns, **bars, ax=axes, palette=["black"] * len(colours), dodge=dodge)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.xaxis.set_major_formatter("{x:g}")
