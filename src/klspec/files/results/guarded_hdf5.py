"""Writing HDF5 to a disk that may fill.

The HDF5 library cannot recover from a failed write: it fails again on closing, and may crash the process. So it is
never told. The first failure is kept, all later writes are dropped as if the run had been killed there, and the
failure is raised by `sync` or on leaving the `with` block.
"""

from __future__ import annotations

import io
import os
from pathlib import Path
from typing import Any

import h5py


class _Disk(io.FileIO):
    failure: OSError | None = None

    def write(self, data: Any, /) -> int:
        rest = whole = memoryview(data).cast("B")
        while rest and self.failure is None:
            try:
                rest = rest[super().write(rest) :]
            except OSError as error:
                self.failure = error.with_traceback(None)
        return len(whole)

    def truncate(self, size: int | None = None, /) -> int:
        try:
            if self.failure is None:
                super().truncate(size)
        except OSError as error:
            self.failure = error.with_traceback(None)
        return size or 0


class GuardedFile(h5py.File):  # type: ignore[misc]
    """An HDF5 file, new or to be continued, on which a full disk is an ordinary OSError."""

    def __init__(self, path: Path, *, new: bool) -> None:
        self._disk = _Disk(path, "w+" if new else "r+")
        try:
            super().__init__(self._disk, "w" if new else "r+")
        except BaseException:
            self._disk.close()
            raise

    def sync(self) -> None:
        """Return once all that was written is on the disk."""
        self.flush()
        self._raise_failure()
        os.fsync(self._disk.fileno())

    def close(self) -> None:
        try:
            super().close()
        finally:
            self._disk.close()
        self._raise_failure()

    def __exit__(self, *_: object) -> None:
        if self:
            self.close()

    def _raise_failure(self) -> None:
        if self._disk.failure is not None:
            raise self._disk.failure
