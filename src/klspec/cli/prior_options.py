"""The options that describe the scanner, and the prior that they make."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from klspec.cli.options import option, parse_range
from klspec.cli.output import complain
from klspec.errors import InputError

if TYPE_CHECKING:
    from klspec.physics import Detector, Spectrum
    from klspec.physics.scanner import Scanner, Setting

DEFAULT_FILTER = "Al:1mm"
NO_PRIOR = "give the prior as either --kvp or --prior FILE"
_RESPONSE_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".xlsx", ".npy", ".mat"}


def _is_file(text: str) -> bool:
    try:
        return Path(text).is_file()
    except OSError:  # a long formula is too long for a file's name
        return False


@dataclass(frozen=True)
class PriorOptions:
    kvp: Annotated[float | None, option("Prior", "The tube voltage in kV, for a SpekPy prior.")] = None
    prior: Annotated[list[Path] | None, option("Prior", "A spectrum file, in place of --kvp.", metavar="FILE")] = None
    prior_column: Annotated[str | None, option("Prior", "The column of --prior, if it has several.")] = None
    anode: Annotated[str | None, option("Prior", "The anode's material. Default: W.")] = None
    angle: Annotated[
        float | None, option("Prior", "The anode's angle in degrees. Default: 12.", "--anode-angle", "--angle")
    ] = None
    transmission_target: Annotated[
        str | None, option("Prior", "The target's thickness, if the beam leaves through it.", metavar="5um")
    ] = None
    filters: Annotated[
        list[str] | None,
        option(
            "Prior",
            f"The filtration. Repeatable, or 'none'. Default with --kvp: {DEFAULT_FILTER}.",
            "--filter",
            metavar="Al:1mm",
        ),
    ] = None
    detector: Annotated[
        str | None,
        option(
            "Prior",
            "The sensor, a file of its response, or 'air kerma'. It integrates energy unless told to count.",
            metavar="CsI:0.3mm",
        ),
    ] = None
    sensor: Annotated[
        str | None,
        option(
            "Prior",
            "The sensor, if the matrix in --detector is per absorbed photon; 'none' if it is per arriving photon.",
            metavar="CZT:1.6mm",
        ),
    ] = None
    counting: Annotated[bool, option("Prior", "The detector counts photons.", "--counting")] = False
    window: Annotated[
        list[str] | None, option("Prior", "The detector counts in this window, in keV.", metavar="LOW:HIGH")
    ] = None
    bin_width: Annotated[float | None, option("Prior", "In keV. Default: 1, less below 55 kV, or the file's own.")] = (
        None
    )

    def one(self) -> "Spectrum":
        spectra = self.spectra()
        if len(spectra) > 1:
            raise InputError("give one prior and one window here; `klspec calibrate` takes several")
        return spectra[0]

    def spectra(self) -> list["Spectrum"]:
        """One for each prior file or window."""
        if self.kvp is None and not self.prior:
            raise InputError(NO_PRIOR)
        scanner = self.scanner()
        return [scanner.prior(setting) for setting in self.settings()]

    def scanner(self) -> "Scanner":
        """What all series share. It may lack the voltage, which a table can give."""
        from klspec.physics.scanner import Scanner

        if self.prior and self.kvp is not None:
            raise InputError(NO_PRIOR)
        if self.prior and (self.anode, self.angle, self.transmission_target) != (None, None, None):
            raise InputError("the anode goes with --kvp, not with --prior")
        if self.transmission_target is not None and self.angle is not None:
            raise InputError("the beam leaves straight through a --transmission-target, so drop --anode-angle")
        filters = self.filters or ([] if self.prior else [DEFAULT_FILTER])
        return Scanner(
            kvp=self.kvp,
            filters=tuple(layer for layer in filters if layer.lower() != "none"),
            detector=self._detector,
            anode=self.anode or "W",
            angle=12.0 if self.angle is None else self.angle,
            source=self._sources[0] if len(self.prior or ()) == 1 else None,
            bin_width=self.bin_width,
            transmission_target=self.transmission_target,
        )

    def settings(self) -> list["Setting"]:
        """One for each window, or for each of several prior files; at least one."""
        from klspec.physics.scanner import Setting

        sources: list[Spectrum | None] = [*self._sources] if len(self.prior or ()) > 1 else [None]
        ranges = [parse_range(text, "--window") for text in self.window or ["0:"] * self.counting]
        windows = [(low or 0.0, float("inf") if high is None else high) for low, high in ranges]
        if len(sources) > 1 and len(windows) not in (0, 1, len(sources)):
            raise InputError(f"{len(sources)} priors do not go with {len(windows)} windows")
        return [
            Setting(window=windows[index % len(windows)] if windows else None, source=sources[index % len(sources)])
            for index in range(max(len(sources), len(windows)))
        ]

    @cached_property
    def _detector(self) -> "Detector | None":
        from klspec.files.spectra.response import read_response
        from klspec.physics import Detector

        if self.detector and (Path(self.detector).suffix.lower() in _RESPONSE_SUFFIXES or _is_file(self.detector)):
            table = read_response(self.detector)
            if self.sensor is not None and self.sensor.lower() == "none":
                detector = Detector(table=replace(table, default_sensor=None))
            else:
                detector = Detector(self.sensor, table=table)
            if detector.matrix_reading:
                complain("Note", f"{table.name} is read as {detector.matrix_reading}. --sensor changes that.")
            return detector
        if self.sensor is not None:
            raise InputError("--sensor goes with a response matrix in --detector; give a sensor alone as --detector")
        return Detector(self.detector) if self.detector else None

    @cached_property
    def _sources(self) -> list["Spectrum"]:
        from klspec.files.spectra.amptek import UNIT_ASSUMED
        from klspec.files.spectra.reader import read_spectrum

        sources = [read_spectrum(path, self.prior_column) for path in self.prior or ()]
        for each in sources:
            if UNIT_ASSUMED in each.source:
                complain("Note", f"the prior is {each.source}.")
        return sources
