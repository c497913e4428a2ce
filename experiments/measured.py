"""The automatic estimate and the paper's methods on measured wedges, judged on rows that they did not see."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path

import numpy as np
import pandas as pd
import seaborn as sns

from klspec.base.arrays import Array, Mask
from klspec.calibration.estimate import estimate
from klspec.calibration.measurement import Measurement
from klspec.calibration.result import Estimate
from klspec.calibration.rules import choose_lam
from klspec.experiments.harness.context import Study, markdown
from klspec.experiments.paper.bench_study import EM_ITERATIONS
from klspec.files.tables.reader import read_table
from klspec.forms import Lagrangian, Weighted
from klspec.physics import Detector, Phantom, Spectrum, tube_spectrum
from klspec.problem import Problem
from klspec.report.plots import canvas
from klspec.solution import Solution
from klspec.solvers.em import em
from klspec.solvers.solve import solve

_ERROR, _INSIDE, _WIDTH = "error (%)", "rows inside", "half-width (%)"
_AUTOMATIC, _ALTERNATE = "automatic", "alternate rows"
_SPLITS = (_ALTERNATE, "PMMA", "Al", "Cu")


@dataclass(frozen=True)
class Wedge:
    name: str
    table: Measurement
    prior: Spectrum

    @classmethod
    def read(cls, samples: Path, kvp: int) -> Wedge:
        prior = Detector("CsI:0.3mm").detect(tube_spectrum(kvp, ["Al:1mm"])).for_fitting(1.0)
        return cls(f"{kvp} kV", read_table(samples / "measured" / f"wedge_{kvp}kV.csv"), prior)

    @property
    def materials(self) -> list[str]:
        """Each row's; it has only one."""
        phantom = self.table.phantom
        return [phantom.materials[column].name for column in phantom.thicknesses.argmax(axis=1)]

    def held_out(self, split: str) -> Mask:
        if split == _ALTERNATE:
            return np.arange(self.table.phantom.rays) % 2 == 1
        return np.array([name == split for name in self.materials])

    def part(self, rays: Mask) -> Measurement:
        """The table as if only these rows had been measured, without the materials that they lack."""
        thicknesses = self.table.phantom.thicknesses[rays]
        used = np.flatnonzero(thicknesses.sum(axis=0))
        phantom = Phantom([self.table.phantom.materials[column] for column in used], thicknesses[:, used])
        rows = tuple(compress(self.table.rows, rays))
        return replace(self.table, phantom=phantom, signal=self.table.signal[rays], rows=rows)


def run(study: Study) -> str:
    assert study.samples is not None
    wedges = [Wedge.read(study.samples, kvp) for kvp in ((140,) if study.quick else (140, 160))]
    cases = [(wedge, split) for split in (_SPLITS[:2] if study.quick else _SPLITS) for wedge in wedges]
    frame = pd.DataFrame(
        {"held out": split, "wedge": wedge.name, **row}
        for wedge, split in study.each(cases, "Measured wedges")
        for row in _judged(wedge, split)
    )
    study.table("measured", frame)
    errors = frame.pivot_table(_ERROR, "method", ["held out", "wedge"], sort=False)
    errors.columns = [", ".join(column) for column in errors.columns]
    results = [estimate(wedge.table.problem(wedge.prior)) for wedge in wedges]
    _draw_residuals(study, wedges, results)
    page = f"""# Measured wedges

Transmission through Al, PMMA and Cu, **measured by Baur et al.** (Rev. Sci. Instrum., 2019; repository
ManuelBaur/PhD_defense). The prior is SpekPy's tube behind 1 mm Al, on 0.3 mm CsI. The true spectra are unknown, so each
method predicts rows that it did not see: alternate ones, or all of one material. KL and weighted KL take λ from the
L-curve, and EM runs {EM_ITERATIONS} iterations. The table is the RMS of the log error on the held-out rows, in percent
([CSV](measured.csv)).

{markdown(errors.reset_index(), ".1f")}

{_intervals(frame[frame["method"] == _AUTOMATIC])}

## What the whole tables say of the bench

{_terms(wedges, results)}

![Residuals against thickness, by material](measured.png)"""
    study.page("measured", page)
    return _finding(frame)


def _finding(frame: pd.DataFrame) -> str:
    worst = frame.pivot_table(_ERROR, "method", "held out", aggfunc="max", sort=False)
    automatic, papers = worst.loc[_AUTOMATIC], worst.drop(index=_AUTOMATIC).min()
    errors = ", ".join(f"{split} within {automatic[split]:.1f}% ({papers[split]:.1f}%)" for split in worst.columns)
    return f"""## Measured wedges

On wedges measured by Baur et al., the automatic estimate predicts held-out {errors}.
In brackets is the best of the paper's methods, with or without a background. These wedges also guided the model of
the bench. [Method, tables and residuals](measured.md)."""


def _judged(wedge: Wedge, split: str) -> Iterator[dict[str, object]]:
    held = wedge.held_out(split)
    train, test = wedge.part(~held).problem(wedge.prior), wedge.part(held)
    predicted, lower, upper = estimate(train).predict(test.phantom)[["predicted", "lower", "upper"]].to_numpy().T
    yield {
        "method": _AUTOMATIC,
        _ERROR: log_error(predicted, test.transmission),
        "rows": held.sum(),
        _INSIDE: ((lower <= test.transmission) & (test.transmission <= upper)).sum(),
        _WIDTH: 100 * np.mean((upper - lower) / 2 / predicted),
    }
    unseen = test.problem(wedge.prior)
    for method, solution in _papers_methods(train):
        yield {"method": method, _ERROR: log_error(solution.predict(unseen), unseen.counts)}


def log_error(predicted: Array, measured: Array) -> float:
    return 100 * float(np.sqrt(np.mean(np.log(predicted / measured) ** 2)))


def _papers_methods(train: Problem) -> Iterator[tuple[str, Solution]]:
    for suffix, problem in (("", train), (" with a background", train.replace(background=True))):
        for method, form in (("KL", Lagrangian), ("weighted KL", Weighted)):
            lam = choose_lam(problem, "l-curve", weighted=form is Weighted).lam
            yield method + suffix, solve(problem, form(lam))
        yield "EM" + suffix, em(problem, EM_ITERATIONS)


def _intervals(automatic: pd.DataFrame) -> str:
    table = automatic[["held out", "wedge", "rows", _INSIDE, _WIDTH]].astype({"rows": int, _INSIDE: int})
    materials = table[table["held out"] != _ALTERNATE]
    share = materials[_INSIDE].sum() / materials["rows"].sum()
    return f"""The automatic estimate's 90% intervals hold {share:.0%} of the rows of held-out materials. They do not
include the noise of those rows.

{markdown(table, ".1f")}"""


def _terms(wedges: list[Wedge], results: list[Estimate]) -> str:
    rows = [
        (wedge.name, str(term), term.probability)
        for wedge, result in zip(wedges, results, strict=True)
        for term in result.bench.terms
    ]
    if not rows:
        return "They call for no error of the bench."
    return markdown(pd.DataFrame(rows, columns=["wedge", "term", "probability"]), ".0%")


def _draw_residuals(study: Study, wedges: list[Wedge], results: list[Estimate]) -> None:
    title = "Residuals of the automatic estimate (data: Baur et al., 2019)"
    with canvas(9.2, 0.6 + 2.7 * len(wedges), title) as picture:
        grid = picture.subplots(len(wedges), 2, sharex=True, sharey=True, squeeze=False)
        for row, wedge, result in zip(grid, wedges, results, strict=True):
            off = estimate(wedge.table.problem(wedge.prior), bench=False, background=True)
            for axes, mode, fit in zip(
                row, ("a background alone", "the bench's errors fitted"), (off.fit, result.fit), strict=True
            ):
                thicknesses = wedge.table.phantom.thicknesses.sum(axis=1)
                residuals = 100 * np.log(fit.measured / fit.fitted)
                style = {"palette": "colorblind", "marker": "o", "legend": axes is grid[0, 1]}
                axes.axhline(0, color="black", linewidth=0.8)
                sns.lineplot(x=thicknesses, y=residuals, hue=wedge.materials, ax=axes, **style)
                axes.set_title(f"{wedge.name}, {mode}: {fit.residual:.2%} RMS")
                axes.set(xlabel="Thickness (cm)", ylabel="log(measured / fitted) (%)")
        study.figure("measured", picture)
