"""The user's constraints at an answer: whether they hold, which bind, and the certificate that linear ones give.

Adding multiplier × constraint to the objective does not raise the optimum (weak duality). For a linear constraint,
that is the same as multiplying the prior by an exponential, its *tilt*. The duality gap of (7) with the tilted prior
then applies.
"""

from __future__ import annotations

import math
from copy import copy

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality
from scipy import sparse

from klspec.base.arrays import Array
from klspec.forms import Form, MaxEntropy
from klspec.formulations.extras import Added, is_linear
from klspec.formulations.model import Model
from klspec.formulations.scaling import moved, sensitivity, value_of
from klspec.solution import Certificate, ConstraintReport
from klspec.solvers.certificate import form_gap, spectrum_bound
from klspec.solvers.newton.dual import Dual, l1_bound
from klspec.solvers.newton.search import slack

# By what part of themselves the shares may have to move to satisfy a constraint.
FEASIBLE = 1e-6


class Evaluated:
    """A constraint as the user wrote it, evaluated entry by entry at its variables' values.

    `scale` is how much each entry changes when the variables change by their own size.
    """

    def __init__(self, constraint: cp.Constraint) -> None:
        if isinstance(constraint, Inequality | Equality):
            self.values = np.ravel(value_of(constraint.expr), order="F")
            self.scale = np.ravel(sensitivity(constraint.expr, 1e-3), order="F")
        else:
            with np.errstate(all="ignore"):
                self.values = np.array([np.max(constraint.violation())])
            self.scale = np.array([max(sensitivity(argument, 1e-3).max() for argument in constraint.args)])
        excess = np.abs(self.values) if isinstance(constraint, Equality) else np.maximum(self.values, 0.0)
        self.violation = float(np.where(np.isnan(excess), np.inf, excess).max(initial=0.0))
        self.holds = bool((excess <= FEASIBLE * self.scale).all())


class Linearised:
    """One of the user's constraint functions at the answer: its violation, multipliers and tilt.

    `scale` is the size of the objective's gradient, beside which a multiplier is large or negligible.
    """

    def __init__(self, added: Added, model: Model, scale: float) -> None:
        self.name = added.name
        self.violation = self.slackness = 0.0
        self.holds, self.binding = True, False
        # The gradient of multiplier × constraint, homogeneous in the spectrum; None unless it is linear.
        self.tilt: Array | None = np.zeros(model.spectrum.size)
        self.multipliers = np.zeros(0)
        for written, imposed, unit in zip(added.written, added.imposed, added.units, strict=True):
            dual = imposed.dual_value
            parts = dual if isinstance(dual, list) else [0.0 if dual is None else dual]
            duals = np.concatenate([np.ravel(part, order="F") for part in parts])
            with np.errstate(all="ignore"):
                self._add(written, model.unit * duals / np.ravel(unit, order="F"), model.spectrum, scale)

    def _add(self, constraint: cp.Constraint, multipliers: Array, spectrum: cp.Expression, scale: float) -> None:
        found = Evaluated(constraint)
        if isinstance(constraint, Inequality):
            multipliers = np.where(np.isfinite(found.values), np.maximum(multipliers, 0.0), 0.0)
        self.violation = max(self.violation, found.violation)
        self.holds &= found.holds
        # By complementary slackness, the smaller of slack and multiplier is zero. It binds if that is the slack.
        pressure = np.abs(multipliers) * found.scale / scale
        self.binding |= bool((pressure > np.maximum(np.abs(found.values) / found.scale, FEASIBLE)).any())
        self.multipliers = np.append(self.multipliers, multipliers)
        jacobian = _jacobian(constraint.expr, spectrum) if is_linear(constraint, spectrum) else None
        if jacobian is None or self.tilt is None:
            self.tilt = None
            return
        gradient, work = jacobian @ multipliers, np.where(multipliers != 0, multipliers * found.values, 0.0)
        self.tilt += gradient + (work.sum() - gradient @ spectrum.value)
        self.slackness += float(np.abs(work).sum())

    def report(self) -> ConstraintReport:
        return ConstraintReport(
            name=self.name, binding=self.binding, multipliers=self.multipliers, violation=self.violation
        )


def _jacobian(expression: cp.Expression, spectrum: cp.Expression) -> sparse.csc_array | None:
    """Bins × entries of an affine expression, or None if CVXPY gives none that agrees with its values."""
    try:
        gradient = expression.grad.get(spectrum)
    except (NotImplementedError, ValueError):
        return None
    if gradient is None:
        return None
    jacobian = sparse.csc_array(gradient if sparse.issparse(gradient) else np.reshape(gradient, (spectrum.size, -1)))
    start, before = value_of(spectrum), np.ravel(value_of(expression), order="F")
    with moved(expression, 1.0):
        step, change = value_of(spectrum) - start, np.ravel(value_of(expression), order="F") - before
    wrong = abs(change - step @ jacobian) > 1e-9 * (step @ abs(jacobian) + abs(before))
    return jacobian if np.isfinite(jacobian.data).all() and not wrong.any() else None


def certify_constrained(
    dual: Dual, form: Form, shares: Array, lam: float, constraints: list[Linearised], tolerance: float
) -> Certificate | None:
    """Return the certificate under linear constraints, each loosened by its reported violation.

    It is None if a constraint is not linear, or λ is 0 or infinite.
    """
    packed = dual.packed
    tilts = [constraint.tilt for constraint in constraints if constraint.tilt is not None]
    if len(tilts) < len(constraints) or not 0 < lam < math.inf:
        return None
    # The multipliers of (6) are in units of its objective, which is that of (7) divided by λ.
    unit = lam if isinstance(form, MaxEntropy) else 1.0
    tilt = np.zeros(shares.size)
    tilt[: packed.kept.sum()] = unit * sum(tilts, np.zeros(packed.kept.size))[packed.kept]
    tilt /= 1 - packed.background(shares)
    tilted = copy(dual)
    tilted.log_prior = packed.log_prior - tilt / (lam * dual.weights)
    point = tilted.maximise(lam)
    gap = tilted.gap(shares, point) + unit * sum(constraint.slackness for constraint in constraints)
    unused = slack(dual, form, shares)
    gap = form_gap(form, gap, lam, unused)
    # The optimum's own gap is no larger, so it is this close to s(u).
    reach = l1_bound(gap * unit / lam, float((point.shares / dual.weights).sum()), float(dual.weights.min()))
    bound = spectrum_bound(packed, shares, float(np.abs(shares - point.shares).sum()) + reach)
    violation = max([0.0, -unused, *(constraint.violation for constraint in constraints)])
    return Certificate(converged=bound <= tolerance, gap=gap, error_bound=bound, violation=violation)
