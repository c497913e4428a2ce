import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from klspec import InputError
from klspec.physics import Detector, Phantom, Scanner, Setting, Spectrum, material, paper_wedge, tube_spectrum
from klspec.physics.hardening import half_value_layer
from support import ENERGIES, truth


@pytest.mark.parametrize(("kvp", "anode", "angle"), [(100, "W", 12), (120, "W", 7), (30, "Mo", 20)])
def test_our_filtration_matches_spekpys_own(kvp, anode, angle):
    with warnings.catch_warnings():
        import spekpy

        model = spekpy.Spek(kvp=kvp, th=angle, targ=anode).filter("Al", 2.0)
    ours = tube_spectrum(kvp, ["Al:2mm"], anode, angle)
    assert ours.mean_energy == pytest.approx(model.get_emean(), abs=0.1)


def test_an_impossible_tube_is_a_clear_error():
    with pytest.raises(InputError, match="no model of a Fe anode"):
        tube_spectrum(100, anode="Fe")


@given(st.lists(st.floats(1e-165, 1), min_size=2, max_size=30), st.floats(0.1, 7))
def test_rebinning_conserves_photons(shares, width):
    spectrum = Spectrum(20 + np.arange(len(shares)), shares)
    edges = np.arange(10, 70, width)
    assert spectrum.binned(edges).sum() == pytest.approx(1, rel=1e-12)
    assert spectrum.binned(spectrum.edges) == pytest.approx(spectrum.shares, rel=1e-12, abs=0)


def test_detectors_weight_by_energy_or_by_window():
    flat = Spectrum([20, 40, 60], [1, 1, 1])
    assert Detector().detect(flat).shares == pytest.approx([1 / 6, 2 / 6, 3 / 6])
    assert Detector(None, (30, 50), 0, 0).detect(flat).shares == pytest.approx([0, 1, 0])
    assert Detector("Cu:1mm").absorbed(np.array([60.0])) == pytest.approx(1 - np.exp(-1.593 * 0.896), rel=2e-3)


def test_the_matrix_is_beer_and_lamberts_law():
    matrix = Phantom(["Al", "water"], [[0, 0], [1, 10]]).matrix([60.0], photons=100)
    assert matrix.ravel() == pytest.approx([100, 100 * np.exp(-0.2778 * 2.7 - 2.059)], rel=1e-3)


def test_the_simulator_is_seeded_and_poisson():
    wedge = paper_wedge()
    runs = np.array([wedge.simulate(ENERGIES, truth(), 1e4, seed=seed) for seed in [0, *range(200)]])
    expected = wedge.matrix(ENERGIES, 1e4) @ truth()
    scores = (runs[1:] - expected) / np.sqrt(expected)
    assert (runs[0] == runs[1]).all()
    assert (scores.mean(), scores.std()) == pytest.approx((0, 1), abs=0.05)


def test_a_lines_half_value_layer_is_its_closed_form():
    mu = material("Al").attenuation([40.0, 60.0])
    assert half_value_layer(np.array([0.0, 1.0]), mu) == pytest.approx(np.log(2) / mu[1])


def test_one_filter_or_material_needs_no_list_and_a_list_serves_for_a_tuple():
    assert Scanner(80, "Al:2mm") == Scanner(80, ["Al:2mm"]) == Scanner(80, ("Al:2mm",))
    assert len({Setting(filters="Cu:1mm", window=[20, 40]), Setting(filters=("Cu:1mm",), window=(20, 40))}) == 1
    assert Phantom("Al", [[1.0]]).describe(0) == "1 cm Al"


@pytest.mark.parametrize(
    "build",
    [
        lambda: Detector(window=(20, None)),
        lambda: Setting(window=20),
        lambda: Scanner(80, detector="CsI:0.6mm"),
        lambda: Scanner(80).prior(100),
        lambda: Phantom.wedge({}),
    ],
)
def test_a_description_of_the_wrong_kind_is_refused_in_words(build):
    with pytest.raises(InputError):
        build()
