"""The options that choose one of the paper's problems."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from typer import Option

from klspec.cli.options import option
from klspec.errors import InputError

if TYPE_CHECKING:
    from klspec.forms import Form

Background = Annotated[
    bool | None,
    Option(
        "--background/--no-background",
        help="Fit an additive floor, or do not. Default: as the data say, but none in the paper's problems.",
        rich_help_panel="Bench",
    ),
]
WeightedFlag = Annotated[
    bool, Option("--weighted", help="Solve the weighted problem (11) in place of (7).", rich_help_panel="Problem")
]


@dataclass(frozen=True)
class FormOptions:
    lam: Annotated[float | None, option("Problem", "Solve the paper's problem (7) at this λ.")] = None
    radius: Annotated[
        float | None, option("Problem", "Solve (5) with this bound on the divergence from the prior.")
    ] = None
    misfit: Annotated[float | None, option("Problem", "Solve (6) with this bound on the misfit.")] = None
    weighted: WeightedFlag = False
    background: Background = None

    def form(self) -> "Form | None":
        from klspec.forms import Constrained, MaxEntropy, penalised

        if [self.lam, self.radius, self.misfit].count(None) < 2:
            raise InputError("give at most one of --lam, --radius and --misfit")
        if self.lam is not None:
            return penalised(self.lam, self.weighted)
        if self.weighted and (self.radius, self.misfit) != (None, None):
            raise InputError("--weighted goes with --lam or a rule, not with --radius or --misfit")
        if self.radius is not None:
            return Constrained(self.radius)
        return None if self.misfit is None else MaxEntropy(self.misfit)
