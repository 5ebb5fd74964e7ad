"""What is refused of a shape, and what is warned of."""

import re

import numpy as np
import pytest

from hpcfrac import HpcfracWarning, InputError, Problem, Slabs, Table, fit, solve
from hpcfrac.problem.reader import as_toml, parse_problem
from hpcfrac.problem.unresolvable import singular_points

DISC = {
    "equations": {"u": "u_t = laplace(u)"},
    "x": (-1, 1),
    "y": (-1, 1),
    "t": (0, 0.1),
    "M": 31,
    "inside": "x^2 + y^2 < 0.8",
    "all": {"flux": 0},
    "check": False,
    "times": 2,
    "time": Slabs(rtol=1e-3),
}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"inside": "x^2 + y^2 < -1"}, "domain.inside: the shape is empty"),
        ({"inside": {"a": "x > 0.5", "b": "x < 0"}}, "empty, .* for all its walls at once"),
        ({"inside": "x^2 + y^2 - 1"}, "this is a number, and no comparison"),
        ({"inside": lambda x, y: np.hypot(x, y).clip(0, 9)}, "no comparison"),
        ({"inside": ["x > 0", "y > 0"]}, 'Join several with "and"'),
        ({"inside": "x < t"}, "'t' cannot appear here"),
        ({"inside": {"left": "x > 0"}}, "inside.left: this name has a meaning"),
        ({"inside": {"Top": "x > 0"}}, "inside.Top: this name has a meaning"),
        (
            {"inside": "s(x, y) > 0", "tables": {"s": Table(np.eye(4), x=(0, 1), y=(-1, 1))}},
            r"domain.inside: the table s covers \[0, 1\] along x",
        ),
        (
            {"equations": {"u": "u_t = laplace(u)", "c": "c_t = -dx(c)"}, "inside": None}
            | {"left": {"u": 0, "c": 1}, "right": {"flux": 0}},
            "right.flux: this cannot seal the equation of c",
        ),
        ({"y": None, "inside": "x > 0"}, "a shape needs two or three axes"),
        ({"all": None}, r"boundary.wall: .* lacks a condition; give u or u_n or outflow_u"),
        ({"all": {"u_x": 0, "u_y": 0}}, "boundary.wall: .* lacks a condition"),
        (
            {"all": None, "walls": {"wall": {"u": 0}}, "inside": "x > 0"},
            "boundary.right: .* reaches",
        ),
        ({"walls": {"wall": {"flux": 1}}}, "give what leaves through it, as outflow ="),
        ({"walls": {"wall": {"u": 0, "u_n": 0}}}, r"this wall takes 1 condition\(s\)"),
        ({"walls": {"wal": {"u": 0}}}, "unknown wall 'wal'"),
        ({"inside": None, "walls": {"wall": {"u": 0}}}, "there is no shape"),
        ({"probes": {"p": "u(0.9, 0.9)"}}, r"u\(0.9, 0.9\) is outside the shape"),
        ({"probes": {"p": "flux(u, wall)"}}, r"write outflow\(u, wall\)"),
        ({"initial": {"u": "delta(x - 0.9)*delta(y - 0.9)"}}, "outside the shape"),
        ({"initial": {"u": "sqrt(x)"}}, "not finite at x = -"),
        ({"inside": "(x - 0.53125)^2 + (y - 0.53125)^2 < 1e-9", "M": 2}, "the grid misses it"),
    ],
)
def test_a_refusal_names_its_cause(changes, message):
    with pytest.raises(InputError, match=message):
        solve(Problem(**DISC | changes), engine="serial")


def test_measurements_outside_the_shape_are_refused():
    problem = Problem(**DISC | {"equations": {"u": "u_t = D*laplace(u)"}}, parameters={"D": 1})
    with pytest.raises(InputError, match=r"the point \(0.9, 0.8\) lies outside the shape"):
        fit(problem, ["D"], {"u": [[0.1, 0, 0, 1], [0.1, 0.9, 0.8, 1]]}, engine="serial")


@pytest.mark.parametrize(
    ("inside", "x"),
    [
        ("abs(x - 0.3) > 0.01", 0.3),  # within a cell
        ("abs(x - 0.28) > 0.02", 0.28),  # across a cell face
        ("not 0.4 < x < 0.4001", 0.4),  # finer than any lattice
        ("y < 0 or abs(x + 0.52) < 0.015", -0.52),  # a part
        ("(x - 0.13)^2 + y^2 > 0.005^2", 0.13),  # a hole
    ],
)
def test_a_thin_part_or_gap_is_warned_of_with_its_place(inside, x):
    with pytest.warns(HpcfracWarning) as caught:
        solve(Problem(**DISC | {"inside": inside}), engine="serial")
    place = re.search(r"thinner than a cell near x = (\S+),", str(caught[0].message))
    assert float(place[1]) == pytest.approx(x, abs=0.035)


@pytest.mark.parametrize(
    "inside",
    [
        "abs(x - 0.01) + abs(y) < 0.8",
        "abs(x - 0.3) > 0.04",
        "x > -0.7 and y > -0.7 and x + y < 0.1",
    ],
)
def test_corners_and_gaps_wider_than_a_cell_are_not(inside):
    assert solve(Problem(**DISC | {"inside": inside}), engine="serial").summary["warnings"] == []


def test_a_wall_that_is_nowhere_is_warned_of():
    with pytest.warns(HpcfracWarning, match="the grid meets no wall hole"):
        solve(Problem(**DISC | {"inside": {"rim": "x < 0", "hole": "y < 5"}}), engine="serial")


def test_the_ways_of_faking_a_disc_point_to_inside():
    polar = {"equations": {"u": "u_t = u_xx + u_x/x + u_yy/x^2"}, "x": (0, 1), "periodic": ["y"]}
    polar |= {"inside": None, "all": None, "right": {"u": 0}}
    for left in (None, {"u_x": 0}):
        with pytest.raises(InputError, match='inside = "x'):
            solve(Problem(**DISC | polar, left=left), engine="serial")
    masked = {"equations": {"u": "u_t = div(where(x^2 + y^2 < 0.8, 1, 0)*grad(u))"}, "inside": None}
    with pytest.warns(HpcfracWarning, match='staircase .* inside = "x'):
        solve(Problem(**DISC | masked), engine="serial")


def test_a_file_names_its_walls_under_boundary(folder):
    stated = {"inside": {"rim": "x < 0.5", "Hole": "y < 0.5"}, "walls": {"Hole": {"u": 1}}}
    text = as_toml(Problem(**DISC | stated))
    changed = parse_problem(text, folder, ["boundary.rim.u=2", "domain.inside.Hole=y < 0.7"])
    assert changed.walls == {"Hole": {"u": 1}, "rim": {"u": 2}}
    assert changed.inside == {"rim": "x < 0.5", "Hole": "y < 0.7"}
    with pytest.raises(InputError, match="unknown key 'Hol'.*Hole"):
        parse_problem(text.replace("boundary.Hole", "boundary.Hol"), folder)


def test_a_parameter_may_have_the_name_of_a_wall():
    stated = {
        "parameters": {"wall": 2},
        "all": {"outflow": "wall"},
        "probes": {"q": "outflow(u, wall)"},
    }
    solution = solve(Problem(**DISC | stated), engine="serial")
    assert solution["q"] == pytest.approx(4 * np.pi * 0.8**0.5, rel=1e-3)


def test_a_face_that_should_drive_a_sealed_shape_but_misses_it():
    with pytest.warns(HpcfracWarning, match="boundary.left.u: the shape does not reach this face"):
        solve(Problem(**DISC, left={"u": 1}), engine="serial")


@pytest.mark.parametrize(
    ("changes", "places"),
    [
        ({"all": {"u": "where(y > 0.3, 1, 0)"}}, [(-0.843, 0.3), (0.843, 0.3)]),
        (
            {"inside": {"arc": "x^2 + y^2 < 0.8", "base": "y > 0.3"}, "walls": {"base": {"u": 1}}},
            [(-0.843, 0.3), (0.843, 0.3)],
        ),
        ({"inside": "x^2 + (y + 1)^2 < 0.25", "bottom": {"u": 1}}, [(-0.5, -1), (0.5, -1)]),
        ({"inside": "x^2 + (y + 1)^2 < 0.25", "bottom": {"u": "0.25 - x^2"}}, []),
    ],
)
def test_the_points_where_a_wall_s_value_jumps_are_known(changes, places):
    model = Problem(**DISC | {"all": {"u": 0}} | changes)._model
    found = sorted((point.place[0], point.place[1]) for point in singular_points(model))
    np.testing.assert_allclose(found, places, atol=0.01)
