"""The windows of a scan, each of which may have a beam of its own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from klspec.cli.prior_options import NO_PRIOR, PriorOptions
from klspec.errors import InputError
from klspec.physics.scanner import Scanner, Setting


def described_windows(
    options: PriorOptions, thresholds: str | None, voltages: Sequence[float], filters: Sequence[str]
) -> tuple[Scanner, list[Setting]]:
    """Return the scanner and each window's setting. What is given once holds for every window."""
    if thresholds is not None:
        if options.window:
            raise InputError("give either --thresholds or --window")
        edges = thresholds.split(",")
        options = replace(options, window=[f"{a}:{b}" for a, b in zip(edges, [*edges[1:], ""], strict=True)])
    if not (voltages or options.prior):
        raise InputError(NO_PRIOR)
    options = replace(options, kvp=voltages[0] if voltages else None)
    scanner, settings = options.scanner(), options.settings()

    counts = {"windows or priors": len(settings), "--kvp": len(voltages), "--window-filter": len(filters)}
    several = {name: count for name, count in counts.items() if count > 1}
    if len(set(several.values())) > 1:
        given = " and ".join(f"{count} {name}" for name, count in several.items())
        raise InputError(f"{given} do not go together; give each once, or once for every window in the scan's order")
    if len(settings) == 1:
        settings *= max(counts.values())
    if len(voltages) > 1:
        settings = [replace(setting, kvp=kvp) for setting, kvp in zip(settings, voltages, strict=True)]
    if filters:
        settings = [replace(each, filters=_layers(filters[at % len(filters)])) for at, each in enumerate(settings)]
    return scanner, settings


def _layers(text: str) -> tuple[str, ...]:
    return () if text.lower() == "none" else tuple(layer.strip() for layer in text.split("+"))
