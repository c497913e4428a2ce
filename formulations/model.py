"""A form and the user's extras, assembled into one CVXPY problem.

Without a background, the spectrum s is simply the vector of shares. With one, s = x / t, where x are the shares of
the bins and t = Σ x is unknown too. That ratio is not linear, so the user's functions are given its linearisation
about the last answer (the centre), whose spectrum is s₀ and whose total is t₀:

    s = x / t₀ - s₀ (t / t₀ - 1)

This sums to 1, and equals x / t while t = t₀. So each solve is also a step in the search over the background, and a
centre that no longer moves meets the true problem's optimality conditions. Linear constraints are multiplied through
by t, which is exact at any background. With `normalised=False`, s is T x / t for the total T of all the shares, and
T / T₀ takes the place of the 1.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
from scipy import sparse

from klspec.base.arrays import Array
from klspec.errors import InputError, SolveError
from klspec.forms import Constrained, Extras, Form, Penalised, share_weights, single_lam
from klspec.formulations.encodings import Centre, Terms, encode
from klspec.formulations.extras import Added, convex, impose, written_constraints
from klspec.formulations.quiet import solve_quietly
from klspec.formulations.scaling import balanced, value_of
from klspec.formulations.statements import BestFit, state, sums_to_one
from klspec.nuisance import Nuisance
from klspec.problem import Packed, Problem

_BACKGROUND_STEPS = 12
_BACKGROUND_SETTLED = 1e-6


@dataclass(frozen=True)
class Model:
    """A form as a CVXPY problem, with its parts.

    Attributes:
        problem: ready for `.solve()`.
        terms: the unknown shares, the misfit and the divergence from the prior.
        spectrum: s over all the bins, for constraints or objectives of your own.
        bound: the constraint of (5), whose dual value is λ, or of (6), whose dual value is 1 / λ; otherwise None.
        added: the user's constraints.
        penalties: the user's penalties.
        unit: the form's objective was divided by this, and so is every dual value.
    """

    problem: cp.Problem
    terms: Terms
    spectrum: cp.Expression
    bound: cp.Constraint | None
    added: list[Added]
    penalties: list[cp.Expression]
    unit: float

    @property
    def sizes(self) -> cp.Expression | None:
        """The sizes of the nuisance terms."""
        return None if self.terms.nuisance is None else self.terms.nuisance.sizes

    def centre(self, floor: float = Centre.floor) -> Centre | None:
        """Return the solved unknowns, with slightly negative shares set to zero. None if the solver gave no answer."""
        shares = self.terms.shares.value
        if shares is None or not np.isfinite(shares).all() or shares.max() <= 0:
            return None
        return Centre(np.maximum(shares, 0.0), floor, None if self.sizes is None else value_of(self.sizes))


def build(
    problem: Problem,
    form: Form | BestFit | None,
    extras: Extras | None = None,
    encoding: str = "quadrature",
    centre: Centre | None = None,
    *,
    background: float | None = None,
    nuisance: Nuisance | None = None,
) -> Model:
    """Return the CVXPY model of `form`, to inspect or extend. Solving it yourself gives no certificate.

    Args:
        problem: the counts, the matrix and the prior.
        form: one of the four forms, or `BestFit()` for the least misfit. None is short for the latter.
        extras: constraints, penalties, a data term or a divergence, as in `klspec.solve`.
        encoding: how KL is written as cones, "quadrature" or "textbook"; see `encodings.py`.
        centre: a guess of the answer, near which the encoding is most accurate. Default: the prior.
        background: the share of the open beam at which to hold the problem's background, since the spectrum is
            linear in the unknowns only if that is fixed. Default: the best one for the model as built.
            `klspec.solve` fits it under any constraint.
        nuisance: terms whose sizes are fitted beside the spectrum.
    """
    form = BestFit() if form is None else form
    extras, centre = extras or Extras(), centre or Centre()
    if nuisance is not None:
        extras = replace(extras, nuisance=nuisance)
    if background is not None and not (problem.background and 0 <= background < 1):
        raise InputError("background must be from 0 to below 1, and needs a Problem(..., background=True)")
    if problem.background and background is None:
        centre = _settled_centre(problem, form, extras, centre)
        background = problem.packed.background(centre.origin(problem.packed, sums_to_one(form)))
    model = build_about(problem, form, extras, encoding, centre, background)
    # KL implies s ≥ 0, but the user may put another objective in its place.
    not_negative = model.terms.shares / centre.scale(problem.packed) >= 0
    return replace(model, problem=cp.Problem(model.problem.objective, [*model.problem.constraints, not_negative]))


def build_about(
    problem: Problem,
    form: Form | BestFit,
    extras: Extras,
    encoding: str,
    centre: Centre,
    background: float | None = None,
) -> Model:
    """Return the model expanded about `centre`. The background is an unknown, unless `background` fixes it."""
    packed, normalised = problem.packed, sums_to_one(form)
    origin = centre.origin(packed, normalised)
    terms = _terms(problem, form, extras, encoding, centre)
    rules = [cp.sum(terms.shares) == 1] if normalised else []
    rules += terms.misfit_cones
    if isinstance(form, BestFit) or extras.divergence is not None:
        # Only KL implies s ≥ 0. Stating it beside KL as well troubles the solvers.
        rules.append(terms.shares / centre.scale(packed) >= 0)
    statement = state(terms, form)
    bound = statement.subject_to
    if isinstance(form, Constrained) and form.radius == 0:
        # KL(s, prior) ≤ 0 has no interior, which the solvers need, so it is stated as an equation.
        rules.append(terms.shares == packed.prior)
        bound = None
    if background is not None:
        rules.append(terms.shares[-1] == background)

    spectrum, growth = _spectrum(packed, terms.shares, origin, background, normalised)
    added, penalties = [], []
    if extras.constraints or extras.penalties:
        variable = cp.Variable(spectrum.size, name="s")
        variable.save_value(packed.spectrum(origin))
        added = [impose(name, written, variable, growth) for name, written in written_constraints(extras, variable)]
        penalties = [convex(f"penalty {n}", function, variable) for n, function in enumerate(extras.penalties, 1)]
        rules += [variable == spectrum, *(constraint for each in added for constraint in each.imposed)]
        spectrum = variable
    if bound is not None:
        rules.append(bound)
    # Constraints' multipliers grow with λ, and solvers lose feasibility when they dwarf the variables.
    unit = max(single_lam(form), 1.0) if extras.in_cvxpy and isinstance(form, Penalised) else 1.0
    objective = statement.minimise + sum(map(balanced, penalties))
    conic = cp.Problem(cp.Minimize(objective / unit), rules)
    if conic.is_mixed_integer():
        raise InputError("integer and boolean variables make the problem not convex")
    return Model(
        problem=conic, terms=terms, spectrum=spectrum, bound=bound, added=added, penalties=penalties, unit=unit
    )


def _terms(problem: Problem, form: Form | BestFit, extras: Extras, encoding: str, centre: Centre) -> Terms:
    """Return the misfit and the divergence: KL's, or the user's own."""
    packed = problem.packed
    weights = np.ones(packed.prior.size) if isinstance(form, BestFit) else share_weights(problem, form)
    if extras.nuisance is not None:
        extras.nuisance.require_rays(packed.counts.size)
    terms = encode(packed, weights, encoding, centre, sums_to_one(form), extras.nuisance)
    if extras.data_term is not None:
        terms = terms.with_data_term(convex("the data term", extras.data_term, problem, terms.fitted))
    if extras.divergence is not None:
        # KL_w(s, prior) is KL(w s, w prior), which gives the weights a meaning for any divergence.
        weighted = cp.multiply(weights, terms.shares)
        terms = replace(terms, divergence=convex("the divergence", extras.divergence, weighted, weights * packed.prior))
    return terms


def _spectrum(
    packed: Packed, shares: cp.Expression, origin: Array, background: float | None, normalised: bool
) -> tuple[cp.Expression, cp.Expression | None]:
    """Return the spectrum s over all the bins, and t / t₀ - 1 if the background is an unknown."""
    kept = np.flatnonzero(packed.kept)
    spread = sparse.csr_array((np.ones(kept.size), (kept, np.arange(kept.size))), shape=(packed.kept.size, shares.size))
    if not packed.has_background or (background is not None and normalised):
        return spread @ shares / (1 - (background or 0.0)), None
    primary = max(origin[:-1].sum(), 1e-12)
    total = 1.0 if normalised else cp.sum(shares)
    growth = (total - shares[-1]) / primary - total / origin.sum()
    return spread @ shares * (origin.sum() / primary) - packed.spectrum(origin) * growth, growth


def _settled_centre(problem: Problem, form: Form | BestFit, extras: Extras, centre: Centre) -> Centre:
    """Solve and re-centre until the background stops moving, and return that centre."""
    for _ in range(_BACKGROUND_STEPS):
        before = centre.origin(problem.packed)[-1]
        model = build_about(problem, form, extras, "quadrature", centre)
        with suppress(cp.SolverError):
            solve_quietly(model.problem, "clarabel", {"accept_unknown": True})
        if model.problem.status in cp.settings.INF_OR_UNB:
            return centre
        if (found := model.centre(centre.floor)) is None:
            break
        centre = found
        if abs(centre.origin(problem.packed)[-1] - before) < _BACKGROUND_SETTLED:
            return centre
    raise SolveError("the best background was not found; pass one, as in build(..., background=0.02)")
