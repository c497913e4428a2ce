"""Putting a convex problem's answer and the posterior together as an `Estimate`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from klspec.base.interval import band
from klspec.calibration.constrained_draws import under_constraints
from klspec.calibration.data import SeriesPosterior
from klspec.calibration.result import Estimate, Fit, Method, Origin
from klspec.calibration.warnings import diagnose, outside_the_band
from klspec.forms import Extras
from klspec.problem import Problem
from klspec.solution import Solution


@dataclass(frozen=True, eq=False)
class Answer:
    """A solution, with what it means for the measurement. `freedom` are its degrees of freedom."""

    solution: Solution
    method: Method
    fit: Fit
    background: float
    freedom: float


def assemble(
    problem: Problem, inferred: SeriesPosterior, answer: Answer, extras: Extras, labels: Sequence[str]
) -> Estimate:
    """Return the estimate, whose band comes from the posterior's draws under the user's constraints."""
    solution, fit = answer.solution, answer.fit
    warnings = diagnose(problem, inferred, fit, bool(answer.background), labels)
    if extras.constraints:
        inferred = under_constraints(inferred, problem, extras.constraints, solution.spectrum)
    lower, upper = band(inferred.draws[:, :-1])
    estimate = Estimate(
        energies=problem.require_energies("the estimate"),
        spectrum=solution.spectrum,
        lower=lower,
        upper=upper,
        prior=problem.prior,
        adapted_prior=solution.problem.prior,
        background=answer.background,
        draws=inferred.draws,
        degrees_of_freedom=answer.freedom,
        method=answer.method,
        certificate=solution.certificate,
        fit=fit,
        warnings=(*warnings, *inferred.diagnostics.warnings()),
        origin=Origin(phantom=problem.phantom),
        solution=solution,
        bench=inferred.bench,
        diagnostics=inferred.diagnostics,
    )
    return replace(estimate, warnings=(*estimate.warnings, *outside_the_band(estimate, extras)))


def background_verdict(inferred: SeriesPosterior, forced: bool | None) -> list[str]:
    if forced is not None or inferred.background_probability is None:
        return []
    verdict = "kept" if inferred.background else "left out"
    return [f"A background was {verdict}: its probability is {inferred.background_probability:.0%}."]
