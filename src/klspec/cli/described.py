"""One description of the scanner, from what the options say and what the table says."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from klspec.calibration.series import Series
from klspec.errors import InputError
from klspec.physics import Detector
from klspec.physics.materials import parse_layer
from klspec.physics.scanner import Scanner, Setting

# What --counting asks for.
_ALL_PHOTONS = (0.0, float("inf"))


def reconciled(series: Sequence[Series], scanner: Scanner, given: Sequence[Setting]) -> tuple[Scanner, list[Series]]:
    """Return the scanner and the table's series, completed by the settings `given` by --window and --prior."""
    scanner, series = _with_chamber(series, scanner, given)
    if len(series) == 1:
        if len(given) > 1:
            raise InputError("the table has one series, so give one prior and one window")
        return scanner, [_alone(series[0], scanner, given[0])]
    settings = [each.setting for each in series]
    _require_agreement(settings, scanner, given)
    if given[0].source is not None and not any(setting.source for setting in settings):
        if len(given) != len(series):
            raise InputError(f"{len(given)} priors do not go with the table's {len(series)} series")
        pairs = zip(settings, given, strict=True)
        settings = [_with_own_prior(setting, other, scanner) for setting, other in pairs]
    elif len(given) == 1:
        settings = [replace(setting, window=setting.window or given[0].window) for setting in settings]
    if scanner.source is not None and len({setting.kvp for setting in settings}) == 1:
        scanner = replace(scanner, kvp=settings[0].kvp)
    # A layer that --filter names, and every row too, is one layer.
    repeated = [layer for layer in scanner.filters if all(_lists(each.filters, layer) for each in settings)]
    scanner = replace(scanner, filters=tuple(layer for layer in scanner.filters if layer not in repeated))
    notes = [f"The filter {layer} is the scanner's and in every row; it was counted once." for layer in repeated]
    return scanner, [_noted(setting, each, notes) for setting, each in zip(settings, series, strict=True)]


def _with_chamber(
    series: Sequence[Series], scanner: Scanner, given: Sequence[Setting]
) -> tuple[Scanner, Sequence[Series]]:
    """Take the detector for an ion chamber if the table holds doses, unless the options describe one."""
    settings = [*given, *(each.setting for each in series)]
    described = scanner.detector or scanner.source or any(each.window or each.source for each in settings)
    if described or not all(each.measurement.air_kerma for each in series):
        return scanner, series
    note = (
        "The signal is a dose or a chamber's charge, so the prior is weighted by air kerma; --detector overrules this."
    )
    return replace(scanner, detector=Detector("air kerma")), [_noted(each.setting, each, [note]) for each in series]


def _noted(setting: Setting, series: Series, notes: Sequence[str]) -> Series:
    return Series(setting, replace(series.measurement, notes=(*series.measurement.notes, *notes)))


def _require_agreement(settings: Sequence[Setting], scanner: Scanner, given: Sequence[Setting]) -> None:
    voltages = {setting.kvp for setting in settings} - {None}
    if scanner.kvp is not None and voltages and scanner.kvp not in voltages:
        raise InputError(f"no series of the table is at --kvp {scanner.kvp:g}; drop --kvp, or --ignore that column")
    own, asked = ({each.window for each in group} - {None} for group in (settings, given))
    only_counting = asked == {_ALL_PHOTONS}
    if asked and not only_counting and (own or len(asked) > 1) and own != asked:
        raise InputError("the table's windows are not those of --window; drop --window, or choose with --where")


def _with_own_prior(setting: Setting, given: Setting, scanner: Scanner) -> Setting:
    """Return the setting of a series that has a prior file of its own.

    The file includes the series' filter and, unless a detector is described, its window. They then only name it.
    """
    if setting.window and given.window not in (None, setting.window, _ALL_PHOTONS):
        raise InputError("give the priors and their windows in the table's order")
    window = (setting.window or given.window) if scanner.detector or given.window else None
    absorbed = Setting(filters=setting.filters, window=None if window else setting.window, name=setting.name)
    name = "" if absorbed == Setting() else str(absorbed)
    return Setting(kvp=setting.kvp, window=window, source=given.source, name=name, included=setting.filters)


def _alone(series: Series, scanner: Scanner, given: Setting) -> Series:
    """Return a table's only series. Where the options and the table differ, the options win and a note says so."""
    own = series.setting
    from_file = scanner.source is not None
    kvp = None if from_file else scanner.kvp or own.kvp
    window = given.window or (None if from_file and scanner.detector is None else own.window)
    if own.window and scanner.detector is not None:
        if scanner.detector.reads_air_kerma:
            window = None
        elif given.window == _ALL_PHOTONS:
            window = own.window
    filters = () if from_file else tuple(layer for layer in own.filters if not _includes(scanner.filters, layer))
    notes = []
    if own.kvp and kvp and own.kvp != kvp:
        notes.append(f"The table says {own.kvp:g} kV, but the prior is at --kvp {kvp:g}.")
    if own.window and own.window != window:
        used = f"is for {Setting(window=window)}" if window else "was given no window"
        notes.append(f"The table says {Setting(window=own.window)}, but the prior {used}.")
    elif own.window and not given.window:
        notes.append(f"The prior counts photons in the table's window, {Setting(window=window)}.")
    for layer in own.filters:
        fate = "was added to the prior's" if layer in filters else "was taken to be in the prior already"
        notes.append(f"The table's filter {layer} {fate}.")
    return _noted(Setting(kvp=kvp if own.kvp else None, filters=filters, window=window), series, notes)


def _lists(filters: Sequence[str], layer: str) -> bool:
    """Return whether one of the filters is this very layer, however it is spelt."""
    return any(_includes([each], layer) and _includes([layer], each) for each in filters)


def _includes(filters: Sequence[str], layer: str) -> bool:
    """Return whether the filters add up to at least this layer."""
    substance, thickness = parse_layer(layer, "filter")
    layers = (parse_layer(each, "filter") for each in filters)
    return sum(cm for other, cm in layers if other == substance) >= thickness * (1 - 1e-9)
