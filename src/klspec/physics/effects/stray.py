"""Signal that does not come straight through the object."""

import numpy as np

from klspec.base.arrays import Array
from klspec.base.background import with_background
from klspec.physics.effects.base import Effect, Pattern, Stage
from klspec.physics.rays import Rays

# Keeps the slopes of a logarithm and a root finite.
_DARKEST = 1e-12


class Scatter(Effect):
    """Each photon that passes brings a more for each mean free path of scattering."""

    name = "scatter"
    words = "scatter adds {size} to the signal for each mean free path"
    stage = Stage.SPECTRUM
    typical, sign = 0.03, 1

    def patterns(self, rays: Rays) -> dict[str, Pattern]:
        if not rays.layers:
            return {}
        materials, thicknesses = zip(*rays.layers.values(), strict=True)
        scattering = [each.attenuation(rays.energies) - each.attenuation(rays.energies, "photo") for each in materials]
        return {"": Pattern(np.column_stack(thicknesses), scattering, tied=True)}


class BuildUp(Effect):
    """T becomes T (1 - a ln T)."""

    name = "build-up"
    words = "the signal is {size} {more} for each unit of log attenuation"
    typical, chance = 0.02, 0.1

    def law(self, signal: Array, amount: Array, rays: Rays) -> Array:
        return signal * (1 - amount * np.log(np.maximum(signal, 0) + _DARKEST))


class Glare(Effect):
    """T becomes T + a (√T - T)."""

    name = "glare"
    words = "glare from brighter surroundings makes up {size} of the open beam"
    typical, chance, sign = 0.02, 0.1, 1

    def law(self, signal: Array, amount: Array, rays: Rays) -> Array:
        root = np.sqrt(np.maximum(signal, 0) + _DARKEST) - np.sqrt(_DARKEST)
        return signal + amount * (root - signal)


class Background(Effect):
    """T becomes T + a (1 - T). This is the one effect that the paper's problems can hold, as a column of the matrix."""

    name = "background"
    words = "a background of {size} of the open beam passes every step"
    typical, sign = 0.01, 1
    opposite = "dark"
    each = "series"

    def law(self, signal: Array, amount: Array, rays: Rays) -> Array:
        return with_background(signal, amount)


class Dark(Background):
    """A negative background. The two would cancel if both were sought, so unless it is stated it is found as that."""

    name = "dark"
    words = "the dark level that was subtracted is too high by {size} of the open beam"
    typical, chance, sign = 0.004, 0.0, -1
    opposite = ""
    each = ""
