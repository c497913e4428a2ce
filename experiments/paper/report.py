"""The paper's page: the verdict, the figures, the claims, and how the stand-ins were made."""

from dataclasses import replace

import numpy as np
import pandas as pd

from klspec.experiments.faults import FITTED_KINDS
from klspec.experiments.harness.context import Study
from klspec.experiments.paper import bench
from klspec.experiments.paper.bench_claims import bench_claims
from klspec.experiments.paper.bench_study import LAMS, Window, run_bench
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
    answer = f"""{tally(claims)} “In kind” means that only a looser test is passed, and “fitted” that we chose a
parameter to meet the claim. The authors' data are not available, so ours are simulated. Our stand-in spectra have one
parameter, their sharpness, which is fitted to the error of {PAPER_RMSE["KL"]:.4f} that the paper reports for its
method. We chose this family of stand-ins after seeing the results. With it, {failed} of the {len(simulated)} claims
about the paper's simulation study fail; with another family fitted to the same number, {failed_by_other} fail."""
    sections = [
        figures_and_claims(study, claims, remarks),
        _stand_ins(study, iterations),
        _other_family(other_lam, other, by_other),
        _bench(),
        f"## Source\n\n{CITATION}",
    ]
    question = "Does klspec reproduce the figures and the claims of the paper?"
    terms = "prior (7) forms (11) EM solvers bench wedge window RMSE L1"
    return study.report("paper", "The paper, reproduced on simulated data", question, answer, terms, sections)


def _failed(claims: list[Claim]) -> list[Claim]:
    return [claim for claim in claims if claim.verdict == "not reproduced"]


def _largest_residual(window: Window) -> float:
    return float(np.abs(np.log(window.counts / window.predicted("KL"))[window.shown]).max())


def _remarks(simulation: Simulation, windows: list[Window], sharpness: pd.DataFrame) -> dict[int, str]:
    broad, sharp = sharpness.iloc[0], sharpness.iloc[-1]
    lams = listed((each.best_lam for each in simulation.settings.values()), "g")
    return {
        1: f"The minima are at λ = {lams}; the paper's are at 200 to 400.",
        2: "The stand-in spectra were fitted to give KL the paper's RMSE, so that agreement is no evidence.",
        6: "The paper chose its pixel for a ripple in KL's high window; ours shares only its number.",
        7: f"KL's largest residuals are {listed(map(_largest_residual, windows), '.0%')} in the three windows.",
        8: "In the paper, the spectrum at 300 cannot be told from the truth, and that at 5,000 overfits. "
        f"Here the mean RMSE is least at {simulation.far.best_stop:,} iterations.",
        10: f"KL's RMSE is {broad['KL']:.3f} for the broadest spectra, where the truth's divergence from the prior is "
        f"{broad['divergence']:.2f}. "
        f"It is {sharp['KL']:.3f} for the sharpest, where that is {sharp['divergence']:.2f}.",
    }


def _stand_ins(study: Study, iterations: int) -> str:
    return f"""## The stand-in spectra

The paper's simulation (§3.1) uses three spectra that the authors estimated on their bench, by a method that they do not
name. To stand in for them, we run EM on the three windows of pixel {bench.SHOWN_PIXEL} of our simulated bench, with its
pile-up but without its other faults. The medium window's spectrum is the prior, the high one's is the truth of
Figure 1(a), and the low one's is that of 1(b). The study has 100,000 photons a ray, and {study.trials} trials, or draws
of the noise.

**One parameter was fitted.** EM's spectra grow sharper as it runs, and {iterations} iterations bring KL's RMSE closest
to the paper's {PAPER_RMSE["KL"]:.4f}. So that claim is marked “fitted”, and is no evidence. With KL's RMSE fixed, the
claims on EM's RMSE and on the ratio of the two are one result, not two. Figure 10 shows how the results depend on the
number.

**This family was chosen after seeing the results.** We had first tried sharper spectra, from KL with the unimodality
rule and from 300 iterations of EM, and those failed. True spectra that were made by EM also favour EM as an
estimator."""


def _other_family(lam: int, simulation: Simulation, claims: list[Claim]) -> str:
    far = simulation.far
    failures = "".join(f"\n- Not reproduced: {claim.claim}. Our result: {claim.ours}." for claim in _failed(claims))
    return f"""**The verdicts depend on the family.** Stand-ins made by KL, with λ fitted in the same way
(to {lam:,}), give KL an RMSE of {far.best_error(far.kl):.4f}. {tally(claims)}
{failures}"""


def _bench() -> str:
    sensor = bench.Sensor()
    return f"""## The simulated bench

The authors' measurements are not available, so Figures 4 to 7 are of a simulated bench. It has SpekPy's model of a
100 kV tube behind 1 mm Al, and {bench.PIXELS} photon-counting pixels of 2 mm CZT. Thresholds at 25, 40 and 60 keV make
the low, medium and high windows, and vary between pixels by {bench.THRESHOLD_SPREAD_KEV:g} keV. The sensor blurs
energies by {sensor.blur:g} keV (standard deviation). Of its photons, {sensor.sharing:.0%} share their charge with
another pixel, and {sensor.escape:.0%} lose energy by K fluorescence. In the open beam, {bench.PILE_UP:.0%} of the
pulses pile up. These are typical values, fixed before any comparison. The bench also has
[the faults of the accuracy report](accuracy.md#a-bench-with-faults), at the same sizes and the same for all pixels:
{", ".join(FITTED_KINDS)}.

The unimodality rule tries {LAMS.size} values of λ, from {LAMS[0]:g} to {LAMS[-1]:,.0f}; the paper gives no range. As in
the paper, it ignores the tube's lines. Ours fill the bins at 58, 59, 67 and 69 keV, and the paper's those at 58, 67
and 69. The paper does not say how the last bin counts. We count a rise into it as a peak, since otherwise a pair of
spikes, one of them at 100 keV, would pass as unimodal.

Because this bench is not the authors', claims about it can at best be reproduced in kind. Where such a claim has three
values, they are for the low, medium and high windows."""
