"""A sinogram, the rays that went into its table, their residuals, and the table."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from klspec.base.arrays import Array, Mask
from klspec.calibration.measurement import Measurement
from klspec.report.plots import Picture, canvas

_MOST_POINTS_A_SIDE = 1000


def scan_picture(sinogram: Array, fitted: Array, used: Mask, table: Measurement, title: str = "") -> Picture:
    """Draw a table beside its scan. `sinogram` and `fitted` are transmissions, and `used` the rays in the table."""
    residuals = sinogram - fitted
    limit = 4 * float(residuals[used].std()) + 1e-9
    with canvas(11, 7, title) as figure:
        grid = figure.subplots(2, 2)
        _draw(grid[0, 0], sinogram, "Transmission", "gray", (0, 1))
        _draw(grid[0, 1], np.where(used, sinogram, np.nan), "The rays in the table", "viridis", (0, 1))
        _draw(grid[1, 0], residuals, "Measured minus fitted transmission", "RdBu_r", (-limit, limit))
        _draw_rows(grid[1, 1], table)
    return figure


def _draw(axes: Axes, values: Array, title: str, colours: str, limits: tuple[float, float]) -> None:
    views, pixels = values.shape
    shown = values[:: views // _MOST_POINTS_A_SIDE + 1, :: pixels // _MOST_POINTS_A_SIDE + 1]
    extent = (-0.5, pixels - 0.5, views - 0.5, -0.5)
    image = axes.imshow(shown, colours, clim=limits, extent=extent, aspect="auto", interpolation="nearest")
    axes.figure.colorbar(image, ax=axes)
    axes.set(title=title, xlabel="Pixel", ylabel="View")
    axes.grid(False)


def _draw_rows(axes: Axes, table: Measurement) -> None:
    thicknesses, names = table.phantom.thicknesses, [each.name for each in table.phantom.materials]
    crossed = [[name for name, length in zip(names, row, strict=True) if length] for row in thicknesses]
    labels = np.array([" + ".join(each).replace("$", r"\$") or "air" for each in crossed])
    for label in dict.fromkeys(labels):
        own = labels == label
        axes.semilogy(thicknesses[own].sum(axis=1), table.transmission[own], "o", markersize=4, label=label)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_locator(LogLocator(subs=(2, 5)))
    axes.yaxis.set_minor_formatter("{x:g}")
    axes.set(title="The table's rows", xlabel="Path length (cm)", ylabel="Transmission")
    axes.legend(fontsize="small")
