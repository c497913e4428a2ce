"""`estimate`: a certified spectrum with its band and warnings, with or without a parameter."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from klspec.base.activity import activity
from klspec.base.interval import band
from klspec.base.threads import one_blas_thread
from klspec.calibration.data import SeriesData, SeriesPosterior
from klspec.calibration.findings import BenchFit
from klspec.calibration.information import Information
from klspec.calibration.result import Estimate, Fit, Method, Origin
from klspec.calibration.rules import PAPER_RULES, choose_lam
from klspec.calibration.warnings import diagnose
from klspec.errors import InputError
from klspec.forms import Form, describe, penalised
from klspec.inference.noise import Noise, estimate_noise
from klspec.inference.priors.single import SingleSeriesPrior
from klspec.inference.stated import BenchArgument
from klspec.problem import Problem, require_problem
from klspec.solution import Solution
from klspec.solvers.solve import solve

Solving = Callable[[Problem, Form], Solution]

_RAYS_THAT_REPAY_THE_KERNEL = 1000


@activity("Estimating the spectrum")
def estimate(
    problem: Problem,
    form: Form | None = None,
    *,
    rule: str | None = None,
    weighted: bool = False,
    background: bool | None = None,
    bench: BenchArgument = True,
    truth: ArrayLike | None = None,
    held_out: Problem | None = None,
    labels: Sequence[str] | None = None,
    solver: str = "auto",
    **options: Any,
) -> Estimate:
    """Estimate the spectrum. With neither `form` nor `rule`, everything is chosen from the data.

    The automatic estimate learns a correction to the prior and the bench's errors, and solves (7) about them. With
    a `form` or one of the paper's rules, the problem solved is the paper's, as it stands.

    Args:
        rule: "rmse" (needs `truth`), "validation" (may take `held_out`), "unimodal", "l-curve" or "discrepancy".
        weighted: solve (11) in place of (7).
        background: fit one, or do not. Default: if the problem has one, or, outside the paper's problems, if the
            data call for it.
        bench: the errors of the bench, which the automatic estimate fits where the data call for them. False takes the
            bench for exact. A dictionary states some by name: a number fixes one, and `Within` gives its tolerance.
        labels: what the warnings call each ray.
        options: passed to `klspec.solve`, such as `constraints`. The band does not know of them.
    """
    require_problem(problem)
    if form is not None and (rule is not None or weighted):
        raise InputError("a form fixes the problem and its parameter, so it goes with neither a rule nor `weighted`")
    if rule is None and (truth is not None or held_out is not None):
        raise InputError("a true spectrum goes with the rule 'rmse', and held-out rays with the rule 'validation'")
    energies, rays = problem.require_energies("the estimate"), problem.counts.size
    labels = [f"ray {ray}" for ray in range(rays)] if labels is None else labels
    if len(labels) != rays:
        raise InputError(f"labels has {len(labels)} entries, but there are {rays} rays")
    if background is None and problem.background:
        background = True
    name = "given" if form is not None else rule or "automatic"
    if bench and bench is not True and name != "automatic":
        raise InputError("the bench's errors are fitted by the automatic estimate alone: give no form and no rule")
    solving, kept = solver_of(solver, options), problem.prior > 0

    with one_blas_thread():
        observed = SeriesData([problem], bench, background)
        (inferred,) = observed.by_series(observed.fit(SingleSeriesPrior(energies[kept], problem.prior[kept])))
        if name == "automatic":
            return automatic_estimate(problem, inferred, solving, labels, weighted, background)
        noise = estimate_noise(problem)
        posed, reasons = _posed(problem, name, noise, inferred, background)
        if form is not None:
            solution, why = solving(posed, form), f"The problem was given: {describe(form)}."
        else:
            compiled = rays > _RAYS_THAT_REPAY_THE_KERNEL
            choice = choose_lam(posed, name, truth=truth, held_out=held_out, weighted=weighted, compiled=compiled)
            solution, why = solving(posed, penalised(choice.lam, weighted)), choice.reason
        fitted = solution.predict(problem) / problem.open_beam
        return _result(
            problem,
            inferred,
            solution,
            labels,
            method=Method.of(name, solution, [*reasons, why]),
            fit=Fit(problem.counts / problem.open_beam, fitted, inferred.sigma, noise.systematic),
            bench=inferred.bench.unfitted(),
            freedom=Information.at(solution).degrees_of_freedom(solution.lam),
        )


def solver_of(solver: str, options: dict[str, Any]) -> Solving:
    if solver in ("auto", "newton") and options.keys() <= {"tolerance", "check"}:
        options = options | {"compiled": False}  # one solve does not repay loading the kernel
    return partial(solve, solver=solver, **options)


def automatic_estimate(
    problem: Problem,
    inferred: SeriesPosterior,
    solving: Solving,
    labels: Sequence[str],
    weighted: bool,
    background: bool | None,
) -> Estimate:
    """The convex step about the posterior of one series."""
    posed = inferred.noise.as_counts(inferred.corrected).replace(background=inferred.background)
    solution, why = _about_adapted_prior(posed, inferred, weighted, solving)
    fit = Fit(
        measured=problem.counts / problem.open_beam,
        fitted=solution.predict(problem) * inferred.factors / problem.open_beam,
        sigma=inferred.sigma,
        systematic=inferred.noise.systematic,
        left_out=tuple(np.flatnonzero(inferred.wrong).tolist()),
    )
    method = Method.of("automatic", solution, [inferred.noise.describe(), *_of_background(inferred, background), *why])
    return _result(
        problem,
        inferred,
        solution,
        labels,
        method=method,
        fit=fit,
        bench=inferred.bench,
        freedom=inferred.degrees_of_freedom,
    )


def _result(
    problem: Problem,
    inferred: SeriesPosterior,
    solution: Solution,
    labels: Sequence[str],
    *,
    method: Method,
    fit: Fit,
    bench: BenchFit,
    freedom: float,
) -> Estimate:
    lower, upper = band(solution.spectrum, inferred.draws[:, :-1])
    floored = bool(solution.problem.background)
    return Estimate(
        energies=problem.require_energies("the estimate"),
        spectrum=solution.spectrum,
        lower=lower,
        upper=upper,
        prior=problem.prior,
        adapted_prior=solution.problem.prior,
        background=solution.background,
        draws=inferred.draws,
        degrees_of_freedom=freedom,
        method=method,
        certificate=solution.certificate,
        fit=fit,
        warnings=tuple(diagnose(problem, inferred, bench, fit.fitted * problem.open_beam, floored, labels)),
        origin=Origin(phantom=problem.phantom),
        solution=solution,
        bench=bench,
    )


def _posed(
    problem: Problem, name: str, noise: Noise, inferred: SeriesPosterior, background: bool | None
) -> tuple[Problem, list[str]]:
    """The problem that a form or rule solves, and why. The paper's own get nothing that was not asked for."""
    reasons = [inferred.noise.describe()]
    if name == "given" or name in PAPER_RULES:
        return problem.replace(background=(problem.background or True) if background else False), reasons
    if problem.sigma is not None:
        problem = noise.as_counts(problem)
    return problem.replace(background=inferred.background), reasons + _of_background(inferred, background)


def _of_background(inferred: SeriesPosterior, forced: bool | None) -> list[str]:
    if forced is not None or inferred.background_probability is None:
        return []
    verdict = "kept" if inferred.background else "left out"
    return [f"A background was {verdict}: its probability is {inferred.background_probability:.0%}."]


def _about_adapted_prior(
    problem: Problem, inferred: SeriesPosterior, weighted: bool, solving: Solving
) -> tuple[Solution, list[str]]:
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
