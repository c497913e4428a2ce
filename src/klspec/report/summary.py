"""A result as labelled lines for the terminal: in brief, or in full."""

from __future__ import annotations

from collections.abc import Iterable

from klspec.calibration.calibration import Calibration
from klspec.calibration.result import Estimate
from klspec.physics.effects.stray import Background
from klspec.physics.materials import Material, material_rows
from klspec.solution import describe_constraint

Rows = list[tuple[str, str]]

# A shared quantity is news if the data removed this share of its uncertainty.
_LEARNED = 0.25


def brief_rows(result: Estimate | Calibration) -> Rows:
    """Return the results, the errors found, and every note and warning."""
    rows = _of_calibration(result) if isinstance(result, Calibration) else _of_estimate(result)
    rows += _under("Left out", _left_out(result))
    rows += _notes(result)
    rows += [("Warning", warning) for warning in result.warnings]
    return rows + _failed_certificates(result)


def full_rows(result: Estimate | Calibration, materials: Iterable[Material]) -> Rows:
    """Return all that `brief_rows` says, with the method, the certificate and what each material was taken to be."""
    rows = result.summary_rows()
    if isinstance(result, Calibration):
        layers = [f"{name}{each.intervals['half_value_layer_mm_Al']:.2f} mm Al" for name, each in _named(result)]
        rows += _under("Half-value layer", layers)
        rows += _under("Constraint", _constraints(result))
        rows += _under("Left out", _left_out(result))
        rows += _notes(result)
    return rows + material_rows(materials)


def bench_findings(result: Calibration) -> list[str]:
    """Return each finding once, with its series unless all have it."""
    found_in: dict[str, list[str]] = {}
    for setting, each in zip(result.settings, result.series, strict=True):
        for sentence in each.bench_in_words():
            found_in.setdefault(sentence, []).append(str(setting))
    return [
        sentence if len(names) == len(result.series) else f"{sentence}, in the series {'; '.join(names)}"
        for sentence, names in found_in.items()
    ]


def _of_estimate(result: Estimate) -> Rows:
    mean, layer, floor = result.intervals.values()
    errors = result.bench_in_words() if result.bench.terms else []
    if result.background and Background.name not in result.bench:
        errors.append(f"a background of {floor:.2%} of the open beam")
    return [
        ("Mean energy", f"{mean:.1f} keV; ranges are 90% intervals"),
        ("Half-value layer", f"{layer:.2f} mm Al"),
        ("Residual", dict(result.figures())["Residual"]),
        *_under("Bench errors", errors or result.bench_in_words()),
        *_under("Constraint", _constraints(result)),
    ]


def _of_calibration(result: Calibration) -> Rows:
    rows = []
    for number, (name, each) in enumerate(_named(result), 1):
        mean, layer, _ = each.intervals.values()
        rows.append((f"Series {number}", f"{name}mean energy {mean:.1f} keV, residual {each.fit.residual:.2%}"))
        rows.append(("", f"half-value layer {layer:.2f} mm Al"))
    rows.append(("Ranges", "are 90% intervals"))
    rows += _under("Scanner", [str(each) for each in result.shared if each.from_data >= _LEARNED])
    rows += _under("Bench errors", bench_findings(result))
    return rows + _under("Constraint", _constraints(result))


def _constraints(result: Estimate | Calibration) -> list[str]:
    return [name + describe_constraint(*its) for name, each in _named(result) for its in each.method.constraints]


def _left_out(result: Estimate | Calibration) -> list[str]:
    return [name + sentence for name, each in _named(result) for sentence in each.left_out_in_words()]


def _notes(result: Estimate | Calibration) -> Rows:
    return list(dict.fromkeys(("Note", note) for each in result.series for note in each.origin.notes))


def _failed_certificates(result: Estimate | Calibration) -> Rows:
    return [
        ("Certificate", f"{name}{each.certificate}. Do not use this result.")
        for name, each in _named(result)
        if not each.converged
    ]


def _named(result: Estimate | Calibration) -> list[tuple[str, Estimate]]:
    """Pair each series with the words that start a line about it. A single series needs none."""
    if isinstance(result, Calibration):
        return [(f"{setting}: ", each) for setting, each in zip(result.settings, result.series, strict=True)]
    return [("", result)]


def _under(label: str, lines: list[str]) -> Rows:
    """Return rows of which only the first bears the label."""
    return [("" if number else label, line) for number, line in enumerate(lines)]
