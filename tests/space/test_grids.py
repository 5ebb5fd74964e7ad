"""Stretched grids, jumps, point masses, drift, spheres and cylinders."""

import json
from itertools import product

import numpy as np
import pytest
from scipy.special import j0, jn_zeros

from hpcfrac import Problem, Slabs, solve
from hpcfrac.problem.reader import as_toml
from tests.reference import BEAD, ml

SPAN = {"x": (0, 1), "t": (0, 0.1), "times": 2, "check": False}
JUMP = "dx(where(x < 0.37, 1, 1e6)*u_x)"


def order(errors):
    return np.log(errors[0] / errors[-1]) / np.log(2) / (len(errors) - 1)


def test_a_sphere_releases_its_share():
    problem = Problem(
        equations={"u": "caputo(u, 0.5) = laplace(u)"},
        geometry="sphere",
        x=(0, 1),
        t=(0, 1),
        rtol=1e-6,
        initial=1,
        right={"u": 0},
        times=[0.01, 1],
        probes={"released": "1 - 3*integral(u)"},
    )
    assert solve(problem)["released"] == pytest.approx([0.7099383410, 0.9625637894], abs=1e-6)


@pytest.mark.parametrize("points", [None, {"x": "s*(1 + s)/2"}])
@pytest.mark.parametrize(
    ("geometry", "k", "mode", "formula"),
    [
        ("cartesian", np.pi / 2, np.cos, "cos(pi*x/2)"),
        ("sphere", np.pi, lambda z: np.sinc(z / np.pi), "where(x > 0, sin(pi*x)/(pi*x), 1)"),
        ("cylinder", jn_zeros(0, 1)[0], j0, lambda x: j0(jn_zeros(0, 1)[0] * x)),
    ],
)
def test_second_order_up_to_the_centre(geometry, k, mode, formula, points):
    errors = []
    for M in (19, 39, 79):
        left = {"flux": 0} if geometry == "cartesian" else None
        stated = {"geometry": geometry, "points": points, "left": left, "right": {"u": 0}}
        solution = solve(Problem(alpha=0.7, M=M, initial=formula, **stated, **SPAN))
        exact = ml(-(k**2) * 0.1**0.7, 0.7) * mode(k * solution.x)
        errors.append(np.abs(solution.u[-1] - exact)[[0, M // 2]])
    assert order(errors) == pytest.approx(2, abs=0.15)


def test_a_shell_of_any_dimension_has_its_steady_state():
    ends = {"left": {"u": 1}, "right": {"u": 0}}
    stated = SPAN | ends | {"x": (1, 2), "t": (0, 9), "parameters": {"d": 1.25}}
    solution = solve(Problem(alpha=1, geometry="2*d", **stated))
    exact = (solution.x**-0.5 - 2**-0.5) / (1 - 2**-0.5)
    assert np.abs(solution.u[-1] - exact).max() < 1e-6


def test_second_order_across_a_jump_between_two_nodes():
    shape = "where(x < 0.37, sin(3*(x - 0.37)), sin(3*(x - 0.37))/1e6)"
    equation = f"u_t = {JUMP} + {shape} + 9*t*sin(3*(x - 0.37))"
    stated = {"all": {"u": f"t*{shape}"}, "exact": f"t*{shape}", "points": {"x": "s*(1 + s)/2"}}
    errors = [
        solve(Problem(equations={"u": equation}, M=M, **stated, **SPAN)).summary["error"]
        for M in (39, 79, 159, 319, 639)
    ]
    assert order(errors) > 1.85


@pytest.mark.parametrize(
    "stated",
    [
        {"alpha": 0.5, "geometry": "sphere"},
        {"alpha": 0.5, "points": {"x": "s^2"}},
        {"equations": {"u": f"caputo(u, 0.5) = {JUMP}"}, "points": {"x": "s*(1 + s)/2"}},
    ],
)
def test_sealed_mass_is_kept(stated):
    more = {"all": {"flux": 0}, "initial": "exp(-9*x)", "probes": {"mass": "integral(u)"}}
    mass = solve(Problem(**stated, **more, **SPAN, time=Slabs(rtol=1e-4)))["mass"]
    assert mass[-1] == pytest.approx(mass[0], rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("grid", "place"),
    [
        *product([{}, {"points": {"x": "s^2"}}, {"rtol": 1e-3}], [0.5, 0.3141, 1]),
        ({"order": 4}, 0.3141),
    ],
)
def test_a_point_mass_is_exact(grid, place):
    data = {"initial": f"2*delta(x - {place})", "source": f"3*delta(x - {place})"}
    problem = Problem(alpha=1, all={"flux": 0}, probes={"m": "integral(u)"}, **data, **grid, **SPAN)
    assert solve(problem)["m"] == pytest.approx([2, 2.3], rel=1e-10)


def test_below_a_peclet_number_of_two_the_flux_is_centred():
    ends = {"left": {"u": 1}, "right": {"u": 0}}
    solution = solve(Problem(alpha=1, q=1, K="0.03*u_x - u", M=19, **ends, **SPAN | {"t": (0, 50)}))
    growth = (1 + 0.05 / 0.06) / (1 - 0.05 / 0.06)
    assert solution.u[-1] == pytest.approx(1 - (growth ** np.arange(21) - 1) / (growth**20 - 1))


@pytest.mark.parametrize("grid", [{}, {"points": None, "rtol": 1e-2}])
def test_the_commands_take_such_grids(cli, folder, grid):
    smooth = {"equations": {"u": "caputo(u, 0.6) = laplace(u)"}, "initial": "cos(3*x)"}
    (folder / "p.toml").write_text(as_toml(Problem(**BEAD | smooth | grid)))
    assert cli("run", "p.toml").code == cli("plot", "p.nc").code == 0
    assert cli("scale", "fine-dx", "p.toml", "-o", "study").code == 0
    ended = cli("converge", "p.toml", "--space", "--levels=3", "--json")
    assert 1.6 < json.loads(ended.out)["space"][1]["difference_order"] < 2.4


def test_a_steadied_shock_keeps_its_speed():
    problem = Problem(
        equations={"u": "u_t + u*u_x = 1e-3*u_xx"},
        initial="where(x < 0.21, 1, 0)",
        left={"u": 1},
        right={"u": 0},
        probes={"mass": "integral(u)"},
        time=Slabs(rtol=1e-4),
        M=49,
        **SPAN | {"t": (0, 0.5)},
    )
    solution = solve(problem)
    assert np.diff(solution["mass"]) == pytest.approx(0.25, abs=1e-4)
    assert solution.u.min() > -1e-4 and solution.u.max() < 1 + 1e-4
