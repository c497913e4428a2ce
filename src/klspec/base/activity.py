"""Naming work that may be slow. The library prints nothing itself; the command line watches, and shows it."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager

Watcher = Callable[[str], AbstractContextManager[object]]

_watchers: list[Watcher] = []


@contextmanager
def activity(label: str) -> Iterator[None]:
    """Tell the watchers that slow work is going on. Use it for a `with` block, or as a decorator."""
    with ExitStack() as stack:
        for watcher in _watchers:
            stack.enter_context(watcher(label))
        yield


@contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    _watchers.append(watcher)
    try:
        yield
    finally:
        _watchers.remove(watcher)
