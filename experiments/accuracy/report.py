"""The accuracy report, from its studies."""

from __future__ import annotations

from klspec.experiments.accuracy import exact, faulty_bench, gross_rows, short_tables
from klspec.experiments.harness.context import Study


def run(study: Study) -> str:
    sections = [part.run(study) for part in (exact, faulty_bench, gross_rows, short_tables)]
    study.page("accuracy", "\n\n".join(["# Accuracy of the automatic estimate (simulated)", *sections]))
    automatic = study.written("accuracy-summary").set_index("method").loc["automatic"]
    return f"""## The automatic estimate

On simulated scenarios that it was not designed on, its error is {automatic["geometric mean"]:.2f} times that of (7)
at the best λ, which needs the truth, and {automatic["worst scenario"]:.2f} times in the worst scenario.
[Every rule for λ, a bench with faults, mislabelled rows and short tables](accuracy.md)."""
