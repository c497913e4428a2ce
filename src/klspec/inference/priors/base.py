"""The spectrum prior, and the importance sampling by which its hypotheses are searched.

The prior is a continuous mixture of Gaussian processes for log(spectra / prior). A hypothesis is one of them, and is a
point of the unit cube. Its first axis picks a kind, and the next ones shape it most.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from klspec.base.arrays import Array, Indices
from klspec.inference.settings import DEFAULT_SETTINGS, SearchSettings

_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53)


@dataclass(frozen=True, eq=False)
class Hypotheses:
    """Gaussian models of log(spectra / prior), one to a row: a mean for each bin, and a variance for each shape.

    A fit begins with `start` of each shape.
    """

    means: Array
    variances: Array
    start: Array | float = 0.0


class SpectrumPrior(Protocol):
    """The prior of the spectra of one or more series, whose bins stand side by side.

    Under a hypothesis, spectra ∝ prior · exp(mean + shapes @ c), where the c are independent Gaussians.

    Attributes:
        prior: positive, and sums to 1 over each of `series`.
        shapes: bins × shapes.
        axes: of the cube. `shaping` are those along which the second round stays near its parents.
        rounds: how many hypotheses are tried in the first, and in the second.
        kind_shares: of the cube, for each kind. `kind_odds` are their probabilities, relative to those shares.
    """

    prior: Array
    series: tuple[slice, ...]
    shapes: Array
    axes: int
    shaping: slice
    rounds: tuple[int, int]
    kind_shares: Array
    kind_odds: Array
    kind_names: tuple[str, ...]

    def at(self, points: Array) -> Hypotheses: ...


def kinds(prior: SpectrumPrior, points: Array) -> Indices:
    """Return the index of each hypothesis' kind."""
    return np.searchsorted(np.cumsum(prior.kind_shares)[:-1], points[:, 0])


def first_round(prior: SpectrumPrior) -> Array:
    """Return points spread evenly over the cube, by a Kronecker sequence."""
    return np.outer(np.arange(1.0, prior.rounds[0] + 1), np.sqrt(_PRIMES[: prior.axes])) % 1


def resample(weights: Array, count: int) -> Indices:
    """Return `count` indices, each as often as its weight asks, by systematic resampling."""
    return np.minimum(np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count), weights.size - 1)


def second_round(
    prior: SpectrumPrior, points: Array, weights: Array, rng: np.random.Generator, settings: SearchSettings
) -> tuple[Array, Array]:
    """Return parents picked by `weights`, and children near them: few of an even spread fit precise data."""
    parents, shaping = points[resample(weights, prior.rounds[1] // settings.children)], prior.shaping
    children = np.repeat(parents, settings.children, axis=0)
    children[:, shaping] = 1 - np.abs(1 - np.abs(rng.normal(children[:, shaping], settings.jitter)) % 2)
    children[:, shaping.stop :] = rng.random(children[:, shaping.stop :].shape)
    return parents, children


def log_priors(
    prior: SpectrumPrior,
    points: Array,
    parents: Array | None = None,
    settings: SearchSettings = DEFAULT_SETTINGS.search,
) -> Array:
    """Return each point's log importance weight: the prior's density over that from which the points were drawn.

    Once a second round has looked near `parents`, that is the mixture of both rounds (the balance heuristic).
    """
    kind = kinds(prior, points)
    if parents is None:
        return np.log(prior.kind_odds[kind])
    # The second round's density: Gaussians about the parents, reflected at the cube's faces.
    rows, columns = np.nonzero(kind[:, None] == kinds(prior, parents))
    here, there = points[rows, prior.shaping], parents[columns, prior.shaping]
    images = sum(np.exp(-0.5 * ((image - there) / settings.jitter) ** 2) for image in (here, -here, 2 - here))
    densities = np.prod(images / (settings.jitter * np.sqrt(2 * np.pi)), axis=1)
    nearness = np.bincount(rows, densities, kind.size) / len(parents) / prior.kind_shares[kind]
    return np.log(prior.kind_odds[kind] / (prior.rounds[0] + prior.rounds[1] * nearness))
