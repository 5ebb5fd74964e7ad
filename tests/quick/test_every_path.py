"""One small problem with a known answer for each path through the solver, in the serial engine.

`scripts/test --quick` runs these with nothing compiled, so most of their time is Numba's. They
share their terms and their tolerance, which sets the degree, and so they share their kernels.
"""

import math
import shutil
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest

from hpcfrac import Global, Problem, Slabs, fit, solve
from tests.paths import GRAPH_DIFFERENCES, GRAPH_VOLUMES, TUNED_LINE, path_of
from tests.reference import eigenvalue, inverted, ml
from tests.released import (
    FIXTURES,
    assert_is_the_fixtures_solution,
    assert_is_the_second_fixtures_solution,
)
from tests.solvers import as_on_a_large_grid

M = 15
RATE = eigenvalue(M)
TIMES = np.array([0.1, 0.5])
RTOL = 1e-6


def run(problem, path, **arguments):
    assert path_of(problem) == path
    return solve(problem, engine="serial", **arguments)


def from_a_sine(equation, **changes):
    stated = {"x": (0, 1), "t": (0, TIMES[-1]), "M": M, "times": TIMES, "check": False}
    stated |= {"initial": {"u": "sin(pi*x)"}, "all": {"u": 0}, "time": Slabs(rtol=RTOL)}
    return Problem(equations={"u": equation}, **stated | changes)


def assert_is_a_sine(solution, amplitudes):
    exact = np.outer(amplitudes, np.sin(np.pi * solution.x))
    assert solution.u == pytest.approx(exact, abs=RTOL * min(amplitudes))


@pytest.mark.parametrize("preconditioner", ["fast", "exact"])
def test_the_tuned_line_with_the_history_of_one_order(preconditioner):
    problem = from_a_sine("caputo(u, 0.5) = u_xx")
    solution = run(problem, TUNED_LINE, preconditioner=preconditioner)
    assert_is_a_sine(solution, ml(-RATE * TIMES**0.5, 0.5))
    assert max(law["global_relative"] for law in solution.summary["conservation"]) < 1e-12


def test_a_line_long_enough_to_fuse_the_residual_and_the_solve():
    problem = from_a_sine("caputo(u, 0.5) = u_xx", M=24_999, stride=500)
    solution = run(problem, TUNED_LINE, dense=False)
    assert_is_a_sine(solution, ml(-eigenvalue(24_999) * TIMES**0.5, 0.5))


def test_the_tuned_line_with_the_history_of_two_orders():
    solution = run(from_a_sine("u_t + caputo(u, 0.5) = u_xx"), TUNED_LINE)
    assert_is_a_sine(solution, inverted(lambda s: (1 + s**-0.5) / (s + s**0.5 + RATE), TIMES))


@pytest.mark.parametrize(
    ("vanishing", "order", "path"),
    [("0", 2, TUNED_LINE), ("x*(u_x - t)", 4, GRAPH_DIFFERENCES)],
    ids=["line", "graph"],
)
def test_the_global_scheme_with_a_nonlinear_flux(vanishing, order, path):
    """The solution t (1 + x) is exact for the polynomials in time and the stencil in space."""
    problem = Problem(
        alpha=0.5,
        K="u + u^2",
        source=f"(1 + x)*sqrt(t)/{math.gamma(1.5)} - 2*t^2 + {vanishing}",
        x=(0, 1),
        t=(0, 1),
        M=M,
        order=order,
        all={"u": "t*(1 + x)"},
        time=Global(N=4),
    )
    solution = run(problem, path)
    assert solution.u == pytest.approx(np.outer(solution.t, 1 + solution.x), abs=1e-10)


@pytest.mark.parametrize("preconditioner", ["fast", "exact"])
def test_a_general_equation_on_a_line(preconditioner):
    problem = from_a_sine("(2 + x)*caputo(u, 0.5) = (2 + x)*u_xx")
    solution = run(problem, GRAPH_VOLUMES, preconditioner=preconditioner)
    assert_is_a_sine(solution, ml(-RATE * TIMES**0.5, 0.5))


def test_a_system_with_a_constraint():
    equations = {"u": "caputo(u, 0.5) = u_xx - v", "v": "v = 3*u"}
    problem = replace(from_a_sine("u_t = u_xx"), equations=equations)
    solution = run(problem, GRAPH_VOLUMES)
    assert_is_a_sine(solution, ml(-(RATE + 3) * TIMES**0.5, 0.5))
    assert solution["v"] == pytest.approx(3 * solution.u, abs=1e-9)


@pytest.mark.parametrize(
    ("named", "capacity", "preconditioner", "iterates"),
    [
        ("fast diagonalisation", "1", "fast", False),
        ("multigrid", "(1 + x*y)", "fast", True),
        ("band LU", "(1 + x*y)", "fast", False),
        ("sparse LU", "(1 + x*y)", "exact", False),
    ],
)
def test_a_rectangle(named, capacity, preconditioner, iterates):
    """The factor leaves the solution as it is, but the operator no longer separates."""
    equation = f"{capacity}*caputo(u, 0.5) = {capacity}*laplace(u)"
    problem = from_a_sine(equation, y=(0, 1), M=23, initial={"u": "sin(pi*x)*sin(pi*y)"})
    with as_on_a_large_grid() if named == "multigrid" else nullcontext():
        solution = run(problem, GRAPH_VOLUMES, preconditioner=preconditioner)
    mode = np.outer(np.sin(np.pi * solution.y), np.sin(np.pi * solution.x))
    amplitudes = ml(-2 * eigenvalue(23) * TIMES**0.5, 0.5)
    exact = np.multiply.outer(amplitudes, mode)
    assert solution.u == pytest.approx(exact, abs=RTOL * min(amplitudes))
    summary = solution.summary
    assert (summary["krylov_iterations"] > 2 * summary["newton_iterations"]) == iterates
    assert "finite volumes" in summary["method"] and named in summary["method"]
    assert ("GMRES" in summary["method"]) == iterates


def test_a_large_linear_rectangle_in_a_small_basis():
    modes = "sin(pi*x)*sin(pi*y) + sin(2*pi*x)*sin(2*pi*y)"
    problem = from_a_sine("caputo(u, 0.5) = laplace(u)", y=(0, 1), M=99, initial={"u": modes})
    solution = run(problem, GRAPH_VOLUMES)
    exact = 0
    for k in (1, 2):
        mode = np.outer(np.sin(k * np.pi * solution.y), np.sin(k * np.pi * solution.x))
        exact += np.multiply.outer(ml(-2 * eigenvalue(99, k) * TIMES**0.5, 0.5), mode)
    assert solution.u == pytest.approx(exact, abs=RTOL * exact[-1].max())
    assert "a basis of" in solution.summary["method"]


def test_a_shape():
    """The square whose corners are the middles of the box's sides."""
    mode = "cos(pi*(x + y - 1))*cos(pi*(x - y))"
    square = {"y": (0, 1), "inside": "abs(x - 0.5) + abs(y - 0.5) < 0.5", "initial": {"u": mode}}
    problem = from_a_sine(
        "caputo(u, 0.5) = laplace(u)", **square, M=23, probes={"top": "u(0.5, 0.5)"}
    )
    solution = run(problem, GRAPH_VOLUMES)
    assert solution["top"] == pytest.approx(ml(-4 * np.pi**2 * TIMES**0.5, 0.5), rel=0.02)


def error_in_space(solution):
    exact = np.outer(ml(-(np.pi**2) * TIMES**0.5, 0.5), np.sin(np.pi * solution.x))
    return np.abs(solution.u - exact).max()


def test_the_spatial_error_estimate():
    solution = run(from_a_sine("caputo(u, 0.5) = u_xx", check=True), TUNED_LINE)
    estimate = solution.summary["space_error_estimate"]
    assert estimate == pytest.approx(error_in_space(solution), rel=0.3)


def test_a_chosen_grid():
    solution = run(from_a_sine("caputo(u, 0.5) = u_xx", rtol=1e-3), GRAPH_VOLUMES)
    assert error_in_space(solution) < 1e-3 * solution.u.max()


def test_a_fit():
    problem = from_a_sine("caputo(u, a) = u_xx", parameters={"a": 0.6}, probes={"middle": "u(0.5)"})
    times = np.linspace(0.1, 0.5, 5)
    data = {"middle": (times, ml(-RATE * times**0.5, 0.5))}
    fitted = fit(problem, {"a": (0.1, 1)}, data, engine="serial")
    assert fitted.parameters["a"]["value"] == pytest.approx(0.5, rel=1e-5)


def test_the_command_stops_resumes_writes_and_draws_a_result(cli, folder):
    command = "run", FIXTURES / "format-1.toml", "--engine=serial", "--json", "-o", "out.nc"
    assert cli(*command, "--walltime=0").code == 75
    assert cli(*command, "--walltime=1:00:00").summary["resumed"]
    assert_is_the_fixtures_solution("out.nc")
    assert cli("plot", "out.nc").code == 0
    assert (folder / "out.png").exists()


@pytest.mark.parametrize(
    ("name", "assert_is_right"),
    [
        ("format-1", assert_is_the_fixtures_solution),
        ("format-2", assert_is_the_second_fixtures_solution),
    ],
)
def test_a_released_checkpoint_resumes(cli, folder, name, assert_is_right):
    for path in FIXTURES.glob(f"{name}.checkpoint*"):
        shutil.copy(path, folder)
    arguments = "--checkpoint", f"{name}.checkpoint", "--engine=serial", "--json"
    assert cli("run", FIXTURES / f"{name}.toml", *arguments).summary["resumed"]
    assert_is_right(f"{name}.nc")
