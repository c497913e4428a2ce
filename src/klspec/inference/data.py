"""What the posterior is conditioned on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from klspec.base.arrays import Array
from klspec.inference.effect_priors import Mixture
from klspec.inference.noise import Noise
from klspec.physics.forward import ForwardModel


@dataclass(frozen=True, eq=False)
class Data:
    """A measurement, with the model of how it was made.

    Attributes:
        model: gives the signal from the spectra and the sizes of the effects.
        terms: the prior of each of the model's effects.
        measured: each ray's signal, as a share of the open beam.
        noise: a first estimate, made as if there were no effects.
    """

    model: ForwardModel
    terms: Mapping[str, Mixture]
    measured: Array
    noise: Noise
