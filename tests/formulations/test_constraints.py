import cvxpy as cp
import numpy as np
import pytest

import klspec
from klspec.base.continuum import characteristic_lines
from klspec.formulations import constraints
from klspec.formulations.data_terms import least_squares
from klspec.physics import material
from support import ENERGIES, l1, spectrum, truth, wedge_problem

LAM = klspec.Lagrangian(300)
MEAN = truth() @ ENERGIES
MU = material("Al").attenuation(ENERGIES)
CONTINUUM = ~characteristic_lines(spectrum(), ENERGIES)
SIGNAL = spectrum() > 1e-4 * spectrum().max()

# Each constraint, and by how much a spectrum breaks it.
SHIPPED = {
    "support": (constraints.support(ENERGIES, 25, 95), lambda s: s[(ENERGIES < 25) | (ENERGIES > 95)].sum()),
    "bounds": (constraints.bounds(1e-4, 0.04), lambda s: max(s.max() - 0.04, 1e-4 - s.min())),
    "mean energy": (constraints.mean_energy(ENERGIES, high=MEAN - 1), lambda s: (ENERGIES @ s - MEAN + 1) / 100),
    "half-value layer": (constraints.half_value_layer(MU, 0.6), lambda s: abs(np.exp(-0.6 * MU) @ s - 0.5)),
    "unimodal": (
        constraints.unimodal(ENERGIES, 36, spectrum()),
        lambda s: (np.diff(s[CONTINUUM]) * np.where(ENERGIES[CONTINUUM][1:] <= 36, -1, 1)).max(),
    ),
    "smooth": (
        constraints.smooth_ratio(ENERGIES, spectrum(), 1e-3),
        lambda s: np.abs(np.diff((s / spectrum())[SIGNAL], 2)).max() - 1e-3,
    ),
}


@pytest.mark.parametrize("name", SHIPPED)
@pytest.mark.parametrize(("lam", "background"), [(300, False), (300, True), (1e7, False)])
def test_shipped_constraints_hold_and_bind(name, lam, background):
    (constraint, breach), problem = SHIPPED[name], wedge_problem(background=background)
    solution = klspec.solve(problem, klspec.Lagrangian(lam), constraints=[constraint])
    broken = breach(klspec.solve(problem, klspec.Lagrangian(lam)).spectrum) > 1e-5
    assert broken or lam > 300
    assert breach(solution.spectrum) < 1e-6
    assert solution.constraints[0].binding == broken
    assert solution.gap is not None


def test_support_is_the_same_as_an_empty_prior():
    problem = wedge_problem()
    solution = klspec.solve(problem, LAM, constraints=[constraints.support(ENERGIES, low=25)])
    expected = klspec.solve(problem.replace(prior=problem.prior * (ENERGIES >= 25)), LAM)
    assert l1(solution.spectrum, expected.spectrum) < 1e-5


def test_a_slack_constraint_changes_nothing():
    solution = klspec.solve(wedge_problem(), LAM, constraints=[lambda s: ENERGIES @ s <= 90])
    assert not solution.constraints[0].binding
    assert str(solution.constraints) == "(constraint 1: does not bind,)"
    assert l1(solution.spectrum, klspec.solve(wedge_problem(), LAM).spectrum) < 1e-5


@pytest.mark.parametrize("background", [False, True])
def test_a_nonlinear_constraint_is_on_the_spectrum_without_the_background(background):
    problem = wedge_problem(floor=0.05 * background, background=background)
    solution = klspec.solve(problem, LAM, constraints=[lambda s: cp.norm2(s) <= 0.125])
    assert np.linalg.norm(solution.spectrum) == pytest.approx(0.125, abs=1e-6)


def test_a_linear_penalty_tilts_the_prior():
    problem = wedge_problem()
    solution = klspec.solve(problem, LAM, penalties=[lambda s: 10 * ENERGIES @ s])
    expected = klspec.solve(problem.replace(prior=problem.prior * np.exp(-10 * ENERGIES / 300)), LAM)
    assert l1(solution.spectrum, expected.spectrum) < 1e-5
    assert solution.gap is None
    assert "no certificate applies: checked instead" in str(solution.certificate)


def test_least_squares_meets_its_own_optimality_conditions():
    problem = wedge_problem(sigma=np.full(25, 50.0))
    solution = klspec.solve(problem, LAM, data_term=least_squares)
    residuals = (solution.fitted - problem.counts) / 50
    gradient = problem.matrix.T @ residuals / 50 + 300 * np.log(solution.spectrum / problem.prior)
    assert np.ptp(gradient[solution.spectrum > 1e-3]) < 0.1
    assert solution.misfit == pytest.approx(residuals @ residuals / 2, rel=1e-6)


@pytest.mark.parametrize(
    ("form", "options", "error", "message"),
    [
        (LAM, {"constraints": [lambda s: cp.norm2(s) >= 0.2]}, klspec.InputError, "not convex"),
        (LAM, {"penalties": [lambda s: -cp.sum_squares(s)]}, klspec.InputError, "not convex"),
        (LAM, {"constraints": [lambda s: True]}, klspec.InputError, "must return a CVXPY constraint"),
        (LAM, {"constraints": [lambda s: s[500] <= 1]}, klspec.InputError, "could not be built"),
        (LAM, {"constraints": [lambda s: cp.norm(s) <= 1], "solver": "newton"}, klspec.InputError, "cannot honour"),
        (LAM, {"constraints": [lambda s: s <= 1], "solver": "eg"}, klspec.InputError, "cannot honour"),
        (LAM, {"constraints": [lambda s: ENERGIES @ s >= 150]}, klspec.InfeasibleError, "infeasible"),
        (klspec.Constrained(1e-3), {"constraints": [lambda s: ENERGIES @ s >= 70]}, klspec.InfeasibleError, "smallest"),
        (klspec.MaxEntropy(20), {"constraints": [lambda s: ENERGIES @ s >= 70]}, klspec.InfeasibleError, "smallest"),
    ],
)
def test_what_cannot_be_solved_says_why(form, options, error, message):
    with pytest.raises(error, match=message):
        klspec.solve(wedge_problem(), form, **options)
