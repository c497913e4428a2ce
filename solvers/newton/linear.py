"""Dual Newton under linear constraints, in all four forms."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from klspec.base.arrays import Array, Mask
from klspec.errors import InfeasibleError
from klspec.forms import Constrained, Form, MaxEntropy, Penalised, is_normalised, share_weights
from klspec.linear_constraints import LinearConstraints
from klspec.nuisance import Nuisance
from klspec.problem import Problem
from klspec.solution import Certificate, ConstraintReport, Solution
from klspec.solvers.certificate import certify, spectrum_bound
from klspec.solvers.newton.dual import DualPoint
from klspec.solvers.newton.search import Search, Witness, find_witness, slack, witnesses_along
from klspec.solvers.newton.sizes import NuisanceDual
from klspec.solvers.newton.solver import TOLERANCE
from klspec.solvers.newton.tilted import TiltedDual

# A row binds if it changes the logarithm of some share by this much.
_FELT_TILT = 1e-5


def solve_linear(
    problem: Problem,
    form: Form,
    rows: LinearConstraints,
    *,
    nuisance: Nuisance | None = None,
    tolerance: float = TOLERANCE,
) -> Solution:
    """Solve `form` subject to `rows`, with one more multiplier for each of them."""
    dual = _dual(problem, form, rows, nuisance)
    witness = find_witness(dual, form) if isinstance(form, Penalised) else _Search(dual, form).run()
    return _solution(problem, form, dual, witness, tolerance)


def follow_linear(
    problem: Problem, forms: list[Penalised], rows: LinearConstraints, nuisance: Nuisance | None = None
) -> list[Solution]:
    """Solve `forms`, which differ in λ alone, each from the answer to the one before."""
    dual = _dual(problem, forms[0], rows, nuisance)
    return [_solution(problem, form, dual, witness, TOLERANCE) for form, witness in witnesses_along(dual, forms)]


def _dual(problem: Problem, form: Form, rows: LinearConstraints, nuisance: Nuisance | None) -> TiltedDual:
    assert is_normalised(form), "the rows are written for a spectrum that sums to 1"
    packed, weights = problem.packed, share_weights(problem, form)
    return TiltedDual(packed, weights, rows) if nuisance is None else NuisanceDual(packed, weights, nuisance, rows)


class _Search(Search):
    """The search for λ under constraints. The path starts from the feasible spectrum that is nearest the prior."""

    dual: TiltedDual

    def __init__(self, dual: TiltedDual, form: Constrained | MaxEntropy) -> None:
        super().__init__(dual, form)
        self.condition = dual.rows.condition

    def origin(self) -> Witness:
        packed = self.dual.packed
        if self.dual.rows.hold(packed.prior):
            return super().origin()
        blind, point = self.dual.nearest
        shares = point.shares
        bound = blind.error_bound(shares, point)
        if spectrum_bound(packed, shares, bound) > TOLERANCE:
            self.dual.require_feasible()
        elif isinstance(self.form, Constrained) and slack(self.dual, self.form, shares) < -1e-10 * self.form.radius:
            raise InfeasibleError(
                f"radius = {self.form.radius:g} is infeasible{self.condition}: "
                f"the smallest attainable is {packed.radius(shares):.6g}"
            )
        return Witness(lam=math.inf, shares=shares, point=None, error_bound=bound, steps=point.steps)

    def best_fit(self, last: DualPoint) -> Array:
        free = super().best_fit(last)
        return free if self.dual.rows.hold(free) else last.shares

    def end_of_path(self, last: DualPoint) -> Witness:
        # A point that did not settle may violate the rows, and then its misfit proves nothing.
        return super().end_of_path(last) if last.settled else self.witness(last.lam, last, 2.0)


def _solution(problem: Problem, form: Form, dual: TiltedDual, witness: Witness, tolerance: float) -> Solution:
    shares = witness.shares
    if witness.point is None:
        certificate = _certify_nearest(dual, form, witness, tolerance)
    else:
        certificate = certify(dual, form, shares, witness, tolerance)
    reports = _reports(dual, form, witness)
    primary = 1 - dual.packed.background(shares)
    # With a background the rows must hold for the spectrum itself, however little of the beam it has.
    feasible = primary > tolerance**2 and dual.rows.hold(np.where(_is_bin(dual), shares, 0.0))
    certificate = replace(
        certificate,
        converged=certificate.converged and feasible,
        violation=max([certificate.violation, *(report.violation for report in reports)]),
    )
    if not certificate.converged:
        dual.require_feasible()
    return Solution(
        problem,
        form,
        solver="newton",
        shares=shares.copy(),
        lam=witness.lam,
        certificate=certificate,
        iterations=witness.steps,
        constraints=reports,
        nuisance=dual.sizes(shares, witness.point),
        terms=dual.nuisance,
    )


def _is_bin(dual: TiltedDual) -> Mask:
    return np.arange(dual.weights.size) < dual.packed.kept.sum()


def _certify_nearest(dual: TiltedDual, form: Form, witness: Witness, tolerance: float) -> Certificate:
    """Certify the answer at an infinite λ, where the data do not count: the feasible spectrum nearest the prior."""
    assert witness.error_bound is not None
    blind, point = dual.nearest
    bound = spectrum_bound(dual.packed, witness.shares, witness.error_bound)
    violation = max(0.0, -slack(dual, form, witness.shares))
    valid = dual.nuisance is None or math.isfinite(dual.misfit(witness.shares))
    return Certificate(
        converged=valid and bound <= tolerance,
        gap=blind.gap(witness.shares, point),
        error_bound=bound,
        violation=violation,
    )


def _reports(dual: TiltedDual, form: Form, witness: Witness) -> tuple[ConstraintReport, ...]:
    """Return each constraint's report. A multiplier is the slope of the form's objective, in the user's units."""
    rows = dual.rows
    owner, point = dual.nearest if witness.point is None else (dual, witness.point)
    tilts = owner.multipliers(point) / point.lam
    if isinstance(form, MaxEntropy):
        slopes = tilts
    elif witness.point is None:
        # The radius leaves one spectrum, and any loosening gains at an infinite rate.
        slopes = np.where(tilts == 0, 0.0, np.copysign(np.inf, tilts))
    else:
        slopes = owner.multipliers(point)
    binding = np.abs(slopes if witness.lam == 0 else tilts) > _FELT_TILT
    # A row is the constraint times the share of the beam that is not background.
    primary = max(float(witness.shares[_is_bin(dual)].sum()), 1e-300)
    multipliers = slopes * primary / rows.units
    violations = rows.excess(witness.shares) * rows.units / primary
    owned = [rows.owners == index for index in range(len(rows.names))]
    return tuple(
        ConstraintReport(
            name=name,
            binding=bool(binding[own].any()),
            multipliers=multipliers[own],
            violation=float(violations[own].max(initial=0.0)),
        )
        for name, own in zip(rows.names, owned, strict=True)
    )
