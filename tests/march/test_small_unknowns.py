"""Unknowns that start from zero, or lie far below the others."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from hpcfrac import Problem, Slabs, load, solve
from hpcfrac.march.rise import steepest_rise
from tests.problems.grammar.cases import draw
from tests.problems.grammar.verdicts import judge

CASES = Path(__file__).parents[1] / "cases"


def run(problem):
    return solve(replace(problem, check=False), engine="serial")


def thermoelastic_modes(a, t, M):
    """Return the factors of cos(pi x) in T and of sin(pi x) in u, on the grid.

    The Laplace transform is inverted by the trapezoidal rule on a parabola around all its poles.
    """
    h = 1 / (M + 1)
    first, second = np.sin(np.pi * h) / h, (2 * np.sin(np.pi * h / 2) / h) ** 2
    y, step = np.linspace(-6, 6, 4001, retstep=True)
    s = 3 * (1 + 1j * y) ** 2
    T = s ** (a - 1) / (s**a + second + 0.3 * first**2 * s**a / (s**2 + second))
    weights = np.exp(s * t) * 3 * (1 + 1j * y) * step / np.pi
    return (T @ weights).real, (first * T / (s**2 + second) @ weights).real


@pytest.mark.parametrize(
    ("a", "rtol"), [(0.3, 1e-6), (0.3, 1e-8), (0.5, 1e-6), (0.5, 1e-8), (0.8, 1e-8)]
)
def test_thermoelasticity_from_rest(a, rtol):
    solution = run(
        load(CASES / "stops/thermoelastic.toml", f"parameters.a={a}", f"time.rtol={rtol}")
    )
    T, u = thermoelastic_modes(a, 3, M=199)
    # The one-sided u_x at the ends is not that of the mode, which leaves a small error.
    assert solution["T"][-1, 0] == pytest.approx(T, rel=2e-6)
    assert solution["u"][-1, 100] == pytest.approx(u, rel=2e-6)


def chain(links, order, source="{}^2/3", **stated):
    names = [f"c{k}" for k in range(links)]
    gains = ["0", *map(source.format, names[:-1])]
    equations = {
        c: f"caputo({c}, {order}) = {c}_xx - {c} + {gain}"
        for c, gain in zip(names, gains, strict=True)
    }
    defaults = {"initial": {"c0": "x^2"}, "M": 4, "time": Slabs(rtol=1e-5)}
    sealed = {f"flux_{c}": 0 for c in names}
    return Problem(equations=equations, x=(0, 1), t=(0, 1), all=sealed, **defaults | stated)


def test_a_chain_of_reactions_takes_few_slabs():
    solution = run(replace(load(CASES / "slow/reaction-chain.toml"), M=19))
    assert solution["mass"][-1] == pytest.approx(0.133204, rel=2e-3)
    assert solution.summary["slabs"] < 60


def test_each_link_of_a_long_chain_is_right_against_its_own_size():
    solution = run(chain(16, 1))
    assert solution.summary["slabs"] < 60

    def slope(t, values):
        c = values.reshape(8, -1)
        rate = np.diff(np.hstack([c[:, 1:2], c, c[:, -2:-1]]), 2) * 25 - c
        rate[1:] += c[:-1] ** 2 / 3
        return rate.ravel()

    start = np.append(solution.x**2, np.zeros(7 * 6))
    atol = np.maximum(10 ** (-10 - 3.2 * (2 ** np.arange(8) - 1)), 1e-300).repeat(6)
    tight = {"rtol": 1e-10, "atol": atol, "first_step": 1e-8}
    expected = solve_ivp(slope, (0, 1), start, "DOP853", solution.t, **tight).y
    for k, values in enumerate(expected.reshape(8, 6, -1)):
        errors = np.abs(solution[f"c{k}"].T - values).max(axis=0)
        assert np.all(errors <= 1e-5 * values.max(axis=0) + 1e-290)


def test_a_seed_that_another_unknown_sows_still_grows():
    """While it is small, v = 1e-40 (exp(t) - exp(-t)) / 2. From then on it is logistic."""
    equations = {"u": "u_t = -u", "v": "v_t = 1e-40*u + v*(1 - v)"}
    times = np.array([1, 92, 1e4])
    solution = run(Problem(equations=equations, initial={"u": 1}, t=(0, 1e4), times=times))
    small = 1e-40 * np.sinh(times[:2])
    assert solution["v"][:, 0] == pytest.approx([*(small / (1 + small)), 1], rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("source", "power"),
    [
        ("{}", 1.5),
        ("{}^2/3", 3.5),
        ("tanh({})^2", 3.5),
        ("max({}, 0)^2", 3.5),
        ("abs({})", 1.5),
        ("exp({})", 0.5),
    ],
)
def test_the_power_with_which_a_chain_starts(source, power):
    assert steepest_rise(chain(4, 0.5, source)._model) == power


def test_an_unknown_leaves_zero_on_a_slab_too_short_for_the_others_to_move():
    """This manufactured box has v = t^1.42, and a first slab on which u all but rests."""
    assert judge(draw(500335)).outcome in ("right", "warned rightly")
