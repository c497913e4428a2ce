"""The automatic estimate's last step: solving (7) with the posterior's point estimate as its prior."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from klspec.calibration.assembly import Answer, assemble, background_verdict
from klspec.calibration.data import SeriesPosterior
from klspec.calibration.information import Information
from klspec.calibration.records import Fit, Method
from klspec.calibration.result import Estimate
from klspec.calibration.solving import Solving
from klspec.errors import InputError
from klspec.forms import penalised
from klspec.problem import Problem
from klspec.solution import Solution


def automatic_estimate(
    problem: Problem,
    inferred: SeriesPosterior,
    solving: Solving,
    labels: Sequence[str],
    weighted: bool,
    background: bool | None,
) -> Estimate:
    """Return the estimate of one series from its posterior.

    The problem is rescaled so that its noise is Poisson's, and the bench's errors become factors on its rows.
    """
    if solving.extras.nuisance is not None:
        raise InputError(
            "`nuisance` goes with a form or a rule. The automatic estimate takes effects of your own, in `bench`"
        )
    problem = inferred.problem
    posed = inferred.noise.as_counts(inferred.corrected).replace(background=inferred.background)
    solution, why = _about_adapted_prior(posed, inferred, weighted, solving)
    fit = Fit(
        measured=problem.counts / problem.open_beam,
        fitted=solution.predict(problem) * inferred.factors / problem.open_beam,
        sigma=inferred.sigma,
        systematic=inferred.noise.systematic,
        left_out=tuple(np.flatnonzero(inferred.wrong).tolist()),
    )
    reasons = [inferred.noise.describe(), *background_verdict(inferred, background), *why]
    method = Method.of("automatic", solution, reasons)
    answer = Answer(solution, method, fit, solution.background, inferred.degrees_of_freedom)
    return assemble(problem, inferred, answer, solving.extras, labels)


def _about_adapted_prior(
    problem: Problem, inferred: SeriesPosterior, weighted: bool, solving: Solving
) -> tuple[Solution, list[str]]:
    """Solve with the posterior's spectrum as the prior, at the most probable λ. Also return the reasons."""
    adapted = problem.replace(prior=inferred.spectrum)
    lam = Information.at_prior(adapted, weighted).most_probable_lam(adapted.counts[None])
    solution, anchor = solving(adapted, penalised(lam, weighted)), "the adapted prior"
    if any(each.binding for each in solution.constraints):
        # The constraints moved the spectrum off the fit, and at that λ the data could not pull it back.
        lam = min(lam, Information.at(solution).most_probable_lam(adapted.counts[None]))
        solution, anchor = solving(adapted, penalised(lam, weighted)), "that prior under the constraints"
    kinds = inferred.kinds
    kind = max(kinds, key=kinds.__getitem__)
    moved = np.abs(inferred.spectrum - problem.prior).sum() / 2
    cause = f" Most probably ({kinds[kind]:.0%}) {kind}." if len(kinds) > 1 else ""
    reasons = [
        f"The prior was adapted to the data, which moved {moved:.1%} of it.{cause}",
        f"λ = {lam:.4g} makes the data the most probable about {anchor}.",
    ]
    if shift := inferred.open_beam_shift:
        reasons.append(f"The open beam comes from the rays, so it was fitted too: it moved by {shift:+.2%}.")
    return solution, reasons
