"""An independent model of strict bounds under Poisson noise. It shares no code with klspec's own.

Twice the misfit is the sum of squares of the deviance residuals, which are nearly linear in the spectrum. Linearised,
they give a second-order cone that is well scaled at any count. The fixed point of repeating that meets the optimality
conditions of the exact problem.
"""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from klspec.base.arrays import Array
from klspec.errors import SolveError

_MOST_STEPS, _SETTLED = 30, 1e-4


def least_value(matrix: Array, counts: Array, weights: Array, misfit: float) -> float:
    """Return the least of `weights` @ s over the spectra within `misfit`. All counts must be positive."""
    spectrum = cp.Variable(weights.size, nonneg=True)
    relative = matrix / counts[:, None] - 1
    objective = cp.Minimize(weights / np.abs(weights).max() @ spectrum)
    excess = np.zeros(counts.size)
    for step in range(_MOST_STEPS):
        residuals, slopes = _deviance_residuals(counts, excess)
        linearised = residuals + (slopes[:, None] * (relative - excess[:, None])) @ spectrum
        cp.Problem(objective, [cp.norm(linearised) <= np.sqrt(2 * misfit), cp.sum(spectrum) == 1]).solve("CLARABEL")
        reached = relative @ spectrum.value
        # The spectrum need not be unique, so the test is of the linearisation, not of the step.
        if np.abs(_deviance_residuals(counts, reached)[0] - linearised.value).max() < _SETTLED:
            return float(weights @ spectrum.value)
        excess += (reached - excess) / (1 + step / 4)  # damped, since full steps can cycle at low counts
    raise SolveError("the independent model of the bounds did not settle")


def _deviance_residuals(counts: Array, excess: Array) -> tuple[Array, Array]:
    """The residuals and their derivatives, where the fitted counts are (1 + excess) × the measured ones."""
    small = np.abs(excess) < 1e-5
    safe = np.where(small, 1.0, excess)
    ratio = np.where(small, 1 - excess / 3, np.sqrt(2 * (safe - np.log1p(safe))) / np.abs(safe))
    return np.sqrt(counts) * excess * ratio, np.sqrt(counts) / ((1 + excess) * ratio)
