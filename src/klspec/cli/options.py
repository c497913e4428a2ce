"""What the options of all commands share."""

import math
import re
from collections.abc import Sequence
from typing import Annotated, Any

from typer import Option

from klspec.errors import InputError

Force = Annotated[bool, Option("--force", "--overwrite", help="Replace the output if it exists.")]


def option(panel: str, help: str, *names: str, metavar: str | None = None) -> Any:
    """Return a Typer option that --help lists under `panel`. Its `help` states any default."""
    return Option(*names, help=help, metavar=metavar, rich_help_panel=panel, show_default=False)


def parse_range(text: str, what: str) -> tuple[float | None, float | None]:
    """Return the ends of "25:40", "25-40", "25:" or ":40", with None for an open one. "25" is a lower end."""
    parts = [*re.split(r"[:,]|(?<=[0-9 ])-", text.lower().removesuffix("kev"), maxsplit=1), ""]
    try:
        low, high = (float(part) if part.strip() else None for part in parts[:2])
    except ValueError:
        raise InputError(f"{what}: write {text!r} as LOW:HIGH, such as 25:40; either end may be left out") from None
    return low, None if high == math.inf else high


def parse_window(text: str) -> tuple[float, float]:
    """Return the ends of a --window in keV, with 0 and infinity for open ones."""
    low, high = parse_range(text, "--window")
    return low or 0.0, math.inf if high is None else high


def filter_layers(texts: Sequence[str]) -> tuple[str, ...]:
    """Return the layers that repeated --filter options name. The word none names no layer."""
    return tuple(layer for layer in texts if layer.lower() != "none")
