"""The parts of a page about the paper: the count of verdicts, the figures, and the claims."""

from __future__ import annotations

from collections import Counter

import pandas as pd

from klspec.experiments.harness.context import Study, markdown
from klspec.experiments.paper.claim import Claim

CITATION = """Ha, Sidky, Barber, Schmidt and Pan (2018), "Estimating the spectrum in computed tomography via
Kullback-Leibler divergence constrained optimization"."""
_CAPTIONS = (
    "KL estimates of each truth from one prior, and their RMSE against λ.",
    "KL and EM on the truth of Figure 1(a), each stopped where it is closest to it.",
    "Transmission through 20 thicknesses of water, predicted by the spectra of Figure 2.",
    "A drawing of the wedge in place of the paper's photograph, and the bench's initial spectrum.",
    "The bench's pixels, each at the smallest λ whose continuum is unimodal.",
    "KL at one pixel, with weighted KL and EM at the same misfit. The paper gives neither λ nor EM's count.",
    "The fits of Figure 6. The bench has flaws that model (1) lacks.",
    "EM after 10, 300 and 5,000 iterations.",
    "Figure 1(a)'s prior (poor), and that prior moved 50% (fair) and 80% (good) of the way to the truth. "
    "The panels follow the paper's text, from which its caption differs.",
    "Not in the paper: the setting of Figure 1(a), with truth and prior made by fewer or more EM iterations. "
    "The vertical line marks the fitted count, which made the spectra of the other figures.",
)
_VERDICTS = ("reproduced", "reproduced in kind", "fitted", "not reproduced")


def tally(claims: list[Claim]) -> str:
    counts = Counter(claim.verdict for claim in claims)
    return f"Of {len(claims)} claims: {', '.join(f'{counts[each]} {each}' for each in _VERDICTS if counts[each])}."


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
    parts = ["## Figures"]
    for number in sorted(captions | remarks):
        if f"figure-{number}.png" in study.files:
            caption = f"{captions.get(number, '')} {remarks.get(number, '')}".strip()
            parts.append(f"![Figure {number}](figure-{number}.png)")
            parts.append(f"**Figure {number}** (simulated). {caption} [CSV](figure-{number}.csv)")
    return "\n\n".join([*parts, "A figure's CSV gives a bundle of curves as its median, lowest and highest values."])


def _claims(table: pd.DataFrame) -> str:
    short = table[["claim", "paper", "verdict"]].rename(columns=str.capitalize)
    short.insert(0, "No.", range(1, len(table) + 1))
    notes = [
        f"{number}. **{row['claim']}.** Ours: {row['ours']}. Test: {row['test']}."
        + (f" **Cause:** {row['cause']}." if row["cause"] else "")
        for number, row in enumerate(table.to_dict("records"), 1)
    ]
    meaning = "A claim is reproduced in kind if it passes only a looser test. [CSV](claims.csv)"
    return "\n\n".join(
        ["## Claims", meaning, markdown(short), "### Our values, the tests and the causes", "\n".join(notes)]
    )
