"""What the data can tell of a spectrum near a given one, from the problem linearised there."""

from __future__ import annotations

import numpy as np

from klspec.base.arrays import Array
from klspec.forms import penalised, share_weights
from klspec.inference.gaussian import LowRank
from klspec.problem import Packed, Problem
from klspec.solution import Solution
from klspec.solvers.newton.dual import centred_rows


class Information:
    """Problem (7) near a spectrum, as a linear Gaussian model.

    The penalty acts as a prior whose variance is 1 / λ. With F the Jacobian of the counts, in units of their noise and
    of that prior, the residuals are N(0, F Fᵀ / λ + I). Each eigenvalue of F Fᵀ is the λ at which data and prior weigh
    alike in its direction, and `strongest` is the largest.
    """

    def __init__(
        self, packed: Packed, shares: Array, weights: Array, fitted: Array | None = None, nuisance: Array | None = None
    ) -> None:
        """`nuisance` are the shapes of terms in `fitted`, each times its spread. What they can fit tells nothing."""
        self.fitted = np.maximum(packed.matrix @ shares if fitted is None else fitted, 1e-300)
        mass = shares / weights
        whitened = centred_rows(packed.matrix, mass) * np.sqrt(mass) / np.sqrt(self.fitted)[:, None]
        if nuisance is not None and nuisance.size:
            directions, values, _ = np.linalg.svd(nuisance / np.sqrt(self.fitted)[:, None], full_matrices=False)
            whitened = whitened - directions * (1 - 1 / np.sqrt(1 + values**2)) @ (directions.T @ whitened)
        self.covariance = LowRank.of(whitened)
        self.strongest = max(float(self.covariance.strengths[0]), 1e-6 * float(self.fitted.sum()))

    @classmethod
    def at_prior(cls, problem: Problem, weighted: bool) -> Information:
        return cls(problem.packed, problem.packed.prior, share_weights(problem, penalised(1.0, weighted)))

    @classmethod
    def at(cls, solution: Solution) -> Information:
        assert solution.form is not None
        weights, terms, nuisance = share_weights(solution.problem, solution.form), solution.terms, None
        if terms is not None:
            # A free size counts as one whose spread could take the whole signal.
            whole = solution.fitted.max() / np.maximum(np.abs(terms.shapes).max(axis=0), 1e-300)
            nuisance = terms.shapes * np.minimum(np.minimum(terms.spreads, terms.upper - terms.lower), whole)
        return cls(solution.problem.packed, solution.shares, weights, solution.fitted, nuisance)

    def degrees_of_freedom(self, lam: float) -> float:
        """Return how many directions of the spectrum the data determine at this λ."""
        return float(self.covariance.degrees_of_freedom(max(lam, 1e-15 * self.strongest)))

    def most_probable_lam(self, counts: Array) -> float:
        """Return the λ with the greatest marginal likelihood for the rows of `counts`, whatever the noise level.

        It is at most `strongest`, and goes below that only on clear evidence.
        """
        inside, outside = self.covariance.split((counts - self.fitted) / np.sqrt(self.fitted))
        # Medians, so that a few wild pixels do not decide for all.
        inside, outside = np.median(inside**2, axis=0), np.median(outside**2, axis=0) + 1e-200
        lams = self.strongest * np.geomspace(1e-7, 1, 141)
        # The scale is unknown, so F Fᵀ + λ I serves as well as F Fᵀ / λ + I.
        evidence = len(counts) * self.covariance.fit(inside, outside, lams).log_evidence(spare=0)
        return float(lams[np.argmax(evidence + np.log(lams))])
