"""Newton's first iterate, extrapolated from the last slab."""

from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest

from hpcfrac import Problem, Slabs, solve
from hpcfrac.engines.newton import NewtonIteration, NewtonOptions, Verdict
from hpcfrac.march import stepper
from hpcfrac.march.prediction import extrapolated
from hpcfrac.runtime.comm import Comm
from hpcfrac.temporal.polynomials import radau


def error_and_estimate(functions, start, width, next_width, N=8):
    nodes, _ = radau(N)
    last = np.array([f(start + width * nodes) for f in functions])
    exact = np.array([f(start + width + next_width * nodes) for f in functions])
    space = SimpleNamespace(count=len(functions))
    U, estimate = extrapolated(space, Comm(), last, start / width, next_width / width)
    return (np.abs(U - exact).max(axis=1) / np.abs(exact).max(axis=1)).max(), estimate


@pytest.mark.parametrize("power", [0.1, 0.5, 0.9])
def test_a_power_of_t_is_followed_on_a_mesh_that_doubles(power):
    error, estimate = error_and_estimate([lambda t: 1 + t**power], 1.0, 1.0, 2.0)
    assert error < 1e-5  # a secant is off by 1e-2
    assert error < 10 * estimate < 1e-3


def test_far_from_the_start_each_unknown_is_followed_at_its_own_size():
    error, _ = error_and_estimate([np.exp, lambda t: 1e-30 * (2 + np.sin(3 * t))], 50.0, 0.1, 0.1)
    assert error < 1e-6


def test_noise_in_the_last_slab_is_not_magnified():
    noise = 1e-6 * np.random.default_rng(0).normal(size=8)
    error, _ = error_and_estimate([lambda t: 1 + t + noise], 10.0, 1.0, 4.0)
    assert error < 1e-2  # the whole polynomial would be off by more than 1


def test_a_useless_extrapolation_costs_no_slab(monkeypatch):
    problem = Problem(
        equations={"u": "u_t = -u*log(u)"}, initial={"u": 3}, t=(0, 2), time=Slabs(rtol=1e-9)
    )
    slabs = solve(problem).summary["slabs"]
    monkeypatch.setattr(stepper, "extrapolated", lambda space, comm, U, *_: (-U, 1e-9))
    solution = solve(problem)
    assert solution.u[-1] == pytest.approx(3 ** np.exp(-2), rel=1e-9)
    assert solution.summary["slabs"] == slabs


@pytest.mark.parametrize(
    ("step", "smooth", "accepted"), [(1e-6, True, True), (1e-5, True, False), (1e-6, False, False)]
)
def test_one_step_serves_only_if_its_square_is_far_below_the_target(step, smooth, accepted):
    equations = SimpleNamespace(linear=False, autonomous=False, step_floor=1e-12)
    linear = Mock(inexact=True, direct=False)
    options = NewtonOptions(target=1e-9, error_of_guess=step, smooth=smooth)
    iteration = NewtonIteration(equations, linear, options)
    iteration.krylov_limits()
    assert iteration.judge(1, 1.0, step) is (Verdict.CONVERGED if accepted else None)
