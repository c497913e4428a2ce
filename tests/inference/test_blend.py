import numpy as np
import pytest

from klspec.inference.blend import blend_weights
from klspec.inference.settings import BlendSettings


def test_the_blend_does_not_stake_all_on_one_sure_hypothesis():
    rng = np.random.default_rng(0)
    spectra, variances = rng.dirichlet(np.full(20, 30), 40), np.append(1e-6, np.full(39, 1e-3))
    weights = blend_weights(spectra, variances, np.full(40, 1 / 40), BlendSettings())
    assert weights.sum() == pytest.approx(1)
    assert weights.argmax() == 0
    assert weights.max() < 0.6


def test_the_blend_leaves_out_what_the_data_rule_out():
    spectra = np.array([[0.9, 0.1], [0.1, 0.9]])
    assert blend_weights(spectra, np.full(2, 1e-3), np.array([1, 1e-7]), BlendSettings())[0] > 0.999
