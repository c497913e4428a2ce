import numpy as np
import pytest
from scipy.special import fdtri

from klspec.bounds.limit import limit_of
from klspec.inference.noise import estimate_noise
from klspec.inference.settings import DEFAULT_SETTINGS
from klspec.problem import Problem


def repeats(rays, noise, seed=0):
    """One ray, measured several times: the free fit is the mean."""
    counts = np.random.default_rng(seed).normal(500, 500 * noise, rays)
    return Problem(np.full((rays, 1), 500.0), counts, [1.0], open_beam=1000)


@pytest.mark.parametrize("noise", [1e-5, 1e-3, 0.1])
def test_many_rays_overrule_the_prior(noise):
    problem = repeats(100, noise)
    assert estimate_noise(problem).sigma == pytest.approx(problem.counts.std(ddof=1), rel=0.03)


@pytest.mark.parametrize("noise", [1e-4, 0.03])
def test_three_rays_tell_the_level_roughly(noise):
    found = [estimate_noise(repeats(3, noise, seed)).sigma[0] / 500 for seed in range(30)]
    assert noise / 2 < np.median(found) < 2 * noise


def test_one_ray_leaves_the_prior_and_says_so():
    noise = estimate_noise(repeats(1, 0.0))
    assert noise.sigma / 500 == pytest.approx(DEFAULT_SETTINGS.noise.typical, rel=0.02)
    assert "from what is usual" in noise.describe()


@pytest.mark.parametrize("rays", [3, 12])
def test_the_limit_of_strict_bounds_holds_the_truth_with_few_rays(rays):
    problems = [repeats(rays, 0.003, seed) for seed in range(200)]
    limits = [limit_of(each, 0.9, None, "estimated") for each in problems]
    misfits = [
        (((each.counts - 500) / limit.sigma) ** 2).sum() / 2 for each, limit in zip(problems, limits, strict=True)
    ]
    assert np.mean(np.less(misfits, [limit.misfit for limit in limits])) > 0.85


def test_with_many_rays_that_limit_is_fishers():
    problem = repeats(40, 0.01)
    limit = limit_of(problem, 0.9, None, "estimated")
    assert 2 * limit.misfit * limit.sigma**2 == pytest.approx(
        40 * fdtri(40, 39, 0.9) * problem.counts.var(ddof=1), rel=0.05
    )
