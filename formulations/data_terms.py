"""Data terms for `klspec.solve(..., data_term=...)`, in place of the Poisson term KL(c, Xs).

Each maps the problem and the fitted counts Xs, a CVXPY expression, to a convex scalar.
"""

import cvxpy as cp
import numpy as np

from klspec.problem import Problem


def least_squares(problem: Problem, fitted: cp.Expression) -> cp.Expression:
    """Weighted least squares, ½ Σ ((Xs - c) / σ)², with the problem's `sigma` or else σ² = max(c, 1).

    The ½ makes it Poisson's term to second order, so λ and misfit keep their meaning.
    """
    sigma = np.sqrt(np.maximum(problem.counts, 1.0)) if problem.sigma is None else problem.sigma
    return cp.sum_squares((fitted - problem.counts) / sigma) / 2
