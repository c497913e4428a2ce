"""Each kind of prior error, on a simulated scenario that no other kind can stand in for.

Each limit lies between the error with that kind and the error without it, which is at least twice as large.
"""

import numpy as np
import pytest

import klspec
from klspec.calibration.rules import rmse
from klspec.experiments.scenarios import Scenario, _Beam
from klspec.inference.priors.mean_functions import KINDS

LOW, MIDDLE, HIGH = _Beam(60), _Beam(100), _Beam(120)


def missing_window():
    # The data cannot see the ripple, so only a kind that keeps the prior's continuum gets it right.
    prior = MIDDLE.tube("Al:1mm") * np.exp(0.7 * np.sin(MIDDLE.energies / 3))
    return prior * MIDDLE.window(35), prior


def wrong_window():
    return HIGH.tube("Al:3mm") * HIGH.window(30), HIGH.tube("Al:3mm") * HIGH.nominal(50, 70)


def blurred_window():
    tube = MIDDLE.tube("Al:1mm")
    return tube * MIDDLE.window(55, blur=6.0, sharing=0.45), tube * MIDDLE.nominal(55)


def lower_voltage():
    return LOW.tube("Al:2mm", "Cu:0.3mm", kvp=48), LOW.tube("Al:2mm", "Cu:0.3mm")


def wrong_scintillator():
    tube = HIGH.tube("Al:3mm")
    return tube * HIGH.scintillator("CdWO4:0.5mm"), tube * HIGH.scintillator("CsI:0.6mm")


def missing_tin():
    return MIDDLE.tube("Al:1mm", "Sn:0.05mm"), MIDDLE.tube("Al:1mm")


def missing_aluminium():
    return MIDDLE.tube("Al:1.5mm"), MIDDLE.tube("Al:1mm")


CASES = {
    "it lacks an energy window": (missing_window, 1e6, 0.14),
    "it has the wrong energy window": (wrong_window, 1e5, 0.3),
    "its window has too little blur and tail": (blurred_window, 1e6, 0.12),
    "its tube voltage is too high": (lower_voltage, 1e6, 0.08),
    "its scintillator is missing or wrong": (wrong_scintillator, 1e8, 0.022),
    "it lacks a filter with a K edge": (missing_tin, 1e7, 0.12),
    "its error is a smooth factor, as from filtration": (missing_aluminium, 1e5, 0.008),
}


@pytest.mark.parametrize("kind", [kind.description for kind in KINDS])
def test_each_kind_mends_the_prior_that_it_is_for(kind):
    spectra, photons, limit = CASES[kind]
    scenario = Scenario(kind, photons, *spectra())

    def is_within(seed):
        return rmse(klspec.estimate(scenario.problem([seed])).spectrum, scenario.spectrum) < limit

    # The median of three draws must be within the limit. The third decides only if the first two disagree.
    first, second = is_within(0), is_within(1)
    assert (first and second) or ((first or second) and is_within(2))
