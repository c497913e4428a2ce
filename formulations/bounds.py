"""Strict bounds: the least value of w · s over all the spectra that fit. The greatest is minus that of -w · s.

    minimise  w · s   subject to  misfit(s, a) ≤ limit,  s ≥ 0,  Σ s = 1,  lower ≤ a ≤ upper,

and, if they are given, KL(s, prior) ≤ radius and the user's constraints. The sizes a are those of nuisance terms.

The misfit enters as a quadratic in x = (s, a), ½ ‖root @ x‖² + slope · x, whose few rows stand for any number of rays.
That is exact for least squares. Poisson's misfit is expanded again about each answer, and judges it in full.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from klspec.base.arrays import Array
from klspec.forms import Extras
from klspec.formulations.extras import written_constraints
from klspec.linear_constraints import LinearConstraints
from klspec.problem import Packed


class BoundsModel:
    """The problem above and that of the best fit. All that differs from solve to solve is a CVXPY parameter.

    Args:
        rank: the number of rows of `root`.
        lower, upper: the bounds of the nuisance terms' sizes.
        unlit: the rows that give the mean counts of the rays that counted nothing. These must not turn negative.
        rows: the user's linear constraints.
        curved: the user's other constraints, as functions of the spectrum.

    Attributes:
        extreme: the problem above.
        best_fit: minimise the misfit, under the same constraints but for the limit on it.
    """

    def __init__(
        self,
        packed: Packed,
        rank: int,
        lower: Array,
        upper: Array,
        unlit: Array,
        radius: float | None,
        rows: LinearConstraints | None,
        curved: Sequence[Callable[[Any], Any]],
    ) -> None:
        bins = packed.prior.size
        self.x = x = cp.Variable(bins + lower.size)
        s = x[:bins]
        self.weights, self.limit = cp.Parameter(bins), cp.Parameter()
        self.root, self.slope = cp.Parameter((rank, x.size)), cp.Parameter(x.size)

        residual = cp.Variable(rank)
        misfit = cp.sum_squares(residual) / 2 + self.slope @ x
        self.fits = misfit <= self.limit
        self.residual = self.root @ x == residual
        allowed = [s >= 0, cp.sum(s) == 1, self.residual, *_between(x, bins, lower, upper)]

        # Each of these is kept by name, since its multiplier is part of the proof.
        self.ball = None if radius is None else -cp.sum(cp.entr(s)) - packed.log_prior @ s <= radius
        self.unlit = unlit @ x >= 0 if len(unlit) else None
        self.at_most = self.equal = None
        if rows is not None and not rows.equal.all():
            self.at_most = rows.matrix[~rows.equal] @ s <= 0
        if rows is not None and rows.equal.any():
            self.equal = rows.matrix[rows.equal] @ s == 0
        allowed += [each for each in (self.ball, self.unlit, self.at_most, self.equal) if each is not None]
        self.spectrum = cp.Variable(packed.kept.size, name="s")
        named = written_constraints(Extras(constraints=curved), self.spectrum)
        self.curved = [constraint for _, written in named for constraint in written]
        if curved:
            allowed += [self.spectrum == np.eye(packed.kept.size)[:, packed.kept] @ s, *self.curved]

        self.extreme = cp.Problem(cp.Minimize(self.weights @ s), [self.fits, *allowed])
        self.best_fit = cp.Problem(cp.Minimize(misfit), allowed)


def _between(x: cp.Variable, first: int, lower: Array, upper: Array) -> list[cp.Constraint]:
    floored, capped = np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper))
    floors = [x[first + floored] >= lower[floored]] if floored.size else []
    return floors + ([x[first + capped] <= upper[capped]] if capped.size else [])
