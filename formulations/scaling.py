"""The scale of a user's expression, found by evaluating it, so that the units it is written in do not matter."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.power import Power

from klspec.base.arrays import Array

_PROBES = 3
_SMALLEST_MOVE = 1e-3
# Atoms with f(k x) = k f(x) for k > 0.
_HOMOGENEOUS = (cp.abs, cp.norm1, cp.norm_inf, cp.Pnorm, cp.max, cp.min, cp.maximum, cp.minimum, cp.cummax)


def value_of(expression: cp.Expression) -> Array:
    """Return the expression's value as a dense array, with NaN outside its domain."""
    with np.errstate(all="ignore"):
        value = expression.value
    return np.asarray(value.toarray() if hasattr(value, "toarray") else value, dtype=float)


@contextmanager
def moved(expression: cp.Expression, step: float, seed: int = 0) -> Iterator[None]:
    """Temporarily raise each entry of its variables by a random amount, up to `step` times the entry's size.

    A variable that has no value yet counts as zero.
    """
    before = [(variable, variable.value) for variable in expression.variables()]
    generator = np.random.default_rng(seed)
    for variable, value in before:
        start = np.zeros(variable.shape) if value is None else value
        rise = step * np.maximum(abs(start), _SMALLEST_MOVE) * generator.random(variable.shape)
        variable.save_value(start + rise)
    try:
        yield
    finally:
        for variable, value in before:
            variable.save_value(value)


def sensitivity(expression: cp.Expression, step: float) -> Array:
    """Return how far each entry changes when the variables change by their own size, by finite differences."""
    with moved(expression, 0.0):
        start = value_of(expression)
    largest = np.zeros(expression.shape)
    for seed in range(_PROBES):
        with moved(expression, step, seed), np.errstate(invalid="ignore"):
            largest = np.maximum(largest, np.nan_to_num(abs(value_of(expression) - start), posinf=0.0))
    return largest / step


def unit_of(expression: cp.Expression) -> Array:
    """Return what to divide each entry by to bring it near 1, even if it is a bound that is far from reached."""
    with moved(expression, 0.0):
        size = np.nan_to_num(abs(value_of(expression)), posinf=0.0)
    unit = np.maximum(sensitivity(expression, 0.1), 0.1 * size)
    return np.where(unit > 0, unit, 1.0)


def balanced(expression: cp.Expression) -> cp.Expression:
    """Return the same function with the arguments of norms and powers scaled to about 1, since each becomes a cone."""
    if expression.is_affine():
        return expression
    arguments = [balanced(argument) for argument in expression.args]
    if isinstance(expression, _HOMOGENEOUS):
        degree, count = 1.0, len(arguments)
    elif isinstance(expression, cp.quad_over_lin):
        degree, count = 2.0, 1
    elif isinstance(expression, Power):
        degree, count = float(expression.p.value), 1
    else:
        return expression.copy(arguments)
    with moved(expression, 0.1):
        size = max(float(abs(value_of(argument)).max()) for argument in arguments[:count])
    if not 0 < size < np.inf:
        return expression.copy(arguments)
    return size**degree * expression.copy([argument / size for argument in arguments[:count]] + arguments[count:])
