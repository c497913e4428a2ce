"""What an estimate records beside its spectrum: how it was made, how it fits, and where its data came from."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from klspec.base.arrays import Array, Mask
from klspec.physics import Phantom, Scanner, Setting
from klspec.solution import Solution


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
    `left_out` are the rays that were too far off to be used. `faint` ones were used, but are so near their noise, as
    a few counts are, that their ratio to the fit says nothing of it.
    """

    measured: Array
    fitted: Array
    sigma: Array
    systematic: bool
    left_out: tuple[int, ...] = ()
    faint: tuple[int, ...] = ()

    @property
    def counted(self) -> Mask:
        """The rays that have a signal and were used."""
        lit = (self.measured > 0) & (self.fitted > 0)
        lit[list(self.left_out)] = False
        return lit

    @property
    def compared(self) -> Mask:
        """The rays that are `counted`, and not `faint`."""
        lit = self.counted
        lit[list(self.faint)] = False
        return lit

    @property
    def residual(self) -> float:
        """The RMS of log(measured / fitted), over the rays that are `compared`."""
        lit = self.compared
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
