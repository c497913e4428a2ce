"""Materials that are not quite as stated."""

import numpy as np

from klspec.physics.effects.base import Effect, Pattern, Scope, Stage
from klspec.physics.rays import Rays


class Density(Effect):
    """Each material's attenuation is multiplied by 1 + a."""

    name = "density"
    words = "{of} is {size} {more} dense than stated"
    stage, scope = Stage.PATH, Scope.MATERIAL
    typical = 0.01

    def patterns(self, rays: Rays) -> dict[str, Pattern]:
        return {
            label: Pattern(layer.thicknesses, layer.material.attenuation(rays.energies))
            for label, layer in rays.layers.items()
        } or self._of_unknown_materials(rays)

    def _of_unknown_materials(self, rays: Rays) -> dict[str, Pattern]:
        depth = -np.log(np.maximum(rays.passed[0], 1e-300))
        return {"": Pattern(depth, np.eye(rays.energies.size), tied=True)}


class Photoelectric(Effect):
    """The photoelectric part of each material's attenuation is multiplied by 1 + a."""

    name = "photoelectric"
    words = "{of} absorbs {size} {more} than tabulated, as with an impurity"
    stage, scope = Stage.PATH, Scope.MATERIAL
    typical, chance = 0.02, 0.1

    def patterns(self, rays: Rays) -> dict[str, Pattern]:
        return {
            label: Pattern(layer.thicknesses, layer.material.attenuation(rays.energies, "photo"))
            for label, layer in rays.layers.items()
        }
