"""How long commands, solvers and the automatic estimate take, as ratios from one run."""

from __future__ import annotations

import os
import platform
from pathlib import Path

from klspec.experiments.harness.context import Study, markdown
from klspec.experiments.paper import bench
from klspec.experiments.speed import commands, rays, solvers


def run(study: Study) -> str:
    # First, so that the kernel is compiled before any command is timed.
    of_solvers, finding = solvers.against_cvxpy(study)
    repeats = 1 if study.quick else 3
    timings, growth = commands.timings(study, repeats), rays.growth(study)
    study.table("speed-commands", timings)
    study.table("speed-rays", growth)
    of_estimate = (
        "`estimate` runs the README's example and writes its report; its first run starts with an empty cache."
        if commands.EXAMPLE.exists()
        else "`estimate` was not timed, since the README's example comes only with a clone."
    )
    of_commands = f"""## Whole commands

These are wall-clock times from start to exit. To compare machines, each is also divided by the time of “the imports”,
which is `python -c "{commands.IMPORTS}"`.
{of_estimate}
`calibrate` fits a spectrum to every pixel with its default settings, and its time includes reading HDF5, writing the
result and drawing its picture. The pixels are simulated, and count photons from 40 to 60 keV, with thresholds that vary
by {bench.THRESHOLD_SPREAD_KEV:g} keV. Apart from a first run, each time is the median of {repeats}.

{markdown(timings)}"""
    of_rays = f"""## More rays

How does the automatic estimate scale? The simulated rays cross random thicknesses of Al and PMMA. The bench has two
faults for it to find: the PMMA is {rays.DENSITY_ERROR:.0%} denser than stated, and {rays.BACKGROUND:.1%} of the open
beam is a background that the phantom does not attenuate. Memory is the peak of what the estimate allocates. Each row
has ten times the rays of the row above, so a ratio of 10 is linear growth.

{markdown(growth)}"""
    command, seconds = timings.iloc[-1][["command", "seconds"]]
    answer = f"""These times are from one run on {os.cpu_count()} cores ({_processor()}). {finding} The whole command
that fits every pixel of a detector ({command}) takes {seconds:.1f} s."""
    terms, sections = "prior (7) solvers certified L1 automatic bench wedge", [of_commands, of_solvers, of_rays]
    return study.report("speed", "Speed", "How fast is klspec?", answer, terms, sections)


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    names = (
        [line.partition(":")[2] for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    return (names[0].strip() if names else platform.processor()) or platform.machine()
