"""Mean energy, residual, flagged pixels, gain and thresholds across a detector."""

from __future__ import annotations

import math

import h5py
import numpy as np
from matplotlib.axes import Axes

from klspec.base.screening import Flag
from klspec.report.plots import BLUE, MOST_WINDOWS_DRAWN, RED, Picture, canvas

_MOST_POINTS_A_SIDE, _MOST_MARKS = 400, 5000


def detector_picture(file: h5py.File, window_axis: int | None, title: str) -> Picture:
    """Draw a row of maps for each window of a file of spectra, and then the gain and the thresholds."""
    windows = 1 if window_axis is None else min(file["flags"].shape[window_axis], MOST_WINDOWS_DRAWN)
    thresholds = min(file["thresholds"].shape[-1], MOST_WINDOWS_DRAWN)
    across = 4 if thresholds >= 3 else 3  # of the gain and the thresholds
    rows = windows + thresholds // across + 1
    height = 0.5 + 3 * rows
    with canvas(12, height, title) as figure:
        # Fixed margins, since a constrained layout doubles the time to draw.
        figure.set_layout_engine(None)
        grid = figure.add_gridspec(
            rows, 1, left=0.07, right=0.93, bottom=0.55 / height, top=1 - 0.8 / height, hspace=0.42
        )
        lines = [grid[row].subgridspec(1, 3 if row < windows else across, wspace=0.7) for row in range(rows)]
        panels = (figure.add_subplot(line[place]) for line in lines for place in range(line.ncols))
        for window in range(windows):
            pick = () if window_axis is None else (*[slice(None)] * window_axis, window)
            mean, residual, flags = (_as_image(file[name][pick]) for name in ("mean_energy", "residual", "flags"))
            prefix = f"Window {window + 1}: " if windows > 1 else ""
            _draw_values(next(panels), np.where(flags == 0, mean, np.nan), prefix + "mean energy", "keV")
            percent = np.where(flags == 0, 100 * residual, np.nan)
            _draw_values(next(panels), percent, prefix + "residual", "% (RMS of the log)")
            _draw_flags(next(panels), flags, prefix)
        _draw_values(next(panels), _as_image(file["gain"][()]), "gain", "Relative to the mean pixel")
        for number in range(thresholds):
            _draw_values(next(panels), _as_image(file["thresholds"][..., number]), f"threshold {number + 1}", "keV")
    return figure


def _as_image(values: np.ndarray) -> np.ndarray:
    """Return the values as rows × columns; any further axes are stacked as rows."""
    values = np.atleast_1d(np.squeeze(values))
    return values.reshape(-1, values.shape[-1])


def _draw_values(axes: Axes, values: np.ndarray, title: str, unit: str) -> None:
    rows, columns = values.shape
    axes.set_title(title[0].upper() + title[1:], y=1)
    if rows == 1:
        shown = np.arange(0, columns, max(columns // _MOST_MARKS, 1))
        axes.plot(shown, values[0, shown], ".", color=BLUE, markersize=4 if columns < 500 else 1)
        axes.set(xlabel="Pixel", ylabel=unit)
        axes.locator_params(axis="x", integer=True, nbins=5)
        return
    thinned = values[:: max(rows // _MOST_POINTS_A_SIDE, 1), :: max(columns // _MOST_POINTS_A_SIDE, 1)]
    low, high = np.nanquantile(thinned, [0.005, 0.995]) if np.isfinite(thinned).any() else (0, 1)
    extent = (-0.5, columns - 0.5, rows - 0.5, -0.5)
    image = axes.imshow(
        thinned, cmap="viridis", vmin=low, vmax=high, extent=extent, aspect="auto", interpolation="nearest"
    )
    _label_pixels(axes)
    axes.figure.colorbar(image, ax=axes, label=unit, fraction=0.06, pad=0.03)
    axes.grid(False)


def _label_pixels(axes: Axes) -> None:
    place = axes.get_subplotspec()
    axes.set(xlabel="Column", ylabel="Row" if place and place.is_first_col() else "")
    axes.locator_params(integer=True, nbins=5)


def _draw_flags(axes: Axes, flags: np.ndarray, prefix: str) -> None:
    rows, columns = flags.shape
    for flag, marker in zip(list(Flag)[1:], "xv+^soD*", strict=True):
        y, x = np.nonzero(flags == flag)
        if x.size:
            step = math.ceil(x.size / _MOST_MARKS)
            axes.plot(x[::step], y[::step], marker, color=RED, markersize=4, label=f"{flag.reason} ({x.size:,})")
    axes.set(title=f"{prefix}{np.count_nonzero(flags):,} flagged", xlim=(-0.5, columns - 0.5), ylim=(rows - 0.5, -0.5))
    if rows == 1:
        axes.set(xlabel="Pixel", yticks=[])
        axes.locator_params(axis="x", integer=True, nbins=5)
    else:
        _label_pixels(axes)
    if flags.any():
        axes.legend(loc="upper right")
