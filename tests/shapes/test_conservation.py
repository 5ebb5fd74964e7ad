"""Mass in shapes: each part keeps its own, and the walls' fluxes account for the rest."""

import numpy as np
import pytest

from hpcfrac import Problem, Slabs, solve

BOX = {"x": (-1, 1), "y": (-1, 1), "t": (0, 0.3), "M": 47, "check": False, "times": 4}
BOX["time"] = Slabs(rtol=1e-4)
TWO_DISCS = "(abs(x) - 0.48)^2 + y^2 < 0.2"


def solved(equation, **arguments):
    return solve(Problem(equations={"u": equation}, **BOX | arguments), engine="serial")


@pytest.mark.parametrize("condition", [{"flux": 0}, {"u_n": 0}])
def test_two_parts_keep_their_own_masses(large_grid_solvers, condition):
    solution = solved(
        "caputo(u, 0.7) = div((1 + u^2)*grad(u))",
        inside=TWO_DISCS,
        initial={"u": "where(x < 0, 1 + sin(5*y), 0)"},
        all=condition,
        probes={"full": "integral(where(x < 0, u, 0))"},
    )
    assert solution["full"] == pytest.approx(solution["full"][0], rel=1e-12, abs=0)
    assert solution["full"][0] == pytest.approx(0.2 * np.pi, rel=2e-3)
    assert np.nanmax(np.abs(solution.u[..., solution.x > 0])) == 0
    data = solution.to_xarray()
    assert (data.u * data.weight).sum(["x", "y"]).values == pytest.approx(
        solution["full"], rel=1e-13
    )
    assert np.array_equal(np.isnan(data.u[-1]), data.weight == 0)


def test_two_parts_keep_their_own_masses_in_a_small_basis():
    start = {"u": "where(x < 0, 1 + sin(5*y), 0)"}
    solution = solved("u_t = laplace(u)", inside=TWO_DISCS, initial=start, all={"flux": 0}, M=99)
    assert "a basis of" in solution.summary["method"]
    assert np.nanmax(np.abs(solution.u[..., solution.x > 0])) < 1e-13


def test_the_fluxes_through_walls_and_faces_account_for_the_mass():
    """At the steady state, what the source gives leaves by the five boundaries."""
    names = "hot", "cool", "left", "top", "bottom"
    solution = solved(
        "u_t = div([2*u_x + u_y/2, u_x/2 + u_y] - [0.3, 0]*u) + 1",
        inside={"hot": "(x + 0.2)^2 + y^2 > 0.1", "cool": "x + 0.3*y < 0.6"},
        walls={"hot": {"u": "2 + y"}, "cool": {"u_n": "-u"}},
        left={"u": 1},
        top={"outflow": "u/2"},
        bottom={"u": 1},
        t=(0, 20),
        probes={name: f"outflow(u, {name})" for name in names} | {"area": "integral(1)"},
        time=Slabs(rtol=1e-8),
    )
    assert solution["area"][-1] == pytest.approx(3.2 - 0.1 * np.pi, rel=1e-3)
    assert sum(solution[name][-1] for name in names) == pytest.approx(
        solution["area"][-1], rel=1e-7
    )
    (law,) = solution.summary["conservation"]
    assert law["global_relative"] < 1e-13


@pytest.mark.parametrize("place", [(0.1, 0.2), (0.55, 0.7), (0.54, 0.72)])
def test_a_point_mass_keeps_all_of_it_beside_a_wall(place):
    point = "delta(x - {})*delta(y - {})".format(*place)
    solution = solved(
        f"u_t = laplace(u) + 2*{point}",
        inside="x^2 + y^2 < 0.81",
        initial={"u": point},
        all={"flux": 0},
        probes={"mass": "integral(u)"},
    )
    assert solution["mass"] == pytest.approx(1 + 2 * solution.t, rel=1e-10)
