"""Warnings: where the data contradict the model or the prior, and in which rows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from klspec.base.arrays import Array
from klspec.calibration.data import SeriesPosterior
from klspec.calibration.findings import BenchFit
from klspec.calibration.fit_checks import MATTERS, FitChecks, certain_terms, rows_in_words
from klspec.physics.effects.stray import Background
from klspec.problem import Problem


def diagnose(
    problem: Problem, inferred: SeriesPosterior, bench: BenchFit, fitted: Array, floored: bool, labels: Sequence[str]
) -> list[str]:
    """The warnings about an answer whose counts are `fitted`. `floored` says that it has a background."""
    used = ~inferred.wrong
    checks = FitChecks(inferred, fitted[used], [label for label, kept in zip(labels, used, strict=True) if kept])
    prior = checks.harder_than_prior() or checks.far_from_prior() or checks.one_material()
    found = [
        _wrong_rays(problem, inferred, bench.fitted, labels),
        checks.impossible() or checks.trend(),
        checks.underfit(floored, bench) or _unfitted(inferred, bench),
        prior,
        _large_errors(bench),
        checks.few_rays(),
    ]
    return [warning for warning in found if warning]


def _wrong_rays(problem: Problem, inferred: SeriesPosterior, left_out: bool, labels: Sequence[str]) -> str:
    if not inferred.wrong.any():
        return ""
    rows = rows_in_words(problem, labels, np.flatnonzero(inferred.wrong), inferred.signal * problem.open_beam)
    fate = "left out" if left_out else "used"
    return f"The model does not fit some rows as it fits the rest: {rows}. They were {fate}; check them."


def _unfitted(inferred: SeriesPosterior, bench: BenchFit) -> str:
    """The paper's problems take the bench for exact."""
    effect = np.abs(inferred.factors - 1).max()
    # Terms can stand in for one another, so a large effect counts even if no one of them is certain.
    terms = [
        term for term in (bench.terms if effect > MATTERS else certain_terms(bench)) if term.name != Background.name
    ]
    if bench.fitted or not terms or effect < MATTERS / 4:
        return ""
    return (
        f"This method takes the bench for exact, and so bends the spectrum: {'; '.join(map(str, terms))}. "
        "The automatic estimate fits such errors."
    )


def _large_errors(bench: BenchFit) -> str:
    large = [term for term in bench.terms if not term.stated and abs(term.size.value) > term.effect.alarming]
    if not large:
        return ""
    return (
        f"The data need an unusually large error of the bench: {'; '.join(map(str, large))}. If that cannot be, they "
        "contradict the prior or the table: check the tube voltage, the materials and the units."
    )
