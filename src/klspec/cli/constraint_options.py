"""The shipped constraints and data terms, as options."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from klspec.cli.options import option, parse_range
from klspec.cli.output import complain
from klspec.errors import InputError

if TYPE_CHECKING:
    from klspec.files.tables.bounds import BoundsTable
    from klspec.problem import Problem

_PANEL = "Constraints"


@dataclass(frozen=True)
class ConstraintOptions:
    support: Annotated[
        str | None, option(_PANEL, "The spectrum is zero outside this range, in keV.", metavar="LOW:HIGH")
    ] = None
    bounds: Annotated[
        str | None,
        option(
            _PANEL,
            "Limits on each bin's share of the spectrum: LOW:HIGH for all, or a table of energy_keV,lower,upper.",
            metavar="RANGE|FILE",
        ),
    ] = None
    mean_energy: Annotated[
        str | None, option(_PANEL, "The mean energy lies in this range, in keV.", metavar="LOW:HIGH")
    ] = None
    hvl: Annotated[
        str | None, option(_PANEL, "The half-value layer: this layer halves the detected signal.", metavar="Al:4.1mm")
    ] = None
    hvl_tolerance: Annotated[
        str | None, option(_PANEL, "How far the half-value layer may be from --hvl. Default: 0.", metavar="0.1mm")
    ] = None
    unimodal: Annotated[
        float | None,
        option(
            _PANEL, "Apart from the prior's lines, the spectrum rises to this energy and then falls.", metavar="KEV"
        ),
    ] = None
    smooth: Annotated[
        float | None,
        option(_PANEL, "The largest second derivative of spectrum / prior, per keV², such as 0.001.", metavar="LIMIT"),
    ] = None
    least_squares: Annotated[
        bool,
        option(_PANEL, "Measure the misfit by weighted least squares, not the Poisson likelihood.", "--least-squares"),
    ] = False

    @cached_property
    def _bounds_table(self) -> "BoundsTable":
        """Read once, so that its notes are shown once however many series there are."""
        from klspec.files.tables.bounds import read_bounds

        table = read_bounds(str(self.bounds))
        for note in table.notes:
            complain("Note", f"{self.bounds}: {note}")
        return table

    def extras(self, problem: "Problem") -> dict[str, Any]:
        """Return the constraints and the data term as keywords of `klspec.solve`."""
        if self == ConstraintOptions():
            return {}
        from klspec.formulations import constraints
        from klspec.formulations.data_terms import least_squares
        from klspec.physics.materials import parse_layer
        from klspec.physics.units import parse_length

        energies, made = problem.require_energies("a constraint"), []
        if self.support is not None:
            made.append(constraints.support(energies, *parse_range(self.support, "--support")))
        if self.bounds is not None and Path(self.bounds).exists():
            made.append(constraints.bounds(*self._bounds_table.at(energies)))
        elif self.bounds is not None:
            low, high = parse_range(self.bounds, "--bounds names no file")
            made.append(constraints.bounds(low or 0.0, 1.0 if high is None else high))
        if self.mean_energy is not None:
            made.append(constraints.mean_energy(energies, *parse_range(self.mean_energy, "--mean-energy")))
        if self.hvl is not None:
            substance, thickness = parse_layer(self.hvl, "--hvl")
            tolerance = parse_length(self.hvl_tolerance or "0mm", "--hvl-tolerance")
            made.append(constraints.half_value_layer(substance.attenuation(energies), thickness, tolerance))
        elif self.hvl_tolerance is not None:
            raise InputError("--hvl-tolerance needs --hvl")
        if self.unimodal is not None:
            made.append(constraints.unimodal(energies, self.unimodal, problem.prior))
        if self.smooth is not None:
            made.append(constraints.smooth_ratio(energies, problem.prior, self.smooth))
        return {"constraints": made, "data_term": least_squares if self.least_squares else None}
