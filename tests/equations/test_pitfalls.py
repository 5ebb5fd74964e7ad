"""Equations that are printed in a form which is easy to get wrong."""

import math

import numpy as np
import pytest

from hpcfrac import InputError, Problem, solve


def ode(equations, **more):
    return solve(Problem(equations=equations, t=(0, 1), times=2, **more))


@pytest.mark.parametrize("p", [0.5, 0.7, 0.9])
def test_a_coefficient_of_the_derivative_may_vanish_at_the_start(p):
    u = ode({"u": f"t^{p}*u_t = -u"}, initial=1).u[-1, 0]
    assert u == pytest.approx(math.exp(-1 / (1 - p)), rel=1e-8)


@pytest.mark.parametrize(("a", "rate"), [(0.3, 0.1), (0.5, 1), (0.9, 1), (0.5, 5)])
def test_under_a_bounded_kernel_u_jumps_as_its_transform_says(a, rate):
    text = f"memory(u, exp(-{a}/(1 - {a})*t))/(1 - {a}) = -{rate}*u"
    after = 1 / (1 + rate * (1 - a))
    u = ode({"u": text}, initial=1).u[-1, 0]
    assert u == pytest.approx(after * math.exp(-a * rate * after), rel=1e-8)


def test_a_constraint_may_have_a_kink():
    solution = ode({"u": "u_t = 1 - v", "v": "v = max(u - 0.5, 0)"})
    assert solution["u"][-1, 0] == pytest.approx(1.5 - math.exp(-0.5), rel=1e-8)


def test_without_space_a_probe_is_any_formula_of_the_unknowns():
    solution = ode({"u": "u_t = -u"}, initial=1, probes={"square": "u^2"})
    assert solution["square"][-1] == pytest.approx(math.exp(-2), rel=1e-8)


def test_an_integral_has_the_order_of_the_scheme():
    problem = Problem(
        equations={"u": "u_t = u_xx"},
        x=(0, 1),
        t=(0, 0.1),
        M=39,
        order=6,
        all={"u": 0},
        initial="sin(pi*x)",
        probes={"mass": "integral(u)"},
    )
    exact = 2 / np.pi * np.exp(-(np.pi**2) / 10)
    assert solve(problem)["mass"][-1] == pytest.approx(exact, rel=1e-7)


def test_backward_diffusion_is_named_with_any_coefficient():
    text = "u_t + 0.02*x^2*u_xx + 0.05*x*u_x - 0.05*u = 0"
    problem = Problem(
        equations={"u": text}, x=(0, 200), t=(0, 0.1), M=9, all={"u": 0}, initial="x", check=False
    )
    with pytest.warns(UserWarning, match="ill-posed: u_xx has the sign of backward"):
        solve(problem)


@pytest.mark.parametrize(
    ("equations", "more", "words"),
    [
        ({"u": "u_t = q_x", "q": "q_t = u_x"}, {"all": {"u": 0}}, "one of second order"),
        ({"u": "u_t + dx(q) = 0", "q": "q = -u_x"}, {"periodic": True}, "one of second order"),
        (
            {"u": "riemann_liouville(u, 0.5) = u_xx"},
            {"all": {"u": 0}, "initial": "sin(pi*x)"},
            "would have no effect",
        ),
        ({"u": "u_t = dx(u_x + u*p_x)", "p": "p_xx = u"}, {"periodic": True}, "up to a constant"),
        ({"u": "u_t = u_xx"}, {"all": {"u_x": "caputo(u, 0.5)"}}, "only under .equations."),
    ],
)
def test_what_would_go_wrong_is_refused_with_a_remedy(equations, more, words):
    with pytest.raises(InputError, match=words):
        Problem(equations=equations, x=(0, 1), t=(0, 1), **more)
