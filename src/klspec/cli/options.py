"""What the options of all commands share."""

import re
from typing import Annotated, Any

from typer import Option

from klspec.errors import InputError

Force = Annotated[bool, Option("--force", "--overwrite", help="Replace an existing result.")]


def option(panel: str, help: str, *names: str, metavar: str | None = None) -> Any:
    return Option(*names, help=help, metavar=metavar, rich_help_panel=panel, show_default=False)


def parse_range(text: str, what: str) -> tuple[float | None, float | None]:
    """From "25:40", "25-40", "25:" or ":40". A lone number is the lower end."""
    parts = [*re.split(r"[:,]|(?<=[0-9 ])-", text.lower().removesuffix("kev"), maxsplit=1), ""]
    try:
        low, high = (float(part) if part.strip() else None for part in parts[:2])
    except ValueError:
        raise InputError(f"{what}: write {text!r} as LOW:HIGH, such as 25:40; either end may be left out") from None
    return low, None if high == float("inf") else high
