import numpy as np
import pytest
from scipy.signal import lfilter

from klspec.inference.diagnostics import ChainDiagnostics


@pytest.mark.parametrize("correlation", [0.0, 0.6])
def test_the_effective_sample_size_is_that_of_an_autoregression(correlation):
    traces = lfilter([1], [1, -correlation], np.random.default_rng(0).normal(size=(220, 400, 1)), axis=0)[20:]
    found = ChainDiagnostics.of(traces, 0, 200)
    assert found.effective_draws == pytest.approx(traces.size * (1 - correlation) / (1 + correlation), rel=0.25)
    assert found.r_hat < 1.03
    assert not found.warnings()


@pytest.mark.parametrize("shape", [(1, 50, 1), (10, 1, 1)], ids=["stuck apart", "drifting together"])
def test_chains_that_have_not_mixed_draw_a_warning(shape):
    traces = np.random.default_rng(0).normal(size=(10, 50, 2))
    traces[:, :, 1:] += np.linspace(-4, 4, max(shape)).reshape(shape)
    found = ChainDiagnostics.of(traces, 3, 10)
    assert found.r_hat > 1.3
    assert "seed 3" in found.warnings()[0]
