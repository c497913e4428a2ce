"""The spectrum prior of one series: a mixture of Gaussian processes for log(spectrum / prior).

Each hypothesis has a mean, from one of `mean_functions.KINDS`, and a variance for each of a shared set of shapes.
The shapes are sines, whose variances make a Matérn 5/2 process, and the errors that physics suggests.

A hypothesis is a point of the unit cube, whose axes set the kind and a place in each range. The ranges were chosen
on `klspec.experiments.scenarios.design`, and on nothing else.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from klspec.base.arrays import Array
from klspec.inference.priors.base import Hypotheses, kinds
from klspec.inference.priors.features import PriorFeatures
from klspec.inference.priors.mean_functions import KINDS, LogEven
from klspec.inference.priors.smooth import matern, sines

AXES = (
    "kind",
    "first",
    "second",
    "third",
    "fourth",
    "smooth",
    "filtration",
    "length",
    "anode",
    "weighting",
    "flanks",
    "sensor",
)
_PARAMETER_AXES = ("first", "second", "third", "fourth", "flanks")
# Lengths are shares of the prior's span.
_SMOOTH_LENGTH = LogEven(0.34, 1.2)
_ROUGH, _ROUGH_LENGTH = 0.004, 0.1


@dataclass(frozen=True, eq=False)
class Shape:
    """An error that physics suggests. `axis` places its standard deviation in the range `spread`."""

    curve: Array
    axis: str
    spread: LogEven


def _physical_shapes(prior: PriorFeatures) -> list[Shape]:
    return [
        Shape(prior.relative_attenuation("Al"), "filtration", LogEven(0.005, 0.3)),
        Shape(prior.relative_attenuation("Cu"), "filtration", LogEven(0.002, 0.15)),
        Shape(prior.sensor_slope, "sensor", LogEven(0.02, 0.6)),
        Shape(prior.relative_attenuation("W"), "anode", LogEven(0.001, 0.03)),
        Shape(np.log(prior.energies), "weighting", LogEven(0.0025, 0.08)),
        Shape(prior.lines.astype(float), "smooth", LogEven(0.035, 0.035)),
        *(Shape(flank, "flanks", LogEven(0.001, 0.03)) for flank in prior.flanks()),
    ]


class SingleSeriesPrior:
    """The hypotheses about one prior, which must be positive in every bin."""

    axes = len(AXES)
    rounds = (768, 512)
    # A kind's parameters, and the size of the smooth error.
    shaping = slice(AXES.index("first"), AXES.index("smooth") + 1)
    kind_shares = np.array([kind.share for kind in KINDS])
    kind_odds = np.array([kind.odds for kind in KINDS])
    kind_names = tuple(kind.description for kind in KINDS)

    def __init__(self, energies: Array, prior: Array) -> None:
        self.prior, self.features = prior, PriorFeatures(energies, prior)
        self.series: tuple[slice, ...] = (slice(0, prior.size),)
        position = np.clip((energies - self.features.bottom) / self.features.span, -0.3, 1.3)
        waves = sines(position)
        self.squares = prior @ (waves - prior @ waves) ** 2 + 1e-12
        self.physical = _physical_shapes(self.features)
        shapes = np.column_stack([waves, *(shape.curve for shape in self.physical)])
        self.shapes = shapes - prior @ shapes

    def at(self, points: Array) -> Hypotheses:
        position = dict(zip(AXES, points.T[:, :, None], strict=True))
        means = np.zeros((len(points), self.features.energies.size))
        amplitude = np.zeros((len(points), 1))
        for index, kind in enumerate(KINDS):
            rows = kinds(self, points) == index
            ranges = zip(kind.parameters.items(), _PARAMETER_AXES, strict=False)
            parameters = {name: span.at(position[axis][rows]) for (name, span), axis in ranges}
            means[rows] = kind.mean(self.features, **parameters)
            amplitude[rows] = kind.smooth.at(position["smooth"][rows])
        smooth = amplitude**2 * matern(_SMOOTH_LENGTH.at(position["length"]), self.squares)
        rough = _ROUGH**2 * matern(_ROUGH_LENGTH, self.squares)
        spreads = np.hstack([shape.spread.at(position[shape.axis]) for shape in self.physical])
        return Hypotheses(means, np.hstack([smooth + rough, spreads**2]))
