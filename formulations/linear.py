"""The user's linear constraints as a matrix, for a solver that knows nothing of CVXPY."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality, NonNeg, Zero

from klspec.base.arrays import Array
from klspec.errors import InputError
from klspec.forms import Extras
from klspec.formulations.extras import named_constraints
from klspec.formulations.scaling import value_of
from klspec.linear_constraints import LinearConstraints
from klspec.problem import Problem

_ROUNDING = 8 * np.finfo(float).eps


class NotLinearError(InputError):
    """The extras are more than linear constraints on the spectrum."""


def why_not_linear(problem: Problem, extras: Extras) -> str:
    """Return why `extras` are more than linear constraints, or an empty string if they are not."""
    try:
        _written(extras, cp.Variable(problem.prior.size, name="s"))
    except NotLinearError as error:
        return str(error)
    return ""


def linear_rows(problem: Problem, extras: Extras) -> LinearConstraints:
    """Return the constraints as As ≤ 0 or As = 0, with a row of A for each entry of each constraint."""
    spectrum, packed = cp.Variable(problem.prior.size, name="s"), problem.packed
    names, blocks, equal, owners = [], [np.zeros((0, packed.kept.sum()))], [], []
    for owner, (name, constraints) in enumerate(_written(extras, spectrum)):
        names.append(name)
        for constraint in constraints:
            block = _at_vertices(constraint, spectrum, packed.kept.nonzero()[0].tolist(), name)
            blocks.append(block)
            equal += [isinstance(constraint, Equality | Zero)] * len(block)
            owners += [owner] * len(block)
    return LinearConstraints.scaled(
        np.vstack(blocks), np.array(equal, bool), np.array(owners, np.intp), tuple(names), packed
    )


def _written(extras: Extras, spectrum: cp.Variable) -> list[tuple[str, list[cp.Constraint]]]:
    others = {"a penalty": extras.penalties, "a data term": extras.data_term, "a divergence": extras.divergence}
    for kind, given in others.items():
        if given:
            raise NotLinearError(f"{kind} is not a linear constraint")
    found = list(named_constraints(extras, spectrum))
    for name, constraints in found:
        for constraint in constraints:
            _require_linear(name, constraint, spectrum)
    return found


def _require_linear(name: str, constraint: cp.Constraint, spectrum: cp.Variable) -> None:
    if any(variable.id != spectrum.id for variable in constraint.variables()):
        raise NotLinearError(f"{name} has variables of its own")
    plain = isinstance(constraint, Inequality | Equality | NonNeg | Zero)
    if not (plain and constraint.expr.is_affine() and constraint.expr.is_real()):
        raise NotLinearError(f"{name} is not linear")


def _at_vertices(constraint: cp.Constraint, spectrum: cp.Variable, bins: list[int], name: str) -> Array:
    """Return the constraint's matrix, entries × bins, by evaluating it with the whole spectrum in one bin at a time.

    As the spectrum sums to 1, a·s + b = Σ (aᵢ + b) sᵢ. These rows have no constant, so they also hold for shares
    that a background has scaled down.
    """
    expression = -constraint.expr if isinstance(constraint, NonNeg) else constraint.expr

    def excess(filled: list[int]) -> Array:
        vertex = np.zeros(spectrum.size)
        vertex[filled] = 1.0
        spectrum.save_value(vertex)
        return value_of(expression).ravel(order="F")

    constant, rows = excess([]), np.column_stack([excess([index]) for index in bins])
    unbounded = (rows == -np.inf).all(axis=1) & isinstance(constraint, Inequality | NonNeg)
    rows[unbounded] = constant[unbounded] = -1.0
    if not np.isfinite(rows).all():
        raise InputError(f"{name} holds a number that is not finite")
    rows[np.abs(rows) <= _ROUNDING * np.abs(constant)[:, None]] = 0.0
    return rows
