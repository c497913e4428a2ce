"""One scanner, fitted as one: windows, voltages, pixels, and the decomposition that they serve."""

from klspec.experiments.harness.context import Study
from klspec.experiments.joint import decomposition, pile_up, pixels, unmeasured, voltages, windows


def run(study: Study) -> str:
    sections = [part.section(study) for part in (windows, pile_up, pixels, decomposition, voltages, unmeasured)]
    study.page("joint", "\n\n".join(["# One scanner, fitted as one", *sections]))
    return """## One scanner, fitted as one

[Windows and voltages together, every pixel, and material decomposition](joint.md)."""
