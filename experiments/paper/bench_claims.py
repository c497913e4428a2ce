"""The paper's claims about its bench (section 3.2), against our simulated bench."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from klspec.base.arrays import Array
from klspec.base.continuum import continuum_bins
from klspec.experiments.paper import bench
from klspec.experiments.paper.bench_study import LAMS, Window
from klspec.experiments.paper.claim import Claim, listed
from klspec.experiments.paper.figures import METHODS


def bench_claims(windows: list[Window]) -> list[Claim]:
    return [*_of_rules(windows), *_of_shapes(windows), *_of_shown_pixel(windows)]


def _of_rules(windows: list[Window]) -> Iterator[Claim]:
    """Our bench is a stand-in, so its claims can at best be reproduced in kind."""
    rough = [np.mean(~each.validated_unimodal) for each in windows]
    smaller = [np.median(each.validated_lams / each.lams[: each.validated_lams.size]) for each in windows]
    yield Claim(
        "§3.2: Choosing λ by validation overfits when the model is wrong",
        "yes",
        f"in the three windows, the spectrum is not unimodal in {listed(rough, '.0%')} of the pixels, and "
        f"λ is {listed(smaller, '.2g')} times the unimodality rule's",
        "more than half of the spectra are not unimodal",
        in_kind=np.mean(rough) > 0.5,
    )
    found = [each.unimodal.mean() for each in windows]
    heights = [_peak_heights(each) for each in windows]
    realistic = [np.mean(each.unimodal & (height < 2)) for each, height in zip(windows, heights, strict=True)]
    at_floor = [np.mean(np.isclose(each.lams, LAMS[0])) for each in windows]
    yield Claim(
        "§3.2: The unimodality rule gives realistic shapes",
        "consistently",
        f"{listed(realistic, '.0%')} of the pixels pass, and the tallest peak is "
        f"{listed(map(max, heights), '.1f')} times as high as the true one",
        "in every pixel, the continuum has one peak, less than twice as high as the true one",
        in_kind=min(realistic) == 1,
        cause=f"The rule counts peaks, and a narrow one passes. It finds a λ in {listed(found, '.0%')} of pixels, "
        f"and takes the grid's smallest in {listed(at_floor, '.0%')}",
    )


def _peak_heights(window: Window) -> Array:
    """The height of each pixel's continuum, over that of the window's true spectrum."""
    bins, _ = continuum_bins(bench.tube(), bench.ENERGIES)
    truth = bench.nominal_spectra()[bench.WINDOWS.index(window.name)]
    return np.asarray(window.spectra["KL"][:, bins].max(axis=1) / truth[bins].max())


def _fluctuation(window: Window, method: str = "KL") -> float:
    """The total change of the continuum's slope, over its peak: the median of the pixels."""
    bins, _ = continuum_bins(bench.tube(), bench.ENERGIES)
    continuum = window.spectra[method][:, bins]
    slopes = np.diff(continuum) / np.diff(bench.ENERGIES[bins])
    return float(np.median(np.abs(np.diff(slopes)).sum(axis=1) / continuum.max(axis=1)))


def _of_shapes(windows: list[Window]) -> Iterator[Claim]:
    rough = [_fluctuation(each) for each in windows]
    misfits = listed((np.median(each.misfits("KL")) for each in windows), ",.0f")
    lams = listed((np.median(each.lams) for each in windows), ",.0f")
    yield Claim(
        "§3.2: The high window's continuum fluctuates most",
        "yes",
        f"the roughness of the three windows is {listed(rough, '.2f')} per keV",
        "the high window is the roughest. Roughness is the total change of the continuum's slope, divided by its "
        "peak, in the median pixel",
        in_kind=np.argmax(rough) == 2,
        cause=f"The paper blames pile-up, which harms the high window most. Our bench's other faults strike every "
        f"window: KL's median misfits are {misfits}, where noise alone would give about 12, "
        f"and the unimodality rule's median λ is {lams}",
    )
    plain, weighted = (
        np.array([np.abs(each.spectra[method] - each.spectra["EM"]).sum(axis=1) for each in windows])
        for method in METHODS[:2]
    )
    closer = (weighted < plain).mean(axis=1)
    matched = listed((np.median(each.misfits("weighted KL") / each.misfits("KL")) for each in windows), ".2f")
    moves = [np.median(np.abs(each.spectra["weighted KL"] - each.spectra["KL"]).sum(axis=1)) for each in windows]
    yield Claim(
        "§3.2: Weighted KL is close to EM in shape, across all pixels",
        "yes",
        f"it is closer to EM than plain KL is in {listed(closer, '.0%')} of the pixels. Its median L1 distance from EM "
        f"is {listed(np.median(weighted, axis=1), '.3f')}, and plain KL's is {listed(np.median(plain, axis=1), '.3f')}",
        f"it is closer in every pixel, at equal misfit (its misfit is {matched} times plain KL's)",
        in_kind=closer.min() == 1,
        cause=f"The weights move KL's spectrum by an L1 distance of {listed(moves, '.2f')} in the median pixel",
    )


def _of_shown_pixel(windows: list[Window]) -> Iterator[Claim]:
    before = np.array([each.errors("initial")[each.shown] for each in windows])
    after = np.array([max(each.errors(name)[each.shown] for name in METHODS) for each in windows])
    yield Claim(
        "§3.2: KL, weighted KL and EM all fit the counts better than the prior",
        "yes",
        f"the prior's error (10) is {listed(before / after, '.1f')} times that of the worst method",
        "that ratio is above 2 in each window",
        in_kind=(before > 2 * after).all(),
        cause=f"The prior's error is {listed(before, '.2g')}, and the worst method's {listed(after, '.2g')}. "
        "No spectrum explains the stray signal behind the thickest steps, and (10) weighs those more than the fits do",
    )
    misses = np.array(
        [[each.counts[each.shown, 0] / each.predicted(name)[each.shown, 0] - 1 for each in windows] for name in METHODS]
    )
    others = np.abs(misses[:2]).max()
    yield Claim(
        "§3.2: EM leaves a residual in the open beam",
        "low and medium windows",
        f"EM's residuals are {listed(misses[2], '+.2%')}, and those of KL and weighted KL are at most {others:.2%}",
        "in the low and medium windows, EM's is above 0.1% and above theirs",
        in_kind=(np.abs(misses[2, :2]) > max(others, 1e-3)).all(),
    )
