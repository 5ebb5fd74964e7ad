"""A flux probe at t0 is that of the initial values, however singular the solution is there."""

import numpy as np
import pytest

from hpcfrac import Problem, Slabs, solve


def flux_at_start(equation, initial, wall=0, **more):
    problem = Problem(
        equations={"u": equation},
        initial={"u": initial},
        all={"u": wall},
        x=(0, 1),
        t=(0, 1),
        probes={"J": "flux(u, left)"},
        time=Slabs(rtol=1e-4),
        check=False,
        **more,
    )
    return solve(problem)["J"][0]


@pytest.mark.parametrize("grid", [{}, {"points": {"x": "s"}}], ids=["tuned", "general"])
@pytest.mark.parametrize("order", [0.1, 0.5])
def test_a_low_order(order, grid):
    flux = flux_at_start(f"caputo(u, {order}) = u_xx", "sin(pi*x)", **grid)
    assert flux == pytest.approx(-np.pi, rel=1e-4)


@pytest.mark.parametrize("grid", [{}, {"points": {"x": "s"}}], ids=["tuned", "general"])
def test_a_wall_that_rises_like_a_root(grid):
    flux = flux_at_start("caputo(u, 0.1) = u_xx", "sin(pi*x)", "t^0.1", **grid)
    assert flux == pytest.approx(-np.pi, rel=1e-4)


def test_a_wall_that_moves_keeps_the_second_order():
    flux = flux_at_start("u_t = u_xx", "exp(x)", "exp(x + t)", points={"x": "s"})
    assert flux == pytest.approx(-1, rel=2e-5)


@pytest.mark.parametrize("M", [41, 101], ids=["full march", "small basis"])
def test_initial_values_that_just_miss_the_wall(M):
    flux = flux_at_start("u_t = laplace(u)", "1e-3 + x*(1 - x)*y*(1 - y)", y=(0, 1), M=M, times=3)
    assert flux == pytest.approx(-1 / 6, rel=0.05)


def test_a_given_flux_that_is_unbounded_at_t0_stays_of_ordinary_size():
    flux = flux_at_start("u_t = u_xx", 0, left={"flux": "t^-0.25"})
    assert 1 < flux < 1e6
