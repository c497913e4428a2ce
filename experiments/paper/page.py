"""The parts of a page about the paper: the count of verdicts, the figures, and the claims."""

from __future__ import annotations

from collections import Counter

import pandas as pd

from klspec.experiments.harness.context import Study, markdown
from klspec.experiments.paper.claim import Claim

CITATION = """Ha, Sidky, Barber, Schmidt and Pan (2018), "Estimating the spectrum in computed tomography via
Kullback-Leibler divergence constrained optimization"."""
_NAMES = """“KL” is problem (7), and “initial” is the prior. **Error (10)** is the paper's measure of how well counts
are predicted: the sum over the rays of the squared log of measured over predicted counts. “§” and “App.” name the
paper's sections and appendices."""
_CAPTIONS = (
    "Top: KL's estimates of each true spectrum, one for each trial, all from one prior. Bottom: their RMSE against λ.",
    "KL at its best λ and EM at its best iteration, for the true spectrum of Figure 1(a).",
    "How well the spectra of Figure 2 predict the counts behind 20 thicknesses of water, which were not fitted.",
    "A drawing of the wedge, in place of the paper's photograph, and the prior that is used for the bench.",
    "Top: the spectrum of every pixel, with λ chosen by the paper's unimodality rule. That rule takes the smallest λ "
    "at which the continuum, the spectrum without the tube's lines, has one peak. Bottom: the error of each fit.",
    "KL, weighted KL and EM at one pixel. The paper gives neither its λ nor its number of EM iterations, so the last "
    "two are tuned to fit the counts as well as KL does.",
    "The counts that the spectra of Figure 6 predict, and their residuals. The bench has faults that the paper's "
    "model lacks.",
    "EM after 10, 300 and 5,000 iterations.",
    "KL from three priors. The poor one is that of Figure 1(a), and the fair and the good one are moved 50% and 80% of "
    "the way to the truth. Where the paper's text and its caption differ, the panels follow the text.",
    "Not in the paper: how the results of Figure 1(a) change as the stand-in spectra are made sharper, by more EM "
    "iterations. The vertical line marks the number that was used for the other figures.",
)
_VERDICTS = ("reproduced", "reproduced in kind", "fitted", "not reproduced")


def tally(claims: list[Claim]) -> str:
    counts = Counter(claim.verdict for claim in claims)
    verdicts = ", ".join(f"{counts[each]} {each}" for each in _VERDICTS if counts[each])
    return f"We test {len(claims)} of the paper's claims, with these verdicts: {verdicts}."


def claims_table(claims: list[Claim]) -> pd.DataFrame:
    names = ("claim", "paper", "ours", "verdict", "test")
    return pd.DataFrame(
        {name: getattr(row, name) for name in names} | {"cause": "" if row.reproduced else row.cause} for row in claims
    )


def figures_and_claims(study: Study, claims: list[Claim], remarks: dict[int, str]) -> str:
    """Each figure that the study has drawn, then the claims. `remarks` extend the captions, by the figure's number."""
    table = claims_table(claims)
    study.table("claims", table)
    return "\n\n".join([_figures(study, remarks), _claims(table)])


def _figures(study: Study, remarks: dict[int, str]) -> str:
    captions = dict(enumerate(_CAPTIONS, 1))
    parts = ["## Figures", _NAMES]
    for number in sorted(captions | remarks):
        if f"figure-{number}.png" in study.files:
            caption = f"{captions.get(number, '')} {remarks.get(number, '')}".strip()
            parts.append(f"![Figure {number}](figure-{number}.png)")
            parts.append(f"**Figure {number}** (simulated). {caption} [CSV](figure-{number}.csv)")
    return "\n\n".join([*parts, "Where a figure has many curves, its CSV gives their median, lowest and highest."])


def _claims(table: pd.DataFrame) -> str:
    short = table[["claim", "paper", "verdict"]].set_axis(["Claim", "The paper's value", "Verdict"], axis=1)
    short.insert(0, "No.", range(1, len(table) + 1))
    notes = [
        f"{number}. **{row['claim']}.**\n    - Our result: {row['ours']}.\n    - The test: {row['test']}."
        + (f"\n    - Why it falls short: {row['cause']}." if row["cause"] else "")
        for number, row in enumerate(table.to_dict("records"), 1)
    ]
    meaning = """Each claim has a test, which is given below the table ([CSV](claims.csv)). A claim is **reproduced** if
it passes, and **reproduced in kind** if it passes only a looser test. It is **fitted** if a parameter was chosen to
meet it, so that meeting it is no evidence."""
    return "\n\n".join(["## Claims", meaning, markdown(short), "### Our results and the tests", "\n".join(notes)])
