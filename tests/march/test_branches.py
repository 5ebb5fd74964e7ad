"""Poles, roots, growing modes, singular starts and small units: where a slab can look right and
be wrong. References are closed forms, or SciPy on the same grid."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from hpcfrac import HpcfracWarning, Problem, Slabs, SolverError, Table, solve
from hpcfrac.march import diagnosis
from tests.reference import eigenvalue, heat, ml, uniform

FED = {"left": {"u": 1}, "right": {"flux": 0}, "t": (0, 1), "times": [1], "time": Slabs()}
SEALED = {"left": {"flux": 0}, "right": {"flux": 0}, "time": Slabs()}


def run(problem):
    return solve(problem, engine="serial")


def fed_by_scipy(M, source):
    def slope(t, u):
        return np.diff(np.concatenate([[1], u, u[-2:-1]]), 2) * (M + 1) ** 2 + source(u)

    band = {"lband": 1, "uband": 1}
    return solve_ivp(slope, (0, 1), np.ones(M + 1), "LSODA", rtol=1e-11, atol=1e-15, **band).y[
        :, -1
    ]


@pytest.mark.parametrize(
    ("M", "text", "source"),
    [
        (199, "-10*u/(1e-6 + u)", lambda u: -10 * u / (1e-6 + u)),
        (19, "-10*u^2/(1e-10 + u^2)", lambda u: -10 * u * abs(u) / (1e-10 + u**2)),
        (19, "-10*(1 - exp(-(u/1e-5)^2))", lambda u: 10 * np.sign(u) * np.expm1(-1e10 * u**2)),
    ],
)
def test_uptake_stops_at_zero(M, text, source):
    u = run(heat(1, 1, M=M, source=text, **FED)).u[0]
    assert np.abs(u[1:] - fed_by_scipy(M, source)).max() < 1e-8 and u.min() > -1e-12


def test_a_notch_that_is_narrower_than_the_tolerance_still_stops_u():
    problem = heat(1, 1, M=7, source="-24*u^2/(5e-11 + u^2)", **FED | {"time": Slabs(rtol=1e-5)})
    assert run(problem).u.min() > -1e-5


def test_uptake_through_an_end_stops_at_zero():
    u = run(uniform(1, 1, 0, 2, K="1e3*u", right={"flux": "u/(1e-7 + u)"})).u
    assert np.abs(u).max() < 1e-10


@pytest.mark.parametrize("rtol", [1e-3, 1e-8])
def test_a_fast_decay_of_second_order_does_not_tip_below_zero(rtol):
    u = run(uniform(1, 1, "-1e12*u^2", 1e3, time=Slabs(rtol=rtol))).u
    assert np.abs(u).max() < 1e-10


@pytest.mark.parametrize(
    ("source", "value"),
    [
        ("where(0.5 < u < 0.52, 0.1, 1)", 0.82),
        ("where(0.5 < u < 0.52, 0, 1)", 0.5),
        ("f(u)", 0.505),
    ],
)
def test_a_narrow_band_in_u_is_not_stepped_over(source, value):
    table = [[-1, 1], [0.5, 1], [0.51, -1], [0.52, 1], [2, 1]]
    assert run(uniform(1, 0, source, 1, tables={"f": table})).u == pytest.approx(value, abs=1e-7)


@pytest.mark.parametrize(
    ("start", "source", "end", "value"),
    [(400, "1e13*(2500 - u)*exp(-20000/u)", 1e7, 2500), (0, "exp(u)*(1 - u/40)", 2, 40)],
)
def test_an_ignition_that_is_quicker_than_t_can_tell(start, source, end, value):
    assert run(uniform(1, start, source, end)).u == pytest.approx(value, rel=1e-8)


def test_a_seed_survives_until_a_brief_spell_of_growth():
    source = "where(t < 40, -u, where(t < 40.1, 400*u, 0))"
    assert run(uniform(1, 1, source, 1000)).u == pytest.approx(1, rel=1e-8)


def test_a_removable_singularity_is_crossed():
    u = run(uniform(1, 1, "-1 - 1e-30*sin(u)/u", 2)).u
    assert u == pytest.approx(-1, abs=1e-8)


def steady_dead_core(M, rate):
    """Solve u_xx = rate*sqrt(u) on the grid, with u = 1 on the left and no flux on the right.

    This is Jacobi's iteration, in which each point's equation is a quadratic in sqrt(u).
    """
    u = np.ones(M + 2)
    b = rate / (M + 1) ** 2 / 4
    for _ in range(10_000):
        mean = (u[:-1] + np.append(u[2:], u[-2])) / 2
        u[1:] = (np.sqrt(b**2 + mean) - b) ** 2
    return u


def test_a_dead_core():
    """By t = 1 it is steady. Without a grid, u = (1 - x/L)^4 up to L = sqrt(12/50), and then 0."""
    solution = run(heat(1, 1, M=49, source="-50*sqrt(u)", **FED))
    assert solution.u[0] == pytest.approx(steady_dead_core(49, 50), abs=1e-8)
    continuous = np.maximum(1 - solution.x / math.sqrt(12 / 50), 0) ** 4
    assert solution.u[0] == pytest.approx(continuous, abs=1e-3)
    assert solution.summary["slabs"] < 100


@pytest.mark.parametrize("m", [0.2, 0.5, 0.8])
def test_a_reaction_of_low_order_ends(m):
    times = np.array([0.5, 0.99, 1.5, 100]) / (1 - m)
    solution = run(uniform(1, 0, f"(1 - u)^{m}", times[-1], times=times))
    left = np.maximum(1 - (1 - m) * times, 0) ** (1 / (1 - m))
    assert solution.u[:, 0] == pytest.approx(1 - left, abs=1e-8)


@pytest.mark.parametrize("atol", [{}, {"atol": 1e-6}])
@pytest.mark.parametrize("times", [[1e6], [20, 1e6]])
def test_growth_from_a_seed(times, atol):
    u = run(uniform(1, 1e-9, "u*(1 - u)", 1e6, times=times, time=Slabs(**atol))).u[:, 0]
    assert u == pytest.approx(1 / (1 + (1e9 - 1) * np.exp(-np.array(times))), abs=1e-6)


@pytest.mark.parametrize("alpha", [0.1, 0.5, 0.9])
def test_fractional_growth_ends_on_the_right_branch(alpha):
    """Late on, the memory term is u/(t^alpha Gamma(1 - alpha)), which the source must match."""
    u = run(uniform(alpha, 1e-9, "100*u*(1 - u^2)", 1e8)).u[0, 0]
    assert 100 * (1 - u**2) == pytest.approx(1e8**-alpha / math.gamma(1 - alpha), rel=1e-2)


def test_a_seed_beside_a_large_value_grows():
    assert run(uniform(1, 1 + 1e-11, "(u - 1)*(2 - u)", 1e6)).u == pytest.approx(2)


def test_a_population_recovers_from_next_to_nothing():
    assert run(uniform(1, 1, "(t - 10)*u", 20)).u == pytest.approx(1, rel=1e-8)


def test_a_spinodal_mixture_separates():
    stated = {"K": "u^3 - u - 0.01*u_xx", "M": 31, "t": (0, 1e5), "times": 1, "time": Slabs()}
    ends = dict.fromkeys(("left", "right"), {"u_x": 0, "flux": 0})
    u = run(heat(1, "0.1 + 1e-11*cos(pi*x)", **stated, **ends)).u[0]
    assert u[0] > 0.99 and u[-1] < -0.99


def test_a_reaction_that_diffusion_outweighs_does_not_hold_the_slabs_back():
    solution = run(heat(0.7, source="5*u", t=(0, 1e9), times=1))
    exact = ml((5 - eigenvalue(99)) * 1e9**0.7, 0.7)
    assert solution.u[0, 50] == pytest.approx(exact, abs=1e-10) and solution.summary["slabs"] < 300


@pytest.mark.parametrize("size", [1e-9, 1e-12, 1e-30])
@pytest.mark.parametrize(
    "stated",
    [
        {"initial": "U*exp(-x^2)", "source": "u*(1 - u/U)"},
        {"left": {"flux": "U*exp(-((t - 20)/0.1)^2)"}, "source": "-u^2/U"},
        {"source": "U*where(t > 9, exp(-x), 0)", "K": "u + u^3/U^2"},
    ],
)
def test_the_default_atol_follows_the_data(size, stated):
    stated = {
        "alpha": 1,
        "x": (0, 100),
        "t": (0, 40),
        "times": 5,
        "check": False,
        **SEALED,
        **stated,
    }
    small, unit = (run(Problem(parameters={"U": U}, **stated)).u for U in (size, 1))
    assert np.abs(small / size - unit).max() < 1e-8 * unit.max()


def test_a_stated_atol_is_kept():
    problem = heat(1, "1e-12*sin(pi*x)", time=Slabs())
    stated = replace(problem, time=Slabs(atol=1e-10))
    assert run(stated).summary["slabs"] < run(problem).summary["slabs"]
    assert problem.time.atol == 1e-10


@pytest.mark.parametrize("g", [0.2, 0.1, 0.05])
def test_a_diffusivity_that_is_singular_at_the_start(g):
    solution = run(heat(1, K=f"{g}*t^({g} - 1)*u/10", t=(0, 1), time=Slabs()))
    exact = np.exp(-eigenvalue(99) / 10 * solution.t**g)
    assert solution.u[:, 50] == pytest.approx(exact, rel=1e-8)


def test_a_start_that_is_too_singular_says_so():
    with pytest.warns(HpcfracWarning, match="the start at t = 0 is so singular"):
        run(heat(1, K="0.001*t^-0.99*u", M=9, times=2))


@pytest.mark.parametrize("times", [None, [100]])
def test_a_negative_value_anywhere_in_the_run_warns(times):
    with pytest.warns(HpcfracWarning, match="negative"):
        run(heat(1, "0.5 + cos(pi*x)", K="u^2", t=(0, 100), M=49, times=times, **SEALED))


def test_ponded_soil_stops_at_its_infinite_diffusivity():
    K = "70.9*u^0.5*(1 - (1 - u^(1/m))^m)^2*((1 - m)/(0.036*m)*u^(-1/m)*(u^(-1/m) - 1)^-m*u_x - 1)"
    stated = {"parameters": {"m": "1 - 1/1.56"}, "left": {"u": 1}, "right": {"u_x": 0}}
    problem = Problem(alpha=1, q=1, K=K, x=(0, 100), t=(0, 0.5), initial=0.466, **stated)
    with pytest.raises(SolverError, match="reached u = 1 in equation.K, which is infinite"):
        run(problem)


@pytest.mark.parametrize("source", ["1/(1 - u)", "1/sqrt(1 - t)"])
def test_a_solution_that_stays_bounded_is_not_said_to_blow_up(source):
    with pytest.raises(SolverError) as caught:
        run(uniform(1, 0, source, 1, time=Slabs(rtol=1e-12)))
    assert "blow" not in str(caught.value)


@pytest.mark.filterwarnings("error")
def test_a_crawl_is_reported_with_its_place_and_remedy(monkeypatch):
    monkeypatch.setattr(diagnosis, "_PATIENCE", 0.0)
    with pytest.raises(HpcfracWarning, match=r"crawling at t = \d.*fast oscillation; raise time"):
        run(heat(2, M=9, t=(0, 1e6), times=2))


@pytest.mark.parametrize(
    ("text", "term"),
    [
        ("max(u - 1.999, 0)", lambda u: max(u - 1.999, 0)),
        ("max(u - 1.99999, 0)", lambda u: max(u - 1.99999, 0)),
        ("log1p(exp(1e4*(u - 1.995)))/1e4", lambda u: np.logaddexp(0, 1e4 * (u - 1.995)) / 1e4),
    ],
)
def test_a_threshold_that_is_crossed_between_two_nodes_is_felt(text, term):
    problem = Problem(equations={"u": f"u_t = cos(t) - 50*{text}"}, t=(0, 3), initial=1, times=1)
    steps = {"max_step": 1e-3, "rtol": 1e-12, "atol": 1e-14}
    expected = solve_ivp(lambda t, u: np.cos(t) - 50 * term(u[0]), (0, 3), [1.0], **steps).y[0, -1]
    assert abs(expected - 1 - np.sin(3)) > 1e-6
    assert solve(problem).u[-1, 0] == pytest.approx(expected, abs=1e-8)


STEP_TABLE = Table(np.array([[-10, 1], [0.4, 50], [0.42, 1], [10, 1]]), interpolation="previous")


@pytest.mark.parametrize(
    ("capacity", "rtol", "stored"),
    [
        ("steps(u)", 1e-8, 49 * 0.02),
        ("1 + 100*max(0, 1 - 100*abs(u - 0.9))", 1e-6, 1.0),
        ("1 + 100*max(0, 1 - 100*abs(u - 0.41))", 1e-5, 1.0),
        ("where(u > 1e-5, 1, 100)", 1e-8, 99e-5),  # before the first slab's first node
    ],
)
def test_the_heat_in_a_step_or_a_peak_of_a_capacity_is_stored(capacity, rtol, stored):
    problem = Problem(
        equations={"u": f"({capacity})*u_t = 1"},
        tables={"steps": STEP_TABLE} if "steps" in capacity else {},
        t=(0, 3),
        times=7,
        time=Slabs(rtol=rtol),
    )
    assert solve(problem).u[-1] == pytest.approx(3 - stored, rel=rtol)
