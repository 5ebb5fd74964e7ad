"""Each refusal that gives advice, with the problem that the advice leads to and its solution.

The solutions are closed forms, mostly polynomials that the stencils take without error.
"""

import warnings

import numpy as np
import pytest
import sympy

from hpcfrac import Global, InputError, Problem, Slabs, solve

# u = t + x^2/2 solves this, and each pair changes it as little as it can.
ENDS = {"u": "t + x^2/2"}
HEAT = {
    "equations": {"u": "u_t = u_xx"},
    "x": (0, 1),
    "t": (0, 1),
    "M": 9,
    "initial": {"u": "x^2/2"},
    "all": ENDS,
    "times": 2,
    "check": False,
    "time": Slabs(rtol=1e-6),
}
WARM = "1 + x^2/2"
IN_TIME = {"x": None, "all": None, "initial": {}}
PLANE = {"y": (0, 1), "M": 5}
FLOW = {"equations": {"u": "u_t = -u_x"}, "initial": {"u": "x"}, "all": None}
INFLOW = {"left": {"u": "-t"}}
RING = {"all": None, "periodic": True, "x": (0, "2*pi"), "initial": {"u": "sin(x)"}, "M": 99}
SHORT = {"equations": None, "alpha": 1, "initial": "x^2/2"}
PAIR = {"equations": {"u": "u_t = u_xx", "v": "v_t = v_xx"}}
BEAM = {"x": (0, "pi"), "initial": {"u": "sin(x)"}, "points": "pi*s", "M": 99}


def eq(u, **others):
    return {"equations": {"u": u, **others}}


def start(text):
    return {"initial": {"u": text}}


def probe(text):
    return {"probes": {"p": text}}


# What the two problems share, the fault, the advice, the remedy, and u or the probe at t = 1.
PAIRS = [
    # Conditions
    (PAIR, {"all": ENDS | {"flux": "-x"}}, "as flux_u", {"all": {"flux_u": "-x", "v": 0}}, WARM),
    ({"top": ENDS} | eq("u_t = laplace(u)"), {}, "add it under", PLANE, WARM),
    (RING, {"left": {"u": 0}}, "drop them", {}, "exp(-1)*sin(x)"),
    (
        eq("u_t = laplace(u)/3") | {"geometry": "sphere"},
        {"left": {"u_x": 0}},
        "remove it",
        {},
        WARM,
    ),
    (eq("u_t = (1+x)*u_xx - x"), {"left": {"flux": 0}}, "u or u_x ", {"left": {"u_x": 0}}, WARM),
    (FLOW, {"left": {"flux": 0}}, "Give u instead", INFLOW, "x - 1"),
    (FLOW, {"left": {"u_x": 1}}, "a lower one, u$", INFLOW, "x - 1"),
    (FLOW | INFLOW, {"right": {"u_x": 1}}, "leaves through it; remove it", {}, "x - 1"),
    (FLOW | INFLOW, {"right": {"flux": 0}}, "leaves through it; remove it", {}, "x - 1"),
    (FLOW, {}, "give u, as left", INFLOW, "x - 1"),
    (FLOW | eq("u_t = -u*u_x"), {}, "where it flows in", {"left": {"u": 0}}, "x/2"),
    (eq("u_t = u_xx", v="v_t = u"), {"left": ENDS | {"v": 0}}, "remove it", {}, WARM),
    (eq("u_t = u_xx", v="v_t = u"), {"left": ENDS | {"flux_v": 0}}, "remove it", {}, WARM),
    ({}, {"left": ENDS | {"u_x": 0}}, "too many; remove it", {"left": ENDS}, WARM),
    ({"all": None, "right": ENDS}, {}, "as left = { flux_u = 0 }", {"left": {"flux_u": 0}}, WARM),
    (
        PAIR | {"all": ENDS | {"v": 0}},
        {"left": ENDS},
        "flux_v = 0 } beside the face's other",
        {"left": ENDS | {"flux_v": 0}},
        WARM,
    ),
    (
        FLOW | eq("u_t = x*u_xx - u_x") | {"right": {"u_x": 1}},
        {},
        "may flow in; give u, as",
        INFLOW,
        "x - 1",
    ),
    (
        eq("u_t = dx(x*u_x - 2*u)") | start("x^2") | {"all": None, "right": {"u": 1}, "M": 99},
        {},
        "may flow in; give u or flux_u",
        {"left": {"flux_u": 0}},
        "x^2",
    ),
    ({}, eq("u_t = -v_x", v="v = -u_x"), 'such as "u_t = u_xx"', {}, WARM),
    (
        RING,
        eq("u_t = w_xx", w="w_xx = -u"),
        "constant. Add a small term",
        eq("u_t = w_xx", w="w_xx + 1e-6*w = -u"),
        "exp(-1)*sin(x)",
    ),
    (
        eq("u_t = u_xx", w="w_xx = u"),
        {"all": ENDS | {"w_x": 0}},
        "its value on a face",
        {"all": ENDS | {"w": 0}},
        WARM,
    ),
    # The choice of a discretisation
    (RING | eq("u_t = -u_xxx"), {"rtol": 1e-3}, "and space.rtol$", {"M": 199}, "sin(x + 1)"),
    (
        BEAM,
        eq("u_t = -u_xxxx") | {"all": {"u": 0, "u_xx": 0}},
        "one condition on u and one on w",
        eq("u_t = -w_xx", w="w = laplace(u)") | {"all": {"u": 0, "w": 0}},
        "exp(-1)*sin(x)",
    ),
    (
        BEAM | eq("u_t = -w_xx", w="w = laplace(u)"),
        {"all": {"u": 0, "u_xx": 0}},
        "give the value of that",
        {"all": {"u": 0, "w": 0}},
        "exp(-1)*sin(x)",
    ),
    (PLANE, {"order": 4}, "use order = 2", {"order": 2}, WARM),
    (PLANE, {"time": Global(N=3)}, 'method = "slabs"', {}, WARM),
    (
        eq("u_t = x*(1 - x)*u_xx") | start("x*(1 - x)") | {"all": None},
        {"order": 4},
        "with a condition at each end; use order = 2",
        {},
        "exp(-2)*x*(1 - x)",
    ),
    (
        SHORT | {"alpha": 0.5, "initial": 1, "all": {"flux": 0}, "points": "s^2"},
        {"derivative": "rl"},
        'derivative = "caputo"',
        {"derivative": "caputo"},
        "1",
    ),
    # Equations
    ({}, eq("u_xx"), 'as in u = "u_t = u_xx"', {}, WARM),
    ({}, eq("u_t = u_xx + where(x = 2, 1, 0)"), "==", eq("u_t = u_xx + where(x == 2, 1, 0)"), WARM),
    (IN_TIME, eq("u_t = v_t"), "add v =", eq("u_t = v_t", v="v_t = 2"), "2"),
    (IN_TIME, eq("u_t^3 + u_t = 2"), '"v = u_t"', eq("v^3 + v = 2", v="v = u_t"), "1"),
    (start(0) | {"all": {"u": 1}}, eq("0 = u_xx"), "run until", {"t": (0, 3)}, "1"),
    (
        IN_TIME,
        eq("riemann_liouville(u, 1.5) = 1"),
        "use caputo",
        eq("caputo(u, 1.5) = 1"),
        "1/gamma(2.5)",
    ),
    (
        IN_TIME,
        eq("caputo(u, 2.5) + u_t = gamma(3.5) + 2.5*t^1.5"),
        "as a system",
        eq("u_t = v", v="caputo(v, 1.5) + v = gamma(3.5) + 2.5*t^1.5"),
        "1",
    ),
    (
        IN_TIME,
        eq("caputo((1 + t)*u, 1.5) = 1"),
        "name it as an unknown",
        eq("caputo(v, 1.5) = 1", v="v = (1 + t)*u"),
        "0.5/gamma(2.5)",
    ),
    (SHORT | PLANE | {"q": 1}, {"K": "u_x"}, "a list such as", {"K": ["u_x", "u_y"]}, WARM),
    # The domain
    (PLANE, {"geometry": "sphere"}, "leave the geometry out", {}, WARM),
    ({"geometry": 0.5}, {}, "begin x above 0", {"x": (1, 2), "M": 39}, WARM),
    ({"points": [0, 0.1, 0.5, 1]}, {}, "a multiple of 3", {"M": 8}, WARM),
    (
        {"x": (0, "pi"), "M": 99},
        {"points": "s^2"},
        r'as "0 \+ 3.14159265358979\*s\^2"',
        {"points": "0 + 3.14159265358979*s^2"},
        WARM,
    ),
    # Probes, and data on the grid
    ({}, probe("u"), r"as u\(0.5\)", probe("u(0.5)"), "1.125"),
    ({}, probe("u(t)"), "give numbers", probe("u(1)"), "1.5"),
    ({}, probe("integral(u_x*u(0))"), "outside it", probe("integral(u_x)*u(0)"), "0.5"),
    ({}, probe("flux(1)"), r"as flux\(u, right\)", probe("flux(u, right)"), "-1"),
    (
        eq("u_t = u_xx"),
        probe("caputo(u, 0.5)"),
        "give it a name",
        eq("u_t = u_xx", v="v = caputo(u, 0.5)") | probe("v(0.5)"),
        "1/gamma(1.5)",
    ),
    (
        IN_TIME | {"t": (0, 2)},
        eq("u_t = delta(t - 1)"),
        "a short pulse",
        eq("u_t = where(1 < t < 1.001, 1000, 0)"),
        "1",
    ),
    (
        PLANE | {"all": {"flux": 0}} | probe("integral(u)"),
        start("delta(x + y - 1)"),
        "multiply several",
        start("delta(x - 0.5)*delta(y - 0.5)"),
        "1",
    ),
    ({}, start("noise(x)"), r"as noise\(1\)", start("x^2/2 + 1e-3*noise(1)"), WARM),
    # Expressions
    ({}, start("x(x/2)"), r"write x\*\(", start("x*(x/2)"), WARM),
    ({}, start("x^2 0.5"), r"needs its \*", start("0.5*x^2"), WARM),
    ({}, start("0,5*x^2"), "with a point", start("0.5*x^2"), WARM),
    ({}, start("[x^2]/2"), "round brackets", start("(x^2)/2"), WARM),
    ({}, start("u = x^2/2"), "the right side alone", {}, WARM),
    ({}, start("np.power(x, 2)/2"), "write power,", start("power(x, 2)/2"), WARM),
    ({}, start("abs x^2/2"), r"write abs\(", start("abs(x^2/2)"), WARM),
    ({}, start("where(x = 2, 0, x^2/2)"), "==", start("where(x == 2, 0, x^2/2)"), WARM),
    ({}, start("dt(x)"), "write out the derivative", {}, WARM),
    ({}, eq("u_t = u_xx(x, t)"), "write u_xx alone", {}, WARM),
    (
        {},
        eq("u_t = D(x)*u_xx") | {"parameters": {"D": 1}},
        "make it a table",
        eq("u_t = D(x)*u_xx") | {"tables": {"D": np.array([[0.0, 1.0], [1.0, 1.0]])}},
        WARM,
    ),
    (IN_TIME, eq("u_t = dt(sin(t))"), "write out that", eq("u_t = cos(t)"), "sin(1)"),
    (
        IN_TIME,
        eq("caputo(caputo(u, 0.5), 0.5) = 1"),
        "name the inner one",
        eq("caputo(v, 0.5) = 1", v="v = caputo(u, 0.5)"),
        "1",
    ),
    (eq("u_t = u_xx + dy(dy(u))"), {}, "add it under", PLANE, WARM),
    (PLANE, eq("u_t = div(u)"), r"D\*grad\(u\)", eq("u_t = div(grad(u))"), WARM),
    (PLANE, eq("u_t = grad(u)"), "vector", eq("u_t = div(grad(u))"), WARM),
    (
        PLANE,
        eq("u_t = div(grad(u) + 1)"),
        "its components",
        eq("u_t = div(grad(u) + [1, 1])"),
        WARM,
    ),
    (
        PLANE,
        eq("u_t = laplace(u) + grad(u) - x"),
        "make a number of the vector",
        eq("u_t = laplace(u) + dot([1, 0], grad(u)) - x"),
        WARM,
    ),
    (
        PLANE,
        eq("u_t = laplace(u) + grad(u)^2 - x^2"),
        r"dot\(a, a\) for its square",
        eq("u_t = laplace(u) + dot(grad(u), grad(u)) - x^2"),
        WARM,
    ),
    (
        PLANE,
        eq("u_t = laplace(u) + [1, 0]*grad(u) - x"),
        r"write dot\(a, b\)",
        eq("u_t = laplace(u) + dot([1, 0], grad(u)) - x"),
        WARM,
    ),
]


def stated(*changes):
    arguments = dict(HEAT)
    for change in changes:
        arguments |= change
    return Problem(**{key: value for key, value in arguments.items() if value is not None})


@pytest.mark.parametrize(
    ("shared", "fault", "advice", "remedy", "right"), PAIRS, ids=[pair[2] for pair in PAIRS]
)
def test_following_the_advice_gives_the_right_answer(shared, fault, advice, remedy, right):
    with pytest.raises(InputError, match=advice):
        solve(stated(shared, fault))
    problem = stated(shared, remedy)
    solution = solve(problem)
    found = solution["p" if problem.probes else "u"][-1]
    formula = sympy.lambdify("x", sympy.sympify(right), "scipy")
    expected = formula(solution.x if np.ndim(found) else 0)
    assert np.abs(found - expected).max() < 1e-3
    assert not solution.summary["warnings"]


def test_a_flux_that_the_equation_does_not_state_is_warned_of():
    plain = eq("u_t = (1 + x)*u_xx - x")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        (warning,) = solve(stated(plain, probe("flux(u, right)"))).summary["warnings"]
    assert "u_x(...) at a point" in warning
    assert solve(stated(plain, probe("-2*u_x(1)")))["p"][-1] == pytest.approx(-2, rel=1e-5)
