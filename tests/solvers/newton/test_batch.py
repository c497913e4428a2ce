import numpy as np
import pytest

import klspec
from klspec.physics import paper_wedge
from klspec.solvers.newton import lanes
from support import ENERGIES, exact_optimum, l1, simulated_scan, spectrum

TRANSMISSION = paper_wedge().matrix(ENERGIES)
LAM = klspec.Lagrangian(300)


@pytest.fixture(autouse=True)
def _by_the_kernel(monkeypatch):
    monkeypatch.setattr("klspec.solvers.newton.batch.kernel_repays", lambda fits: True)


def counts_of(fits):
    return simulated_scan((fits,))[0].T.astype(float)


@pytest.mark.parametrize("form", [klspec.Lagrangian, klspec.Weighted])
@pytest.mark.parametrize("background", [False, True])
def test_each_fit_is_its_own_problems_answer(form, background):
    rng, fits = np.random.default_rng(0), 70
    gains, lams = 10 ** rng.uniform(-4, 1, fits), 10 ** rng.uniform(0.5, 4, fits)
    counts = rng.poisson(counts_of(fits) * gains[:, None])
    priors = (
        spectrum() * np.exp(np.outer(rng.normal(0, 0.01, fits), ENERGIES)) * (rng.uniform(0, 20, (fits, 1)) < ENERGIES)
    )
    batch = klspec.solve_batch(TRANSMISSION, counts, priors, form(lams), open_beam=1e6 * gains, background=background)
    assert batch.converged.all()
    for fit in range(0, fits, 3):
        problem = klspec.Problem(TRANSMISSION * 1e6 * gains[fit], counts[fit], priors[fit], background=background)
        single = klspec.solve(problem, form(lams[fit]), compiled=False)
        assert l1(batch.spectra[fit], single.spectrum) <= batch.error_bound[fit] + 1e-9 <= 1e-6
        assert batch.background[fit] == pytest.approx(single.background, abs=1e-6)


def test_against_the_high_precision_optimum():
    counts = counts_of(100)
    batch = klspec.solve_batch(1e6 * TRANSMISSION, counts, spectrum(), LAM)
    exact = exact_optimum(klspec.Problem(1e6 * TRANSMISSION, counts[99], spectrum()), 300, batch.spectra[99])
    assert l1(batch.spectra[99], exact) <= batch.error_bound[99] + 1e-12


def test_bad_pixels_are_flagged_and_harm_no_other():
    counts = counts_of(200)
    clean = klspec.solve_batch(1e6 * TRANSMISSION, counts, spectrum(), LAM)
    counts[0], counts[1, 3], counts[2, 5], counts[3], counts[4, 0] = 0, np.nan, -1, np.minimum(counts[3], 65535), np.inf
    batch = klspec.solve_batch(1e6 * TRANSMISSION, counts, spectrum(), LAM)
    assert batch.reasons[:6] == ["dead", "not finite", "negative", "saturated", "not finite", "ok"]
    assert np.isnan(batch.spectra[:5]).all() and not batch.converged[:5].any()
    assert np.abs(batch.spectra[5:] - clean.spectra[5:]).sum(axis=1).max() < 1e-6


def test_a_batch_of_nothing_but_dead_pixels():
    assert klspec.solve_batch(TRANSMISSION, np.zeros((3, 25)), spectrum(), LAM).reasons == ["dead"] * 3


def test_a_fit_that_the_kernel_misses_falls_back(monkeypatch):
    counts = counts_of(3)
    expected = klspec.solve_batch(1e6 * TRANSMISSION, counts, spectrum(), LAM)
    monkeypatch.setattr("klspec.solvers.newton.kernel.fit", lambda record, **others: record.fill(np.nan))
    batch = klspec.solve_batch(1e6 * TRANSMISSION, counts, spectrum(), LAM)
    assert batch.converged.all()
    assert l1(batch.spectra, expected.spectra) < 1e-6


def test_threads_do_not_change_a_bit():
    one, two = (klspec.solve_batch(1e6 * TRANSMISSION, counts_of(3000), spectrum(), LAM, threads=n) for n in (1, 2))
    assert (one.spectra == two.spectra).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"form": klspec.Constrained(0.1)}, r"\(7\) and \(11\)"),
        ({"form": klspec.Lagrangian([1, 2])}, "each of the 3 fits"),
        ({"counts": np.ones((25, 3))}, "25 rays"),
        ({"prior": np.ones(5)}, "prior must have shape"),
        ({"open_beam": 1e6}, "transmissions"),
    ],
)
def test_misuse(changes, message):
    arguments = {"matrix": 1e6 * TRANSMISSION, "counts": counts_of(3), "prior": spectrum(), "form": LAM}
    with pytest.raises(klspec.InputError, match=message):
        klspec.solve_batch(**arguments | changes)


def test_the_vectorised_exponential_is_libms():
    points = -np.geomspace(1e-12, 699, 500)
    assert [lanes.exp(x) for x in points] == pytest.approx(np.exp(points), rel=1e-15, abs=0)
    assert lanes.exp(-np.inf) == 0
