"""The grids that the estimate in space solves on, and the test of smoothness that allows few."""

import numpy as np
import pytest

from hpcfrac import Problem, Slabs, solve
from hpcfrac.problem.axes import Axis
from hpcfrac.refinement.comparison import GridSolution
from hpcfrac.refinement.smoothness import Smoothness
from hpcfrac.runtime.comm import Comm
from tests.refinement.work import recorded_runs


@pytest.mark.parametrize(
    ("M", "share"),
    [([99], 1), ([900], 1), ([8, 12], 1), ([70, 70], 1), ([11] * 3, 1), ([104, 104], 0.25)],
)
def test_a_smooth_solution_is_checked_on_fewer_points_than_its_own(M, share):
    names = "xyz"[: len(M)]
    problem = Problem(
        equations={"u": "u_t = laplace(u)"},
        t=(0, 0.05),
        times=[0.05],
        initial="*".join(f"sin(pi*{name})" for name in names),
        all={"u": 0},
        M=M,
        time=Slabs(rtol=1e-7),
        **dict.fromkeys(names, (0, 1)),
    )
    with recorded_runs() as runs:
        solution = solve(problem, engine="serial", dense=False)
    own, *others = runs
    assert sum(run.points for run in others) < share * own.points

    grids = np.meshgrid(*(getattr(solution, name) for name in names[::-1]), indexing="ij")
    exact = np.exp(-0.05 * len(M) * np.pi**2) * np.prod(np.sin(np.pi * np.array(grids)), axis=0)
    error = np.abs(solution.u[-1] - exact).max()
    assert solution.summary["space_error_estimate"] == pytest.approx(error, rel=0.25)


@pytest.mark.parametrize(
    ("function", "is_smooth"),
    [
        (lambda x: 300 + 0 * x, True),
        (lambda x: x**3, True),
        (lambda x: np.sin(8 * np.pi * x), True),
        (lambda x: np.exp(-30 * x), True),
        (lambda x: np.exp(-200 * x), False),
        (lambda x: np.sqrt(1 - x), False),
        (lambda x: np.sin(3 * x) + 1e-3 * np.abs(x - 0.4), False),
        (lambda x: 300 + (x > 0.4), False),
    ],
)
def test_waves_and_wide_layers_are_smooth_and_roots_and_kinks_are_not(function, is_smooth):
    axis = Axis("x", (0, 1), 49)
    values = function(axis.all_points())[None, None]
    solution = GridSolution((axis,), [range(51)], Comm(), values, np.zeros((1, 0)), 2, [[]], None)
    assert Smoothness(solution).is_smooth() == is_smooth
