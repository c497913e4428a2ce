"""The bench's errors, as a result folder holds them: a record in the summary, and further columns of the draws."""

from __future__ import annotations

from typing import Any

import numpy as np

from klspec.base.arrays import Array
from klspec.base.interval import Interval
from klspec.calibration.findings import BenchFit, Finding
from klspec.physics.bench_errors import ERRORS, error_of


def bench_record(bench: BenchFit) -> dict[str, Any]:
    terms = [
        {
            "name": term.name,
            "size": term.size.value,
            "interval_90": [term.size.lower, term.size.upper],
            "probability": term.probability,
            "stated": term.stated,
            "sentence": str(term),
        }
        for term in bench.terms
    ]
    record = {"fitted": bench.fitted, "terms": terms, "sizes": dict(bench.sizes), "drawn": list(bench.draws)}
    return record | {"summed": None if bench.summed is None else bench.summed.tolist()}


def bench_from(record: dict[str, Any], draws: Array, bins: int) -> BenchFit:
    """`draws` has a column for each name in the record's "drawn"."""
    terms = tuple(
        Finding(
            name=term["name"],
            size=Interval(float(term["size"]), *map(float, term["interval_90"])),
            probability=float(term["probability"]),
            stated=bool(term["stated"]),
        )
        for term in record["terms"]
    )
    sizes = {name: float(size) for name, size in record["sizes"].items()}
    drawn = dict(zip(record["drawn"], draws.T, strict=True))
    if "dark" in sizes:
        # A dark error that was found as a negative background has its draws among the background's.
        drawn.setdefault("dark", np.zeros(len(draws)))
    for term in terms:
        error_of(term.name)  # a KeyError here, and not when the term is first printed
    if not (sizes.keys() == drawn.keys() <= ERRORS.keys() and np.isfinite(list(sizes.values())).all()):
        raise ValueError("the bench's sizes are unknown or not finite, or do not match their draws")
    summed = None if record.get("summed") is None else np.array(record["summed"], dtype=float)
    if summed is not None and (summed.shape != (bins,) or not np.isfinite(summed).all()):
        raise ValueError("the spectrum of the summed rate does not match spectrum.csv")
    return BenchFit(terms, bool(record["fitted"]), sizes, drawn, summed=summed)
