"""What standard error shows while a command works: bars for counted work, and on a terminal a spinner for the rest."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rich.progress import Progress

# Work that begins within other work joins its display, since a terminal can hold only one.
_displays: list[Progress] = []


def progress(items: Iterable[Any], label: str, total: int) -> Iterable[Any]:
    """Yield the items, and show a progress bar meanwhile."""
    with _display(counted=True) as display:
        yield from display.track(items, total, description=label)


@contextmanager
def spinner(label: str) -> Iterator[None]:
    """Show a spinner while the block runs, if standard error is a terminal."""
    # A display stands in for standard error while it runs, so ask the stream that it writes to.
    if not (_displays[-1].console.file if _displays else sys.stderr).isatty():
        yield
        return
    with _display(counted=False) as display:
        task = display.add_task(label, total=None)
        try:
            yield
        finally:
            display.remove_task(task)


@contextmanager
def _display(counted: bool) -> Iterator[Progress]:
    if _displays:
        yield _displays[-1]
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = () if counted else (SpinnerColumn("line"), TextColumn("{task.description}"), TimeElapsedColumn())
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=not counted, redirect_stdout=sys.stdout.isatty()) as display:
        _displays.append(display)
        try:
            yield display
        finally:
            _displays.remove(display)
