"""The accuracy report, from its studies."""

from __future__ import annotations

from klspec.experiments.accuracy import exact, faulty_bench, gross_rows, short_tables
from klspec.experiments.harness.context import Study


def run(study: Study) -> str:
    sections = [part.run(study) for part in (exact, faulty_bench, gross_rows, short_tables)]
    study.page("accuracy", "\n\n".join(["# Accuracy of the automatic estimate (simulated)", *sections]))
    return """## The automatic estimate

Simulated, on scenarios that it was not designed on: [beside every rule for λ, on a bench with faults, and with
mislabelled rows](accuracy.md)."""
