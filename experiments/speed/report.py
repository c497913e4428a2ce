"""How long commands, solvers and the automatic estimate take, as ratios from one run."""

from __future__ import annotations

import os
import platform
from pathlib import Path

from klspec.experiments.harness.context import Study, markdown
from klspec.experiments.paper import bench
from klspec.experiments.speed import commands, path, rays, solvers


def run(study: Study) -> str:
    # First, so that the kernel is compiled before any command is timed.
    of_solvers, speed_up = solvers.against_cvxpy(study)
    repeats = 1 if study.quick else 3
    timings, growth = commands.timings(study, repeats), rays.growth(study)
    study.table("speed-commands", timings)
    study.table("speed-rays", growth)
    of_estimate = (
        "`estimate` is the README's example, report included; its first run starts with an empty cache."
        if commands.EXAMPLE.exists()
        else "`estimate` was not timed, since the README's example comes only with a clone."
    )
    page = f"""# Speed (simulated)

One run on {os.cpu_count()} cores ({_processor()}). The pixels count in a window from 40 to 60 keV, whose thresholds
vary by {bench.THRESHOLD_SPREAD_KEV:g} keV among them.

## Whole commands

Wall time from start to exit, as a multiple of that of `python -c "{commands.IMPORTS}"`.
{of_estimate}
`calibrate` is automatic, and includes reading HDF5, writing and the picture. All but the first run are medians
of {repeats}, taken in turn.

{markdown(timings)}

## Solvers

{of_solvers}

{path.under_a_penalty(study)}

## More rays

The automatic estimate, with the bench's errors fitted, on random thicknesses of Al and PMMA. The simulated PMMA is
{rays.DENSITY_ERROR:.0%} denser than stated, and {rays.BACKGROUND:.1%} of the open beam is a background. Memory is the
peak of what the estimate allocates.

{markdown(growth)}"""
    study.page("speed", page)
    command, _, multiple, _ = timings.iloc[-1]
    return f"""## Speed

On {os.cpu_count()} cores, a batch of simulated fits is {speed_up:,.0f} times as fast as the fastest textbook CVXPY
solve. The whole of {command}, takes {multiple:.1f} times as long as importing the scientific libraries.
[Commands, solvers, and growth with the number of rays](speed.md)."""


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    names = (
        [line.partition(":")[2] for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    return (names[0].strip() if names else platform.processor()) or platform.machine()
