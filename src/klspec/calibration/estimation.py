"""`estimate`: a certified spectrum with its band and warnings, with or without a parameter."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from klspec.arrays import Array
from klspec.calibration.diagnostics import diagnose
from klspec.calibration.hypotheses import KINDS
from klspec.calibration.information import Information
from klspec.calibration.noise import Noise, estimate_noise
from klspec.calibration.posterior import Posterior, posterior
from klspec.calibration.result import Estimate, Fit, Method, band
from klspec.calibration.rules import PAPER_RULES, choose_lam
from klspec.errors import InputError
from klspec.forms import Form, Lagrangian, Weighted, describe, share_weights
from klspec.problem import Problem
from klspec.solvers.dispatch import solve
from klspec.threads import one_blas_thread


def estimate(
    problem: Problem,
    form: Form | None = None,
    *,
    rule: str | None = None,
    weighted: bool = False,
    background: bool | None = None,
    truth: ArrayLike | None = None,
    held_out: Problem | None = None,
    labels: Sequence[str] | None = None,
    solver: str = "auto",
    **options: Any,
) -> Estimate:
    """Estimate the spectrum. With neither `form` nor `rule`, everything is chosen from the data.

    The automatic estimate learns a smooth correction to the prior, and solves (7) about the corrected prior. With
    a `form` or one of the paper's rules, the problem solved is the paper's, as it stands.

    Args:
        rule: "rmse" (needs `truth`), "validation" (may take `held_out`), "unimodal", "l-curve" or "discrepancy".
        weighted: solve (11) in place of (7).
        background: fit one, or do not. Default: if the problem has one, or, outside the paper's problems, if the
            data call for it.
        labels: what the warnings call each ray.
        options: passed to `klspec.solve`, such as `constraints`. The band does not know of them.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a klspec.Problem, not {type(problem).__name__}")
    if form is not None and (rule is not None or weighted):
        raise InputError(
            "a form fixes the problem and its parameter, so it goes with neither a rule nor `weighted`"
        )
    if rule is None and (truth is not None or held_out is not None):
        raise InputError(
            "a true spectrum goes with the rule 'rmse', and held-out rays with the rule 'validation'"
        )
    energies, rays = problem.require_energies("the estimate"), problem.counts.size
    labels = [f"ray {ray}" for ray in range(rays)] if labels is None else labels
    if len(labels) != rays:
        raise InputError(f"labels has {len(labels)} entries, but there are {rays} rays")
    if background is None and problem.background:
        background = True
    if solver in ("auto", "newton") and options.keys() <= {"tolerance", "check"}:
        options["compiled"] = False  # one solve does not repay loading the kernel

    with one_blas_thread():
        noise = estimate_noise(problem)
        belief = posterior(problem, noise, background)
        name = "given" if form is not None else rule or "automatic"
        reasons = [noise.describe()]
        if name == "given" or name in PAPER_RULES:
            solved = problem.replace(background=(problem.background or True) if background else False)
        else:
            solved = noise.as_counts(problem) if name == "automatic" or problem.sigma is not None else problem
            solved = solved.replace(background=belief.background)
            if background is None:
                verdict = "kept" if belief.background else "left out"
                reasons.append(
                    f"A background was {verdict}: its probability is {belief.background_probability:.0%}."
                )
        if form is not None:
            reasons.append(f"The problem was given: {describe(form)}.")
        else:
            if rule is None:
                solved, lam, why = _about_adapted_prior(solved, belief, weighted)
            else:
                choice = choose_lam(
                    solved, rule, truth=truth, held_out=held_out, weighted=weighted, compiled=False
                )
                lam, why = choice.lam, [choice.reason]
            form = Weighted(lam) if weighted else Lagrangian(lam)
            reasons += why
        solution = solve(solved, form, solver, **options)
        fitted = solution.predict(problem) * (belief.gain if name == "automatic" else 1.0)
        warnings = diagnose(problem, noise, belief, fitted, bool(solved.background), labels)
        freedom = belief.degrees_of_freedom
        if name != "automatic":
            information = Information(solved.packed, solution.shares, share_weights(solved, form))
            freedom = information.degrees_of_freedom(solution.lam)

    constraints = tuple((each.name, each.binding, each.multiplier) for each in solution.constraints)
    method = Method(
        name,
        form.equation,
        solution.solver,
        solution.lam,
        solution.radius,
        solution.misfit,
        tuple(reasons),
        constraints,
    )
    return Estimate(
        energies, solution.spectrum, *band(solution.spectrum, belief.draws[:, :-1]), problem.prior, solved.prior,
        solution.background, belief.draws, freedom, method, solution.certificate, _fit(problem, fitted, noise),
        tuple(warnings), solution=solution,
    )  # fmt: skip


def _about_adapted_prior(
    problem: Problem, belief: Posterior, weighted: bool
) -> tuple[Problem, float, list[str]]:
    adapted = problem.replace(
        matrix=problem.matrix * belief.gain, open_beam=problem.open_beam * belief.gain, prior=belief.spectrum
    )
    weights = share_weights(adapted, Weighted(1.0)) if weighted else 1.0
    lam = Information(adapted.packed, adapted.packed.prior, weights).most_probable_lam(adapted.counts[None])
    kind = max(belief.kinds, key=belief.kinds.__getitem__)
    moved = np.abs(belief.spectrum - problem.prior).sum() / 2
    reasons = [
        f"The prior was adapted to the data, which moved {moved:.1%} of it. "
        f"Most probably ({belief.kinds[kind]:.0%}) {KINDS[kind]}.",
        f"λ = {lam:.4g} makes the data the most probable about the adapted prior.",
    ]
    if belief.gain != 1:
        reasons.append(
            f"The open beam comes from the rays, so it was fitted too: it moved by {belief.gain - 1:+.2%}."
        )
    return adapted, lam, reasons


def _fit(problem: Problem, fitted: Array, noise: Noise) -> Fit:
    return Fit(*(signal / problem.open_beam for signal in (problem.counts, fitted, noise.sigma)))
