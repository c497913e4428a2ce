"""What can be read off a prior's curve: its span, its lines, the continuum under them, and its sensor."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from klspec.base.arrays import Array
from klspec.base.continuum import characteristic_lines
from klspec.inference.priors.scintillators import Scintillators
from klspec.physics import material
from klspec.physics.materials import HIGHEST_KEV, LOWEST_KEV


class PriorFeatures:
    """A prior, which must be positive in every bin. `bottom` and `top` hold all but 1e-4 of it on either side."""

    def __init__(self, energies: Array, prior: Array) -> None:
        self.energies, self.prior = energies, prior
        self._attenuations: dict[str, Array] = {}
        self.bottom, self.top = energies[np.searchsorted(np.cumsum(prior), [1e-4, 1 - 1e-4])]
        self.span = max(self.top - self.bottom, 1e-3 * self.top)
        self.end = energies[-1] + 0.005 * self.span
        self.lines = characteristic_lines(prior, energies)
        self.log_continuum = np.interp(energies, energies[~self.lines], np.log(prior[~self.lines]))
        self.log_kramers = np.log((self.end - energies) / energies)
        self.scintillators = Scintillators.on(energies)
        plain = ~self.lines & (prior > 0.03 * np.median(prior[prior > prior.mean() / 2]))
        self.log_sensor, self.sensor_slope = self.scintillators.found_in(np.log(prior), plain)

    def attenuation(self, name: str) -> Array:
        if name not in self._attenuations:
            self._attenuations[name] = material(name).attenuation(np.clip(self.energies, LOWEST_KEV, HIGHEST_KEV))
        return self._attenuations[name]

    def relative_attenuation(self, name: str) -> Array:
        """Return a material's attenuation, relative to that at the prior's mean energy."""
        mu = self.attenuation(name)
        at_mean = np.interp(self.prior @ self.energies, self.energies, mu)
        return np.minimum(mu / at_mean, 200)

    def flanks(self) -> tuple[Array, Array]:
        """Return the rising and the falling part of the slope of log(continuum / Kramers' law), such as a window's."""
        envelope = self.log_continuum - self.log_kramers
        slope = np.gradient(envelope, self.energies) if self.energies.size > 1 else np.zeros(1)
        slope = np.clip(self.top * smoothed(slope, 0.02), -50, 50)
        return np.maximum(slope, 0), np.minimum(slope, 0)


def smoothed(values: Array, share: float) -> Array:
    """Blur along the last axis, by a Gaussian whose width is that `share` of its length."""
    return ndimage.gaussian_filter1d(values, share * values.shape[-1], mode="nearest")
