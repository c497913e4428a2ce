"""Newton's step for unknowns with bounds."""

import numpy as np

from klspec.base.arrays import Array

# Rows may repeat or depend on one another, which leaves their multipliers, but not the spectrum, undecided.
_RIDGE = 1e-13


def boxed_step(factor: Array, slope: Array, lowest: Array, highest: Array, allowance: Array | float = 0.0) -> Array:
    """Return the step d that maximises slope·d - ½ |factor d|², with lowest ≤ d ≤ highest, which 0 satisfies.

    Lawson and Hanson's active-set method, begun from the unknowns off their bounds, so that it mostly takes one pass.
    An unknown leaves its bound only if its slope exceeds `allowance`.
    """
    curvature = np.einsum("ij,ij->j", factor, factor)
    movable = (curvature > 0) & (lowest < highest)
    norms = np.sqrt(np.where(movable, curvature, 1.0))
    factor, slope, allowance = factor / norms, slope / norms, allowance / norms
    low, high = lowest * norms, highest * norms
    free = movable & (low < 0) & (high > 0)
    step, freed = np.zeros(slope.size), -1
    for _ in range(4 * slope.size + 4):
        if free.any():
            columns = factor[:, free]
            gram = columns.T @ columns + _RIDGE * np.eye(columns.shape[1])
            move = np.zeros(slope.size)
            move[free] = np.linalg.solve(gram, slope[free] - (factor @ step) @ columns - _RIDGE * step[free])
            blocked = np.flatnonzero(free & ((step + move < low) | (step + move > high)))
            if blocked.size:
                limits = np.where(move < 0, low, high)
                lengths = (limits - step)[blocked] / move[blocked]
                first = blocked[lengths.argmin()]
                step += lengths.min() * move
                step[first], free[first] = limits[first], False
                # One that turns back as soon as it is freed was freed by rounding.
                movable[first] = first != freed or lengths.min() > 0
                continue
            step += move
        remaining = slope - (factor @ step) @ factor - _RIDGE * step
        inward = np.where(step >= high, -remaining, remaining)
        wanting = movable & ~free & (inward > allowance)
        if not wanting.any():
            break
        freed = int(np.where(wanting, inward, -np.inf).argmax())
        free[freed] = True
    return np.where(step <= low, lowest, np.where(step >= high, highest, step / norms))
