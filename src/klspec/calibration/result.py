"""An estimate with its uncertainty, and what follows from it."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from klspec.base.arrays import Array, Mask, checked_count, checked_number
from klspec.base.interval import QUANTILES, Interval, band
from klspec.calibration import wording
from klspec.calibration.findings import BenchFit
from klspec.errors import InputError, KlspecError
from klspec.physics import Material, Phantom, Spectrum, material
from klspec.physics.hardening import half_value_layer, log_attenuation, thickness_at
from klspec.physics.scanner import Scanner, Setting
from klspec.planning.next_step import NextStep, next_step, step_gains
from klspec.solution import Certificate, Certified, Solution
from klspec.solvers.equivalence import path

if TYPE_CHECKING:
    import pandas as pd

    from klspec.report.plots import Picture

RESPONSE_INCLUDED = (
    "An estimate is the share of the detected signal: it includes the detector's response. "
    "In a simulator, use it with an ideal counting detector, or the response is applied twice."
)

_RAYS_AT_ONCE = 2000
_MOST_STEPS = 100_000
_LEAST_SIGNAL = 1e-300


@dataclass(frozen=True, eq=False)
class Method:
    """How an estimate was made.

    Attributes:
        name: "automatic", "given", or the rule's name.
        equation: the paper's problem that was solved: 5, 6, 7 or 11.
        reasons: what was chosen and why, in sentences.
        constraints: for each extra constraint its name, whether it binds, and its largest multiplier.
    """

    name: str
    equation: int
    solver: str
    lam: float
    radius: float
    misfit: float
    reasons: tuple[str, ...]
    constraints: tuple[tuple[str, bool, float], ...] = ()

    @classmethod
    def of(cls, name: str, solution: Solution, reasons: list[str]) -> Method:
        assert solution.form is not None
        parameters = solution.lam, solution.radius, solution.misfit
        constraints = tuple((each.name, each.binding, each.multiplier) for each in solution.constraints)
        return cls(name, solution.form.equation, solution.solver, *parameters, tuple(reasons), constraints)


@dataclass(frozen=True, eq=False)
class Fit:
    """Transmissions, one for each ray. `sigma` is the noise that the band assumes.

    `systematic` says that the residuals follow a trend, and so would recur in another measurement.
    `left_out` are the rays that were too far off to be used.
    """

    measured: Array
    fitted: Array
    sigma: Array
    systematic: bool
    left_out: tuple[int, ...] = ()

    @property
    def counted(self) -> Mask:
        """The rays that have a signal and were used."""
        lit = (self.measured > 0) & (self.fitted > 0)
        lit[list(self.left_out)] = False
        return lit

    @property
    def residual(self) -> float:
        """The RMS of log(measured / fitted), over the rays that are `counted`."""
        lit = self.counted
        return float(np.sqrt(np.mean(np.log(self.measured[lit] / self.fitted[lit]) ** 2)))


@dataclass(frozen=True, eq=False)
class Origin:
    """Where the data came from. `notes` are what the readers skipped or assumed.

    A series that was fitted alone may have a `scanner`: its prior is then `scanner.prior(setting)`. `tabulated` is the
    setting as the table's columns put it, which the options may have overruled.
    """

    phantom: Phantom | None = None
    rows: tuple[str, ...] = ()
    table: str = ""
    prior: str = ""
    command: str = ""
    notes: tuple[str, ...] = ()
    scanner: Scanner | None = None
    setting: Setting = field(default_factory=Setting)
    tabulated: Setting = field(default_factory=Setting)


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Certified):
    """A spectrum with a pointwise 90% band, the certificate of the problem that it solves, and warnings.

    Attributes:
        prior: the prior as it was given.
        adapted_prior: the prior of the problem that was solved; it differs in the automatic estimate alone.
        background: the share of the open beam that nothing attenuates; 0 if none was fitted.
        draws: plausible spectra, one to a row, with the background as the last column.
        degrees_of_freedom: how many features of the spectrum the data determine. The rest is the prior's.
        solution: the solver's own result. It is not stored in a result folder.
        bench: the errors of the bench that the data call for.
    """

    energies: Array
    spectrum: Array
    lower: Array
    upper: Array
    prior: Array
    adapted_prior: Array
    background: float
    draws: Array
    degrees_of_freedom: float
    method: Method
    certificate: Certificate
    fit: Fit
    warnings: tuple[str, ...]
    origin: Origin = field(default_factory=Origin)
    solution: Solution | None = None
    bench: BenchFit = field(default_factory=BenchFit)

    @property
    def series(self) -> tuple[Estimate, ...]:
        """Itself, as a `Calibration` has one for each setting."""
        return (self,)

    @property
    def lam(self) -> float:
        return self.method.lam

    @property
    def materials(self) -> tuple[Material, ...]:
        """Those of the calibration, with the densities used, if they are known."""
        return self.origin.phantom.materials if self.origin.phantom else ()

    @property
    def mean_energy(self) -> float:
        return float(self.energies @ self.spectrum)

    @property
    def scanner_terms(self) -> dict[str, float]:
        """The sizes of the scanner's errors that predictions include."""
        terms = {name: size for name, size in self.bench.sizes.items() if size}
        return terms | ({"background": self.background} if self.background else {})

    @property
    def intervals(self) -> dict[str, Interval]:
        """90% intervals of the mean energy, the half-value layer in aluminium, and the background."""
        layer = self.half_value_layer()
        return {
            "mean_energy_keV": Interval.of(self.mean_energy, self.draws[:, :-1] @ self.energies),
            "half_value_layer_mm_Al": Interval(10 * layer.value, 10 * layer.lower, 10 * layer.upper),
            "background": Interval.of(self.background, self.draws[:, -1]),
        }

    @property
    def next_step(self) -> NextStep | None:
        """What to measure next, for an automatic estimate whose phantom is known."""
        return next_step([self.step_gains])

    @cached_property
    def step_gains(self) -> dict[str, float]:
        """For each sheet that could be measured next, the share by which the expected RMSE would fall."""
        phantom, fit = self.origin.phantom, self.fit
        if self.method.name == "automatic" and phantom is not None:
            # Advice is never worth the loss of a result.
            with suppress(KlspecError, ArithmeticError, ValueError, IndexError), np.errstate(all="ignore"):
                return step_gains(self.to_spectrum(), phantom, fit.fitted, fit.sigma, fit.counted)
        return {}

    def half_value_layer(self, substance: str | Material = "Al") -> Interval:
        """The beam's: the thickness in cm that halves the signal of a detector with none of the scanner's errors."""
        mu = material(substance).attenuation(self.energies)
        thickness = half_value_layer(self.spectrum, mu)
        passed = np.exp(-mu * thickness)
        return Interval.of(thickness, thickness + (self.draws[:, :-1] @ passed - 0.5) / (self.spectrum @ (mu * passed)))

    def predict(self, phantom: Phantom) -> pd.DataFrame:
        """The expected transmission of each ray, with the scanner's own errors: `predicted`, `lower` and `upper`.

        The interval includes the model's error, where the calibration showed one, but not a new measurement's noise.
        """
        import pandas as pd

        predicted = np.maximum(self.bench.transmission(phantom, self.energies, self.spectrum, self.background), 0)
        blocks = [slice(first, first + _RAYS_AT_ONCE) for first in range(0, phantom.rays, _RAYS_AT_ONCE)]
        drawn = (self.bench.drawn_transmission(phantom.select(rays), self.energies, self.draws) for rays in blocks)
        lower, upper = np.hstack([band(predicted[rays], each) for rays, each in zip(blocks, drawn, strict=True)])
        if self.fit.systematic:
            error = ndtri(QUANTILES[1]) * self.fit.residual * predicted * ~phantom.clear
            lower = np.maximum(predicted - np.hypot(predicted - lower, error), 0)
            upper = np.minimum(predicted + np.hypot(upper - predicted, error), 1)
        return pd.DataFrame({"predicted": predicted, "lower": lower, "upper": upper})

    def hardening(
        self, substance: str | Material, reference: float | None = None, thickest: float | None = None, steps: int = 101
    ) -> pd.DataFrame:
        """A beam-hardening table: measured log attenuation to thickness, and to monochromatic log attenuation.

        Args:
            reference: the monochromatic energy in keV. Default: the mean energy.
            thickest: the last thickness in cm. Default: as attenuating as the calibration's thickest ray.
        """
        import pandas as pd

        substance = material(substance)
        mu = substance.attenuation(self.energies)
        reference = self.mean_energy if reference is None else checked_number("the reference energy", reference)
        if thickest is None:
            thickest = self._thickness_covered(substance)
        if checked_count("steps", steps, 2) > _MOST_STEPS:
            raise InputError(f"{steps:,} steps exceed the limit of {_MOST_STEPS:,}")
        thicknesses = np.linspace(0, checked_number("the largest thickness", thickest, positive=True), steps)
        interval = self.predict(Phantom([substance], thicknesses[:, None]))
        with np.errstate(divide="ignore"):
            least, most = np.abs(np.log(interval[["upper", "lower"]].to_numpy().T))
        logs = log_attenuation(self.spectrum, mu, thicknesses, self.background)
        if any(self.bench.sizes.values()):
            logs = _as_read(interval["predicted"].to_numpy(), logs, thicknesses)
        columns = {
            "log_attenuation": logs,
            "thickness_cm": thicknesses,
            "monochromatic_log_attenuation": float(substance.attenuation(reference)) * thicknesses,
            "reference_keV": reference,
            "log_attenuation_lower": least,
            "log_attenuation_upper": most,
        }
        return pd.DataFrame(columns)

    def _thickness_covered(self, substance: Material) -> float:
        """That which reads as dark as the darkest ray that was used, but stays clear of the background."""
        darkest = float(self.fit.fitted.min(where=self.fit.counted | (not self.bench.fitted), initial=1.0))
        primary = min(max(darkest - self.background, self.background / 10, 1e-9), np.exp(-1))
        ideal = thickness_at(self.spectrum, substance.attenuation(self.energies), -np.log(primary))
        if not any(self.bench.sizes.values()):
            return ideal

        def reading(thickness: float) -> float:
            ray = Phantom([substance], [[thickness]])
            return float(self.bench.transmission(ray, self.energies, self.spectrum, self.background)[0])

        # What an opaque object reads: the background, as the other terms change it.
        opaque = 100 * ideal
        floor = max(reading(opaque), 0)
        target = floor + float(np.clip(darkest - floor, max(floor / 10, 1e-9), np.exp(-1)))
        return float(brentq(lambda thickness: reading(thickness) - target, 0, opaque)) if target < reading(0) else ideal

    def trade_off(self) -> pd.DataFrame | None:
        """`klspec.path` about the chosen λ, without extra constraints. None for a stored result."""
        if self.solution is None or not 0 < self.lam < np.inf:
            return None
        lams = self.lam * np.geomspace(1e-3, 1e2, 21)
        return path(self.solution.problem, lams, weighted=self.method.equation == 11, compiled=False)

    def to_spectrum(self) -> Spectrum:
        return Spectrum(self.energies, self.spectrum, source="klspec estimate, detector response included")

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        names = ("spectrum", "prior", "lower", "upper", "adapted_prior")
        return pd.DataFrame({"energy_keV": self.energies} | {name: getattr(self, name) for name in names})

    def plot(self) -> Picture:
        """The spectrum with its band and prior, and the residuals against each material's thickness."""
        from klspec.report.residuals import estimate_figure

        return estimate_figure(self)

    def figures(self) -> list[tuple[str, str]]:
        """The headline numbers, as labelled text."""
        return wording.figures(self)

    def bench_in_words(self) -> list[str]:
        """A sentence for each of the bench's terms, or one that says that there is none."""
        return wording.bench_in_words(self)

    def scanner_in_words(self) -> str:
        """The errors that predictions include; empty if there are none."""
        return wording.scanner_in_words(self)

    def left_out_in_words(self) -> list[str]:
        return wording.left_out_in_words(self)

    def certificate_scope(self) -> str:
        """What the certificate vouches for, and what it does not."""
        return wording.certificate_scope(self)

    def summary_rows(self) -> list[tuple[str, str]]:
        return wording.summary_rows(self)


def _as_read(signal: Array, ideal: Array, thicknesses: Array) -> Array:
    """The log attenuation of `signal`, which must fall with thickness. `ideal` serves where it underflows."""
    underflows = ideal > -np.log(_LEAST_SIGNAL)
    logs = np.where(underflows, ideal, np.maximum(-np.log(np.maximum(signal, _LEAST_SIGNAL)), 0))
    logs[thicknesses == 0] = 0
    rising = np.maximum.accumulate(logs)
    if (lost := ((signal <= 0) & ~underflows) | (logs < rising - 1e-9)).any():
        raise InputError(
            f"with the scanner's errors, the signal at {thicknesses[lost][0]:.3g} cm is zero or no longer falls, "
            "so it does not tell the thickness; end the table at a smaller one"
        )
    return np.asarray(rising)
