"""What every experiment is given: its size, its seed, and a place for what it writes."""

from __future__ import annotations

import io
import multiprocessing
import os
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from klspec.base.display import Progress
from klspec.base.threads import one_blas_thread
from klspec.errors import InputError
from klspec.report.plots import Picture

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_MOST_PROCESSES = 8


@dataclass
class Study:
    """`files` gathers the output by name, so that nothing is written until the experiment has finished."""

    quick: bool
    seed: int
    progress: Progress
    files: dict[str, str | bytes] = field(default_factory=dict)

    @property
    def trials(self) -> int:
        return 2 if self.quick else 20

    @property
    def samples(self) -> Path | None:
        """The folder of outside data, if there is one."""
        if not (folder := os.environ.get("KLSPEC_SAMPLES")):
            return None
        if not Path(folder).is_dir():
            raise InputError(f"KLSPEC_SAMPLES is {folder}, which is not a folder")
        return Path(folder)

    def each(self, items: Sequence[_Item], label: str) -> Iterable[_Item]:
        return self.progress(items, label, len(items))

    def in_parallel(self, function: Callable[[_Item], _Result], items: Sequence[_Item], label: str) -> list[_Result]:
        if self.quick:
            return [function(item) for item in self.each(items, label)]
        workers, context = min(os.cpu_count() or 1, _MOST_PROCESSES), multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(workers, context, initializer=one_blas_thread) as pool:
            return list(self.progress(pool.map(function, items), label, len(items)))

    def table(self, name: str, frame: pd.DataFrame) -> None:
        self.files[f"{name}.csv"] = frame.to_csv(index=False, float_format="%.6g", lineterminator="\n")

    def written(self, name: str) -> pd.DataFrame:
        """Return a table that a part of the experiment has made, as the report gives it."""
        return pd.read_csv(io.StringIO(str(self.files[f"{name}.csv"])))

    def figure(self, name: str, picture: Picture, frame: pd.DataFrame | None = None) -> None:
        self.files[f"{name}.png"] = picture.png()
        if frame is not None:
            self.table(name, frame)

    def page(self, name: str, text: str) -> None:
        self.files[f"{name}.md"] = text + "\n"


def seconds_of(function: Callable[..., Any], *arguments: Any) -> float:
    started = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - started


def markdown(frame: pd.DataFrame, digits: str = ".3g") -> str:
    def shown(value: Any) -> str:
        return "" if pd.isna(value) else format(value, digits) if isinstance(value, float) else str(value)

    lines = [frame.columns, ["---"] * frame.shape[1], *frame.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(map(shown, line))} |" for line in lines)
