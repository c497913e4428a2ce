"""From a CT scan to a spectrum, and back to corrected projections."""

from __future__ import annotations

import importlib.util
import time

from klspec.errors import InputError
from klspec.experiments.ct import disc, spectra, speed, water
from klspec.experiments.harness.context import Study
from klspec.experiments.scenarios import held_out


def run(study: Study) -> str:
    if importlib.util.find_spec("skimage") is None:
        raise InputError("the experiment ct needs scikit-image; install it with: pip install scikit-image")
    sections, findings = zip(*(each.section(study) for each in (spectra, water, disc)), strict=True)
    study.page("ct", "\n\n".join(["# From a CT scan, and back", *sections, _time(study), speed.section(study)]))
    return f"## From a CT scan, and back\n\n{' '.join(filter(None, findings))} [Method and tables](ct.md)."


def _time(study: Study) -> str:
    views, pixels = (40, 160) if study.quick else (1000, 1000)
    tabulating = spectra.rod_scan(held_out()[0], [study.seed], views, pixels)
    started = time.process_time()
    tabulating()
    return f"""## The time to tabulate

A simulated sinogram of the three rods, with {views * pixels:,} rays, takes
{time.process_time() - started:.1f} s of one core from the
counts to the table, with the search for the rods. The aim is 20 s for a million."""
