"""What the studies of accuracy measure."""

from __future__ import annotations

import numpy as np
import pandas as pd

from klspec.base.arrays import Array
from klspec.calibration.result import Estimate
from klspec.calibration.rules import rmse

SIGNAL = 0.05


def scores(result: Estimate, truth: Array) -> dict[str, float]:
    """RMSE (9), how much of the truth the band and the mean energy's interval hold, and that interval's width."""
    inside = (result.lower <= truth) & (truth <= result.upper)
    mean = result.intervals["mean_energy_keV"]
    return {
        "RMSE": float(rmse(result.spectrum, truth)),
        "band": float(inside[truth > SIGNAL * truth.max()].mean()),
        "mean energy": float(mean.lower <= truth @ result.energies <= mean.upper),
        "width (keV)": mean.upper - mean.lower,
    }


def geometric_mean(values: pd.Series) -> float:
    return float(np.exp(np.log(values).mean()))


def percent(shares: pd.Series) -> pd.Series:
    return shares.map("{:.0%}".format)
