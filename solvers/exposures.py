"""Bayesian A-optimal design by the multiplicative algorithm. `klspec.formulations.design` states the problem."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from klspec.base.arrays import Array, Indices

TOLERANCE = 1e-3
_MOST_ITERATIONS = 5000
_NEWCOMERS, _LEAVERS = 8, 3


@dataclass(frozen=True, eq=False)
class Shares:
    """Each candidate's share of the exposure, the `error` that they leave, and a proven lower bound on any error."""

    shares: Array
    error: float
    least: float

    @property
    def gap(self) -> float:
        return self.error - self.least


@dataclass(frozen=True, eq=False)
class Experiment:
    """A design problem. `rows` is candidates × readings × unknowns, and `targets` is quantities × unknowns.

    `floors` are the least shares that the candidates may get.
    """

    rows: Array
    targets: Array
    floors: Array

    def among(self, chosen: Indices) -> Experiment:
        """Return the problem of some of the candidates, reduced to the directions that they and the targets span."""
        rows = self.rows[chosen]
        basis = np.linalg.qr(np.vstack([rows.reshape(-1, rows.shape[2]), self.targets]).T)[0]
        return Experiment(rows @ basis, self.targets @ basis, self.floors[chosen])

    def covariance_root(self, shares: Array) -> tuple[Array, bool]:
        """Return the Cholesky factor of the posterior precision, the inverse of the covariance."""
        used = shares > 0
        scaled = (self.rows[used] * np.sqrt(shares[used])[:, None, None]).reshape(-1, self.rows.shape[2])
        return cho_factor(scaled.T @ scaled + np.eye(scaled.shape[1]), check_finite=False)

    def error_and_gains(self, shares: Array) -> tuple[float, Array]:
        """Return the error, and each candidate's gain: the rate at which its share lowers the error."""
        pulls = cho_solve(self.covariance_root(shares), self.targets.T, check_finite=False)
        seen = self.rows.reshape(-1, len(pulls)) @ pulls
        return float((self.targets.T * pulls).sum()), (seen**2).reshape(len(shares), -1).sum(axis=1)

    def certified(self, shares: Array) -> Shares:
        """Return these shares with their error, and a lower bound on the optimum's.

        The error is convex, so it lies above its tangent plane. That is least when all the spare exposure goes
        to the candidate with the largest gain. The bound is tight at the optimum, by the general equivalence theorem.
        """
        error, gains = self.error_and_gains(shares)
        return Shares(shares, error, error - self._gap(shares, gains))

    def _gap(self, shares: Array, gains: Array) -> float:
        return max(float((1 - self.floors.sum()) * gains.max() - (shares - self.floors) @ gains), 0.0)

    def optimum(
        self, tolerance: float = TOLERANCE, start: Array | None = None, iterations: int = _MOST_ITERATIONS
    ) -> Shares:
        """Return the best shares. Each step multiplies a share, above its floor, by a power of its gain."""
        spare = 1 - self.floors.sum()
        free = np.ones(len(self.rows)) if start is None else np.maximum(start - self.floors, 1e-4 * spare)
        free, least, power, last = spare * free / free.sum(), 0.0, 0.5, np.inf
        for _ in range(iterations):
            error, gains = self.error_and_gains(self.floors + free)
            least = max(least, error - self._gap(self.floors + free, gains))
            if error - least <= tolerance * error or not gains.any():
                break
            # Longer steps are taken for as long as they help.
            power = min(1.2 * power, 4.0) if error < last else 0.5
            last = error
            free = np.maximum(free * (gains / gains.max()) ** power, 1e-12 * spare)
            free *= spare / free.sum()
        found = self.certified(self.floors + free)
        return replace(found, least=max(found.least, least))

    def limited(self, best: Shares, most: int) -> Shares:
        """Return a design of at most `most` candidates, by backward elimination from `best`, and then exchanges."""
        required = self.floors > 0
        chosen = np.sort(np.argsort(-best.shares - required)[: 2 * most + 4])
        found = self._on(chosen, best.shares, iterations=30)
        while chosen.size > most:
            chosen = chosen[chosen != self._least_missed(chosen, found.shares)[0]]
            found = self._on(chosen, found.shares, iterations=15)
        found = self._on(chosen, found.shares, iterations=60)
        gains = self.error_and_gains(found.shares)[1]
        for newcomer in [each for each in np.argsort(-gains) if each not in chosen][:_NEWCOMERS]:
            start, wider = found.shares + (np.arange(gains.size) == newcomer) / most, np.append(chosen, newcomer)
            for leaver in [each for each in self._least_missed(wider, start) if each != newcomer][:_LEAVERS]:
                if (rival := self._on(wider[wider != leaver], start, iterations=30)).error < found.error:
                    chosen, found = wider[wider != leaver], rival
        found = self._on(chosen, found.shares, iterations=300)
        return replace(found, least=best.least)

    def _on(self, chosen: Indices, start: Array, iterations: int) -> Shares:
        """Optimise the shares of the `chosen` candidates, and give the others none."""
        found = self.among(chosen).optimum(start=start[chosen], iterations=iterations)
        shares = np.zeros(len(self.rows))
        shares[chosen] = found.shares
        return replace(found, shares=shares)

    def _least_missed(self, chosen: Indices, shares: Array) -> Indices:
        """Return those of `chosen` that have no floor, in the order of the error that is left without each."""
        few, errors = self.among(chosen), np.full(chosen.size, np.inf)
        for index in np.flatnonzero(few.floors == 0):
            others = shares[chosen] * (np.arange(chosen.size) != index)
            errors[index] = few.error_and_gains(others / others.sum())[0]
        return chosen[np.argsort(errors)[: np.isfinite(errors).sum()]]
