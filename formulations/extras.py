"""The user's functions, called on CVXPY expressions and checked."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from klspec.errors import InputError, KlspecError
from klspec.forms import Extras
from klspec.formulations.scaling import value_of


def named_constraints(extras: Extras, spectrum: cp.Variable) -> Iterator[tuple[str, list[cp.Constraint]]]:
    """Each function's name, and the constraints that it puts on `spectrum`."""
    for number, function in enumerate(extras.constraints, 1):
        name = getattr(function, "name", None) or getattr(function, "__name__", "<lambda>")
        name = f"constraint {number}" if name == "<lambda>" else str(name)
        result = _call(name, function, spectrum)
        written = list(result) if isinstance(result, list | tuple) else [result]
        for constraint in written:
            if not isinstance(constraint, cp.Constraint):
                raise InputError(f"{name} must return a CVXPY constraint on s, not {type(constraint).__name__}")
            _require_values(name, constraint)
        yield name, written


def written_constraints(extras: Extras, spectrum: cp.Variable) -> list[tuple[str, list[cp.Constraint]]]:
    """`named_constraints`, checked to be fit for a conic solver."""
    found = list(named_constraints(extras, spectrum))
    for name, written in found:
        for constraint in written:
            if not constraint.is_dcp():
                raise InputError(
                    f"{name} is not convex, by CVXPY's rules: write it as convex <= concave, or affine == affine"
                )
            _require_numbers(name, constraint)
    return found


def convex(name: str, function: Callable[..., Any], *arguments: Any) -> cp.Expression:
    """The one convex number that `function` must return."""
    expression = _call(name, function, *arguments)
    if not isinstance(expression, cp.Expression) or not expression.is_scalar():
        raise InputError(f"{name} must return one CVXPY number, such as a sum")
    if not expression.is_convex():
        raise InputError(f"{name} is not convex, by CVXPY's rules")
    _require_values(name, expression)
    _require_numbers(name, expression)
    return cp.sum(expression) if expression.ndim else expression


def _call(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    if not callable(function):
        raise InputError(f"{name} must be a function, such as a lambda, not {type(function).__name__}")
    try:
        return function(*arguments)
    except KlspecError:
        raise
    except Exception as error:
        raise InputError(f"{name} could not be built in CVXPY: {error}") from error


def _require_values(name: str, written: cp.Expression | cp.Constraint) -> None:
    if any(parameter.value is None for parameter in written.parameters()):
        raise InputError(f"{name} has a CVXPY parameter without a value")


def _require_numbers(name: str, written: cp.Expression | cp.Constraint) -> None:
    if any(np.isnan(value_of(constant)).any() for constant in written.constants()):
        raise InputError(f"{name} holds a NaN")
