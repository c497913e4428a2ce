"""The accuracy report, from its studies."""

from __future__ import annotations

from klspec.experiments.accuracy import exact, faulty_bench, gross_rows, short_tables
from klspec.experiments.harness.context import Study


def run(study: Study) -> str:
    on_exact_data, first = exact.run(study)
    with_faults, second = faulty_bench.run(study)
    sections = [on_exact_data, with_faults, gross_rows.run(study), short_tables.run(study)]
    question = "How close does klspec's automatic estimate come to the true spectrum, and can its intervals be trusted?"
    terms = "prior automatic (7) EM bench wedge scenario window RMSE coverage"
    return study.report(
        "accuracy", "Accuracy of the automatic estimate", question, f"{first}\n\n{second}", terms, sections
    )
