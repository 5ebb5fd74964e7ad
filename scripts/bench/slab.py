"""One slab's linear solve on a log-normal medium, beside a sparse LU, GAMG and PyAMG.

The order is 0.5 and N = 8. Each time has the set-up that a new width needs, and none has the choice
of the interpolations, which all keep. We take eight digits off the residual, and each iterative
peer has to reach our true error.
"""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyamg
from pyamg.relaxation.smoothing import change_smoothers
from scipy import sparse
from scipy.sparse.linalg import splu

from bench.common import Bench, Record
from bench.race import Entry, in_turns, require, scored
from hpcfrac.arrays import Array
from hpcfrac.engines.newton import NewtonOptions
from hpcfrac.engines.options import options_applied
from hpcfrac.engines.startup import started_petsc
from hpcfrac.linear.amg.coarsening import COARSEST
from hpcfrac.linear.time_modes import decompose
from hpcfrac.march.run import Run, Settings
from hpcfrac.march.warning_log import WarningLog
from hpcfrac.runtime.clock import Clock
from tests.krylov_counts import comm_of
from tests.problems.media import problem_on

_DIGITS = 1e-8
_WIDTHS = (0.25, 0.22)  # ours alternates, so that each solve has a new width. Peers get the first
_MOST_STEPS = 300
_ONE_STEP = 3.0  # the factor by which a Krylov step reduces the error, roughly
_MOST_TIGHTENINGS = 14
_STRENGTH = [("symmetric", {"theta": 0.02 / 2**level}) for level in range(10)]  # as for ours
_GAMG = (
    "-pc_type gamg -pc_gamg_threshold 0.02 -pc_gamg_threshold_scale 0.5 "
    "-mg_levels_ksp_type richardson -mg_levels_ksp_max_it 1 -mg_levels_pc_type sor "
    "-pc_gamg_reuse_interpolation"
)


class _Slab:
    """A run's slab, with a source that gives a known solution, and its matrices for the peers."""

    def __init__(self, run: Any) -> None:
        self._run = run
        self._equations = equations = run.system.equations
        self._free = free = np.flatnonzero(equations.space.free)
        self._solution = np.zeros(equations.shape)
        self._solution[free] = np.random.default_rng(0).normal(1, 1, equations.shape)[free]
        self._right = np.empty(equations.shape)
        self._widths = itertools.cycle(_WIDTHS[::-1])
        equations.residual = lambda V, out: np.negative(self._right, out=out)
        equations.residual_to_linearise = equations.residual

        self._solve()  # which chooses the levels
        krylov_before = run.counts.krylov
        first = scored("hpcfrac", "", self._solve, self.error)
        steps = run.counts.krylov - krylov_before
        self.ours = replace(first, setting=f"{steps} GMRES steps")

        rows = equations.hierarchy.matrix(equations.bands).rows
        self.stiffness = rows[::2][free][:, free]
        self.mass = rows[1::2][free][:, free]
        self.C = equations.block.C.copy()
        self.right = self._right[free]

    def _solve(self) -> tuple[Array, float]:
        """Time the engine's whole solve at the next width."""
        stepper = self._run.scheme.stepper
        width = next(self._widths)
        self._equations.bind(stepper.history.block(0.0, width, width * stepper.slab.nodes))
        self._equations.apply(self._solution, self._right)
        V = self._run.solver.V
        start = time.perf_counter()
        V.fill(0.0)
        self._run.solver.engine.solve(V, NewtonOptions(most_steps=1, target=_DIGITS))
        seconds = time.perf_counter() - start
        return V[self._free], seconds

    def error(self, values: Array) -> float:
        """Return the relative error of values on the free points."""
        exact = self._solution[self._free]
        return float(np.linalg.norm(values - exact) / np.linalg.norm(exact))

    def by_modes(self, solve: Callable[[complex, Array], Array]) -> tuple[Array, float]:
        """Time our diagonalisation in time around `solve`, which takes a shift and a source."""
        (modes,) = decompose(self.C)
        start = time.perf_counter()
        lanes = (self.right @ modes.into_lanes).view(complex)
        for k, shift in enumerate(modes.shifts):
            lanes[:, k] = solve(shift, lanes[:, k].copy())
        return lanes.view(float) @ modes.out_of_lanes, time.perf_counter() - start

    def at_our_error(self, attempt: Callable[[float], Entry]) -> Entry:
        """Return the entry at about the loosest tolerance that gives our error."""
        entry = attempt(_DIGITS)
        if self.ours.error / _ONE_STEP <= entry.error <= self.ours.error:
            return entry
        rtol = _DIGITS * self.ours.error / entry.error
        for tightenings in range(_MOST_TIGHTENINGS):
            entry = attempt(rtol / _ONE_STEP**tightenings)
            if entry.error <= self.ours.error:
                break
        return require(entry, self.ours.error)


@contextmanager
def _slab(axes: int, points: int, engine: str) -> Iterator[_Slab]:
    problem = problem_on("log-normal", axes, points, 0.5)
    run = Run(problem._model, comm_of(engine), Settings(engine), Clock(), WarningLog(silent=True))
    with run.started():
        yield _Slab(run)


def _by_lu(slab: _Slab) -> Entry:
    def solve(shift: complex, right: Array) -> Array:
        matrix = (slab.stiffness + shift * slab.mass).tocsc()
        options = {"SymmetricMode": True}
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options).solve(right)

    entry = scored("SuperLU for each mode", "", partial(slab.by_modes, solve), slab.error)
    return require(entry, slab.ours.error)


@contextmanager
def _by_gamg(slab: _Slab) -> Iterator[Entry]:
    """Yield GAMG's entry on the assembled slab. Assembly is not counted."""
    PETSc = started_petsc()
    alone = PETSc.COMM_SELF
    N = len(slab.C)
    whole = sparse.kron(slab.stiffness, np.eye(N), "csr") + sparse.kron(slab.mass, slab.C, "csr")
    whole.eliminate_zeros()
    csr = whole.indptr.astype(PETSc.IntType), whole.indices.astype(PETSc.IntType), whole.data
    matrix = PETSc.Mat().createAIJ(whole.shape, csr=csr, comm=alone)
    values = np.zeros_like(slab.right)
    b, x = (PETSc.Vec().createWithArray(a, comm=alone) for a in (slab.right, values))
    ksp = PETSc.KSP().create(alone)

    def trial(rtol: float) -> tuple[Array, float]:
        matrix.setValuesCSR(*csr)  # as for a new width, so that the coarse matrices are made anew
        matrix.assemble()
        ksp.setTolerances(rtol=rtol, max_it=_MOST_STEPS)
        start = time.perf_counter()
        ksp.solve(b, x)
        return values, time.perf_counter() - start

    def attempt(rtol: float) -> Entry:
        entry = scored("GAMG, assembled", "", partial(trial, rtol), slab.error)
        return replace(entry, setting=f"{ksp.getIterationNumber()} GMRES steps")

    with options_applied(_GAMG):
        ksp.setFromOptions()
        ksp.setOperators(matrix)
        ksp.setUp()
        yield slab.at_our_error(attempt)
    for each in (ksp, matrix, b, x):
        each.destroy()


def _conjugate_gradients(matrix: Any, cycle: Any, right: Array, rtol: float) -> tuple[Array, int]:
    """Return the solution and the steps. The matrix is complex symmetric: nothing is conjugated."""
    x = np.zeros_like(right)
    residual = right.copy()
    direction = np.zeros_like(right)
    product = 1.0
    enough = rtol * np.linalg.norm(right)
    steps = 0
    while steps < _MOST_STEPS and np.linalg.norm(residual) > enough:
        smoothed = cycle(residual)
        previous, product = product, residual @ smoothed
        direction = smoothed + product / previous * direction
        image = matrix @ direction
        length = product / (direction @ image)
        x += length * direction
        residual -= length * image
        steps += 1
    return x, steps


class _PyamgModes:
    """PyAMG's V-cycle for each mode, under conjugate gradients.

    As in ours, the interpolations are chosen once for the real stiffness, the coarse stiffness and
    mass are kept, and there is one Gauss-Seidel sweep on each side.
    """

    def __init__(self, slab: _Slab, name: str, coarsen: Callable[..., Any]) -> None:
        self._slab = slab
        self._name = name
        stiffness, mass = (_with_short_indices(A) for A in (slab.stiffness, slab.mass))
        self._matrices = [(stiffness, mass)]
        self._transfers = []
        for level in coarsen(stiffness, max_coarse=COARSEST).levels[:-1]:
            up = sparse.csr_array(level.P)
            down = up.T.tocsr()
            stiffness, mass = (down @ A @ up for A in (stiffness, mass))
            self._matrices.append((stiffness, mass))
            self._transfers.append((up.astype(complex), down.astype(complex)))
        self._steps = 0

    def _solve(self, rtol: float, shift: complex, right: Array) -> Array:
        levels = [pyamg.MultilevelSolver.Level() for _ in self._matrices]
        for level, (stiffness, mass) in zip(levels, self._matrices, strict=True):
            level.A = stiffness + shift * mass
        for level, transfers in zip(levels, self._transfers, strict=False):
            level.P, level.R = transfers
        solver = pyamg.MultilevelSolver(levels, coarse_solver="splu")
        change_smoothers(solver, *(("gauss_seidel", {"sweep": s}) for s in ("forward", "backward")))

        def cycle(residual: Array) -> Array:
            # Its public `solve` would add two residuals to each cycle, to report on them.
            x = np.zeros_like(residual)
            solver._MultilevelSolver__solve(0, x, residual, "V")
            return x

        x, steps = _conjugate_gradients(levels[0].A, cycle, right, rtol)
        self._steps = max(self._steps, steps)
        return x

    def attempt(self, rtol: float) -> Entry:
        """Run once with that tolerance for each mode's residual."""
        self._steps = 0
        trial = partial(self._slab.by_modes, partial(self._solve, rtol))
        entry = scored(f"PyAMG for each mode, {self._name}", "", trial, self._slab.error)
        return replace(entry, setting=f"up to {self._steps} CG steps")


def _with_short_indices(matrix: Any) -> Any:
    """PyAMG's kernels take only 32-bit indices."""
    arrays = matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return sparse.csr_array(arrays, matrix.shape)


def _records(bench: Bench, grid: str, entries: list[Entry]) -> list[Record]:
    records = in_turns(bench, entries, budget=20)
    return [{"grid": grid, **r, "ratio": r["seconds"] / records[0]["seconds"]} for r in records]


def one_slab(bench: Bench) -> list[Record]:
    """Beside a sparse LU for each mode, and GAMG on the coupled slab. The second ratio measures
    the diagonalisation in time, not our multigrid."""
    records = []
    for axes, points in [(2, 20)] if bench.quick else [(2, 512), (3, 32)]:
        with _slab(axes, points, "petsc") as slab, _by_gamg(slab) as gamg:
            records += _records(bench, f"{points}^{axes}", [slab.ours, gamg, _by_lu(slab)])
    return records


def cycles(bench: Bench) -> list[Record]:
    """Our one cycle for all modes, beside PyAMG's for each mode, with two kinds of coarsening."""
    aggregation = partial(pyamg.smoothed_aggregation_solver, strength=_STRENGTH)
    coarsenings = {"aggregation": aggregation, "classical": pyamg.ruge_stuben_solver}
    records = []
    for axes, points in [(2, 20)] if bench.quick else [(2, 512), (3, 32), (3, 64)]:
        with _slab(axes, points, "serial") as slab:
            peers = [_PyamgModes(slab, *each) for each in coarsenings.items()]
            entries = [slab.ours, *(slab.at_our_error(peer.attempt) for peer in peers)]
            records += _records(bench, f"{points}^{axes}", entries)
    return records
