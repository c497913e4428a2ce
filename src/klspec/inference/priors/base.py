"""What the statistical model asks of a family of hypotheses, and how it searches among them.

A hypothesis is a point of the unit cube. Its first axis picks a kind, and the next ones shape it most.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from klspec.base.arrays import Array, Indices

_CHILDREN = 8
_JITTER = 0.12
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
    """Hypotheses about the spectra of one or more series, whose bins stand side by side.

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


def kinds(family: SpectrumPrior, points: Array) -> Indices:
    return np.searchsorted(np.cumsum(family.kind_shares)[:-1], points[:, 0])


def first_round(family: SpectrumPrior) -> Array:
    """Points spread evenly over the cube."""
    return np.outer(np.arange(1.0, family.rounds[0] + 1), np.sqrt(_PRIMES[: family.axes])) % 1


def pick(weights: Array, count: int) -> Indices:
    """`count` indices, each as often as its weight asks."""
    return np.minimum(np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count), weights.size - 1)


def second_round(family: SpectrumPrior, points: Array, weights: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Few of an even spread fit precise data, so look more closely near those that do. Returns parents and children."""
    parents, shaping = points[pick(weights, family.rounds[1] // _CHILDREN)], family.shaping
    children = np.repeat(parents, _CHILDREN, axis=0)
    children[:, shaping] = 1 - np.abs(1 - np.abs(rng.normal(children[:, shaping], _JITTER)) % 2)
    children[:, shaping.stop :] = rng.random(children[:, shaping.stop :].shape)
    return parents, children


def log_priors(family: SpectrumPrior, points: Array, parents: Array | None = None) -> Array:
    """How much of the prior each point stands for, once a second round has looked near `parents`."""
    kind = kinds(family, points)
    if parents is None:
        return np.log(family.kind_odds[kind])
    # The second round's density: Gaussians about the parents, reflected at the cube's faces.
    rows, columns = np.nonzero(kind[:, None] == kinds(family, parents))
    here, there = points[rows, family.shaping], parents[columns, family.shaping]
    images = sum(np.exp(-0.5 * ((image - there) / _JITTER) ** 2) for image in (here, -here, 2 - here))
    densities = np.prod(images / (_JITTER * np.sqrt(2 * np.pi)), axis=1)
    nearness = np.bincount(rows, densities, kind.size) / len(parents) / family.kind_shares[kind]
    return np.log(family.kind_odds[kind] / (family.rounds[0] + family.rounds[1] * nearness))
