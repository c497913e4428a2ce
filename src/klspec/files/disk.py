"""Reading within the size limit, and writing all or nothing, one run at a time."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path

from klspec.base.limits import MAX_FILE_BYTES
from klspec.errors import InputError
from klspec.files import locks

PathLike = str | os.PathLike[str]
_INPUTS: ContextVar[tuple[Path, ...]] = ContextVar("inputs", default=())
_HELD: ContextVar[tuple[set[Path], ExitStack]] = ContextVar("held")


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the path before the message of any error inside the block, and turn an OSError into an InputError."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from None


def read_bytes(path: PathLike) -> bytes:
    # Pipes and devices have no size, so the read is bounded too.
    if Path(path).stat().st_size <= MAX_FILE_BYTES:
        with Path(path).open("rb") as file:
            if len(data := file.read(MAX_FILE_BYTES + 1)) <= MAX_FILE_BYTES:
                return data
    raise InputError(f"the file exceeds the limit of {MAX_FILE_BYTES // 2**20} MiB")


@contextmanager
def protecting(inputs: Iterable[Path]) -> Iterator[None]:
    """Inside the block, refuse to replace these files under any name, whatever `overwrite` says."""
    token = _INPUTS.set((*_INPUTS.get(), *inputs))
    try:
        yield
    finally:
        _INPUTS.reset(token)


def refuse_to_replace_input(path: Path) -> None:
    # Resolved, since "new/../table.csv" exists only once the folder has been made.
    if (target := Path(os.path.realpath(path))).exists():
        for source in _INPUTS.get():
            if source.exists() and target.samefile(source):
                raise InputError(f"writing {path} would replace the input {source} itself; choose another name")


def refuse_to_replace(path: Path, overwrite: bool) -> None:
    refuse_to_replace_input(path)
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; choose another name, or replace it with --force (overwrite=True)")


@contextmanager
def writing(*paths: PathLike) -> Iterator[None]:
    """Lock these outputs, and any that `reserve` adds, against other runs until the block ends.

    Every writer starts here. Blocks may be nested: what an outer one holds is not locked again.
    """
    outer = _HELD.get(None)
    with ExitStack() as stack:
        token = _HELD.set((set(outer[0]) if outer else set(), stack))
        stack.callback(_HELD.reset, token)
        for path in paths:
            _hold(Path(path))
        yield


def reserve(*paths: Path, overwrite: bool) -> None:
    """Check that these files may be written, and hold them to the end of the enclosing `writing`."""
    for path in paths:
        _hold(path)
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a {'folder' if path.is_dir() else 'device or pipe'}; give a file's name")
        refuse_to_replace(path, overwrite)


def _hold(path: Path) -> None:
    """Lock `path` until the enclosing `writing` ends."""
    held, stack = _HELD.get()
    with naming(path):
        # A link is held under its own name and under its target's.
        for spelling in (located(path), Path(os.path.realpath(path))):
            if spelling not in held:
                stack.enter_context(locks.lock(spelling))
                held.add(spelling)


def located(path: Path) -> Path:
    """Return `path` with the links in its folder resolved. A link that is the file itself stays."""
    return Path(os.path.realpath(path)) if path.name in ("", "..") else Path(os.path.realpath(path.parent), path.name)


def staged(path: Path, files: Mapping[str, str | bytes]) -> Path:
    """Write files, by their relative names, into the scratch folder of a locked output. Return where they are."""
    folder = locks.scratch_folder(path) / "new"
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        locks.write_through(folder / name, content.encode(errors="replace") if isinstance(content, str) else content)
    return folder


def write_file(
    path: PathLike, content: str | bytes, overwrite: bool = False, beside: Mapping[Path, bytes] | None = None
) -> None:
    """Write a file, together with its companions `beside` it in the same folder, or else leave all as it was."""
    files: dict[Path, str | bytes] = {**(beside or {}), Path(path): content}
    with writing():
        reserve(*reversed(files), overwrite=overwrite)
        with naming(path):
            target = located(Path(path))
            new = staged(target, {file.name: each for file, each in files.items()})
            if beside:
                locks.move_together(target, {new / file.name: target.with_name(file.name) for file in files})
            else:
                (new / target.name).replace(target)
                locks.tidy(target)


def write_folder(
    path: PathLike,
    files: Mapping[str, str | bytes],
    main: str,
    obsolete: Iterable[str] = (),
    check: Callable[[Path], None] = lambda _: None,
) -> None:
    """Put all these files into a folder, or else leave it as it was. Other files stay, unless they are `obsolete`.

    The file `main` comes last. `check` is shown the new files before they replace any.
    """
    with writing(path):
        for name in files:
            refuse_to_replace_input(Path(path, name))
            if Path(path, name).is_dir():
                raise InputError(f"{Path(path, name)} is a folder, and a file of that name is to be written")
        with naming(path):
            folder = Path(os.path.realpath(path))
            new = staged(folder, files)
            check(new)
            if folder.exists():
                moves = {new / name: folder / name for name in sorted(files, key=lambda name: name == main)}
                locks.move_together(folder, moves, [folder / name for name in obsolete if name not in files])
            else:
                new.rename(folder)
                locks.tidy(folder)
