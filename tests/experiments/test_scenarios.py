import numpy as np
from scipy.spatial.distance import cdist

from klspec.experiments import scenarios


def spectra(chosen):
    """Every truth and prior, as shares on one grid."""
    curves = [curve for scenario in chosen for curve in (scenario.truth, scenario.prior)]
    return np.array([np.pad(curve / curve.sum(), (0, 200 - curve.size)) for curve in curves])


def distance_from_design(chosen):
    return cdist(spectra(chosen), spectra(scenarios.design()), "cityblock").min()


def test_no_reported_spectrum_was_designed_on():
    assert distance_from_design(scenarios.held_out() + scenarios.for_the_bench()) > 0.02


def test_nor_was_any_that_goes_with_the_czt_response(samples):
    assert distance_from_design(scenarios.from_czt_response(samples)) > 0.02
