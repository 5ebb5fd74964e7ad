"""The estimates of unknowns and probes, against known answers, and the warnings that follow."""

import warnings
from dataclasses import replace
from math import gamma
from pathlib import Path

import numpy as np
import pytest
from scipy.special import erfc, erfcx, kv

from hpcfrac import HpcfracWarning, Problem, Slabs, load, solve
from tests.problems.grammar.cases import draw
from tests.problems.grammar.verdicts import judge
from tests.problems.kinds_in_space import inverted
from tests.problems.known_answers import KINDS, estimates_over_errors, known, true_errors

CASES = Path(__file__).parents[1] / "cases"


def solved(name, *settings):
    """Return a case's solution, and its warnings as one text."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solution = solve(load(CASES / f"{name}.toml", *settings), engine="serial", dense=False)
    return solution, " ".join(solution.summary["warnings"])


def assert_knows_its_error(solution, probe, right):
    error = np.abs(solution[probe][solution.t > 0] - right).max()
    assert error / 3 < solution.summary["probe_errors"][probe] < 3 * error


@pytest.mark.parametrize("number", [*range(len(KINDS)), 25, 100])
def test_each_estimate_is_within_a_factor_of_three(number):
    ratios = estimates_over_errors(known(number)[1])
    assert ratios and all(1 / 3 < ratio < 3 for ratio in ratios.values()), ratios


@pytest.mark.parametrize("number", range(8))
def test_a_chosen_grid_meets_the_tolerance_in_the_probes_too(number):
    case = known(number)[1]
    solution = solve(case.problem(rtol=1e-4, M=20), engine="serial", dense=False)
    for error, scale in true_errors(case, solution).values():
        assert error < 1e-4 * scale


def test_a_background_does_not_hide_the_error_and_the_advice_mends_it():
    solution, said = solved("wrong/background-hides-error")
    t = solution.t[1:]
    flux = -5 * 0.003 * t**-0.4 / gamma(0.6)
    assert "of the variation of u" in said and "the probe J" in said and "space.rtol = 1e-3" in said
    assert_knows_its_error(solution, "J", flux)

    solution, said = solved("wrong/background-hides-error", "space.rtol=1e-3")
    lost = 5 * 0.003 * t**0.4 / gamma(1.4)
    assert not said
    assert solution["J"][1:] == pytest.approx(flux, abs=1e-3 * np.abs(flux).max())
    assert solution["lost"][1:] == pytest.approx(lost, abs=1e-3 * lost.max())


def test_a_checkerboard_is_warned_of():
    solution, said = solved("wrong/checkerboard")
    assert "the probe J" in said
    assert_knows_its_error(solution, "J", 10)


def test_a_corner_where_two_values_meet_is_named_and_its_probe_can_be_mended():
    right = 0.7047  # a sine series, inverted on Talbot's contour
    solution, said = solved("wrong/corner-plate")
    assert "two boundary values of u meet and differ" in said and "the probe p" in said
    assert_knows_its_error(solution, "p", right)

    solution, said = solved("wrong/corner-plate", "space.rtol=1e-2")
    assert said.startswith("space.rtol cannot be met everywhere") and "the probe p" not in said
    assert solution["p"][-1] == pytest.approx(right, rel=1e-2)
    assert np.prod(solution.summary["points"]) < 30_000


def test_a_coarser_grid_that_would_be_upwinded_raises_no_alarm():
    solution, said = solved("wrong/drift-false-alarm")
    rate, orders = -0.04 * np.pi**2 - 3j * np.pi, np.arange(120)
    series = np.array([1 / gamma(0.7 * k + 1) for k in orders])
    amplitudes = (rate * solution.t[:, None] ** 0.7) ** orders @ series
    wave = np.exp(2j * np.pi * np.add.outer(solution.y, solution.x))
    error = np.abs(solution.u - np.multiply.outer(amplitudes, wave).real).max()
    assert not said
    assert solution.summary["space_error_estimate"] == pytest.approx(error, rel=0.3)


#: At the first output time after t0. The first and the last are from Laplace transforms.
PROBES = {
    "wrong/probe-at-interface": {"a": 0.0051894, "g": -0.010608},
    "wrong/probe-layer-flux": {"J": 20.98},
    "wrong/probe-partial-integral": {"m": 0.049639},
}


@pytest.mark.parametrize("name", PROBES)
@pytest.mark.parametrize("rtol", [None, 1e-4])
def test_probes_beside_a_jump_are_right(name, rtol):
    solution, said = solved(name, *[f"space.rtol={rtol}"] if rtol else [])
    assert not said
    for probe, right in PROBES[name].items():
        assert solution[probe][solution.t > 0][0] == pytest.approx(right, rel=rtol or 1e-3)


def test_a_well_is_named_and_the_probe_meets_the_tolerance():
    solution, said = solved("slow/well")
    right = inverted(lambda s, r: kv(0, s**0.4 * r) / (2 * np.pi * s))
    assert "at x = 0, y = 0 a point source makes u infinite" in said
    assert solution["o"][1:] == pytest.approx(
        [right(t, np.ones(1))[0] for t in solution.t[1:]], abs=1e-2 * solution["o"].max()
    )
    assert np.prod(solution.summary["points"]) < 30_000


def test_an_order_that_jumps_costs_no_order_in_space():
    def transform(s, x):
        k, m = s**0.2, s**0.45
        joint = k / np.sinh(k / 2) / (k / np.tanh(k / 2) + m * np.tanh(m / 2))
        first = (np.sinh(k * (0.5 - x)) + joint * np.sinh(k * x)) / np.sinh(k / 2)
        return np.where(x < 0.5, first, joint * np.cosh(m * (1 - x)) / np.cosh(m / 2)) / s

    solution, said = solved("slow/order-jump")
    right = [inverted(transform)(t, solution.x) for t in solution.t[1:]]
    assert np.abs(solution.u[1:] - right).max() < 1e-5
    assert not said and len(solution.x) < 2000


def test_a_travelling_jump_is_named_and_the_advice_mends_the_probes():
    _, said = solved("slow/packed-bed-inflow")
    assert "Tf carries a jump in its data along" in said and "space.rtol = 1e-2" in said
    solution, said = solved("slow/packed-bed-inflow", "space.rtol=1e-2")
    assert "space.rtol cannot be met" in said
    assert [solution["a"][-1], solution["b"][-1]] == pytest.approx([0.590748, 0.579101], rel=1e-2)


def test_constant_and_vanishing_probes_raise_no_alarm():
    probes = {"mass": "integral(u)", "slope": "u_x(0.5)", "sealed": "flux(u, left)"}
    problem = Problem(
        equations={"u": "caputo(u, 0.7) = dx((1 + u^2)*u_x)"},
        x=(0, 1),
        t=(0, 0.01),
        initial="exp(-30*(x - 0.5)^2)",
        all={"flux": 0},
        probes=probes,
    )
    summary = solve(problem, engine="serial").summary
    assert not summary["warnings"] and max(summary["probe_errors"].values()) < 1e-6


def test_a_pulse_that_passes_a_probe_late_in_the_run_is_checked():
    problem = Problem(
        equations={"u": "u_t = 0.004*u_xx - u_x"},
        x=(0, 1),
        t=(0, 10),
        left={"u": "where(5 < t < 5.1, 1, 0)"},
        right={"u_x": 0},
        time=Slabs(rtol=1e-5),
        probes={"b": "u(0.8)"},
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solution = solve(problem, engine="serial")

    def step(t):  # the response of a half-line
        t = np.maximum(t, 1e-9)
        ahead, behind = ((0.8 + sign * t) / np.sqrt(0.016 * t) for sign in (-1, 1))
        return (erfc(ahead) + np.exp(-(ahead**2)) * erfcx(behind)) / 2

    t = solution.t[1:]
    assert_knows_its_error(solution, "b", step(t - 5) - step(t - 5.1))


@pytest.mark.parametrize("rtol", [None, 1e-3])
def test_a_slope_that_its_condition_makes_zero_raises_no_alarm(rtol):
    ends = {"left": {"u": 0}, "right": {"u_x": 0}}
    problem = Problem(
        equations={"u": "u_t = u_xx + 1"}, x=(0, 1), t=(0, 1), probes={"g": "u_x(1)"}, **ends
    )
    solution = solve(replace(problem, rtol=rtol), engine="serial")
    assert not solution.summary["warnings"] and np.abs(solution["g"]).max() < 1e-3


def test_a_probe_far_out_in_a_tail_is_judged_against_its_own_size():
    ends = {"left": {"u": 1}, "right": {"flux": 0}}
    problem = Problem(
        equations={"u": "u_t = u_xx - 900*u"}, x=(0, 1), t=(0, 1), probes={"p": "u(1)"}, **ends
    )
    problem = replace(problem, times=[1])
    with pytest.warns(HpcfracWarning, match="of the probe p"):
        solve(problem, engine="serial")
    solution = solve(replace(problem, rtol=1e-3), engine="serial")
    assert solution["p"][-1] == pytest.approx(1 / np.cosh(30), rel=1e-3, abs=0)


def test_the_check_keeps_the_tiny_seed_of_a_pattern():
    """The strip's twin on a line has the same solution, and so the same error."""
    line = Problem(
        equations={
            "a": "a_t = laplace(a) + 100*(0.1 - a + a^2*b)",
            "b": "b_t = 40*laplace(b) + 100*(0.9 - a^2*b)",
        },
        x=(0, 2),
        t=(0, 2),
        M=39,
        times=[2],
        initial={"a": "1 + 1e-9*cos(3*pi*x/2)", "b": 0.9},
        all={"flux_a": 0, "flux_b": 0},
        time=Slabs(rtol=1e-6),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        on_line, on_strip = (
            solve(problem, engine="serial").summary["space_error_estimate"]
            for problem in (line, replace(line, y=(0, 0.1), M=[39, 3]))
        )
    assert on_strip == pytest.approx(on_line, rel=0.3)


def test_a_probe_that_is_never_finite_has_no_estimate():
    problem = known(1)[1].problem(probes={"p": "sqrt(-u(0.5))", "q": "u(0.5)"})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        errors = solve(problem, engine="serial").summary["probe_errors"]
    assert errors["p"] is None and errors["q"] > 0


def test_a_fine_grid_that_averages_a_jump_is_known_to_be_of_second_order():
    """The steady state of a heated sphere with a core."""
    problem = Problem(
        equations={"u": "u_t = div(where(x < 0.37, 0.1, 1)*grad(u)) + 6*(1 + x^2)"},
        geometry="sphere",
        x=(0, 1),
        t=(0, 100),
        times=[100],
        right={"u": 0},
        M=4999,
        time=Slabs(rtol=1e-11),
    )
    solution = solve(problem, engine="serial")

    def fall(x):
        return x**2 + 0.3 * x**4

    core = np.minimum(solution.x, 0.37)
    right = fall(1) - fall(np.maximum(solution.x, 0.37)) + 10 * (fall(0.37) - fall(core))
    error = np.abs(solution.u[-1] - right).max()
    assert solution.summary["space_error_estimate"] < 3 * error + 1e-7


def test_a_run_that_is_not_checked_claims_no_error_of_its_probes():
    summary = solve(known(1)[1].problem(check=False), engine="serial").summary
    assert summary["probe_errors"] == {"p0": None, "p1": None, "p2": None}


def test_a_tolerance_that_no_grid_meets_is_said_before_any_solve(monkeypatch):
    monkeypatch.setattr("hpcfrac.refinement.run.chosen_axes", lambda *_: pytest.fail("too late"))
    with warnings.catch_warnings(), pytest.raises(HpcfracWarning, match="a point source"):
        warnings.simplefilter("error")
        solve(load(CASES / "slow/well.toml"))


def test_the_first_order_of_upwinding_is_seen():
    problem = Problem(
        equations={"u": "u_t = 0.002*u_xx - u_x"},
        initial={"u": "sin(2*pi*x)"},
        periodic=True,
        x=(0, 1),
        t=(0, 1),
    )
    with pytest.warns(HpcfracWarning, match="error in space"):
        solution = solve(problem)
    t = solution.t[:, None]
    exact = np.exp(-0.008 * np.pi**2 * t) * np.sin(2 * np.pi * (solution.x - t))
    error = np.abs(solution.u - exact).max()
    assert solution.summary["space_error_estimate"] == pytest.approx(error, rel=0.3)


def test_a_flux_of_half_order_beside_a_singular_source_is_seen():
    problem = Problem(
        equations={"u": "u_t = u_xx + x^-0.5"},
        all={"u": 0},
        x=(0, 1),
        t=(0, 3),
        times=2,
        M=399,
        probes={"J": "flux(u, left)"},
    )
    with pytest.warns(HpcfracWarning, match="the probe J"):
        solution = solve(problem)
    assert_knows_its_error(solution, "J", -4 / 3)  # of the steady u = 4/3 (x - x^1.5)


def test_a_probe_that_the_front_has_not_reached_raises_no_alarm():
    problem = Problem(
        equations={"u": "u_t = 0.01*laplace(u)"},
        x=(0, 1),
        y=(0, 1),
        t=(0, 0.5),
        M=101,
        times=6,
        all={"flux": 0},
        left={"u": 1},
        probes={"far": "u(0.9, 0.5)"},
        time=Slabs(rtol=1e-6),
    )
    solution = solve(problem)
    assert not solution.summary["warnings"] and abs(solution["far"][-1]) < 1e-8


def test_a_probe_whose_error_cancels_its_variation_is_not_taken_for_constant():
    """The integral of this manufactured solution falls by 0.5%, and on its grid by 0.07%."""
    assert judge(draw(600853)).outcome == "warned rightly"
