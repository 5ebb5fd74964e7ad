"""Solutions in shapes, against manufactured solutions, series and the literature."""

from dataclasses import replace

import numpy as np
import pytest
import xarray
from scipy.special import j0, j1, jn_zeros

from hpcfrac import Problem, Slabs, Table, fit, solve
from tests.problems.shapes import KNOWN, WALLS, errors_when_moved, orders
from tests.reference import ml

J0, J1 = jn_zeros(0, 1)[0], jn_zeros(1, 1)[0]
SQUARE = {"x": (-1, 1), "y": (-1, 1), "t": (0, 0.5), "times": 3, "time": Slabs(rtol=1e-6)}
DISC = SQUARE | {"inside": "x^2 + y^2 < 0.81", "M": 47, "check": False}


def solved(equations, **arguments):
    equations = {"u": equations} if isinstance(equations, str) else equations
    return solve(Problem(equations=equations, **DISC | arguments), engine="serial")


@pytest.mark.parametrize(
    ("shape", "wall", "flux"),
    [
        *(("disc", wall, "tensor") for wall in WALLS[:4]),
        ("annulus", "slope", "nonlinear"),
        ("flower", "value", "nonlinear"),
        ("flower", "nonlinear Robin", "plain"),
    ],
)
def test_the_order_in_the_plane(shape, wall, flux):
    of_values, of_flux = orders(shape, wall, flux, (15, 31, 63, 127))
    assert of_values > 1.8 and of_flux > 1.5


@pytest.mark.parametrize(("wall", "sizes"), [("value", (17, 35)), ("slope", (11, 23))])
def test_the_order_in_a_ball(wall, sizes):
    of_values, of_flux = orders("ball", wall, "tensor", sizes)
    assert of_values > 1.8 and of_flux > 1.5


@pytest.mark.parametrize("name", KNOWN)
def test_a_known_value_on_the_default_grid(name):
    problem, values = KNOWN[name]
    summary = solve(problem, engine="serial").summary
    for probe, value in values.items():
        allowed = summary["probe_errors"][probe] if name == "L" else 3e-4
        assert summary["probes"][probe] == pytest.approx(value, abs=allowed)


@pytest.mark.parametrize("wall", ["value", "Robin"])
def test_moving_a_disc_within_a_cell_changes_the_error_little(wall):
    errors = errors_when_moved(wall, 10)
    assert max(errors) < 5 * min(errors)


def test_a_ball_as_a_shape_in_a_cylinder():
    """sin(pi r)/r decays at the rate pi^2. The wall's area is that of a ball over 2 pi."""
    r = "sqrt(x^2 + y^2 + 1e-30)"
    solution = solved(
        "caputo(u, 0.6) = laplace(u)",
        geometry="cylinder",
        x=(0, 1.1),
        y=(-1.1, 1.1),
        inside="x^2 + y^2 < 1",
        initial={"u": f"sin(pi*{r})/{r}"},
        all={"u": 0},
        probes={"centre": "u(0, 0)", "out": "outflow(u, wall)", "mass": "integral(u)"},
    )
    decay = ml(-(np.pi**2) * solution.t**0.6, 0.6)
    for name, at_first in {"centre": np.pi, "out": 2 * np.pi, "mass": 2 / np.pi}.items():
        assert solution[name] == pytest.approx(at_first * decay, rel=4e-3), name


@pytest.mark.parametrize(
    ("equation", "condition"),
    [
        (
            "u_t = (2 + x)*laplace(u) + u_xy - 0.5*u_y + F",
            {"u_n": "dot([cos(x + 2*y), 2*cos(x + 2*y)], normal)"},
        ),
        (
            "u_t = div(grad(u) - [y, 2]*u) + G",
            {"u_n": "dot([cos(x + 2*y), 2*cos(x + 2*y)], normal)"},
        ),
        (
            "u_t = laplace((2 + x*y)*u) + H",
            {"outflow": "-dot([y*S + (2 + x*y)*C, x*S + 2*(2 + x*y)*C], normal)"},
        ),
    ],
)
@pytest.mark.parametrize(
    "grid", [{}, {"points": {"x": "-1 + s + s^2", "y": "-1 + 2*sin(s)/sin(1)"}}]
)
def test_a_steady_state_is_kept_whatever_the_form_and_the_grid(equation, condition, grid):
    meanings = {
        "F": "(5*(2 + x) + 2)*S + C",
        "G": "5*S + (y + 4)*C",
        "H": "5*(2 + x*y)*S - (2*y + 4*x)*C",
        "S": "sin(x + 2*y)",
        "C": "cos(x + 2*y)",
    }

    def written(text):
        for name, meaning in meanings.items():
            text = text.replace(name, f"({meaning})")
        return text

    stated = {"initial": {"u": meanings["S"]}, "exact": meanings["S"], "t": (0, 0.1)}
    stated["all"] = {key: written(text) for key, text in condition.items()}
    coarse, fine = (
        solved(written(equation), M=M, **stated, **grid).summary["error"] for M in (23, 95)
    )
    assert fine < 1e-3 and coarse > 9 * fine


def test_memory_in_the_flux_and_a_slope_on_the_wall():
    """Both Riemann-Liouville forms have the sealed disc's modes, which decay as E_0.6."""
    mode = Table([(r, j0(J1 * r / 0.9)) for r in np.linspace(0, 1.5, 301)], interpolation="cubic")
    solution = solved(
        "u_t = riemann_liouville(laplace(u), 0.4)",
        tables={"mode": mode},
        initial={"u": "mode(sqrt(x^2 + y^2))"},
        all={"u_n": 0},
        probes={"rim": "u(0.54, 0.72)"},
    )
    decay = ml(-((J1 / 0.9) ** 2) * solution.t**0.6, 0.6)
    assert solution["rim"] == pytest.approx(j0(J1) * decay, abs=1e-3)


def test_a_wall_across_a_periodic_seam_is_as_one_in_the_middle():
    def probes(centre):
        distance = f"sin(pi*(x - {centre})/2)^2 + y^2"
        return solved(
            "u_t = laplace(u) - u_x",
            inside=f"{distance} > 0.3",
            periodic=["x"],
            walls={"wall": {"u": 1}},
            all={"flux": 0},
            probes={"in": "outflow(u, wall)", "at": f"u_y({centre}, 0.56)"},
        ).summary["probes"]

    assert probes(1) == pytest.approx(probes(0), rel=1e-5)


def test_flow_between_two_wells_carries_a_uniform_solute():
    """Between circles the head is logarithmic, so the discharge is 2 pi / log(3)."""
    solution = solved(
        {"h": "0 = laplace(h)", "c": "c_t = div(0.2*grad(c) + c*grad(h))"},
        inside={"rim": "x^2 + y^2 < 0.81", "well": "x^2 + y^2 > 0.09"},
        walls={"rim": {"h": 1, "c": 2}, "well": {"h": 0, "c_n": 0}},
        initial={"c": 2},
        probes={"water": "outflow(h, well)", "solute": "outflow(c, well)"},
    )
    assert solution["water"] == pytest.approx(2 * np.pi / np.log(3), rel=2e-3)
    assert solution["solute"] == pytest.approx(2 * solution["water"], rel=1e-2)
    finer = solve(replace(solution.problem, M=95), engine="serial")
    errors = [np.nanmax(np.abs(each["c"] - 2)) for each in (solution, finer)]
    assert errors[1] < min(0.02, errors[0] / 3)


def test_no_datum_needs_a_value_outside_the_shape():
    """The first run has data that go on smoothly. The others have none outside, or other ones."""
    x = np.linspace(-1, 1, 101)
    squares = x**2 + x[:, None] ** 2
    field = xarray.DataArray(np.where(squares < 0.83, 2 - squares, np.nan), {"y": x, "x": x})
    found = [
        solved(
            f"{k}*u_t = div({k}*grad(log(u))) + {k}*(1 + t)/u",
            tables={"k": field},
            initial={"u": k},
            all={"outflow": f"{k}*log(u)"},
            probes={"mass": f"integral({k}*log(u))"},
        )["mass"]
        for k in (
            "(2 - x^2 - y^2)",
            "(1.19 + sqrt(0.81 - x^2 - y^2)^2)",
            "where(x^2 + y^2 < 0.8105, 2 - x^2 - y^2, -5)",
            "k(x, y)",
        )
    ]
    assert found[1:] == pytest.approx(np.tile(found[0], (3, 1)), rel=3e-3)


def test_a_pole_in_a_hole_is_no_cause_for_a_warning():
    arguments = {"initial": {"u": "log(x^2 + y^2)"}, "all": {"u": "log(x^2 + y^2)"}, "check": True}
    solution = solved(
        "u_t = laplace(u)", inside="0.09 < x^2 + y^2 < 0.81", exact="log(x^2 + y^2)", **arguments
    )
    error, estimate = solution.summary["error"], solution.summary["space_error_estimate"]
    assert error < 2e-3 and 0.5 < estimate / error < 4


def test_a_grid_is_chosen_for_a_shape():
    mode = Table([(r, j0(J0 * r)) for r in np.linspace(0, 1.5, 301)], interpolation="cubic")
    arguments = {"tables": {"mode": mode}, "initial": {"u": "mode(sqrt(x^2 + y^2))"}, "rtol": 1e-3}
    solution = solved("u_t = laplace(u)", inside="x^2 + y^2 < 1", all={"u": 0}, **arguments)
    r = np.hypot(solution.x, solution.y[:, None])
    exact = np.exp(-(J0**2) * solution.t[-1]) * j0(J0 * r)
    assert np.abs(solution.u[-1] - exact)[r < 1].max() < 1e-3 * exact.max()


def test_a_radius_is_fitted():
    """A disc of radius R that starts from 1 holds the sum of 4 pi R^2 exp(-j^2 t / R^2) / j^2."""
    zeros, times = jn_zeros(0, 30)[:, None], np.linspace(0.02, 0.2, 6)
    decay = np.exp(-(zeros**2) * times / 0.64)
    mass = (4 * np.pi * 0.64 * decay / zeros**2).sum(axis=0)
    near_rim = (2 * decay * j0(zeros * 0.7 / 0.8) / (zeros * j1(zeros))).sum(axis=0)
    problem = Problem(
        equations={"u": "u_t = laplace(u)"},
        **DISC | {"inside": "x^2 + y^2 < R^2", "M": 39},
        parameters={"diameter": 1.5, "R": "diameter/2"},
        initial={"u": 1},
        all={"u": 0},
        probes={"mass": "integral(u)"},
    )
    data = {"mass": (times, mass), "u": (times, 0 * times + 0.42, 0 * times + 0.56, near_rim)}
    fitted = fit(replace(problem, t=(0, 0.2)), {"diameter": (1.45, 1.9)}, data, engine="serial")
    assert fitted.parameters["diameter"]["value"] == pytest.approx(1.6, rel=2e-3)
