"""A simulated bench with faults. It shares no code with the estimator's model of a bench.

A bench is a tuple of faults. Each may change the phantom, add stray signal, or distort the readings.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from klspec.base.arrays import Array
from klspec.calibration.measurement import Measurement
from klspec.physics import Phantom, material

_ELECTRON_KEV = 511.0
_THOMSON_CM2_PER_G = 0.2  # for half an electron per nucleon


class Fault:
    """Override the stage at which the fault acts. Signals are shares of the faultless open beam."""

    def built(self, phantom: Phantom, rng: Generator) -> Phantom:
        """What is in the beam, when the table says `phantom`."""
        return phantom

    def stray(self, phantom: Phantom, energies: Array, spectrum: Array, rng: Generator) -> Array | float:
        """The signal that reaches each ray's pixel beside the primary beam."""
        return 0.0

    def read(self, signal: Array, rng: Generator) -> Array:
        """The readings, in the order of time. The first is the open beam, by which the others are divided."""
        return signal


Bench = tuple[Fault, ...]


def measure(
    bench: Bench, phantom: Phantom, energies: Array, spectrum: Array, photons: float, seed: Sequence[int]
) -> Measurement:
    """Poisson counts, with the phantom as labelled. The seed also draws the faults' signs and random sizes.

    The open beam is read first, through the same faults, and for so long that it has no noise.
    """
    rng = np.random.default_rng([*seed, 1])
    actual = phantom
    for fault in bench:
        actual = fault.built(actual, rng)
    exposures = Phantom(actual.materials, np.insert(actual.thicknesses, 0, 0.0, axis=0))
    signal: Array = exposures.matrix(energies) @ spectrum
    signal[0] = 1.0  # not 1 less the sum's rounding
    for fault in bench:
        signal = signal + fault.stray(exposures, energies, spectrum, rng)
    for fault in bench:
        signal = fault.read(signal, rng)
    counts = np.random.default_rng(seed).poisson(photons * signal[1:]).astype(np.float64)
    open_beam = np.full(phantom.rays, photons * signal[0])
    return Measurement(phantom, counts, open_beam, None, tuple(f"row {ray + 1}" for ray in range(phantom.rays)))


def _sign(rng: Generator) -> float:
    return float(rng.choice([-1.0, 1.0]))


def _times(signal: Array) -> Array:
    return np.linspace(0, 1, signal.size)


@dataclass(frozen=True)
class Density(Fault):
    error: float = 0.015

    def __str__(self) -> str:
        return f"each material's density is off by ±{self.error:.1%}"

    def built(self, phantom: Phantom, rng: Generator) -> Phantom:
        materials = [replace(each, density=each.density * (1 + self.error * _sign(rng))) for each in phantom.materials]
        return Phantom(materials, phantom.thicknesses)


@dataclass(frozen=True)
class StackedPlates(Fault):
    spread: float = 0.005

    def __str__(self) -> str:
        return f"steps are stacks of plates, each off by {self.spread:.1%} (standard deviation), so errors add up"

    def built(self, phantom: Phantom, rng: Generator) -> Phantom:
        columns = []
        for labelled in phantom.thicknesses.T:
            steps, step_of_ray = np.unique(labelled, return_inverse=True)
            plates = np.diff(steps, prepend=0.0) * rng.normal(1, self.spread, steps.size)
            columns.append(np.cumsum(plates)[step_of_ray])
        return Phantom(phantom.materials, np.column_stack(columns))


@dataclass(frozen=True)
class Impurity(Fault):
    copper: float = 0.003
    iron: float = 0.004

    def __str__(self) -> str:
        return f"the aluminium holds {self.copper:.1%} Cu and {self.iron:.1%} Fe by mass"

    def built(self, phantom: Phantom, rng: Generator) -> Phantom:
        alloy = {"Al": 1 - self.copper - self.iron, "Cu": self.copper, "Fe": self.iron}
        materials = [material(alloy, each.density) if each.name == "Al" else each for each in phantom.materials]
        return Phantom(materials, phantom.thicknesses)


@dataclass(frozen=True)
class Tilt(Fault):
    degrees: float = 8.0
    offset_cm: float = 0.01

    def __str__(self) -> str:
        return f"the wedge is tilted by {self.degrees:g}°, and a material's steps are all off by ±{self.offset_cm:g} cm"

    def built(self, phantom: Phantom, rng: Generator) -> Phantom:
        offsets = self.offset_cm * np.array([_sign(rng) for _ in phantom.materials])
        thicknesses = np.maximum(phantom.thicknesses + offsets * (phantom.thicknesses > 0), 0)
        return Phantom(phantom.materials, thicknesses / np.cos(np.radians(self.degrees)))


@dataclass(frozen=True)
class Mislabelled(Fault):
    rays: tuple[int, ...]
    factor: float = 1.5

    def __str__(self) -> str:
        return f"a mislabelled step is {self.factor:g} times thicker or thinner than its label"

    def built(self, phantom: Phantom, rng: Generator) -> Phantom:
        thicknesses = phantom.thicknesses.copy()
        for ray in self.rays:
            thicknesses[ray] *= self.factor ** _sign(rng)
        return Phantom(phantom.materials, thicknesses)


@dataclass(frozen=True)
class Background(Fault):
    share: float = 0.01

    def __str__(self) -> str:
        return f"{self.share:.0%} of the beam bypasses the phantom and reaches the pixel"

    def stray(self, phantom: Phantom, energies: Array, spectrum: Array, rng: Generator) -> float:
        return self.share


@dataclass(frozen=True)
class Scatter(Fault):
    """Photons scatter halfway through the phantom, and cross the rest at their lower energy."""

    collected: float = 0.03
    between_materials: float = 0.3
    degrees: float = 45.0
    build_up: float = 0.1

    def __str__(self) -> str:
        return (
            f"{self.collected:.0%} of the Compton scatter is collected (±{self.between_materials:.0%} of that, by "
            "material); it is softer than the beam, and builds up faster than the thickness"
        )

    def stray(self, phantom: Phantom, energies: Array, spectrum: Array, rng: Generator) -> Array:
        masses = phantom.thicknesses * [each.density for each in phantom.materials]
        compton = _THOMSON_CM2_PER_G / (1 + 2 * energies / _ELECTRON_KEV)
        collected = self.collected * (1 + self.between_materials * rng.uniform(-1, 1, len(phantom.materials)))
        once = np.outer(masses @ collected, compton)
        again = 1 + self.build_up * np.outer(masses.sum(axis=1), compton)
        softened = energies / (1 + energies / _ELECTRON_KEV * (1 - np.cos(np.radians(self.degrees))))
        passed = np.sqrt(phantom.matrix(energies) * phantom.matrix(softened))
        return (once * again * passed) @ spectrum


@dataclass(frozen=True)
class DeadTime(Fault):
    loss: float = 0.08

    def __str__(self) -> str:
        return f"a non-paralysable counter loses {self.loss:.0%} of the open beam"

    def read(self, signal: Array, rng: Generator) -> Array:
        return signal / (1 + signal * self.loss / (1 - self.loss))


@dataclass(frozen=True)
class Paralysis(Fault):
    loss: float = 0.08

    def __str__(self) -> str:
        return f"a paralysable counter loses {self.loss:.0%} of the open beam"

    def read(self, signal: Array, rng: Generator) -> Array:
        return signal * (1 - self.loss) ** signal


@dataclass(frozen=True)
class PowerLaw(Fault):
    excess: float = 0.02

    def __str__(self) -> str:
        return f"the reading is the signal to the power 1 ± {self.excess:g}"

    def read(self, signal: Array, rng: Generator) -> Array:
        return signal ** (1 + self.excess * _sign(rng))


@dataclass(frozen=True)
class Afterglow(Fault):
    share: float = 0.01
    lingering: float = 0.3

    def __str__(self) -> str:
        return f"{self.share:.0%} of a reading is light from earlier rows, fading to {self.lingering:.0%} per row"

    def read(self, signal: Array, rng: Generator) -> Array:
        stored = [signal[0]]
        for earlier in signal[:-1]:
            stored.append(self.lingering * stored[-1] + (1 - self.lingering) * earlier)
        return (1 - self.share) * signal + self.share * np.array(stored)


@dataclass(frozen=True)
class Gain(Fault):
    error: float = 0.01

    def __str__(self) -> str:
        return f"the tube's output changes by ±{self.error:.0%} after the open beam is read"

    def read(self, signal: Array, rng: Generator) -> Array:
        return np.append(signal[0], signal[1:] * (1 + self.error * _sign(rng)))


@dataclass(frozen=True)
class WarmUp(Fault):
    change: float = 0.01

    def __str__(self) -> str:
        return f"the tube's output drifts by ±{self.change:.0%} over the rows, settling exponentially"

    def read(self, signal: Array, rng: Generator) -> Array:
        settled = np.expm1(-2 * _times(signal)) / np.expm1(-2)
        return signal * (1 + self.change * _sign(rng) * settled)


@dataclass(frozen=True)
class Oscillation(Fault):
    amplitude: float = 0.005

    def __str__(self) -> str:
        return f"the tube's output swings by {self.amplitude:.1%}, through 1.5 to 3 periods over the rows"

    def read(self, signal: Array, rng: Generator) -> Array:
        turns = rng.uniform(1.5, 3) * _times(signal) + rng.uniform()
        return signal * (1 + self.amplitude * np.sin(2 * np.pi * turns))


FAULTLESS: Bench = ()

# Of the kinds that the estimator fits, in the order in which they act.
FITTED_KINDS: dict[str, Fault] = {
    "density": Density(),
    "step thicknesses": StackedPlates(),
    "background": Background(),
    "scatter": Scatter(),
    "gain": Gain(),
    "drift": WarmUp(),
    "dead time": DeadTime(),
}
IMPERFECT: Bench = tuple(FITTED_KINDS.values())
NO_FAULT, ALL_FAULTS = "no fault", "all faults together"
BENCHES: dict[str, Bench] = {
    NO_FAULT: FAULTLESS,
    **{name: (fault,) for name, fault in FITTED_KINDS.items()},
    ALL_FAULTS: IMPERFECT,
}

OTHER_FORMS: dict[str, Fault] = {
    "paralysable dead time": Paralysis(),
    "power law": PowerLaw(),
    "impure aluminium": Impurity(),
    "afterglow": Afterglow(),
    "oscillating output": Oscillation(),
    "tilted wedge": Tilt(),
}
