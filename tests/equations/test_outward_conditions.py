"""Conditions and probes along the outward normal, and the sealing of a whole system."""

import numpy as np
import pytest
from scipy.optimize import brentq

from hpcfrac import InputError, Problem, Slabs, solve
from tests.reference import ml

LINE = {"x": (0, 1), "t": (0, 0.2), "times": 3, "check": False, "time": Slabs(rtol=1e-6)}
SQUARE = LINE | {"y": (0, 1), "M": 15}
PAIR = {"c": "c_t = c_xx + m - c", "m": "m_t = 2*m_xx + c - m"}


@pytest.mark.parametrize("condition", [{"outflow": "3*(u - 20)"}, {"u_n": "-1.5*(u - 20)"}])
def test_one_robin_condition_cools_every_face(condition):
    k = brentq(lambda k: k * np.tan(k / 2) - 1.5, 0.1, 3)
    problem = Problem(
        equations={"u": "caputo(u, 0.6) = 2*laplace(u)"},
        initial={"u": f"20 + cos({k}*(x - 0.5))*cos({k}*(y - 0.5))"},
        all=condition,
        probes={"left": "outflow(left)", "top": "outflow(u, top)"},
        **SQUARE | {"M": 31},
    )
    solution = solve(problem)
    decay = ml(-4 * k**2 * solution.t**0.6, 0.6)
    assert solution.u[:, 16, 16] - 20 == pytest.approx(decay, rel=1e-3)
    for face in ("left", "top"):
        assert solution[face] == pytest.approx(3 * np.sin(k) / k * decay, rel=2e-3)


@pytest.mark.parametrize(
    ("stated", "slope", "steady"),
    [(LINE, "2*normal", "2*x"), (SQUARE, "dot(normal, [2, -3])", "2*x - 3*y")],
)
def test_the_normal_gives_a_uniform_slope_on_all_faces(stated, slope, steady):
    equation = {"u": "u_t = laplace(u)"}
    problem = Problem(
        equations=equation, initial=steady, exact=steady, all={"u_n": slope}, **stated
    )
    assert solve(problem).summary["error"] < 1e-8


@pytest.mark.parametrize("key", ["flux", "outflow"])
def test_zero_seals_a_whole_system(key):
    equations = PAIR | {"b": "b_t = -b"}
    initial = {"c": "x", "m": "x^2", "b": 1}
    problem = Problem(
        equations=equations, initial=initial, all={key: 0}, probes={"S": "integral(c + m)"}, **LINE
    )
    mass = solve(problem)["S"]
    assert mass == pytest.approx(mass[0], rel=1e-12) and mass[0] == pytest.approx(5 / 6, rel=1e-4)


@pytest.mark.parametrize("other", [{"c": 1}, {"outflow_c": "c"}, {"m_n": 1}])
def test_a_seal_yields_to_any_other_condition(other):
    unsealed = "flux_c" if "m_n" in other else "flux_m"
    solutions = [
        solve(Problem(equations=PAIR, initial={"c": "x"}, all=seal | other, **LINE))
        for seal in ({"flux": 0}, {unsealed: 0})
    ]
    assert np.array_equal(solutions[0]["m"], solutions[1]["m"])


def test_the_new_words_keep_a_meaning_that_a_file_gave_them():
    problem = Problem(
        equations={"c": "c_t = c_xx", "c_n": "c_n_t = c_n_xx", "outflow": "outflow_t = outflow_xx"},
        parameters={"normal": 2},
        initial={"c": 2, "c_n": 3, "outflow": 4},
        all={"c": "normal", "c_n": 3, "outflow": 4},
        probes={"p": "c(0.3) + c_n(0.3) + outflow(0.3)"},
        **LINE,
    )
    assert solve(problem)["p"] == pytest.approx(9)


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ({"u_x": 0, "u_n": 0}, "'u_n' is given twice, once as 'u_x'"),
        ({"outflow": "normal"}, "boundary.all.outflow: this is a vector"),
    ],
)
def test_refusals(condition, message):
    with pytest.raises(InputError, match=message):
        Problem(equations={"u": "u_t = laplace(u)"}, all=condition, **SQUARE)
