"""A scanner as its user describes it, and the settings at which it is used."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace

from klspec.errors import InputError
from klspec.physics.detector import Detector
from klspec.physics.materials import Material, parse_layer
from klspec.physics.spectrum import Spectrum
from klspec.physics.tube import filtered, tube_spectrum


@dataclass(frozen=True)
class Setting:
    """What tells one series of measurements from the others. What is left out is the scanner's own.

    Attributes:
        filters: like "Cu:1mm", in addition to the scanner's.
        window: (low, high) in keV; high may be inf.
        source: photons in place of the scanner's, for a series that has a prior of its own.
        name: for a series that nothing else tells apart.
        included: filters that `source` is behind already. They only tell its beam from others.
    """

    kvp: float | None = None
    filters: tuple[str, ...] = ()
    window: tuple[float, float] | None = None
    source: Spectrum | None = None
    name: str = ""
    included: tuple[str, ...] = ()

    @property
    def key(self) -> Hashable:
        """Equal for two spellings of one setting."""
        return self.kvp, filter_masses(self.filters), self.window, self.source, self.name

    def __str__(self) -> str:
        parts = [self.name, f"{self.kvp:g} kV" if self.kvp else "", " + ".join(self.filters)]
        if self.window is not None:
            low, high = self.window
            parts.append(f"above {low:g} keV" if high == math.inf else f"{low:g} to {high:g} keV")
        return ", ".join(part for part in parts if part) or "as described"


def filter_masses(filters: Iterable[str]) -> Hashable:
    """Return the g/cm² of each composition, which does not depend on the filters' spelling, units or order."""
    masses: dict[Hashable, float] = {}
    for substance, thickness in (parse_layer(layer, "filter") for layer in filters):
        composition = frozenset((element, round(share, 9)) for element, share in substance.fractions)
        masses[composition] = masses.get(composition, 0.0) + substance.density * thickness
    return frozenset((composition, float(f"{mass:.9g}")) for composition, mass in masses.items() if mass)


def windows_overlap(settings: Iterable[Setting]) -> bool:
    """Whether a pulse can be counted in two windows, as by counters that each take all above a threshold."""
    ordered = sorted(each.window for each in settings if each.window)
    return any(first[1] > second[0] for first, second in itertools.pairwise(ordered))


@dataclass(frozen=True)
class Scanner:
    """One tube, its filters and one detector.

    Attributes:
        kvp: for settings that name none.
        detector: None takes the photons as they are. A setting's window replaces the detector's.
        source: the tube's photons before `filters`, in place of SpekPy's.
        bin_width: in keV. Default: as `Spectrum.for_fitting` chooses.
        transmission_target: its thickness, such as "5um", for a tube that has one. `angle` is then not used.
    """

    kvp: float | None = None
    filters: tuple[str, ...] = ()
    detector: Detector | None = None
    anode: str = "W"
    angle: float = 12.0
    source: Spectrum | None = None
    bin_width: float | None = None
    transmission_target: str | None = None

    def voltage(self, setting: Setting) -> float | None:
        """None where the photons are given as a spectrum."""
        return None if (setting.source or self.source) else setting.kvp or self.kvp

    def beam(self, setting: Setting) -> Hashable:
        """Return a key that is equal for settings with the same voltage and filters, such as one exposure's windows."""
        return setting.kvp or self.kvp, filter_masses((*setting.filters, *setting.included))

    def window(self, setting: Setting) -> tuple[float, float] | None:
        """Return the setting's window, or else the detector's."""
        detector = self.detector_at(setting)
        return None if detector is None else detector.window

    def layers(self, setting: Setting) -> list[tuple[Material, float]]:
        """All the filters, with their thicknesses in cm."""
        return [parse_layer(layer, "filter") for layer in (*self.filters, *setting.filters)]

    def materials(self, settings: Iterable[Setting] = ()) -> list[Material]:
        """Those of the filters and of the sensor."""
        layers = [layer for setting in (Setting(), *settings) for layer in self.layers(setting)]
        if self.detector is not None and (sensor := self.detector.layer) is not None:
            layers.append(sensor)
        return [substance for substance, _ in layers]

    def photons(self, setting: Setting) -> Spectrum:
        """Those that reach the phantom."""
        filters, source = self.layers(setting), setting.source or self.source
        if source is None:
            if (kvp := self.voltage(setting)) is None:
                raise InputError("the tube is not described: give its voltage (--kvp), or a spectrum (--prior)")
            return tube_spectrum(kvp, filters, self.anode, self.angle, self.transmission_target)
        if setting.source is None and setting.kvp not in (None, self.kvp):
            raise InputError("one spectrum cannot be the prior of several voltages: drop it, or give one for each")
        return filtered(source, filters)

    def detector_at(self, setting: Setting) -> Detector | None:
        return self.detector if setting.window is None else replace(self.detector or Detector(), window=setting.window)

    def prior(self, setting: Setting) -> Spectrum:
        """The detected spectrum, on the grid of the photons, which all windows then share."""
        photons, detector = self.photons(setting), self.detector_at(setting)
        detected = photons if detector is None else detector.detect(photons)
        # A file's bins may be kept, but the tube model's are finer than a fit needs.
        return detected.for_fitting(self.bin_width, like=photons, anew=self.voltage(setting) is not None)
