import numpy as np
import pytest
from scipy.io import savemat

from klspec.experiments.joint.truths import ENERGIES, Truth
from klspec.experiments.xcist import czt_counts
from klspec.physics import tube_spectrum


def test_the_truths_include_the_sensors_absorption(tmp_path):
    """NIST gives Cd and Te 1.52 and 1.80 cm²/g at 100 keV, so that 1.6 mm of CZT stops about 78%."""
    (tmp_path / "detector").mkdir()
    savemat(tmp_path / "detector" / "czt_response.mat", {"res_mat": np.eye(160)})
    assert czt_counts(tmp_path, np.array([20.0, 100.0])).sum(axis=1) == pytest.approx([1, 0.78], abs=0.01)
    tube = tube_spectrum(100, ["Al:1.5mm"]).rebin(ENERGIES).shares
    assert Truth.of(tmp_path).above[0, -1] / tube[-1] == pytest.approx(0.78, abs=0.01)
