"""A scanner and its settings, as a result folder holds them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from klspec.base.arrays import checked_number
from klspec.calibration.records import Origin
from klspec.physics import Detector, Spectrum
from klspec.physics.scanner import Scanner, Setting


def described_record(origin: Origin) -> dict[str, Any]:
    if origin.scanner is None:
        return {}
    settings = {"setting": setting_record(origin.setting), "tabulated": setting_record(origin.tabulated)}
    return {"scanner": scanner_record(origin.scanner), **settings}


def described_from(record: dict[str, Any], origin: Origin) -> Origin:
    if "scanner" not in record:
        return origin
    setting, tabulated = setting_from(record["setting"]), setting_from(record["tabulated"])
    return replace(origin, scanner=scanner_from(record["scanner"]), setting=setting, tabulated=tabulated)


def scanner_record(scanner: Scanner) -> dict[str, Any]:
    detector = None if scanner.detector is None else scanner.detector.record()
    return vars(scanner) | {"detector": detector, "source": _spectrum_record(scanner.source)}


def scanner_from(record: dict[str, Any]) -> Scanner:
    target = record.get("transmission_target")
    return Scanner(
        kvp=_number(record, "kvp"),
        filters=tuple(map(str, record["filters"])),
        detector=None if record["detector"] is None else Detector.from_record(record["detector"]),
        anode=str(record["anode"]),
        angle=checked_number("the anode angle", record["angle"]),
        source=_spectrum_from(record["source"]),
        bin_width=_number(record, "bin_width"),
        transmission_target=None if target is None else str(target),
    )


def setting_record(setting: Setting) -> dict[str, Any]:
    return vars(setting) | {"source": _spectrum_record(setting.source)}


def setting_from(record: dict[str, Any]) -> Setting:
    window = record["window"]
    return Setting(
        kvp=_number(record, "kvp"),
        filters=tuple(map(str, record["filters"])),
        window=None if window is None else (float(window[0]), float(window[1])),
        source=_spectrum_from(record["source"]),
        name=str(record["name"]),
        included=tuple(map(str, record.get("included", ()))),
    )


def _number(record: dict[str, Any], name: str) -> float | None:
    return None if record[name] is None else checked_number(name, record[name], positive=True)


def _spectrum_record(spectrum: Spectrum | None) -> dict[str, Any] | None:
    if spectrum is None:
        return None
    arrays = {name: getattr(spectrum, name).tolist() for name in ("energies", "shares", "edges")}
    return arrays | {"source": spectrum.source}


def _spectrum_from(record: dict[str, Any] | None) -> Spectrum | None:
    if record is None:
        return None
    return Spectrum(record["energies"], record["shares"], edges=record["edges"], source=str(record["source"]))
