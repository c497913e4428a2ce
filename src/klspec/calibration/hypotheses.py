"""What may be wrong with a prior: a family of Gaussian models of log(spectrum / prior).

Each hypothesis has a mean, and a variance for each of a shared set of shapes. The shapes are sines, whose
variances make a Matérn 5/2 process, and the errors that physics suggests: filtration, anode self-absorption,
energy weighting, the strength of the characteristic lines and the place of the prior's flanks. The mean is zero,
or something that the prior left out: see `KINDS`.

A hypothesis is a point of the unit cube, and all points are equally probable before the data are seen. The ranges
below were chosen on `klspec.experiments.scenarios.design`, and on nothing else.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.special import expit

from klspec.arrays import Array, Indices
from klspec.physics import material
from klspec.physics.materials import HIGHEST_KEV, LOWEST_KEV
from klspec.shape import characteristic_lines

T=dict(lo=.003,hi=1.5,l0=.2,l1=1.2,al0=.005,al1=.3,pw=.25,po=.15,pk=.04,ps=.06,line=.07,rough=.01,floor=1e-4,pb=.1,w=.09,le=.2,wl=.02,wh=.5,sh=.03,t0=.03,t1=1,w0=.012,w1=.08,odd=.3,pow=1,jit=.12,temper=.5)

KINDS = ("window", "other window", "lower voltage", "scintillator", "smooth")
# The cube's axes: the kind, four for its mean, the size of the smooth error, and the rest.
KIND, SHAPING, AXES = 0, slice(1, 6), 11

_SINES = 28
_SCINTILLATORS = ("CsI", "GOS", "CdWO4")


@dataclass(frozen=True, eq=False)
class Hypotheses:
    """A row for each hypothesis."""

    means: Array
    variances: Array


def kind_shares() -> Array:
    shares = [T['pw'], T['po'], T['pk'], T['ps']]
    return np.array([*shares, 1 - sum(shares)])


def kinds(points: Array) -> Indices:
    return np.searchsorted(np.cumsum(kind_shares())[:-1], points[:, KIND])


class Family:
    """The hypotheses about one prior, which must be positive in every bin."""

    def __init__(self, energies: Array, prior: Array) -> None:
        self.energies = energies
        bottom, self.top = energies[np.searchsorted(np.cumsum(prior), [1e-4, 1 - 1e-4])]
        self.span = max(self.top - bottom, 1e-3 * self.top)
        self.end = energies[-1] + 0.005 * self.span
        lines = characteristic_lines(prior, energies)
        self.log_continuum = np.interp(energies, energies[~lines], np.log(prior[~lines]))

        position = np.clip((energies - bottom) / self.span, -0.3, 1.3)
        self.frequencies = np.pi * np.arange(1, _SINES + 1) / 3
        sines = np.sin(np.outer(position + 1, self.frequencies))
        self.sine_variances = prior @ (sines - prior @ sines) ** 2 + 1e-12
        filters = [self._attenuation(name) for name in ("Al", "W")]
        filters = [np.minimum(mu / np.interp(prior @ energies, energies, mu), 200) for mu in filters]
        envelope = self.log_continuum - self._log_kramers()
        slope = np.gradient(envelope, energies) if energies.size > 1 else np.zeros(1)
        slope = np.clip(self.top * _smoothed(slope, 2.0), -50, 50)
        flanks = [np.maximum(slope, 0), np.minimum(slope, 0)]
        shapes = np.column_stack([sines, *filters, np.log(energies), lines, *flanks])
        self.shapes = shapes - prior @ shapes

    def at(self, points: Array) -> Hypotheses:
        kind = kinds(points)
        means = np.zeros((kind.size, self.energies.size))
        for index, mean in enumerate((self._window, self._other_window, self._lower_voltage, self._scintillator)):
            means[kind == index] = mean(*points[kind == index].T[[1, 2, 3, 4, 10], :, None])
        size, filtration, length, anode, weighting, flank = points.T[5:, :, None]
        plain = (kind == KINDS.index("smooth"))[:, None]
        amplitude = np.where(plain, _between(size, T['lo'], T['hi']), _between(size, T['wl'], T['wh']))
        smooth = amplitude**2 * self._matern(_between(length, T['l0'], T['l1'])) + T['rough']**2 * self._matern(0.1)
        flanks = T['sh'] * _between(flank, 0.03, 1)
        spreads = [
            _between(filtration, T['al0'], T['al1']),
            T['w'] * _between(anode, 0.03, 1),
            T['le'] * _between(weighting, 0.03, 1),
            np.full_like(size, T['line']),
            flanks,
            flanks,
        ]
        return Hypotheses(means, np.hstack([smooth, np.hstack(spreads) ** 2]))

    def _matern(self, length: float | Array) -> Array:
        """The sines' variances, for a process of unit variance under the prior."""
        power = (5 / length**2 + self.frequencies**2) ** -3
        return power / (power @ self.sine_variances)[..., None]

    def _window(self, start: Array, stop: Array, blur: Array, sharing: Array, _: Array) -> Array:
        low = self.top * (0.12 + 0.65 * start)
        high = np.where(stop < 0.4, 100 * self.top, low + self.top * (0.1 + 0.6 * (stop - 0.4)))
        width, tail = self.top * _between(blur, T['w0'], T['w1']), 2 * _between(sharing, T['t0'], T['t1'])

        def above(threshold: Array) -> Array:
            z = (self.energies - threshold) / width
            return expit(z) + tail * width * np.logaddexp(0, z) / self.energies

        return np.log(np.maximum(above(low) - above(high), 0) + T['floor'])

    def _other_window(self, start: Array, stop: Array, blur: Array, sharing: Array, filtration: Array) -> Array:
        """The prior is itself some window's: keep its lines, on the continuum of a bare tube."""
        bare = self._log_kramers() - self._attenuation("Al") * _between(filtration, 0.15, 0.6)
        return self._window(start, stop, blur, sharing, filtration) + _smoothed(bare - self.log_continuum, 1.5)

    def _lower_voltage(self, drop: Array, *_: Array) -> Array:
        lowered = self.end - 0.5 * self.span * drop**2
        return np.log(np.maximum((lowered - self.energies) / (self.end - self.energies), 1e-4))

    def _scintillator(self, which: Array, thickness: Array, *_: Array) -> Array:
        choices = np.array([self._attenuation(name) for name in _SCINTILLATORS])
        mu = choices[np.minimum(3 * which[:, 0], 2).astype(int)]
        return np.log(self.energies * -np.expm1(-mu * _between(thickness, 0.01, 0.1)))

    def _log_kramers(self) -> Array:
        return np.log((self.end - self.energies) / self.energies)

    def _attenuation(self, name: str) -> Array:
        return material(name).attenuation(np.clip(self.energies, LOWEST_KEV, HIGHEST_KEV))


def _between(position: Array, low: float, high: float) -> Array:
    """Evenly in the logarithm."""
    return low * (high / low) ** position


def _smoothed(values: Array, bins: float) -> Array:
    return ndimage.gaussian_filter1d(values, bins, mode="nearest")
