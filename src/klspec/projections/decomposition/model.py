"""What a pixel's windows read behind given thicknesses of the basis materials."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from klspec.base.arrays import Array, Indices, Mask
from klspec.errors import InputError
from klspec.physics.bench import Response
from klspec.physics.bench_errors import ERRORS, Rays, bench_of
from klspec.physics.materials import Material

# Beyond this optical depth, of either sign, exp would leave the range in which it is quick.
_DEEPEST = 300.0
_NUDGE = 1e-5
# Of the bases' attenuation in the windows: below this singular value, the noise is amplified a thousandfold.
_LEAST_DISTINCT = 1e-3


@dataclass(frozen=True, eq=False)
class Pixels:
    """Pixels × windows, and bins for `spectra`. `open_beam` is as read, dead time included.

    `calibrated` says which pixels have a sound spectrum in every window.
    """

    spectra: Array
    background: Array
    open_beam: Array
    calibrated: Mask


class Readout:
    """The forward model, for many rays at once.

    Args:
        terms: for each window, the sizes of the scanner's terms, named as in `ERRORS`.
        dead_time: τ in reading = true / (1 + τ × the sum of true over the windows). If it is not zero, it stands in
            for each window's own term.
    """

    def __init__(
        self, bases: Sequence[Material], energies: Array, terms: Sequence[Mapping[str, float]], dead_time: float
    ) -> None:
        self.bases, self.energies, self.dead_time = tuple(bases), energies, dead_time
        self.attenuation = np.array([each.attenuation(energies) for each in bases])
        self._scattering = self.attenuation - np.array([each.attenuation(energies, "photo") for each in bases])
        names = [name for name, error in ERRORS.items() if error.scanner and not (dead_time and name == "dead-time")]
        self._sizes = {name: np.array([window.get(name, 0.0) for window in terms]) for name in names}
        bench = bench_of(Rays(np.ones((1, energies.size)), energies, None, np.zeros(1, bool)), names)
        self._laws = {name: term.law for name, term in bench.terms.items() if isinstance(term, Response)}

    def ideal(self) -> Readout:
        """The same without the scanner's terms."""
        return Readout(self.bases, self.energies, [{}], 0.0)

    def check_bases(self, spectra: Array) -> None:
        """`spectra` is a typical pixel's, windows × bins."""
        seen = spectra @ self.attenuation.T
        if np.linalg.svd(seen / np.linalg.norm(seen, axis=0), compute_uv=False)[-1] < _LEAST_DISTINCT:
            raise InputError(
                f"these windows cannot tell {' and '.join(each.name for each in self.bases)} apart: in every window, "
                "one attenuates like a mixture of the rest. Choose unlike bases, such as Al and PMMA; a third needs "
                "a K edge among the windows' energies"
            )

    def expected(self, pixels: Pixels, thickness: Array, pixel: Indices) -> tuple[Array, Array]:
        """The counts of each ray (rays × windows), and the slopes of their logs with the thicknesses."""
        arriving, slopes = self._arriving(pixels.spectra.take(pixel, axis=0), thickness)
        background = pixels.background[pixel]
        signal = self._respond(arriving, background)
        # The responses are cheap and smooth, so differences give their derivatives, and a new one needs only its law.
        above, below = (self._respond(arriving * (1 + nudge), background) for nudge in (_NUDGE, -_NUDGE))
        slopes *= ((above - below) / (2 * _NUDGE * arriving * signal))[:, :, None]
        counts, lost = self._count(signal, pixels.open_beam[pixel])
        return counts, slopes - np.einsum("rw,rwm->rm", lost, slopes)[:, None]

    def floor(self, pixels: Pixels) -> Array:
        """The counts behind an object that stops every photon."""
        return self._count(self._respond(np.zeros_like(pixels.background), pixels.background), pixels.open_beam)[0]

    def _arriving(self, photons: Array, thickness: Array) -> tuple[Array, Array]:
        """The share of each window's photons that arrives, scattered or not, and its slopes.

        Most of the time goes here, so `photons`, the rays' spectra, are attenuated in place.
        """
        passed = -thickness @ self.attenuation
        np.exp(np.clip(passed, -_DEEPEST, _DEEPEST, out=passed), out=passed)
        photons *= passed[:, None]
        gained: Array | float = 0.0
        if (scatter := self._sizes["scatter"][:, None]).any():
            gained = scatter * _summed(photons, self._scattering)
            photons *= 1 + scatter * (thickness @ self._scattering)[:, None]
        sums = _summed(photons, np.vstack([np.ones(self.energies.size), self.attenuation]))
        return sums[..., 0], gained - sums[..., 1:]

    def _respond(self, signal: Array, background: Array) -> Array:
        for name, law in self._laws.items():
            size = background if name == "background" else self._sizes[name]
            if size.any():
                signal = law(signal, size)
        return signal

    def _count(self, signal: Array, open_beam: Array) -> tuple[Array, Array]:
        """The readings, and the share of the time for which each window's counts keep the pixel dead."""
        true = signal * open_beam / (1 - self.dead_time * open_beam.sum(axis=1, keepdims=True))
        counts = true / (1 + self.dead_time * true.sum(axis=1, keepdims=True))
        return counts, self.dead_time * counts


def _summed(photons: Array, coefficients: Array) -> Array:
    """Rays × windows × materials, in one matrix product."""
    return (photons.reshape(-1, photons.shape[2]) @ coefficients.T).reshape(*photons.shape[:2], len(coefficients))
