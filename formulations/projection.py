"""The nearest spectrum that meets convex constraints, in the metric of a covariance (Mahalanobis distance)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from klspec.base.arrays import Array, Mask
from klspec.forms import Extras
from klspec.formulations.extras import written_constraints
from klspec.formulations.quiet import solve_quietly


class Projection:
    """Minimise ‖z‖² subject to the constraints on s = start + `root` @ z, over the simplex of the `kept` bins.

    `root` is a square root of the covariance.
    """

    def __init__(self, constraints: Sequence[Callable[[Any], Any]], kept: Mask, root: Array) -> None:
        self._spectrum, self._kept = cp.Variable(kept.size, name="s"), kept
        named = written_constraints(Extras(constraints=constraints), self._spectrum)
        self._written = [constraint for _, written in named for constraint in written]
        self._own = {each for rule in self._written for each in rule.variables() if each is not self._spectrum}
        self._start, step = cp.Parameter(len(root)), cp.Variable(len(root))
        self._placed = placed = np.eye(kept.size)[:, kept]  # from the kept bins to all of them
        simplex = [self._spectrum >= 0, cp.sum(self._spectrum) == 1]
        moved = self._spectrum == placed @ self._start + (placed @ root) @ step
        self._problem = cp.Problem(cp.Minimize(cp.sum_squares(step)), [moved, *simplex, *self._written])

    def violate(self, spectra: Array) -> Mask:
        """Return which spectra may violate a constraint. With variables of the user's own, only a solve can tell."""
        violating = np.ones(len(spectra), bool)
        for index, spectrum in enumerate(() if self._own else spectra):
            self._spectrum.save_value(self._placed @ spectrum)
            with np.errstate(all="ignore"):
                violating[index] = not all(np.all(rule.residual <= 1e-10) for rule in self._written)
        return violating

    def nearest(self, spectra: Array) -> Array:
        """Return the projection of each spectrum, or NaN where the solver finds none."""
        # The user reads the answer to their own problem from these.
        values = {variable: variable.value for variable in self._own}
        nearest = np.full_like(spectra, np.nan)
        for index, spectrum in enumerate(spectra):
            self._start.value = spectrum
            try:
                solve_quietly(self._problem, "clarabel", {})
            except cp.SolverError:
                continue
            if self._problem.status == cp.OPTIMAL:
                nearest[index] = self._spectrum.value[self._kept]
        for variable, value in values.items():
            variable.save_value(value)
        return nearest
