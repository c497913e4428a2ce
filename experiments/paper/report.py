"""The paper's page: the verdict, the figures, the claims, and how the stand-ins were made."""

from dataclasses import replace

import numpy as np
import pandas as pd

from klspec.experiments.harness.context import Study
from klspec.experiments.paper import bench
from klspec.experiments.paper.bench_claims import ABOUT_THE_BENCH, bench_claims
from klspec.experiments.paper.bench_study import Window, run_bench
from klspec.experiments.paper.claim import Claim, listed
from klspec.experiments.paper.claims import simulation_claims
from klspec.experiments.paper.convergence import draw_convergence
from klspec.experiments.paper.figures import draw_bench, draw_sharpness, draw_simulation
from klspec.experiments.paper.page import CITATION, figures_and_claims, tally
from klspec.experiments.paper.simulation_study import PAPER_RMSE, Simulation
from klspec.experiments.paper.stand_ins import BY_EM, BY_KL, fit_and_simulate, run_sharpness


def run(study: Study) -> str:
    iterations, simulation = fit_and_simulate(study, BY_EM)
    other_lam, other = fit_and_simulate(study, BY_KL)
    sharpness = run_sharpness(study, iterations)
    windows = run_bench(study)

    draw_simulation(study, simulation)
    draw_bench(study, windows)
    draw_sharpness(study, sharpness, iterations)
    rate, rate_caption = draw_convergence(study, simulation.far.problems[0], simulation.far.best_lam)
    remarks = _remarks(simulation, windows, sharpness) | {11: rate_caption}

    simulated, by_other = (simulation_claims(each, fitted=True) for each in (simulation, other))
    # A claim about the bench can do no better than in kind, so it then needs no cause.
    of_bench = [replace(claim, cause="") if claim.in_kind else claim for claim in bench_claims(windows)]
    claims = [*simulated, rate, *of_bench]
    failed, failed_by_other = len(_failed(simulated)), len(_failed(by_other))
    verdict = f"""{tally(claims)}
The authors' spectra are not available, so ours are simulated stand-ins with one parameter, their sharpness, fitted to
the paper's RMSE of {PAPER_RMSE["KL"]:.4f} for KL. We chose this family of stand-ins with the results in view: it
fails {failed} of the {len(simulated)} claims of the simulation study, and another family fitted to the same number
fails {failed_by_other}."""
    parts = [
        "# The paper, reproduced on simulated data",
        verdict,
        figures_and_claims(study, claims, remarks),
        _stand_ins(study, iterations),
        _other_family(other_lam, other, by_other),
        _bench(),
        f"## Source\n\n{CITATION}",
    ]
    study.page("paper", "\n\n".join(parts))
    return f"## The paper\n\n{verdict}\n[Figures, claims and method](paper.md)."


def _failed(claims: list[Claim]) -> list[Claim]:
    return [claim for claim in claims if claim.verdict == "not reproduced"]


def _largest_residual(window: Window) -> float:
    return float(np.abs(np.log(window.counts / window.predicted("KL"))[window.shown]).max())


def _remarks(simulation: Simulation, windows: list[Window], sharpness: pd.DataFrame) -> dict[int, str]:
    broad, sharp = sharpness.iloc[0], sharpness.iloc[-1]
    lams = " and ".join(f"{each.best_lam:g}" for each in simulation.settings.values())
    return {
        1: f"The minima are at λ = {lams}; the paper's are at 200 to 400.",
        2: "The spectra were fitted to give KL the paper's RMSE, so that agreement is no evidence.",
        6: "The paper chose its pixel for a ripple in KL's high window; ours has only the same number.",
        7: f"KL's residuals reach {listed(map(_largest_residual, windows), '.0%')} in the three windows. "
        "The other two methods are stopped at KL's misfit, so they share it.",
        8: "In the paper 300 is indistinguishable from the truth and 5,000 overfits; "
        f"here the best is {simulation.far.best_stop:,}.",
        10: f"KL works well when the prior has weight wherever the truth has: its RMSE is {broad['KL']:.3f} where "
        f"KL(truth, prior) is {broad['divergence']:.2f}, "
        f"and {sharp['KL']:.3f} where that is {sharp['divergence']:.2f}.",
    }


def _stand_ins(study: Study, iterations: int) -> str:
    return f"""## The stand-in spectra

Section 3.1 takes its three spectra from the authors' bench, and names no method. We run EM at
pixel {bench.SHOWN_PIXEL} of our simulated bench, with its pile-up but without the faults of the accuracy report.
The medium window is the prior, the high one is the truth of Figure 1(a), and the low one that of 1(b).
The study has 1e5 photons a ray and {study.trials} trials.

**One parameter was fitted.** EM's spectra grow sharper as it runs, and {iterations} iterations bring KL's RMSE
closest to the paper's {PAPER_RMSE["KL"]:.4f}. That claim is marked "fitted", and is no evidence. With it fixed,
EM's RMSE and the ratio of the two are one result, not two. Figure 10 shows how the numbers depend on the count.

**This family was chosen with the results in view**, after sharper spectra had failed (KL by the unimodality rule, and
EM at 300 iterations). Truths made by EM also favour EM."""


def _other_family(lam: int, simulation: Simulation, claims: list[Claim]) -> str:
    far = simulation.far
    failures = "".join(f"\n- Not reproduced: {claim.claim}. Ours: {claim.ours}." for claim in _failed(claims))
    return f"""**The verdicts depend on the family.** Spectra made by KL at λ = {lam:,}, fitted in the same way,
give KL an RMSE of {far.best_error(far.kl):.4f}. {tally(claims)}
{failures}"""


def _bench() -> str:
    sensor = bench.Sensor()
    return f"""## The simulated bench

The authors' measurements are not available, so Figures 4 to 7 are of a simulated bench: SpekPy's 100 kV tube behind
1 mm Al, and {bench.PIXELS} pixels of 2 mm CZT with thresholds at 25, 40 and 60 keV.
It has {sensor.blur:g} keV of blur (σ), {sensor.sharing:.0%} charge sharing, {sensor.escape:.0%} K escape,
a threshold spread of {bench.THRESHOLD_SPREAD_KEV:g} keV and {bench.PILE_UP:.0%} pile-up in the open beam.
These are typical values, fixed before any comparison.

{ABOUT_THE_BENCH}

Claims about the bench can at best be reproduced in kind. Their three values are the low, medium and high windows."""
