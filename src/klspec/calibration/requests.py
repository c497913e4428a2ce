"""Which of a result's settings a user means, who may have named only a part of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from klspec.calibration.calibration import Calibration
from klspec.calibration.result import Estimate
from klspec.errors import InputError
from klspec.physics.scanner import Scanner, Setting, filter_masses

_OPTIONS = {"kvp": "--kvp", "filters": "--filter", "window": "--window", "name": "--series"}


@dataclass(frozen=True)
class Request:
    """A setting, of which None leaves a part open. `name` may be the number of a series, from 1."""

    kvp: float | None = None
    filters: tuple[str, ...] | None = None
    window: tuple[float, float] | None = None
    name: str | None = None

    @property
    def given(self) -> dict[str, Any]:
        """The parts that are not left open, by name."""
        return {part: value for part, value in vars(self).items() if value is not None}

    def __str__(self) -> str:
        setting = Setting(**self.given)
        return "no added filter" if self.given == {"filters": ()} else str(setting)

    def joined(self, row: Request) -> Request:
        """Return this request, from the options, together with that of a table's row. They must not contradict."""
        for part in self.given.keys() & row.given.keys():
            if not _same(part, self.given[part], row.given[part]):
                raise InputError(
                    f"{_OPTIONS[part]} contradicts the table, which has rows at {row}: "
                    "drop the option, choose rows by --where, or leave out the column by --ignore"
                )
        return replace(self, **row.given)


@dataclass(frozen=True)
class Choice:
    """An estimate and its setting. `doubt` is what could not be checked; it is empty if all was."""

    estimate: Estimate
    setting: Setting
    measured: bool = True
    doubt: str = ""


def choose(result: Estimate | Calibration, request: Request, *, any_window: bool = False) -> Choice:
    """Return the series that a request means, or the estimate for a setting that was not measured.

    With `any_window`, the request need not tell the windows apart. That suits what they all share, such as the tube.
    """
    if isinstance(result, Estimate):
        return _only_series(result, request)
    for each, estimate in zip(result.settings, result.series, strict=True):
        if each.source is not None and _has_absorbed(each, request):
            return Choice(estimate, each)
    indices = _named(result.settings, request.name)
    request = replace(request, name=None)
    stated = {index: _stated(result.scanner, result.settings[index]) for index in indices}
    matches = [index for index in indices if not _differences(request, stated[index])]
    if len(matches) == 1:
        return Choice(result.series[matches[0]], result.settings[matches[0]])
    # The series that remain must agree on all that the request leaves open.
    first, *others = matches or indices
    settled = [*request.given, *["window"] * any_window]
    varying = [
        _OPTIONS[part]
        for part in stated[first]
        if part not in settled and any(not _same(part, stated[first][part], stated[each][part]) for each in others)
    ]
    nearest = result.settings[first]
    if varying or (matches and not any_window) or (others and nearest.source is not None):
        raise InputError(
            f"say which series is meant, by {' and '.join(varying) or '--series'}. "
            f"The result has {_listed(result.settings)}"
        )
    if matches:
        return Choice(result.series[first], nearest)
    for part in _differences(request, stated[first]):
        if part == "kvp" and result.scanner.voltage(nearest) is None:
            cause = "its prior is a file, which holds for one voltage"
        elif part == "window" and stated[first]["window"] is None:
            cause = "it describes no energy window"
        else:
            continue
        raise InputError(
            f"the result cannot answer for {request}: {cause}. If that is the setting that was measured, "
            f"drop {_OPTIONS[part]}, or leave out the table's column by --ignore"
        )
    setting = replace(nearest, name="", **request.given)
    return Choice(result.at(setting), setting, measured=False)


def _only_series(result: Estimate, request: Request) -> Choice:
    """Return the one series of a result, unless the request is known to mean another setting."""
    scanner, setting, tabulated = result.origin.scanner, result.origin.setting, result.origin.tabulated
    if request.name in ("1", setting.name):
        request = replace(request, name=None)
    stated = dict.fromkeys(_OPTIONS) | ({} if scanner is None else _stated(scanner, setting))
    # Where the calibration's table named a part, that is what it is called, whatever prior the options made of it.
    called = {part: getattr(tabulated, part) or value for part, value in stated.items()}
    differences = [
        part for part in _differences(request, called) if part == "filters" or part in _differences(request, stated)
    ]
    # A prior from a file hides its voltage, filters and window.
    hidden = scanner is None or scanner.voltage(setting) is None
    unknown = [part for part in differences if not called[part] and (hidden or part == "name")]
    if len(unknown) < len(differences):
        assert scanner is not None
        own = Setting(kvp=called["kvp"], filters=tabulated.filters or setting.filters, window=called["window"])
        raise InputError(
            f"the result has one series ({own}), and cannot answer for {request}{_added_to(scanner, request)}. "
            "Estimate from a table of several series, which serves other settings too; "
            "or ask for its own alone (in a table, by --where; --ignore skips a column that only words it otherwise)"
        )
    doubt = f"the result does not say whether it was measured at {request}; this answers for its own setting"
    return Choice(result, setting, doubt=doubt if unknown else "")


def _added_to(scanner: Scanner, request: Request) -> str:
    return f" in addition to its {' + '.join(scanner.filters)}" if request.filters and scanner.filters else ""


def _has_absorbed(setting: Setting, request: Request) -> bool:
    """Return whether the request means this series, which has a prior from a file of its own.

    Such a prior includes the filter, and maybe the window, so the setting has those only in its name.
    """
    absorbed = Setting(
        filters=request.filters or (), window=None if setting.window else request.window, name=request.name or ""
    )
    same_rest = request.kvp == setting.kvp and setting.window in (None, request.window)
    unfiltered = request.filters == () and absorbed == Setting() and not setting.name
    return same_rest and (unfiltered or setting.name == str(absorbed))


def _named(settings: Sequence[Setting], name: str | None) -> list[int]:
    """Return the indices of the series with this name or label, or else with this number. With no name, all."""
    named = [
        index
        for index, each in enumerate(settings)
        if name is None or name in (each.name, str(each)) or each.name.endswith(f" {name}")
    ]
    if found := named or [index for index in range(len(settings)) if name == str(index + 1)]:
        return found
    raise InputError(f"the result has no series {name!r}. It has {_listed(settings)}")


def _stated(scanner: Scanner, setting: Setting) -> dict[str, Any]:
    return {"kvp": setting.kvp or scanner.kvp, "filters": setting.filters, "window": scanner.window(setting)}


def _differences(request: Request, stated: dict[str, Any]) -> list[str]:
    return [part for part, value in request.given.items() if not _same(part, value, stated[part])]


def _same(part: str, one: Any, other: Any) -> bool:
    if part == "filters" and None not in (one, other):
        return filter_masses(one) == filter_masses(other)
    return bool(one == other)


def _listed(settings: Sequence[Setting]) -> str:
    return "; ".join(f"({number}) {each}" for number, each in enumerate(settings, 1))
