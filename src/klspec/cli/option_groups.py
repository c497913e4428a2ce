"""Groups of options that several commands share. A parameter that is a dataclass stands for its fields."""

from __future__ import annotations

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, get_type_hints


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap `command` in the flat signature that Typer needs. Its own parameter replaces a group's of that name."""
    groups: dict[str, Any] = {
        name: hint for name, hint in get_type_hints(command).items() if dataclasses.is_dataclass(hint)
    }
    own = inspect.signature(command, eval_str=True).parameters
    fields = {
        name: [each for each in inspect.signature(group, eval_str=True).parameters.values() if each.name not in own]
        for name, group in groups.items()
    }
    parameters = []
    for name, parameter in own.items():
        members = fields.get(name, [parameter])
        parameters += [member.replace(kind=inspect.Parameter.KEYWORD_ONLY) for member in members]

    @functools.wraps(command)
    def flat(**values: Any) -> None:
        made = {
            name: group(**{field.name: values.pop(field.name) for field in fields[name]})
            for name, group in groups.items()
        }
        command(**values, **made)

    flat.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    flat.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return flat
