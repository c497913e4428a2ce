"""The thickness of each basis material, its standard deviation, and the flagged rays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import h5py
import numpy as np
from matplotlib.axes import Axes

from klspec.report.plots import BLUE, Picture, canvas

_MOST_POINTS_A_SIDE, _MOST_MARKS = 1000, 5000
_MARKERS = "xv+^sod*<"


def thickness_picture(file: h5py.File, bases: Sequence[str], reasons: Mapping[int, str], title: str) -> Picture:
    """Draw a file of thicknesses: as a sinogram if the pixels are a line, and otherwise its middle view."""
    shape = file["flags"].shape
    shown = [axis for axis, length in enumerate(shape) if length > 1][-2:] or [0]
    steps = [-(-length // _MOST_POINTS_A_SIDE) for length in shape]
    pick = tuple(slice(None, None, steps[axis]) if axis in shown else n // 2 for axis, n in enumerate(shape))
    places = {_name(axis, shown): np.arange(0, shape[axis], steps[axis]) for axis in shown}
    if 0 not in shown and shape[0] > 1:
        title += f", view {shape[0] // 2} of 0 to {shape[0] - 1}"
    thickness, sd, flags = (file[name][pick] for name in ("thickness_cm", "sd_cm", "flags"))
    with canvas(12, 0.5 + 3 * len(bases), title) as figure:
        grid = figure.add_gridspec(len(bases), 3)
        for row, name in enumerate(bases):
            name = name.replace("$", r"\$")
            _draw_values(figure.add_subplot(grid[row, 0]), thickness[..., row], places, f"{name}: thickness")
            _draw_values(figure.add_subplot(grid[row, 1]), sd[..., row], places, f"{name}: standard deviation")
        _draw_flags(figure.add_subplot(grid[0, 2]), flags, places, reasons)
    return figure


def _name(axis: int, shown: list[int]) -> str:
    if axis == 0:
        return "View"
    if len(shown) == 1 or 0 in shown:
        return "Pixel"
    return "Row" if axis == shown[0] else "Column"


def _draw_values(axes: Axes, values: np.ndarray, places: dict[str, np.ndarray], title: str) -> None:
    if values.ndim == 1:
        axes.plot(*places.values(), values, ".", color=BLUE, markersize=4)
        axes.set(title=title, xlabel=next(iter(places)), ylabel="cm")
        return
    (down, rows), (across, columns) = places.items()
    low, high = np.nanquantile(values, [0.005, 0.995]) if np.isfinite(values).any() else (0, 1)
    extent = (-0.5, columns[-1] + 0.5, rows[-1] + 0.5, -0.5)
    image = axes.imshow(values, "viridis", vmin=low, vmax=high, extent=extent, aspect="auto", interpolation="nearest")
    axes.figure.colorbar(image, ax=axes, label="cm")
    axes.set(title=title, xlabel=across, ylabel=down)
    axes.grid(False)


def _draw_flags(axes: Axes, flags: np.ndarray, places: dict[str, np.ndarray], reasons: Mapping[int, str]) -> None:
    (down, rows), (across, columns) = [("", np.zeros(1)), *places.items()][-2:]
    flags = np.atleast_2d(flags)
    for flag in np.unique(flags[flags > 0]).tolist():
        y, x = np.nonzero(flags == flag)
        step, marker = -(-x.size // _MOST_MARKS), _MARKERS[flag % len(_MARKERS)]
        axes.plot(columns[x[::step]], rows[y[::step]], marker, markersize=4, label=reasons[flag])
    axes.set(title=f"Flagged: {np.count_nonzero(flags):,} of the {flags.size:,} shown", xlabel=across, ylabel=down)
    axes.set(xlim=(-0.5, columns[-1] + 0.5), ylim=(rows[-1] + 0.5, -0.5), **({} if down else {"yticks": []}))
    if flags.any():
        axes.legend(loc="upper right")
