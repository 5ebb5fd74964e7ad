"""Whole runs on 256^2 points from a smooth bump.

With memory the peers are L1 and pycaputo, and the target is 1e-5, since they would take many
minutes for 1e-6. Without memory they are Crank-Nicolson, py-pde and FiPy, and it is 1e-6.
"""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from bench.common import Bench, Record
from bench.race import Entry, Ours, Score, fewest_steps, largest_error, race, require, scored, timed
from bench.steppers import (
    L1,
    Graded,
    Implicit,
    at_times,
    best_grading,
    crank_nicolson,
    graded,
    pycaputo_steps,
)
from hpcfrac import Problem, Solution
from hpcfrac.arrays import Array
from hpcfrac.march.run import Run, Settings
from hpcfrac.march.warning_log import WarningLog
from hpcfrac.runtime.clock import Clock
from tests.krylov_counts import comm_of
from tests.problems.media import problem_on
from tests.problems.timed import OUTPUT_TIMES

_ALPHA = 0.5
_HEAT_END = 0.1
_BUMP = "16*x*(1 - x)*y*(1 - y)"
_POINTS = 256
_COARSE = 32  # points along an axis, on which a costly peer's steps are first sought


def _size_and_target(bench: Bench, target: float) -> tuple[int, float]:
    return (9, 1e-2) if bench.quick else (_POINTS, target)


def _inner_points(solution: Solution) -> Array:
    return solution.u[:, 1:-1, 1:-1].reshape(len(solution.t), -1)


def _ours(medium: str, points: int, alpha: float, end: float) -> Ours:
    changes: Any = {"initial": _BUMP, "t": (0, end), "times": OUTPUT_TIMES, "check": False}
    return Ours(replace(problem_on(medium, 2, points, alpha), **changes), _inner_points)


def _discrete(problem: Problem) -> tuple[Any, Array]:
    """Our own stiffness and initial values, on the inner points."""
    run: Any = Run(
        problem._model, comm_of("serial"), Settings("serial"), Clock(), WarningLog(silent=True)
    )
    with run.started():
        system, free = run.system.equations, np.flatnonzero(run.plan.space.free)
        return system.hierarchy.matrix(system.bands).rows[::2][free][:, free], run.scheme.start()[
            free
        ]


def _factored(stiffness: Any, shift: float) -> Callable[[Array], Array]:
    """Return the solve with ``stiffness + shift*I``, by SuperLU in its symmetric mode."""
    matrix = (stiffness + shift * sparse.eye_array(stiffness.shape[0])).tocsc()
    options = {"SymmetricMode": True}
    return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options).solve


class ShiftedSolve:
    """Conjugate gradients, with the LU of a recent shift. That is far faster than one for each."""

    def __init__(self, stiffness: Any, rtol: float = 1e-8) -> None:
        self._stiffness = stiffness
        self._rtol = rtol
        self._shift = math.inf

    def __call__(self, shift: float, right: Array, guess: Array) -> Array:
        A = self._stiffness
        if not 0.7 < shift / self._shift < 1.4:
            self._shift = 0.9 * shift
            self._inverse = LinearOperator(A.shape, _factored(A, self._shift), dtype=float)
        action = LinearOperator(A.shape, lambda v: A @ v + shift * v, dtype=float)
        return cg(action, right, guess, rtol=self._rtol, M=self._inverse)[0]


def _rates(count: int, cells: int) -> Array:
    """Return the first eigenvalues of the second difference on that many cells, with u = 0."""
    return (2 * cells * np.sin(np.pi * np.arange(1, count + 1) / (2 * cells))) ** 2


def _by_sine_transform(points: int) -> Implicit:
    """Return the fast Poisson solver, which a uniform medium allows."""
    along = _rates(points - 2, points - 1)
    rates = np.add.outer(along, along)

    def implicit(shift: float, right: Array, guess: Array) -> Array:
        waves = fft.dstn(right.reshape(rates.shape), 1)
        return fft.idstn(waves / (shift + rates), 1, overwrite_x=True).ravel()

    return implicit


def _by_pycaputo(l1: L1, stiffness: Any, steps: int, grading: float) -> Array:
    """Solve L1's problem by pycaputo's trapezoidal method, with the same solver in space."""
    marched = pycaputo_steps(
        l1.alpha, l1.start, lambda u: -(stiffness @ u), l1.make_implicit(), steps, grading
    )
    return at_times(marched, l1.times)


def _peers_with_memory(
    medium: str, points: int, target: float
) -> tuple[Ours, Score, dict[str, tuple[Graded, float]]]:
    """Return our solver, the score, and each peer with its order."""
    ours = _ours(medium, points, _ALPHA, 1.0)
    stiffness, start = _discrete(ours.problem)
    uniform = medium == "constant"
    in_space = partial(_by_sine_transform, points) if uniform else partial(ShiftedSolve, stiffness)
    l1 = L1(_ALPHA, start, np.linspace(0, 1, OUTPUT_TIMES), in_space)
    peers: dict[str, tuple[Graded, float]] = {
        "L1, fast history": (partial(l1.fast, target), l1.order),
        "pycaputo, trapezoidal": (partial(_by_pycaputo, l1, stiffness), 2.0),
    }
    return ours, largest_error(ours.values(target / 100)), peers


def _with_memory(bench: Bench, medium: str) -> list[Record]:
    points, target = _size_and_target(bench, 1e-5)
    ours, score, peers = on_the_grid = _peers_with_memory(medium, points, target)
    _, coarse_score, coarse_peers = (
        on_the_grid if bench.quick else _peers_with_memory(medium, _COARSE, target)
    )
    entries = ours.entries(score, target)
    for name, (method, order) in peers.items():
        coarse = coarse_peers[name][0]
        steps = 8 if bench.quick else 128
        grading = best_grading(coarse, coarse_score, steps)
        steps, _ = fewest_steps(
            partial(graded, name, coarse, coarse_score, grading), target, steps, order
        )
        attempt = partial(graded, name, method, score, grading)
        entries.append(fewest_steps(attempt, target, steps, order)[1])
    return race(bench, entries, target, budget=60)


def uniform_medium(bench: Bench) -> list[Record]:
    """alpha = 0.5, to t = 1. The peers solve by sine transforms, on their best graded mesh."""
    return _with_memory(bench, "constant")


def rough_medium(bench: Bench) -> list[Record]:
    """The same on a log-normal medium. The peers have our matrix, and keep a sparse LU."""
    return _with_memory(bench, "log-normal")


def _heat(x: Array, kind: int, cells: int) -> Array:
    """Return the space-discrete solution at the output times: of kind 1 on nodes, 2 in cells."""
    decay = np.exp(-np.outer(np.linspace(0, _HEAT_END, OUTPUT_TIMES), _rates(len(x), cells)))
    lines = fft.idst(fft.dst(4 * x * (1 - x), kind) * decay, kind)
    return np.array([np.outer(line, line).ravel() for line in lines])


def _heat_on_nodes(points: int) -> tuple[Ours, Score]:
    exact = _heat(np.linspace(0, 1, points)[1:-1], 1, points - 1)
    return _ours("constant", points, 1.0, _HEAT_END), largest_error(exact)


def _crank_nicolson(
    solver: str, make_half_step: Callable[[float], Any], start: Array, score: Score, steps: int
) -> Entry:
    """Run once, with `steps` between two output times. `make_half_step` takes that half's width."""
    outputs = OUTPUT_TIMES - 1

    def run() -> Array:
        half_step = make_half_step(_HEAT_END / (2 * steps * outputs))
        return crank_nicolson(half_step, start, steps, outputs)

    return scored(solver, f"{steps * outputs} steps", timed(run), score)


def _with_one_lu(bench: Bench, points: int, target: float) -> tuple[int, Entry]:
    """Return Crank-Nicolson's fewest steps between two output times, and their entry."""
    ours, score = _heat_on_nodes(points)
    stiffness, start = _discrete(ours.problem)

    def make_half_step(width: float) -> Callable[[Array], Array]:
        return _factored(width * stiffness, 1.0)

    attempt = partial(_crank_nicolson, "Crank-Nicolson, one LU", make_half_step, start, score)
    return fewest_steps(attempt, target, steps=1 if bench.quick else 32, order=2)


def without_memory(bench: Bench) -> list[Record]:
    """alpha = 1, to t = 0.1. The peer has our matrix. The errors are from the exact solution."""
    points, target = _size_and_target(bench, 1e-6)
    ours, score = _heat_on_nodes(points)
    _, peer = _with_one_lu(bench, points, target)
    return race(bench, [*ours.entries(score, target), peer], target, budget=40)


def _py_pde(start: Array) -> tuple[Array, float]:
    """Take Adams-Bashforth steps at their limit of stability, where Euler's miss the target.

    The first two steps compile, and are not timed.
    """
    import pde
    from pde.solvers import AdamsBashforthSolver

    times = np.linspace(0, _HEAT_END, OUTPUT_TIMES)
    width = times[1] / math.ceil(times[1] * 8.01 * len(start) ** 2)
    field = pde.ScalarField(pde.CartesianGrid([(0, 1)] * 2, len(start)), start.copy())
    stepper = AdamsBashforthSolver(pde.DiffusionPDE(bc={"value": 0})).make_stepper(field, width)
    now = stepper(field, 0.0, 2 * width)
    rows = [start]
    began = time.perf_counter()
    for later in times[1:]:
        now = stepper(field, now, later)
        rows.append(field.data.copy())
    return np.array(rows), time.perf_counter() - began


def _fipy(cells: int, width: float) -> Callable[[Array], Array]:
    """Return FiPy's backward Euler step. It assembles anew each time, so no factors are kept."""
    os.environ["FIPY_SOLVERS"] = "scipy"
    import fipy

    mesh = fipy.Grid2D(dx=1 / cells, dy=1 / cells, nx=cells, ny=cells)
    u = fipy.CellVariable(mesh=mesh)
    u.constrain(0.0, mesh.exteriorFaces)
    equation = fipy.TransientTerm() == fipy.DiffusionTerm(1.0)
    solver = fipy.LinearPCGSolver(tolerance=1e-9, precon=None)

    def half_step(values: Array) -> Array:
        u.value = values
        equation.solve(u, solver, dt=width)
        return u.value.copy()

    return half_step


def packages(bench: Bench) -> list[Record]:
    """The same beside general packages, which keep no factors: FiPy by Crank-Nicolson with plain
    conjugate gradients, and py-pde by explicit steps. Each error is on that solver's own grid."""
    points, target = _size_and_target(bench, 1e-6)
    ours, score = _heat_on_nodes(points)
    entries = ours.entries(score, target)
    exact = _heat((np.arange(points) + 0.5) / points, 2, points)
    in_cells = largest_error(exact)
    steps, _ = _with_one_lu(bench, min(points, 4 * _COARSE), target)
    attempt = partial(_crank_nicolson, "FiPy", partial(_fipy, points), exact[0], in_cells)
    entries.append(fewest_steps(attempt, target, steps, order=2)[1])
    if not bench.quick:
        explicit = partial(_py_pde, exact[0].reshape(points, points))
        entries.append(require(scored("py-pde", "Adams-Bashforth", explicit, in_cells), target))
    return race(bench, entries, target, budget=60)
