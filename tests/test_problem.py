import mpmath as mp
import numpy as np
import pytest

import klspec
from klspec.base.continuum import characteristic_lines, is_unimodal
from klspec.base.divergence import kl_terms
from support import ENERGIES, spectrum, wedge_problem

GOOD = {"matrix": [[9, 9], [2, 6]], "counts": [9, 5], "prior": [1, 1]}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"counts": [9, -1]}, r"counts\[1\] is -1"),
        ({"counts": [np.nan, 1]}, r"counts\[0\] is nan"),
        ({"counts": np.ma.array([9, 5], mask=[0, 1])}, r"counts\[1\] is nan"),
        ({"counts": [9, 5, 1]}, "3 entries, but there are 2 rays"),
        ({"counts": ["a", "b"]}, "real numbers"),
        ({"matrix": [[9, np.inf], [2, 6]]}, r"matrix\[0, 1\] is inf"),
        ({"matrix": [9, 9]}, "2 dimension"),
        ({"matrix": [[9, 9], [0, 0]]}, "ray 1 has 5 counts"),
        ({"matrix": np.broadcast_to(1.0, (10**6, 10**3))}, "exceed the limit"),
        ({"prior": [0, 0]}, "zero in every bin"),
        ({"energies": [60, 50]}, "must increase"),
        ({"background": 1.5}, "below 1"),
    ],
)
def test_bad_arrays_name_the_cause_and_place(changes, message):
    with pytest.raises(klspec.InputError, match=message):
        klspec.Problem(**GOOD | changes)


@pytest.mark.parametrize("form", [klspec.Constrained, klspec.MaxEntropy, klspec.Lagrangian, klspec.Weighted])
@pytest.mark.parametrize("value", [-1, np.nan, np.inf, "x"])
def test_bad_parameters_are_refused(form, value):
    with pytest.raises(klspec.InputError):
        form(value)


def test_a_problem_keeps_its_own_copy():
    counts = np.array([9.0, 5.0])
    problem = klspec.Problem(**GOOD | {"counts": counts})
    counts[0] = 0
    assert problem.counts[0] == 9


@pytest.mark.parametrize("excess", [1e-12, 1e-6, -0.019, 0.021, 0.4, -0.9, 30])
def test_the_divergence_has_no_cancellation(excess):
    x, y = 1e10, 1e10 * (1 + excess)
    with mp.workdps(60):
        exact = float(x * mp.log(mp.mpf(x) / y) + y - x)
    assert kl_terms(np.array([x]), np.array([y]))[0] == pytest.approx(exact, rel=1e-11, abs=0)


def test_tungsten_lines_are_found_and_the_iodine_edge_is_not():
    lines = ENERGIES[characteristic_lines(spectrum(), ENERGIES)]
    assert {58, 59, 67, 69} <= set(lines) <= set(range(56, 72))


@pytest.mark.parametrize(
    ("values", "expected"), [([1, 2, 3, 2], True), ([2, 1, 3, 3, 1], True), ([1, 3, 1, 3, 1], False), ([1, 1], True)]
)
def test_unimodal_allows_one_minimum_and_one_maximum(values, expected):
    assert is_unimodal(np.array(values, float)) == expected


def test_a_rise_into_the_last_bin_is_a_maximum():
    second_peak, only_peak = [0, 5, 0, 0, 1], [2, 1, 2, 3, 4]
    assert is_unimodal(np.array([second_peak, only_peak], float)).tolist() == [False, True]


def test_results_show_themselves_in_a_notebook():
    problem, form = wedge_problem(), klspec.Lagrangian(300)
    batch = klspec.solve_batch(problem.matrix, [problem.counts] * 3, problem.prior, form)
    for result, rows in ((klspec.solve(problem, form), 91), (klspec.estimate(problem), 91), (batch, 3)):
        assert "Certificate" in repr(result)
        assert result._repr_html_().startswith("<table>")
        assert len(result.to_frame()) == rows
        assert result.plot()._repr_png_().startswith(b"\x89PNG")


def test_a_default_open_beam_follows_a_replaced_matrix_and_a_given_one_stays():
    matrix = np.array([[9.0, 9.0], [2.0, 6.0]])
    for open_beam, expected in ((None, 36), (10, 10)):
        problem = klspec.Problem(matrix, [9, 5], [1, 1], open_beam=open_beam).replace(background=True)
        assert problem.replace(matrix=4 * matrix).open_beam.tolist() == [expected] * 2
    assert klspec.Problem(matrix, [9, 5], [1, 1]).select(slice(1, None)).open_beam.tolist() == [9]
