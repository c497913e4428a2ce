"""One scanner, fitted as one: windows, voltages, pixels, and the decomposition that they serve."""

from klspec.experiments.harness.context import Study
from klspec.experiments.joint import decomposition, pile_up, pixels, unmeasured, voltages, windows

# Each has a function `section`, which returns its part of the page and its finding.
_PARTS = (windows, pile_up, pixels, decomposition, voltages, unmeasured)


def run(study: Study) -> str:
    sections, findings = zip(*(part.section(study) for part in _PARTS), strict=True)
    question = "What is gained by fitting a scanner's energy windows, tube voltages and pixels together?"
    answer = "\n".join(f"- {' '.join(finding.split())}" for finding in findings if finding)
    terms = "prior bench wedge window RMSE coverage prediction"
    return study.report("joint", "One scanner, fitted as one", question, answer, terms, sections)
