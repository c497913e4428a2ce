"""The options that choose one of the paper's problems."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from typer import Option

from klspec.cli.options import option
from klspec.errors import InputError

if TYPE_CHECKING:
    from klspec.forms import Form

ENCODING_HELP = (
    "How the misfit is written for a conic solver: quadrature (the default), which stays accurate at high counts, "
    "or textbook."
)

Background = Annotated[
    bool | None,
    Option(
        "--background/--no-background",
        help="Fit a constant signal that no step attenuates, such as stray radiation. "
        "Default: the automatic estimate decides from the data, and the paper's problems have none.",
        rich_help_panel="Bench",
    ),
]
WeightedFlag = Annotated[
    bool,
    option(
        "Problem",
        "Weight each bin of the divergence from the prior by its mean transmission: the paper's (11), in place of (7).",
        "--weighted",
    ),
]


@dataclass(frozen=True)
class FormOptions:
    lam: Annotated[
        float | None,
        option(
            "Problem",
            "Minimise the misfit to the counts plus λ times the divergence from the prior: the paper's problem (7). "
            "Both are Kullback-Leibler divergences.",
            metavar="LAMBDA",
        ),
    ] = None
    radius: Annotated[
        float | None,
        option(
            "Problem", "Minimise the misfit, with at most this divergence from the prior: problem (5).", metavar="R"
        ),
    ] = None
    misfit: Annotated[
        float | None,
        option(
            "Problem", "Minimise the divergence from the prior, with at most this misfit: problem (6).", metavar="M"
        ),
    ] = None
    weighted: WeightedFlag = False
    background: Background = None

    def form(self) -> "Form | None":
        """Return the problem that was asked for, or None if no parameter was given."""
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
