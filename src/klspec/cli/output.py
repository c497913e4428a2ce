"""What the commands print. Users' text is never read as markup, and cannot steer the terminal."""

from __future__ import annotations

import re
import shutil
import sys
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import track

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def complain(kind: str, message: str) -> None:
    print(f"{kind}: {_CONTROL.sub('?', message)}", file=sys.stderr)


def print_rows(rows: Sequence[tuple[str, str]]) -> None:
    indent = max(len(label) for label, _ in rows) + 2
    width = max(shutil.get_terminal_size().columns, 60) if sys.stdout.isatty() else 10_000
    for label, text in rows:
        print(
            textwrap.fill(
                _CONTROL.sub("?", text), width, initial_indent=label.ljust(indent), subsequent_indent=" " * indent
            )
        )


def emit(text: str, out: Path | None, force: bool) -> None:
    """To the file `out`, or else to standard output."""
    from klspec.files.disk import write_file

    if out is None:
        sys.stdout.write(text)
    else:
        write_file(out, text, force)


def progress(items: Iterable[Any], label: str, total: int) -> Iterable[Any]:
    return track(items, label, total, console=Console(stderr=True))
