"""How to share an exposure among the candidate steps of a wedge: Bayesian A-optimal design, as a cone program.

The unknowns θ have a standard normal prior. Candidate i, given the share wᵢ of the exposure, measures Rᵢ θ with
variance 1 / wᵢ. The aim is to estimate T θ, so the problem is

    minimise  trace(T (I + Σ wᵢ Rᵢᵀ Rᵢ)⁻¹ Tᵀ)   subject to  Σ w = 1,  w ≥ floors.

That trace is also the least mean squared error of any linear estimator. One that weights candidate i's readings by
Yᵢ has the variance Σ ‖Yᵢ‖² / wᵢ and the squared bias ‖T - Σ Yᵢᵀ Rᵢ‖², and both are convex in Y and w together.
"""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from klspec.base.arrays import Array


def exposure_model(rows: Array, targets: Array, floors: Array) -> tuple[cp.Problem, cp.Variable]:
    """Return the problem and its variable w. `rows` is R, candidates × readings × unknowns, and `targets` is T."""
    candidates, readings, unknowns = rows.shape
    shares = cp.Variable(candidates)
    weights = cp.Variable((candidates * readings, len(targets)))
    # Each row at unit length, since those of thin and thick steps differ by decades.
    flat = rows.reshape(-1, unknowns)
    lengths = np.maximum(np.linalg.norm(flat, axis=1, keepdims=True), 1e-12)
    noise = cp.multiply(1 / lengths, weights)
    variance = sum(
        cp.quad_over_lin(noise[each * readings : (each + 1) * readings], shares[each]) for each in range(candidates)
    )
    bias = cp.sum_squares(targets - weights.T @ (flat / lengths))
    return cp.Problem(cp.Minimize(variance + bias), [cp.sum(shares) == 1, shares >= floors]), shares
