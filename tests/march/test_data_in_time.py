"""Data that samples would miss, or that rounding would roughen."""

import math

import numpy as np
import pytest
from scipy.special import i0e

from hpcfrac import HpcfracWarning, Slabs, SolverError, solve
from hpcfrac.expressions.bounds import enclose
from tests.reference import eigenvalue, heat, ml, over_tolerance, uniform

TIDE = 12.42


def total(source, end, **changes):
    return solve(uniform(1, 0, source, end, **changes), engine="serial").u[-1, 0]


@pytest.mark.parametrize(
    "source",
    [
        "where(sin(2*pi*t/12.42) > 0.98, 1, 0)",
        lambda t: 1.0 * (np.interp(np.sin(2 * np.pi * t / TIDE), [-1, 1], [-1, 1]) > 0.98),
    ],
)
def test_a_year_of_high_tides(source):
    assert total(source, 8756.1) == pytest.approx(8756.1 * math.acos(0.98) / math.pi, rel=1e-8)


@pytest.mark.parametrize(
    ("source", "end", "value"),
    [
        ("where(sin(2*pi*t) > 1 - 1e-9, 1e4, 0)", 20, 2e5 * math.acos(1 - 1e-9) / math.pi),
        ("where(mod(t + 0.3, 1) < 1e-6, 1e6, 0)", 30, 30),
        ("where((t - 0.61)^2 < 1e-12, 1, 0)", 1, 2e-6),
        ("exp(-((t - 0.61)/1e-7)^2)", 1, 1e-7 * math.sqrt(math.pi)),
        ("cos(t) + 1e-3*exp(-((t - 0.61)/1e-4)^2)", 1, math.sin(1) + 1e-7 * math.sqrt(math.pi)),
        ("exp(-2e8*sin(pi*(t - 0.4))^2)", 3, 3 * i0e(1e8)),
        ("1 - exp(-t/1e-7)", 1, 1 - 1e-7),
        ("erf((t - 0.37)/1e-6)", 1, 0.26),
    ],
)
def test_no_pulse_or_step_falls_between_samples(source, end, value):
    assert total(source, end) == pytest.approx(value, rel=2e-8 if "1e-9" not in source else 1e-6)


@pytest.mark.parametrize(
    ("source", "start", "value"),
    [
        (lambda u, t: -u if 8 < t % 24 < 8.1 else 0 * u, 1, math.exp(-3)),
        ("exp(-u - ((t - 537)/0.5)^2)", 0, math.log1p(math.sqrt(math.pi) / 2)),
    ],
)
def test_a_pulse_within_a_function_of_u(source, start, value):
    assert solve(uniform(1, start, source, 720)).u == pytest.approx(value, rel=1e-8)


@pytest.mark.parametrize(
    "source", ["tan(t)", "1/(t - 0.3)", "where(t > 0.5, 1/(t - 0.5), 0)", "1/(t - 0.5)^2"]
)
def test_a_pole_in_time_is_not_crossed(source):
    with pytest.raises(SolverError, match="the data are infinite there"):
        total(source, 2)


def test_a_singularity_after_a_switch_says_what_rounding_hides():
    with pytest.warns(HpcfracWarning, match="infinite at t = 0.5, and rounding in t hides"):
        total("where(t > 0.5, (t - 0.5)^-0.9, 0)", 1)


def test_an_impulse_sets_a_wave_in_motion():
    source, time = "exp(-((t - 0.157)/7e-7)^2)/7e-7", Slabs(rtol=1e-3)
    u = solve(uniform(2, 0, source, 0.3, time=time)).u
    assert u == pytest.approx(0.143 * math.sqrt(math.pi), rel=1e-3)


def test_a_pulse_that_is_narrow_in_space_too():
    problem = heat(1, 0, K="1e-30*u", source="exp(-((x - 0.51)^2 + (t - 1.3)^2)/1e-8)", times=[2])
    assert solve(problem).u[0, 51] == pytest.approx(1e-4 * math.sqrt(math.pi), rel=1e-6)


@pytest.mark.parametrize("alpha", [0.6, 1])
@pytest.mark.parametrize(
    "value", ["sin(w*t)", "sin(w*t)^2*cos(2*pi*t/3000)", "mod(t, 1500)/1500", "g(t)"]
)
def test_clock_time_costs_no_more_than_time_from_zero(alpha, value):
    def run(t0):
        table = np.column_stack([t0 + np.linspace(0, 6000, 7), [0, 1, 3, 2, 2, 0, 1]])
        stated = {"K": "w^alpha/10*u", "parameters": {"w": math.pi / 300}, "tables": {"g": table}}
        times = t0 + 599 * np.arange(1, 11)
        return solve(heat(alpha, 0, t=(t0, t0 + 6000), left={"u": value}, times=times, **stated))

    clock, zero = run(1_700_001_000.0), run(0.0)  # the same phase
    assert clock.summary["slabs"] <= 2 * zero.summary["slabs"]
    assert np.abs(clock.u - zero.u).max() < 1e-8 * np.abs(zero.u).max()


@pytest.mark.parametrize(("alpha", "end"), [(2, 200), (1.9, 40)])
def test_a_looser_tolerance_never_costs_more_on_a_wave(alpha, end):
    slabs = []
    for rtol in (1e-3, 1e-4, 1e-6, 1e-8, 1e-10):
        solution = solve(heat(alpha, rtol=rtol, M=19, t=(0, end), times=[end / 2 + 0.2, end]))
        decay = ml(-eigenvalue(19) * solution.t**alpha, alpha)
        assert over_tolerance(solution, np.outer(decay, np.sin(np.pi * solution.x[1:-1]))) <= 1
        slabs.append(solution.summary["slabs"])
    assert slabs == sorted(slabs)


def test_a_looser_tolerance_never_costs_more_under_periodic_data():
    problems = [heat(1, 0, rtol, left={"u": "sin(100*t)"}) for rtol in (1e-3, 1e-5, 1e-8)]
    slabs = [solve(problem).summary["slabs"] for problem in problems]
    assert slabs == sorted(slabs)


@pytest.mark.parametrize(
    "text",
    [
        "sin(7*t)^2 - cos(t^2)*tan(t/3)",
        "where(t > 1 and sin(9*t) < 0.5, exp(-t), -1/(t + 3))",
        "max(sqrt(t), abs(t - 2)^1.5)*cosh(t - 1) + log(t + 0.1)",
        "mod(t, 0.7)/(t - 1.234) + g(t)",
    ],
)
def test_bounds_hold_every_value(text):
    table = [[0, 0], [1, 1], [1.001, 9], [1.002, 0], [4, -1]]
    model = heat(source=text, t=(0, 4), tables={"g": table})._model
    low, high = np.sort(np.random.default_rng(1).uniform(0, 4, (2, 300)), axis=0)
    high = low + (high - low) ** 3 / 16
    least, most = enclose(model.source, {"t": (low, high)})[model.source]
    values = model.numeric(model.source)(t=np.linspace(low, high, 500))
    assert np.all((least - 1e-12 <= values) & (values <= most + 1e-12))
    assert np.median(most - least) < 5 * np.median(np.ptp(values, axis=0))
