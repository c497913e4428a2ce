"""The automatic estimate and the paper's methods on measured wedges, judged on rows that they did not see."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path

import numpy as np
import pandas as pd
import seaborn as sns

from klspec.base.arrays import Mask
from klspec.calibration.estimate import estimate
from klspec.calibration.measurement import Measurement
from klspec.calibration.result import Estimate
from klspec.calibration.rules import choose_lam
from klspec.experiments.harness.context import Study, markdown
from klspec.experiments.harness.scores import ERROR, HALF_WIDTH, INSIDE, log_error, prediction_scores
from klspec.experiments.harness.wording import BAUR
from klspec.experiments.paper.bench_study import EM_ITERATIONS
from klspec.files.tables.reader import read_table
from klspec.forms import Lagrangian, Weighted
from klspec.physics import Detector, Phantom, Spectrum, tube_spectrum
from klspec.problem import Problem
from klspec.report.plots import canvas
from klspec.solution import Solution
from klspec.solvers.em import em
from klspec.solvers.solve import solve

_AUTOMATIC, ALTERNATE = "automatic", "alternate rows"
_SPLITS = (ALTERNATE, "PMMA", "Al", "Cu")


@dataclass(frozen=True)
class Wedge:
    """One of Baur et al.'s measured tables, with the prior that is used for it."""

    name: str
    table: Measurement
    prior: Spectrum

    @classmethod
    def read(cls, samples: Path, kvp: int) -> Wedge:
        prior = Detector("CsI:0.3mm").detect(tube_spectrum(kvp, ["Al:1mm"])).for_fitting(1.0)
        return cls(f"{kvp} kV", read_table(samples / "measured" / f"wedge_{kvp}kV.csv"), prior)

    @property
    def materials(self) -> list[str]:
        """The name of each row's one material."""
        phantom = self.table.phantom
        return [phantom.materials[column].name for column in phantom.thicknesses.argmax(axis=1)]

    def held_out(self, split: str) -> Mask:
        if split == ALTERNATE:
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
    errors = frame.pivot_table(ERROR, "method", ["held out", "wedge"], sort=False)
    errors.columns = [", ".join(column) for column in errors.columns]
    results = [estimate(wedge.table.problem(wedge.prior)) for wedge in wedges]
    _draw_residuals(study, wedges, results)
    question = "On real measurements, how well does an estimated spectrum predict readings that it was not fitted to?"
    method = f"""## Predicting rows that were held out

The data are transmissions through steps of Al, PMMA (acrylic) and Cu, {BAUR}. Each table has one tube voltage, and a
row for each step. The prior is SpekPy's model of the tube behind 1 mm Al, detected by 0.3 mm CsI.

The true spectra are unknown, so each method is fitted to some rows and predicts the others. The rows held out are
either every other one, or all those of one material. “KL” is problem (7). It and weighted KL take λ from the corner of
the L-curve, which plots the misfit against the divergence from the prior. EM runs {EM_ITERATIONS} iterations. “With a
background” also fits a constant signal that the steps do not attenuate.

The table gives the error of each prediction in percent, with a column for each set of held-out rows
([CSV](measured.csv)).

{markdown(errors.reset_index(), ".1f")}"""
    sections = [method, _intervals(frame[frame["method"] == _AUTOMATIC]), _bench_errors(wedges, results)]
    terms = "prior automatic (7) (11) EM bench prediction"
    return study.report("measured", "Measured wedges", question, _answer(frame), terms, sections)


def _answer(frame: pd.DataFrame) -> str:
    worst = frame.pivot_table(ERROR, "held out", "method", aggfunc="max", sort=False)
    best = {
        "klspec's automatic estimate": worst[_AUTOMATIC],
        "the best of the paper's methods": worst.drop(columns=_AUTOMATIC).min(axis=1),
    }
    table = pd.DataFrame(best).rename_axis("readings held out").reset_index()
    return f"""The data are transmissions through steps of three materials, measured by Baur et al. The table gives the
RMS error of the predicted transmission in percent, at the tube voltage where it is larger. The paper's methods were
tried with and without a fitted background. These data also guided klspec's model of measurement errors, so they are not
an independent test of it.

{markdown(table, ".1f")}"""


def _judged(wedge: Wedge, split: str) -> Iterator[dict[str, object]]:
    held = wedge.held_out(split)
    train, test = wedge.part(~held).problem(wedge.prior), wedge.part(held)
    yield {"method": _AUTOMATIC, **prediction_scores(estimate(train).predict(test.phantom), test.transmission)}
    unseen = test.problem(wedge.prior)
    for method, solution in _papers_methods(train):
        yield {"method": method, ERROR: log_error(solution.predict(unseen), unseen.counts)}


def _papers_methods(train: Problem) -> Iterator[tuple[str, Solution]]:
    for suffix, problem in (("", train), (" with a background", train.replace(background=True))):
        for method, form in (("KL", Lagrangian), ("weighted KL", Weighted)):
            lam = choose_lam(problem, "l-curve", weighted=form is Weighted).lam
            yield method + suffix, solve(problem, form(lam))
        yield "EM" + suffix, em(problem, EM_ITERATIONS)


def _intervals(automatic: pd.DataFrame) -> str:
    table = automatic[["held out", "wedge", "rows", INSIDE, HALF_WIDTH]].astype({"rows": int, INSIDE: int})
    materials = table[table["held out"] != ALTERNATE]
    share = materials[INSIDE].sum() / materials["rows"].sum()
    return f"""## How often the intervals contain the measurement

The automatic estimate gives each prediction a 90% interval. When a whole material is held out, {share:.0%} of its rows
lie inside their intervals. The intervals do not include the noise of the rows that they predict.

{markdown(table, ".1f")}"""


def _bench_errors(wedges: list[Wedge], results: list[Estimate]) -> str:
    found = [
        f"- **{wedge.name}:** {term}."
        for wedge, result in zip(wedges, results, strict=True)
        for term in result.bench.terms
    ]
    listed = "\n".join(found) or "It finds none."
    return f"""## What the whole tables say of the bench

Fitted to all the rows, the automatic estimate looks for errors of the bench. In brackets are the 90% interval of an
error's size and, where it is in doubt, the probability that the error is there at all.

{listed}

The figure shows what each fit leaves unexplained. On the left, a background is the only error that is fitted.

![Residuals against thickness, by material](measured.png)"""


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
