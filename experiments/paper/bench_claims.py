"""The paper's claims about its bench (section 3.2), against our simulated bench."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from klspec.base.continuum import continuum_bins
from klspec.experiments.paper import bench
from klspec.experiments.paper.bench_study import Window
from klspec.experiments.paper.claim import Claim, listed
from klspec.experiments.paper.figures import METHODS


def bench_claims(windows: list[Window]) -> list[Claim]:
    return [*_of_rules(windows), *_of_shapes(windows), *_of_shown_pixel(windows)]


def _of_rules(windows: list[Window]) -> Iterator[Claim]:
    """Our bench is a stand-in, so its claims can at best be reproduced in kind."""
    rough = [np.mean(~each.validated_unimodal) for each in windows]
    smaller = [np.median(each.validated_lams / each.lams[: each.validated_lams.size]) for each in windows]
    yield Claim(
        "§3.2: Validation overfits under model error",
        "yes",
        f"not unimodal in {listed(rough, '.0%')} of pixels; λ is {listed(smaller, '.2g')} of the unimodal rule's",
        "over half are not unimodal",
        in_kind=np.mean(rough) > 0.5,
    )
    found = [each.unimodal.mean() for each in windows]
    yield Claim(
        "§3.2: The unimodality rule serves every pixel",
        "yes",
        listed(found, ".0%"),
        "finds a λ for all",
        in_kind=min(found) == 1,
    )


def _fluctuation(window: Window, method: str = "KL") -> float:
    """The total change of the continuum's slope, over its peak: the median of the pixels."""
    bins, _ = continuum_bins(bench.tube(), bench.ENERGIES)
    continuum = window.spectra[method][:, bins]
    slopes = np.diff(continuum) / np.diff(bench.ENERGIES[bins])
    return float(np.median(np.abs(np.diff(slopes)).sum(axis=1) / continuum.max(axis=1)))


def _of_shapes(windows: list[Window]) -> Iterator[Claim]:
    rough = [_fluctuation(each) for each in windows]
    lams = listed((np.median(each.lams) for each in windows), ",.0f")
    yield Claim(
        "§3.2: The high window's continuum fluctuates most",
        "yes",
        f"{listed(rough, '.2f')} per keV",
        "the largest total change of slope over the peak, lines removed; median of the pixels",
        in_kind=np.argmax(rough) == 2,
        cause="" if np.argmax(rough) == 2 else f"The rule's median λ is {lams}, and a larger λ smooths more",
    )
    plain, weighted = (
        np.array([np.abs(each.spectra[method] - each.spectra["EM"]).sum(axis=1) for each in windows])
        for method in METHODS[:2]
    )
    closer = (weighted < plain).mean(axis=1)
    misfits = listed((np.median(each.misfits("KL")) for each in windows), ",.0f")
    matched = listed((np.median(each.misfits("weighted KL") / each.misfits("KL")) for each in windows), ".2f")
    moves = [np.median(np.abs(each.spectra["weighted KL"] - each.spectra["KL"]).sum(axis=1)) for each in windows]
    cause = (
        "The paper ascribes the likeness to data that model (1) cannot fit, as in our high window alone: KL's median "
        f"misfits are {misfits}, where noise gives about 12. Where the data fit, they leave the weights little to "
        f"decide: those move KL's spectrum by {listed(moves, '.2f')} (L1)"
    )
    yield Claim(
        "§3.2: Weighted KL is close to EM in shape, across all pixels",
        "yes",
        f"closer than KL in {listed(closer, '.0%')} of pixels; median L1 from EM "
        f"{listed(np.median(weighted, axis=1), '.3f')}, KL's {listed(np.median(plain, axis=1), '.3f')}",
        f"at equal misfit (weighted KL's is {matched} of KL's), closer than KL in every pixel",
        in_kind=closer.min() == 1,
        cause="" if closer.min() == 1 else cause,
    )


def _of_shown_pixel(windows: list[Window]) -> Iterator[Claim]:
    gain = min(
        each.errors("initial")[each.shown] / each.errors(name)[each.shown] for each in windows for name in METHODS
    )
    yield Claim(
        "§3.2: All three improve on the initial spectrum",
        "yes",
        f"(10) falls {gain:.0f}-fold or more",
        "at least halved",
        in_kind=gain > 2,
    )
    misses = np.array(
        [[each.counts[each.shown, 0] / each.predicted(name)[each.shown, 0] - 1 for each in windows] for name in METHODS]
    )
    others = np.abs(misses[:2]).max()
    yield Claim(
        "§3.2: EM leaves a residual in the open beam",
        "low and medium windows",
        f"{listed(misses[2], '+.2%')}; both KL, {others:.2%}",
        "over 0.1% in those two",
        in_kind=(np.abs(misses[2, :2]) > max(others, 1e-3)).all(),
    )
