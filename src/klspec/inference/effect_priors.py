"""What is believed of each term of the bench before the data: a mixture of Gaussians, one of which is its absence."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from klspec.base.arrays import Array
from klspec.errors import InputError
from klspec.physics.bench import Bench
from klspec.physics.bench_errors import ERRORS, BenchError, error_of, term_name

# The logarithm of a size, relative to the typical one, is normal; but now and then it is anything.
_LOG_SIZES = np.linspace(-2.0, 3.5, 12)
_LOG_SCALE, _ANYTHING = 0.7, 0.002
_LARGEST, _RARE = 0.5, 0.1
# Errors come together: a bench's upkeep multiplies the odds of them all by one of these, each as probable.
UPKEEP = np.array([0.4, 1.0, 3.0])


@dataclass(frozen=True)
class Within:
    """A tolerance for an error of the bench: its standard deviation, `about` a known size. Both are shares."""

    tolerance: float
    about: float = 0.0


Setting = float | Within
Settings = bool | Mapping[str, Setting]


@dataclass(frozen=True, eq=False)
class Mixture:
    """Gaussians for a term's sizes, with their probabilities."""

    means: Array
    spreads: Array
    probabilities: Array

    @classmethod
    def single(cls, mean: float, spread: float) -> Mixture:
        return cls(np.array([mean]), np.array([spread]), np.ones(1))

    @cached_property
    def present(self) -> Array:
        """1 for each Gaussian in which the term is there."""
        return 1.0 * ((self.means != 0) | (self.spreads > 0))

    @cached_property
    def by_upkeep(self) -> Array:
        """The probabilities under each of `UPKEEP`."""
        odds = self.probabilities * UPKEEP[:, None] ** self.present
        return odds / odds.sum(axis=1, keepdims=True)

    def moments(self, weights: Array) -> tuple[float, float]:
        """The mean and standard deviation of a size, when the Gaussians have these weights."""
        if not weights.any():
            return 0.0, 0.0
        mean = np.average(self.means, weights=weights)
        variance = np.average(self.spreads**2 + (self.means - mean) ** 2, weights=weights)
        return float(mean), float(np.sqrt(variance))


def usual(error: BenchError, chance: float) -> Mixture:
    sizes = error.typical * np.exp(_LOG_SIZES)
    # A rare error is not allowed to be large as well: it would stand in for whatever the model lacks.
    allowed = sizes < (_LARGEST if error.chance > _RARE else 3 * error.typical)
    weights = (np.exp(-((_LOG_SIZES / _LOG_SCALE) ** 2) / 2) + _ANYTHING) * allowed
    weights *= chance / weights.sum()
    spreads = sizes / 2 if error.sign else sizes
    means = np.concatenate([[0], error.sign * sizes, -error.sign * sizes])
    probabilities = np.concatenate([[1 - chance], (1 - error.other_sign) * weights, error.other_sign * weights])
    possible = probabilities > 0
    return Mixture(means[possible], np.concatenate([[0], spreads, spreads])[possible], probabilities[possible])


def mixtures(bench: Bench, settings: Settings, background: bool | None) -> dict[str, Mixture]:
    """For each term that is not switched off. `background` forces that term in or out."""
    stated = _checked(bench, settings)
    if background is not None and "background" in stated:
        raise InputError("the background is set twice: by its own option, and among the bench's errors; keep one")
    found = {}
    for name in bench.terms:
        error, setting = error_of(name), stated.get(name, stated.get(name.partition(":")[0]))
        if error is ERRORS["reference"]:
            found[name] = Mixture.single(0.0, error.typical)
        elif error is ERRORS["background"] and background is not None:
            found[name] = usual(replace(error, other_sign=0.0), chance=float(background))
        elif setting is not None:
            found[name] = Mixture.single(setting.about, setting.tolerance)
        elif settings is not False:
            found[name] = usual(error, error.chance)
    return {name: mixture for name, mixture in found.items() if mixture.present.any()}


def _checked(bench: Bench, settings: Settings) -> dict[str, Within]:
    if isinstance(settings, bool):
        return {}
    if not isinstance(settings, Mapping):
        raise InputError(
            "bench must be True, False, or a dictionary like {'dead-time': 0.08, 'density': Within(0.002)}"
        )
    known = [name for name in {**ERRORS, **bench.terms} if name != "reference" and ":#" not in name]
    checked = {}
    for spelled, setting in settings.items():
        name = term_name(str(spelled))
        if name not in known:
            raise InputError(f"the bench has no error {spelled!r}; it has {', '.join(known)}")
        checked[name] = _within(name, setting)
        _check_term(bench, name, checked[name])
    return checked


def _within(name: str, setting: Setting) -> Within:
    if setting is True:
        raise InputError(
            f"{name}: give its size, a tolerance, or 0 for none; left out, it is fitted if the data call for it"
        )
    try:
        tolerance, about = (setting.tolerance, setting.about) if isinstance(setting, Within) else (0.0, setting)
        within = Within(float(tolerance), float(about))
    except (TypeError, ValueError):
        raise InputError(f"{name}: {setting!r} is neither a number nor a klspec.Within") from None
    if not (0 <= within.tolerance < 1 and abs(within.about) < 1):
        raise InputError(
            f"{name}: sizes and tolerances are shares below 1 (0.08 is 8%), and a tolerance is not negative"
        )
    return within


def _check_term(bench: Bench, name: str, within: Within) -> None:
    terms = [term for each, term in bench.terms.items() if name in (each, each.partition(":")[0])]
    if not terms and within != Within(0.0):
        raise InputError(
            f"{name}: this needs the phantom's materials and distinct steps; pass Problem(..., phantom=...)"
        )
    if within.about and terms[0].width > 1:
        raise InputError(f"{name}: this error has many sizes, so it takes a tolerance or 0, and cannot be fixed")
    if within.about * error_of(name).sign < 0:
        raise InputError(f"{name}: its size cannot be {'negative' if within.about < 0 else 'positive'}")
