"""The paper's Figures 1 to 9, and Figure 10, which shows how they depend on the stand-in spectra."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from string import ascii_lowercase

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from klspec.base.arrays import Array
from klspec.experiments.harness.context import Study
from klspec.experiments.paper import bench
from klspec.experiments.paper.bench import ENERGIES
from klspec.experiments.paper.bench_study import Window
from klspec.experiments.paper.panels import SPECTRUM_AXES, Panels
from klspec.experiments.paper.simulation_study import EM_STOPS, PAPER_RMSE, WATER_CM, Setting, Simulation, water_matrix
from klspec.physics import paper_wedge
from klspec.report.plots import BLUE, canvas

METHODS = ("KL", "weighted KL", "EM")
_RMSE_AXES = {"xlabel": "λ", "ylabel": "RMSE (9), mean of the trials"}
_ERROR = "Squared log-count error (10)"


@contextmanager
def _figure(study: Study, number: int, title: str, rows: int, columns: int) -> Iterator[Panels]:
    with canvas(
        max(4.6 * min(columns, 2), 3.85 * columns, 6), 0.4 + 3.1 * rows, f"Figure {number} (simulated). {title}"
    ) as picture:
        panels = Panels(picture.subplots(rows, columns))
        yield panels
        study.figure(f"figure-{number}", picture, panels.frame)


def _spectra(
    panels: Panels, panel: str, title: str, setting: Setting, method: str = "", spectra: Array | None = None
) -> None:
    if spectra is not None:
        panels.draw(panel, method, setting.energies, spectra)
    panels.draw(panel, "truth", setting.energies, setting.truth)
    panels.draw(panel, "initial", setting.energies, setting.prior)
    panels(panel, title, **SPECTRUM_AXES)


def draw_simulation(study: Study, simulation: Simulation) -> None:
    far, count = simulation.far, len(simulation.settings)
    with _figure(study, 1, "KL estimates at each trial's best λ", 2, count) as panels:
        for column, (title, setting) in enumerate(simulation.settings.items()):
            top, bottom = ascii_lowercase[column], ascii_lowercase[count + column]
            _spectra(panels, top, title, setting, "KL", setting.best(setting.kl))
            panels.draw(bottom, "KL", setting.lams, setting.errors(setting.kl).mean(axis=0))
            panels(bottom, f"Error in ({top})", **_RMSE_AXES)

    with _figure(study, 2, "KL and EM, each at its best", 1, 2) as panels:
        for panel, method, spectra in (("a", "KL", far.kl), ("b", "EM", far.em)):
            _spectra(panels, panel, f"{method}, RMSE {far.best_error(spectra):.4f}", far, method, far.best(spectra))

    with _figure(study, 3, "Predicting water, which no estimate saw", 1, 2) as panels:
        panels.draw("a", "KL", far.lams, simulation.water_errors(far.kl))
        for series, spectra in (("EM", far.best(far.em)), ("truth", np.tile(far.truth, (study.trials, 1)))):
            panels.draw("a", series, far.lams[[0, -1]], [simulation.water_errors(spectra)] * 2)
        panels("a", "Mean of the trials", xlabel="λ", ylabel=_ERROR)
        panels.draw("b", "counts", WATER_CM, simulation.water[0], "simulated counts")
        for series, spectrum in (("KL", far.best(far.kl)[0]), ("EM", far.best(far.em)[0]), ("initial", far.prior)):
            panels.draw("b", series, WATER_CM, water_matrix(far.energies) @ spectrum)
        panels("b", "The first trial", xlabel="Water (cm)", ylabel="Counts", yscale="log")

    with _figure(study, 8, "EM stopped early and late, in the first trial", 2, 2) as panels:
        _spectra(panels, "a", "The truth and the start", far)
        for panel, stop in zip("bcd", (10, 300, 5000), strict=True):
            spectrum = far.em[0, np.searchsorted(EM_STOPS, stop)]
            _spectra(panels, panel, f"{stop:,} iterations, RMSE {far.errors(spectrum):.3f}", far, "EM", spectrum)

    with _figure(study, 9, "The effect of the prior", 2, 2) as panels:
        panels.draw("a", "truth", far.energies, far.truth)
        for name, setting in simulation.by_prior.items():
            panels.draw("a", name, setting.energies, setting.prior, f"{name} prior")
            panels.draw("b", name, setting.lams, setting.errors(setting.kl).mean(axis=0), f"{name} prior")
        panels("a", "Three priors", **SPECTRUM_AXES)
        panels("b", "Their errors", **_RMSE_AXES)
        for panel, name in (("c", "good"), ("d", "poor")):
            setting = simulation.by_prior[name]
            _spectra(panels, panel, f"From the {name} prior", setting, "KL", setting.best(setting.kl))


def draw_bench(study: Study, windows: list[Window]) -> None:
    with _figure(study, 4, "The bench's wedge and its initial spectrum", 1, 2) as panels:
        _draw_wedge(panels("a", "The 25 steps (a drawing)"))
        panels.draw("b", "KL", ENERGIES, bench.tube(), "SpekPy stand-in")
        panels("b", "100 kV, 1 mm Al", **SPECTRUM_AXES)

    columns = list(zip(windows, "abc", "def", strict=True))
    with _figure(study, 5, "KL with the unimodality rule, for every pixel of the simulated bench", 2, 3) as panels:
        for window, top, bottom in columns:
            panels.draw(top, "KL", ENERGIES, window.spectra["KL"])
            panels.draw(top, "initial", ENERGIES, bench.tube())
            panels(top, f"The {window.name} window", **SPECTRUM_AXES)
            panels.draw(bottom, "KL", window.pixels, window.errors("KL"))
            panels(bottom, f"Its error in the {window.name} window", xlabel="Pixel", ylabel=_ERROR)

    with _figure(
        study, 6, f"Three methods at equal misfit, at pixel {bench.SHOWN_PIXEL} of the simulated bench", 1, 3
    ) as panels:
        for window, panel, _ in columns:
            for method in (*METHODS, "initial"):
                panels.draw(panel, method, ENERGIES, window.spectra[method][window.shown])
            panels(panel, f"The {window.name} window", **SPECTRUM_AXES)

    with _figure(study, 7, f"Their fits at pixel {bench.SHOWN_PIXEL} of the simulated bench", 2, 3) as panels:
        steps = 1 + np.arange(paper_wedge().rays)
        for window, top, bottom in columns:
            panels.draw(top, "counts", steps, window.counts[window.shown], "simulated counts")
            for method in (*METHODS, "initial"):
                predicted = window.predicted(method)[window.shown]
                panels.draw(top, method, steps, predicted, f"{method}: {window.errors(method)[window.shown]:.2g}")
                if method != "initial":
                    panels.draw(bottom, method, steps, 100 * np.log(window.counts[window.shown] / predicted))
            axes = panels(
                top, f"The {window.name} window, with errors (10)", xlabel="Wedge step", ylabel="Counts", yscale="log"
            )
            axes.set_ylim(bottom=axes.get_ylim()[0] / 4)
            axes.legend(fontsize="x-small", ncols=2, loc="lower left")
            panels(bottom, "Residuals", xlabel="Wedge step", ylabel="log(counts / predicted) (%)")


def draw_sharpness(study: Study, table: pd.DataFrame, fitted: int) -> None:
    counts = table.index.to_numpy()
    ends = counts[[0, -1]]
    axes = {"xlabel": "EM iterations that made the spectra", "xscale": "log", "yscale": "log"}
    with _figure(study, 10, "The paper's numbers, as the spectra go from broad to sharp", 2, 2) as panels:
        for method, paper in PAPER_RMSE.items():
            panels.draw("a", method, counts, table[method])
            panels.draw("a", f"paper's {method}", ends, [paper] * 2)
        panels("a", "The best error", ylabel="RMSE (9)", **axes)
        panels.draw("b", "KL", counts, table["lam"])
        panels.draw("b", "paper's KL", ends, [[200] * 2, [400] * 2], "paper: 200 to 400")
        panels("b", "KL's best λ, of 20 to 1000", ylabel="λ", **axes)
        panels.draw("c", "EM", counts, table["stop"])
        panels.draw("c", "paper's EM", ends, [300] * 2, "paper: 300 is good")
        panels("c", "EM's best iteration, of 10 to 10,000", ylabel="Iteration", **axes)
        panels.draw("d", "truth", counts, table["divergence"], "truth from prior")
        panels("d", "How far the prior is from the truth", ylabel="KL(truth, prior)", **axes)
        for each in panels.axes.values():
            each.axvline(fitted, color="0.5", linewidth=0.8)


def _draw_wedge(axes: Axes) -> None:
    """Seen from the side: five stairs of PMMA, one on each step of aluminium."""
    aluminium, pmma = paper_wedge().thicknesses.T
    steps = 1 + np.arange(aluminium.size)
    axes.bar(steps, aluminium, 1, color="0.6", edgecolor="black", linewidth=0.5, hatch="///", label="Al")
    axes.bar(steps, pmma, 1, bottom=aluminium, color=(*BLUE, 0.35), edgecolor="black", linewidth=0.5, label="PMMA")
    axes.annotate("x-rays", (8.5, 11.4), (8.5, 14.2), ha="center", arrowprops={"arrowstyle": "->", "color": "black"})
    axes.set(xlabel="Wedge step", ylabel="Thickness (cm)", ylim=(0, 16))
    axes.legend(loc="upper right", ncols=2)
    axes.grid(False)
