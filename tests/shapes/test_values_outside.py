"""What happens to be at the nodes outside a shape does no harm to the solution within it.

The references are those of the same problems on a fine radial line, which has no cut cells.
"""

import numpy as np
import pytest
import xarray

from hpcfrac import InputError, Problem, Slabs, solve

COMMON = {"t": (0, 0.2), "times": 3, "time": Slabs(rtol=1e-4), "check": False}
DISC = COMMON | {"x": (-1, 1), "y": (-1, 1), "inside": "x^2 + y^2 < 1", "M": 63}


def means(equations, wall, start, of="u"):
    """The mean of an unknown at the end: in the disc, and on the radial line."""
    line = COMMON | {"x": (0, 1), "geometry": "cylinder", "M": 399, "right": wall}
    return [
        solve(
            Problem(
                equations={name: text.replace("R", squared) for name, text in equations.items()},
                initial={"u": start.replace("R", squared)},
                probes={"mean": f"integral({of})/integral(1)"},
                **domain,
            ),
            engine="serial",
        )["mean"][-1]
        for domain, squared in ((DISC | {"all": wall}, "(x^2 + y^2)"), (line, "x^2"))
    ]


@pytest.mark.parametrize(
    ("equation", "wall", "start"),
    [
        ("u_t = laplace(u) + exp(-1000/u)", 300, "1200"),
        ("u_t = div(exp(-500/u)*grad(u))", 300, "1200"),
        ("u_t = div(grad(u)/sqrt(u))", 0.1, "1"),
        ("u_t = laplace(u) - u*log(u)", 0.1, "1"),
    ],
)
def test_a_step_on_a_wall_leaves_a_function_within_its_range(equation, wall, start):
    in_disc, on_line = means({"u": equation}, {"u": wall}, start)
    assert in_disc == pytest.approx(on_line, rel=3e-3)


def test_a_thermal_dose_does_not_count_the_overshoot_beyond_a_wall():
    equations = {"u": "u_t = laplace(u)", "m": "m_t = exp(0.7*(u - 60))"}
    in_disc, on_line = means(equations, {"u": 60}, "37", of="m")
    assert in_disc == pytest.approx(on_line, rel=0.04)


@pytest.mark.parametrize(
    ("equation", "wall"),
    [
        ("(1 - R)*u_t = laplace(u)", {"u_n": 1}),
        ("dt((1.02 - R)*u) = div((1.02 - R)*grad(u))", {"flux": 0}),
    ],
)
def test_a_capacity_may_be_negative_outside(equation, wall):
    in_disc, on_line = means({"u": equation}, wall, "R")
    assert in_disc == pytest.approx(on_line, rel=5e-3)


def test_a_mask_that_repeats_the_shape_changes_nothing():
    plain, masked = (
        solve(
            Problem(
                equations={"u": f"u_t = div({one}*grad(u))"},
                initial={"u": one},
                all={"u": 0},
                **DISC | {"M": 15},
            ),
            engine="serial",
        ).u
        for one in ("1", "where(x^2 + y^2 < 1, 1, 0)")
    )
    np.testing.assert_allclose(masked, plain, atol=1e-6)


def test_a_result_may_start_another_run():
    heat = DISC | {"equations": {"u": "u_t = laplace(u)"}, "all": {"flux": 0}, "M": 15}
    whole = solve(Problem(**heat, initial={"u": "x"}), engine="serial").u
    rest = solve(Problem(**heat | {"t": (0.1, 0.2)}, initial={"u": whole[1]}), engine="serial").u
    np.testing.assert_allclose(rest[-1], whole[-1], atol=2e-3)

    whole[1, 8, 8] = np.nan
    with pytest.raises(InputError, match="index 144 is not finite"):
        solve(Problem(**heat, initial={"u": whole[1]}), engine="serial")


def test_data_that_vary_in_time_do_not_overshoot_where_their_jump_meets_a_wall():
    problem = Problem(
        equations={"u": "u_t = where(x + y/3 > 0.41, 100, 1)*(1 + t)"}, **DISC | {"M": 31}
    )
    values = solve(problem, engine="serial").u[-1] / 0.22
    assert np.nanmin(values) > 0.99 and np.nanmax(values) < 101


def test_no_value_equals_one_that_is_missing():
    x = np.linspace(-1, 1, 41)
    mask = xarray.DataArray(np.where(x < 0, 1.0, np.nan) + 0 * x[:, None], {"y": x, "x": x})
    problem = Problem(
        equations={"u": "u_t = 1"},
        **DISC | {"inside": "mask(x, y) == 1", "M": 15},
        tables={"mask": mask},
        probes={"area": "integral(1)"},
    )
    assert solve(problem, engine="serial")["area"] == pytest.approx(2, abs=0.11)


def test_a_steep_flux_is_the_same_on_both_sides_of_a_periodic_seam():
    """A solute's diffusivity depends on the temperature, which a hole across the seam holds."""
    problem = Problem(
        equations={"u": "u_t = laplace(u)", "c": "c_t = div(exp(2*u)*grad(c))"},
        **DISC | {"inside": "cos(pi*(x - 0.1)) + 4*y^2 > -0.3", "M": 23},
        periodic=["x"],
        initial={"c": "2 + sin(pi*x) + y"},
        all={"u": 1, "flux": 0},
        probes={"mass": "integral(c)"},
    )
    mass = solve(problem, engine="serial")["mass"]
    assert mass == pytest.approx(mass[0], rel=1e-12)
