"""What the commands print. Users' text is never read as markup, and cannot steer the terminal."""

from __future__ import annotations

import logging
import os
import re
import shutil
import sys
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from klspec.errors import InputError

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_PIPE_WIDTH, _LEAST_WIDTH = 100, 40
_TERMINAL_DIGITS = 5
REMARK_INDENT = 10


def complain(kind: str, message: str) -> None:
    """Print an error or a warning on standard error, after the word `kind`."""
    print(f"{kind}: {_CONTROL.sub('?', message)}", file=sys.stderr)


@contextmanager
def libraries_silenced() -> Iterator[None]:
    """Hide Python's warnings and the libraries' logs, unless Python was started with -W.

    klspec's own warnings are not affected, since the commands print them.
    """
    sink = logging.NullHandler()
    with warnings.catch_warnings():
        if not sys.warnoptions:
            # No filter would last: some libraries reset them all.
            warnings.showwarning = lambda *_, **__: None
            logging.root.addHandler(sink)
        try:
            yield
        finally:
            logging.root.removeHandler(sink)


@contextmanager
def printing() -> Iterator[None]:
    """Flush standard output when the block ends, so that a failure to write it gets a plain error message."""
    try:
        yield
    finally:
        _print("")


def _print(text: str) -> None:
    try:
        print(text, end="", flush=True)
    except OSError as error:
        with suppress(OSError), Path(os.devnull).open("w") as nowhere:  # or Python would try again as it exits
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):  # the reader, such as `head`, has had enough
            sys.exit(1)
        raise InputError(f"standard output: {error.strerror or error}") from None


def print_rows(rows: Sequence[tuple[str, str]], indent: int | None = None) -> None:
    """Print labelled lines, wrapped between words to the terminal's width. A pipe gets COLUMNS, or else 100."""
    indent = indent or max((len(label) for label, _ in rows), default=0) + 2
    for label, text in rows:
        print(_row(label, text, indent))


def remark(label: str, text: str) -> None:
    """Print a labelled line on standard error, for a command whose standard output may be a table."""
    print(_row(label, text, REMARK_INDENT), file=sys.stderr)


def _row(label: str, text: str, indent: int) -> str:
    width = max(shutil.get_terminal_size((_PIPE_WIDTH, 24)).columns, _LEAST_WIDTH)
    margin = " " * min(indent, width // 2)
    label, text = _CONTROL.sub("?", f"{label}  ").ljust(len(margin)), _CONTROL.sub("?", text)
    if label.strip() == "Written":  # a path may hold spaces, and must stay whole to be copied
        return label + text
    return textwrap.fill(
        text, width, initial_indent=label, subsequent_indent=margin, break_long_words=False, break_on_hyphens=False
    )


def to_terminal(out: Path | None) -> bool:
    """Whether a person will read what `emit` is given, rather than a program."""
    return out is None and sys.stdout.isatty()


def rounded(value: float) -> float:
    """Round a number to the digits that are shown on a terminal."""
    return float(f"{value:.{_TERMINAL_DIGITS}g}")


def emit(text: str, out: Path | None, force: bool) -> None:
    """Write the text to the file `out`, or else to standard output."""
    from klspec.files.disk import write_file

    if out is None:
        _print(text)
    else:
        write_file(out, text, force)
