import cvxpy as cp
import numpy as np
import pytest

import klspec
from klspec.forms import Extras
from klspec.formulations import constraints as shipped
from klspec.solvers.table import SOLVERS
from support import ENERGIES, l1, spectrum, truth, wedge_problem

LAM = klspec.Lagrangian(300.0)
MEAN = float(ENERGIES @ truth())
ATTENUATION = 0.4 + 3e4 / ENERGIES**3
SHIPPED = {
    "support": shipped.support(ENERGIES, 20, 95),
    "bounds": shipped.bounds(0.3 * truth(), 1.1 * truth() + 1e-4),
    "mean energy": shipped.mean_energy(ENERGIES, high=MEAN - 0.3),
    "half-value layer": shipped.half_value_layer(ATTENUATION, 1.05),
    "unimodal": shipped.unimodal(ENERGIES, 45, spectrum()),
    "smooth ratio": shipped.smooth_ratio(ENERGIES, spectrum(), 1e-3),
}


def problem_with(background):
    return wedge_problem(floor=0.01 * background, background=background)


def forms_like(anchor):
    return [klspec.Constrained(anchor.radius), klspec.MaxEntropy(anchor.misfit), LAM, klspec.Weighted(LAM.lam)]


@pytest.mark.parametrize("background", [False, True])
@pytest.mark.parametrize("name", SHIPPED)
def test_newton_and_clarabel_agree_in_every_form(name, background):
    problem, constraints = problem_with(background), [SHIPPED[name]]
    anchor = klspec.solve(problem, LAM, "newton", constraints=constraints)
    assert anchor.constraints[0].binding
    # Each constraint meets every form: two with a background, and the other two without.
    for form in forms_like(anchor)[(list(SHIPPED).index(name) + background) % 2 :: 2]:
        newton = klspec.solve(problem, form, "newton", constraints=constraints)
        conic = klspec.solve(problem, form, "clarabel", constraints=constraints, check=False)
        assert l1(newton.spectrum, conic.spectrum) < 1e-4
        assert newton.lam == pytest.approx(LAM.lam, rel=1e-5)


@pytest.mark.parametrize("background", [False, True])
@pytest.mark.parametrize("equal", [False, True])
def test_a_multiplier_is_the_slope_of_the_objective(background, equal):
    def solved(form, limit):
        constraint = (lambda s: ENERGIES @ s == limit) if equal else (lambda s: ENERGIES @ s <= limit)
        return klspec.solve(problem_with(background), form, "newton", constraints=[constraint])

    limit, step = MEAN - 0.5, 1e-5
    for form in forms_like(solved(LAM, limit)):
        slope = (solved(form, limit - step).objective - solved(form, limit + step).objective) / (2 * step)
        assert solved(form, limit).constraints[0].multipliers == pytest.approx([slope], rel=1e-3)


@pytest.mark.parametrize("background", [False, True])
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_units_of_a_constraint_change_nothing(scale, background):
    plain, scaled = (
        klspec.solve(problem_with(background), LAM, constraints=[lambda s, k=k: k * ENERGIES @ s <= k * (MEAN - 1)])
        for k in (1.0, scale)
    )
    assert scaled.solver == "newton" and scaled.constraints[0].binding
    assert l1(plain.spectrum, scaled.spectrum) < 1e-9
    assert ENERGIES @ scaled.spectrum == pytest.approx(MEAN - 1, abs=1e-9)
    assert scale * scaled.constraints[0].multiplier == pytest.approx(plain.constraints[0].multiplier)


def test_slack_and_trivial_constraints_change_nothing():
    constraints = [lambda s: s >= 0, lambda s: 3 * (0.1 * cp.sum(s)) == 0.3, lambda s: s <= np.inf, lambda s: []]
    solution = klspec.solve(wedge_problem(), LAM, "newton", constraints=constraints)
    assert l1(solution.spectrum, klspec.solve(wedge_problem(), LAM, compiled=False).spectrum) < 1e-7
    assert [report.binding for report in solution.constraints] == [False] * 4


def test_an_exact_zero_is_a_bin_left_out():
    problem = wedge_problem()
    solution = klspec.solve(problem, LAM, "newton", constraints=[lambda s: s[30:35] == 0])
    prior = np.where((np.arange(91) < 30) | (np.arange(91) >= 35), problem.prior, 0.0)
    assert l1(solution.spectrum, klspec.solve(problem.replace(prior=prior), LAM, compiled=False).spectrum) < 1e-7


def test_a_loose_misfit_gives_the_tilted_prior():
    problem = klspec.Problem([[9, 9], [2, 6]], [9, 5], [1, 1])
    solution = klspec.solve(problem, klspec.MaxEntropy(100), "newton", constraints=[lambda s: s[0] <= 0.2])
    assert solution.spectrum == pytest.approx([0.2, 0.8])
    assert solution.lam == np.inf
    assert solution.constraints[0].multiplier == pytest.approx(np.log(4))


@pytest.mark.parametrize("background", [False, True])
@pytest.mark.parametrize(
    ("form", "constraints", "words"),
    [
        (LAM, [lambda s: ENERGIES @ s >= 101], "no spectrum"),
        (LAM, [lambda s: 1e-9 * ENERGIES @ s >= 51e-9, lambda s: ENERGIES @ s == 50], "no spectrum"),
        (klspec.MaxEntropy(50), [lambda s: s <= 0.01], "no spectrum"),
        (klspec.Constrained(1e-3), [lambda s: ENERGIES @ s >= 70], "smallest attainable"),
        (klspec.MaxEntropy(50), [lambda s: ENERGIES @ s >= 70], "smallest attainable misfit"),
    ],
)
def test_an_empty_set_is_called_infeasible(form, constraints, words, background):
    with pytest.raises(klspec.InfeasibleError, match=words):
        klspec.solve(problem_with(background), form, "newton", constraints=constraints)


@pytest.mark.parametrize(
    ("extras", "words"),
    [
        ({"constraints": [lambda s: cp.norm(s) <= 0.2]}, "not linear"),
        ({"constraints": [lambda s: s <= cp.Variable()]}, "variables of its own"),
        ({"penalties": [cp.sum_squares]}, "a penalty"),
        ({"data_term": lambda problem, fitted: cp.sum_squares(fitted)}, "a data term"),
        ({"divergence": lambda s, prior: cp.sum_squares(s - prior)}, "a divergence"),
    ],
)
def test_newton_refuses_what_is_not_linear(extras, words):
    assert not SOLVERS["newton"].accepts(wedge_problem(), Extras(**extras))
    with pytest.raises(klspec.InputError, match=words):
        klspec.solve(wedge_problem(), LAM, "newton", **extras)


@pytest.mark.parametrize(
    "extras", [{"constraints": [SHIPPED["mean energy"]]}, {"penalties": [lambda s: 1e4 * cp.sum_squares(s)]}]
)
def test_a_path_takes_extras(extras):
    problem, lams = wedge_problem(), [100.0, 1e4, 1000.0]
    table = klspec.path(problem, lams, **extras)
    assert table.converged.all() and list(table.lam) == lams
    conic = klspec.solve(problem, klspec.Lagrangian(100.0), "clarabel", **extras)
    assert l1(table.spectrum[0], conic.spectrum) < 1e-4
    assert l1(table.spectrum[0], klspec.path(problem, [100.0], compiled=False).spectrum[0]) > 1e-3
