"""Both routes to the evidence, against SciPy's densities and plain inverses."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal, multivariate_t

from klspec.inference.gaussian import LowRank, dense_fit

SIZE, VARIANCES = 6, np.array([0.3, 2.0])


@pytest.fixture(params=[0, 2, 9], ids=lambda rank: f"{rank} factors")
def case(request):
    rng = np.random.default_rng(request.param)
    factors, residual = rng.normal(size=(SIZE, request.param)), rng.normal(size=SIZE)
    return LowRank.of(factors), factors @ factors.T + VARIANCES[:, None, None] * np.eye(SIZE), residual


def test_the_evidence_is_the_gaussian_or_students_density(case):
    low_rank, covariances, residual = case
    inside, outside = low_rank.split(residual)
    gaussian = [multivariate_normal(cov=each).logpdf(residual) + SIZE / 2 * np.log(2 * np.pi) for each in covariances]
    for fit in (low_rank.fit(inside**2, outside**2, VARIANCES), dense_fit(covariances, np.tile(residual, (2, 1)))):
        assert fit.log_evidence() == pytest.approx(gaussian)
        for spare, freedom in ((5, 5), (0, 1e-9)):
            student = [multivariate_t(shape=each, df=freedom).logpdf(residual) for each in covariances]
            assert np.diff(fit.log_evidence(spare)) == pytest.approx(np.diff(student), abs=1e-6)


def test_leaving_one_out_is_conditioning_on_the_others(case):
    low_rank, covariances, residual = case
    misses, precisions = low_rank.leave_one_out(*low_rank.split(residual), VARIANCES)
    for level, covariance in enumerate(covariances):
        weights = np.linalg.solve(covariance[1:, 1:], covariance[1:, 0])
        assert misses[level, 0] == pytest.approx(residual[0] - weights @ residual[1:])
        assert 1 / precisions[level, 0] == pytest.approx(covariance[0, 0] - weights @ covariance[1:, 0])


def test_the_inverse_root_whitens(case):
    low_rank, covariances, _ = case
    root = low_rank.inverse_root(VARIANCES[0])
    assert root @ covariances[0] @ root.T == pytest.approx(np.eye(SIZE))
