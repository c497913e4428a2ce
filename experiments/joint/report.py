"""One scanner, fitted as one: windows, voltages, pixels, and the decomposition that they serve."""

from klspec.experiments.harness.context import Study
from klspec.experiments.joint import decomposition, pile_up, pixels, unmeasured, voltages, windows


def run(study: Study) -> str:
    sections = [part.section(study) for part in (windows, pile_up, pixels, decomposition, voltages, unmeasured)]
    study.page("joint", "\n\n".join(["# One scanner, fitted as one", *sections]))
    errors = study.written("joint-windows").groupby("fitted", sort=False)["RMSE"].mean()
    compared = "; ".join(f"{how}, {error:.2g}" for how, error in errors.items())
    return f"""## One scanner, fitted as one

The mean RMSE of three simulated counting windows depends on how they are fitted: {compared}.
[Windows, pile-up, voltages, every pixel, and material decomposition](joint.md)."""
