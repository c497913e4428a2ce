"""Keeping on disk what slow libraries tell us, so that a later run need not import them.

An entry is a checksum and a line of JSON, which holds floats exactly. Any trouble with one means computing it again.
"""

import hashlib
import inspect
import json
import os
import platform
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs

from klspec.base.version import VERSION


def cache_folder() -> Path | None:
    """KLSPEC_CACHE, or else the user's cache folder. None if that setting is "off", or if there is no home."""
    with suppress(OSError, RuntimeError, KeyError):
        if chosen := os.environ.get("KLSPEC_CACHE"):
            return None if chosen.lower() == "off" else Path(chosen).expanduser()
        folder = Path(os.environ.get("XDG_CACHE_HOME") or platformdirs.user_cache_dir()) / "klspec"
        return folder if folder.is_absolute() else None
    return None


def kept_on_disk(*libraries: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Keep on disk the values of a function that depends only on its arguments, its own file and `libraries`.

    Its arguments and value must suit JSON. The value passes through JSON on a first call too, so all calls agree.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(function)
        def kept(*arguments: Any) -> Any:
            entry = _entry(function, libraries, arguments)
            text = _read(entry) if entry else None
            if text is None:
                text = json.dumps(function(*arguments)).encode()
                if entry:
                    _write(entry, text)
            return json.loads(text)

        return kept

    return decorate


def _entry(function: Callable[..., Any], libraries: tuple[str, ...], arguments: tuple[Any, ...]) -> Path | None:
    folder, origin = cache_folder(), _origin(inspect.getfile(function), libraries)
    if folder is None or origin is None:
        return None
    key = hashlib.sha256(json.dumps([origin, function.__qualname__, arguments]).encode()).hexdigest()
    return folder / f"{function.__name__.strip('_')}-{key[:32]}"


@cache
def _origin(source: str, libraries: tuple[str, ...]) -> list[Any] | None:
    """All else that may change a value. Processors round differently, and machines may share a home."""
    try:
        code = hashlib.sha256(Path(source).read_bytes()).hexdigest()
        versions = [metadata.version(library) for library in libraries]
    except (OSError, metadata.PackageNotFoundError):
        return None
    processor = [platform.machine(), np.show_config(mode="dicts").get("SIMD Extensions")]
    return [VERSION, code, versions, processor]


def _checksum(entry: Path, text: bytes) -> bytes:
    return hashlib.sha256(entry.name.encode() + text).hexdigest().encode()


def _read(entry: Path) -> bytes | None:
    try:
        checksum, _, text = entry.read_bytes().partition(b"\n")
    except OSError:
        return None
    return text if checksum == _checksum(entry, text) else None


def _write(entry: Path, text: bytes) -> None:
    """By a rename, so that another run sees all of the entry or none."""
    scratch = entry.with_name(f".{uuid.uuid4().hex}")
    with suppress(OSError):
        try:
            entry.parent.mkdir(parents=True, exist_ok=True)
            scratch.write_bytes(_checksum(entry, text) + b"\n" + text)
            scratch.replace(entry)
        finally:
            scratch.unlink(missing_ok=True)
