"""Residuals against thickness, with a panel for each material."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from klspec.base.arrays import Array, Mask
from klspec.report.plots import BLUE, RED, Picture, canvas, draw_spectrum

if TYPE_CHECKING:
    from klspec.calibration.records import Fit
    from klspec.calibration.result import Estimate
    from klspec.physics import Phantom

_MOST_PANELS, _MOST_LINES, _MOST_BARS = 6, 12, 200
# A ray noisier than this, in percent, does not set the scale.
_FAINT = 10.0


def residual_figure(result: Estimate) -> Picture:
    with canvas(6.4, 1 + 1.9 * max(len(_shown(result.origin.phantom)), 1)) as figure:
        _draw_residuals(figure, result.fit, result.origin.phantom)
    return figure


def estimate_figure(result: Estimate) -> Picture:
    panels = len(_shown(result.origin.phantom))
    with canvas(10, max(4.2, 1.6 * panels), result.origin.table) as figure:
        left, right = figure.subfigures(1, 2, squeeze=False)[0]
        draw_spectrum(left.subplots(), result.to_frame())
        _draw_residuals(right, result.fit, result.origin.phantom)
    return figure


def _shown(phantom: Phantom | None) -> list[int]:
    """Return the columns of the materials that get a panel. With none, the residuals are drawn against attenuation."""
    present = [] if phantom is None else np.flatnonzero(phantom.thicknesses.any(axis=0)).tolist()
    return present if len(present) <= _MOST_PANELS else []


def _draw_residuals(figure: FigureBase, fit: Fit, phantom: Phantom | None) -> None:
    shown, residuals = _shown(phantom), _Residuals(fit)
    panels = figure.subplots(max(len(shown), 1), squeeze=False)[:, 0]
    if phantom is not None and shown:
        for axes, column in zip(panels, shown, strict=True):
            _draw_material(axes, residuals, phantom, column)
    else:
        draw_against_attenuation(panels[0], fit, BLUE)
    add_key(list(panels), "left")


def draw_against_attenuation(axes: Axes, fit: Fit, colour: tuple[float, float, float]) -> None:
    depth, residuals = -np.log(np.maximum(fit.fitted, 1e-30)), _Residuals(fit)
    axes.plot(depth[residuals.plain], residuals.percent[residuals.plain], "o", color=colour, markersize=3)
    residuals.annotate(axes, depth, np.ones(depth.size, dtype=bool))
    axes.set_xlabel("Fitted log attenuation")


def add_key(panels: Sequence[Axes], side: Literal["left", "right"]) -> None:
    """Add one legend for all panels, above the first."""
    keys = {label: key for axes in panels for key, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    if keys:
        panels[0].legend(
            keys.values(),
            keys,
            loc="lower left" if side == "left" else "lower right",
            bbox_to_anchor=(0 if side == "left" else 1, 1),
            ncols=4,
            frameon=False,
            columnspacing=0.6,
            handletextpad=0.2,
            borderaxespad=0,
        )


def _draw_material(axes: Axes, residuals: _Residuals, phantom: Phantom, column: int) -> None:
    """Draw the residuals against one material's thickness.

    A line joins the rays that differ in this material alone, and colour shows the thickness of the other materials.
    """
    thickness, others = 10 * phantom.thicknesses[:, column], 10 * phantom.thicknesses
    others[:, column] = 0
    series = np.unique(others, axis=0, return_inverse=True)[1].ravel()
    present = np.unique(series[thickness > 0])
    rays = np.isin(series, present)
    plain = rays & residuals.plain
    if present.size <= _MOST_LINES:
        for each in present:
            line = np.flatnonzero(plain & (series == each))
            line = line[np.argsort(thickness[line], kind="stable")]
            axes.plot(thickness[line], residuals.percent[line], color="0.6", linewidth=0.7)
    points, size = (thickness[plain], residuals.percent[plain]), 22 if rays.sum() <= _MOST_BARS else 3
    if present.size > 1 and plain.any():
        dots = axes.scatter(*points, s=size, c=others[plain].sum(axis=1), cmap="viridis", zorder=3)
        names = [phantom.materials[each].name for each in np.flatnonzero(others[rays].any(axis=0))]
        bar = axes.figure.colorbar(dots, ax=axes, pad=0.02)
        bar.set_label(f"{names[0] if len(names) == 1 else 'Others'} (mm)", parse_math=False)
    else:
        axes.scatter(*points, s=size, color=BLUE, zorder=3)
    residuals.annotate(axes, thickness, rays)
    axes.set_xlabel(f"{phantom.materials[column].name} (mm)", parse_math=False)


class _Residuals:
    """A fit's residuals in percent of the fitted signal, on a scale that neither wrong nor faint rays set.

    Attributes:
        noise: two standard deviations, in percent.
        limit: the end of the scale, to which `percent` is clipped.
        plain: the rays that were used, have a signal and are within the scale.
    """

    def __init__(self, fit: Fit) -> None:
        fitted = np.maximum(fit.fitted, 1e-30)
        percent, self.noise = 100 * (fit.measured - fit.fitted) / fitted, 200 * fit.sigma / fitted
        self.left_out = np.isin(np.arange(fitted.size), fit.left_out)
        self.empty = (fit.measured <= 0) & ~self.left_out
        used = ~self.left_out & ~self.empty
        telling = used & (self.noise < 2 * _FAINT)
        scaling = telling if telling.sum() >= used.sum() / 2 else used
        reach = np.median(self.noise[scaling]) if scaling.any() else 100.0
        self.limit = 1.25 * np.abs(percent[scaling]).max(initial=max(reach, 1e-6))
        self.plain = used & (np.abs(percent) <= self.limit)
        self.percent = np.clip(percent, -self.limit, self.limit)

    def annotate(self, axes: Axes, x: Array, rays: Mask) -> None:
        """Draw the noise of these rays, and mark those that are not plain."""
        if rays.sum() <= _MOST_BARS:
            noise = np.minimum(self.noise[rays], 2 * self.limit)
            axes.vlines(x[rays], -noise, noise, color="0.86", linewidth=4, zorder=1, label="±2σ noise")
        marks = [
            ("left out", self.left_out, "X", RED),
            ("no signal", self.empty, "v", "black"),
            ("off scale", ~(self.plain | self.left_out | self.empty), "D", "0.4"),
        ]
        for label, kind, marker, colour in marks:
            if (marked := kind & rays).any():
                axes.plot(x[marked], self.percent[marked], marker, color=colour, markersize=7, zorder=4, label=label)
        axes.axhline(0, color="black", linewidth=0.8)
        axes.set(ylabel="Residual (%)", ylim=(-1.12 * self.limit, 1.12 * self.limit))
