import numpy as np
import pytest

import klspec
from klspec import Constrained, Lagrangian, MaxEntropy, Weighted
from support import ENERGIES, l1, wedge_problem


def mirror_descent(problem, form):
    """A user's solver of (7), which shares nothing with the package."""
    if not isinstance(form, Lagrangian):
        raise NotImplementedError
    used = problem.prior > 0
    matrix, prior, spectrum = problem.matrix[:, used], problem.prior[used], np.zeros(used.size)
    s = prior
    for _ in range(3000):
        gradient = (1 - problem.counts / (matrix @ s)) @ matrix + form.lam * np.log(s / prior)
        s = s * np.exp(-gradient / (problem.counts.sum() + form.lam))
        s = s / s.sum()
    spectrum[used] = s
    return spectrum


@pytest.mark.parametrize("background", [False, True])
@pytest.mark.parametrize("form", [Lagrangian(300), Weighted(300), Constrained(0.003), MaxEntropy(40)])
def test_the_optimum_is_certified_and_the_bound_holds_beside_it(form, background):
    problem = wedge_problem(background=background)
    optimum = klspec.solve(problem, form).spectrum
    assert klspec.certify(problem, form, optimum).converged
    tilted = optimum * np.exp(ENERGIES / 3000)
    judged = klspec.certify(problem, form, tilted / tilted.sum())
    assert not judged.converged and judged.error_bound >= 0.999 * l1(tilted / tilted.sum(), optimum)


def test_what_is_no_spectrum_is_not_certified():
    problem, form = wedge_problem(), Lagrangian(300)
    optimum = klspec.solve(problem, form).spectrum
    assert "sums to 1" in klspec.certify(problem, form, 2 * optimum).remark
    for wrong in (2 * optimum, optimum - 0.01 * (ENERGIES == 10), np.nan * optimum, 0 * optimum):
        assert not klspec.certify(problem, form, wrong).converged
    with pytest.raises(klspec.InputError, match="91 bins"):
        klspec.certify(problem, form, optimum[1:])


def test_an_answer_is_judged_under_its_extras():
    problem, form, soft = wedge_problem(), Lagrangian(300), [lambda s: ENERGIES @ s <= 50]
    free, bound = (klspec.solve(problem, form, constraints=each).spectrum for each in ([], soft))
    assert klspec.certify(problem, form, bound, constraints=soft).converged
    assert not klspec.certify(problem, form, free, constraints=soft).converged
    assert not klspec.certify(problem, form, bound).converged


def test_a_solver_of_ones_own():
    problem, form = wedge_problem(1e3), Lagrangian(300)
    assert klspec.solve(problem, form, mirror_descent).solver == "mirror_descent"
    with pytest.raises(klspec.SolveError, match="NOT converged"):
        klspec.solve(problem, form, lambda problem, form: problem.prior)
    table = klspec.compare(problem, form, solvers=["newton", mirror_descent, lambda problem, form: problem.prior])
    assert list(table[table["solver"] == "mirror_descent"][["form", "agrees"]].itertuples(index=False)) == [
        ("(7)", True)
    ]
    assert not table[table["solver"] == "own"]["agrees"].any()


def test_compare_refuses_to_compare_nothing():
    with pytest.raises(klspec.InputError, match="add one of newton, clarabel"):
        klspec.compare(wedge_problem(), solvers=["eg", "em"], constraints=[lambda s: ENERGIES @ s <= 50])
