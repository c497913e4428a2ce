"""Nuisance terms in CVXPY. With shapes G and sizes a, every form's misfit becomes

    KL(c, Xs + Ga) + ½ ‖(a - means) / spreads‖²,    lower ≤ a ≤ upper,

and a is minimised over together with s. A data term of the user's takes the place of KL alone.
"""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from klspec.base.arrays import Array
from klspec.nuisance import Nuisance

# A size's variable is 1 where it changes the counts by this part, as a step of the shares does.
_TYPICAL_CHANGE = 0.01


@dataclass(frozen=True)
class Sizes:
    """The unknown sizes a, with their penalty and bounds. Ga is `counts`, its value at the centre, plus `change`."""

    sizes: cp.Expression
    counts: Array
    change: cp.Expression
    penalty: cp.Expression
    bounds: list[cp.Constraint]


def encode_sizes(nuisance: Nuisance, counts: Array, centre: Array | None = None) -> Sizes:
    """Write the sizes as `centre` plus a scaled step, so that the units of the shapes do not matter."""
    centre = nuisance.expected if centre is None else centre
    reach = nuisance.upper - nuisance.lower
    effect = np.abs(nuisance.shapes / np.maximum(counts, 1.0)[:, None]).max(axis=0)
    free = np.flatnonzero((nuisance.spreads > 0) & (reach > 0) & (effect > 0))
    if not free.size:
        nothing = cp.Constant(np.zeros(counts.size))
        return Sizes(cp.Constant(centre), nuisance.shapes @ centre, nothing, cp.Constant(nuisance.penalty(centre)), [])
    unit = np.minimum(_TYPICAL_CHANGE / effect[free], np.minimum(nuisance.spreads, reach)[free])
    variable = cp.Variable(free.size, name="nuisance")
    variable.save_value(np.zeros(free.size))
    step = np.eye(nuisance.terms)[:, free] * unit
    sizes = centre + step @ variable

    penalty: cp.Expression = cp.Constant(0.0)
    if (held := np.flatnonzero((nuisance.spreads > 0) & np.isfinite(nuisance.spreads))).size:
        penalty = cp.sum_squares((sizes - nuisance.means)[held] / nuisance.spreads[held]) / 2
    bounds = []
    for sign, limit in ((-1.0, nuisance.lower), (1.0, nuisance.upper)):
        room = sign * (limit - centre)[free] / unit
        if (finite := np.flatnonzero(np.isfinite(room))).size:
            # A distant bound is scaled down, since solvers measure their errors against the largest number.
            bounds.append((sign * variable[finite] - room[finite]) / np.maximum(room[finite], 1.0) <= 0)
    return Sizes(sizes, nuisance.shapes @ centre, (nuisance.shapes @ step) @ variable, penalty, bounds)
