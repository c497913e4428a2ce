"""An estimate with its uncertainty, and what follows from it."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from klspec.base.arrays import Array
from klspec.base.interval import Interval
from klspec.calibration import wording
from klspec.calibration.findings import BenchFit
from klspec.calibration.predictions import Predictor
from klspec.calibration.records import Fit, Method, Origin
from klspec.errors import KlspecError
from klspec.inference.diagnostics import ChainDiagnostics
from klspec.physics import Material, Spectrum, material
from klspec.physics.fitted import FittedModel
from klspec.physics.hardening import half_value_layer, half_value_layers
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


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Predictor, Certified):
    """A spectrum with a pointwise 90% band, the certificate of the problem that it solves, and warnings.

    Attributes:
        prior: the prior as it was given.
        adapted_prior: the prior of the problem that was solved; it differs in the automatic estimate alone.
        background: the share of the open beam that nothing attenuates; 0 if none was fitted.
        draws: plausible spectra, one to a row, with the background as the last column.
        degrees_of_freedom: how many features of the spectrum the data determine. The rest is the prior's.
        solution: the solver's own result. It is not stored in a result folder.
        bench: the errors of the bench that the data call for.
        widened: its intervals are widened to hold their values, as they were in result folders before format 3.
        diagnostics: of the Markov chains that made the draws. None in a result that an earlier release stored.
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
    widened: bool = False
    diagnostics: ChainDiagnostics | None = None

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

    @cached_property
    def model(self) -> FittedModel:
        """The forward model with what was fitted. Predictions, hardening tables and decompositions all call it."""
        model = self.bench.model(self.energies, self.spectrum, self.background, self.draws)
        trend = self.fit.residual if self.fit.systematic else 0.0
        return replace(model, misfit=float(np.hypot(trend, self.bench.absorbed)), widened=self.widened)

    @property
    def darkest(self) -> float:
        """The lowest transmission that the calibration covers."""
        return float(self.fit.fitted.min(where=self.fit.counted | (not self.bench.fitted), initial=1.0))

    @property
    def scanner_terms(self) -> dict[str, float]:
        """The sizes of the scanner's errors that predictions include."""
        return self.model.named_sizes()

    @property
    def intervals(self) -> dict[str, Interval]:
        """90% intervals of the mean energy, the half-value layer in aluminium, and the background."""
        layer = self.half_value_layer()
        return {
            "mean_energy_keV": self._interval(self.mean_energy, self.draws[:, :-1] @ self.energies),
            "half_value_layer_mm_Al": Interval(10 * layer.value, 10 * layer.lower, 10 * layer.upper),
            "background": self._interval(self.background, self.draws[:, -1]),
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
        spectra, passed = self.draws[:, :-1], np.exp(-mu * thickness)
        if (spectra >= 0).all() and not self.widened:
            return self._interval(thickness, half_value_layers(spectra, mu))
        # Draws with negative shares are linearised, and hold to first order only.
        return self._interval(thickness, thickness + (spectra @ passed - 0.5) / (self.spectrum @ (mu * passed)))

    def _interval(self, value: float, draws: Array) -> Interval:
        interval = Interval.of(value, draws)
        return interval.widened() if self.widened else interval

    def trade_off(self) -> pd.DataFrame | None:
        """`klspec.path` about the chosen λ, without extra constraints. None for a stored result."""
        if self.solution is None or not 0 < self.lam < np.inf:
            return None
        lams = self.lam * np.geomspace(1e-3, 1e2, 21)
        return path(self.solution.problem, lams, weighted=self.method.equation == 11, nuisance=self.solution.terms)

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
