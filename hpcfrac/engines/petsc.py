"""The PETSc engine: SNES and KSP on a DMDA over the space grid, with a matrix-free Jacobian.

PETSc's vectors are used in place as (rows, N) arrays. Halos travel by themselves, so no local
vector is ever made.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from typing import Any

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.engines.newton import Newton, Verdict
from hpcfrac.engines.options import options_applied
from hpcfrac.engines.startup import started_petsc
from hpcfrac.errors import InputError, SolverError
from hpcfrac.runtime.clock import EVENTS, STAGES, Clock

PETSc = started_petsc()

_NO_SUCH_FACTORISATION = 92  # PETSC_ERR_MISSING_FACTOR


@cache
def _log_objects() -> tuple[dict[str, Any], dict[str, Any]]:
    return (
        {name: PETSc.Log.Stage(f"hpcfrac {name}") for name in STAGES},
        {name: PETSc.Log.Event(f"Frac{name}") for name in EVENTS},
    )


def log_to_petsc(clock: Clock) -> None:
    """Make our stages and events appear in -log_view."""
    stages, events = _log_objects()
    clock.log_stage, clock.event = stages.__getitem__, events.__getitem__


def coarsening(*arguments: Any) -> Any:
    from hpcfrac.engines.gamg import by_gamg  # a line does without SciPy's sparse matrices

    return by_gamg(*arguments)


def check_size(unknowns: int) -> None:
    if unknowns > np.iinfo(PETSc.IntType).max:
        raise InputError(
            f"{unknowns:,} unknowns are too many for this PETSc's 32-bit indices; "
            "use one that was configured --with-64-bit-indices"
        )


def _explained(error: Exception) -> str:
    """PETSc's own words, without its call stack."""
    lines = [line.split("] ", 1)[-1].strip() for line in str(error).splitlines()[1:]]
    return " ".join(line for line in lines if "() at " not in line) or str(error)


def _as_ours(error: Any) -> BaseException:
    """PETSc wraps what a callback raises, once for each callback that it passes through."""
    while isinstance(error, PETSc.Error) and error.__cause__:
        error = error.__cause__
    if not isinstance(error, PETSc.Error):
        return error
    if error.ierr == _NO_SUCH_FACTORISATION:
        return InputError(
            "this PETSc cannot do the factorisation that -pc_type asks for, as on several ranks "
            "without MUMPS; use -pc_type redundant, or --preconditioner exact, which is parallel"
        )
    return SolverError(f"PETSc failed: {_explained(error)}")


class _Shell:
    """The context of a Python matrix or preconditioner."""

    def __init__(self, action: Callable[[Array, Array], None], N: int) -> None:
        self._action, self._N = action, N

    def apply(self, owner: Any, x: Any, y: Any) -> None:
        self._action(x.getArray(True).reshape(-1, self._N), y.getArray().reshape(-1, self._N))

    mult = apply


class _Steps:
    """The context of a Python SNES."""

    def __init__(self, solve: Callable[[Any, Any], None]) -> None:
        self._solve = solve

    def solve(self, snes: Any, right: Any, x: Any) -> None:
        self._solve(snes, x)


class PetscEngine:
    def __init__(self, newton: Newton) -> None:
        self._newton, self._system = newton, newton.system
        self._objects = ExitStack()
        self._verdict: Verdict | None = None
        self.detail, self._restart = "", 0
        given = PETSc.Options().getAll()
        self._given = set(given)
        self._assembles = given.get("pc_type", "python") != "python"
        self._user_rule = not self._given.isdisjoint({"snes_rtol", "snes_atol", "snes_stol"})
        self.user_controlled = self._user_rule or "snes_max_it" in given
        try:
            self._build()
        except PETSc.Error as error:
            self.close()
            raise InputError(f"PETSc refused its options: {_explained(error)}") from None

    def _own(self, petsc_object: Any) -> Any:
        """Left to the garbage collector, objects would pile up, or deadlock at exit."""
        self._objects.callback(petsc_object.destroy)
        return petsc_object

    def _build(self) -> None:
        system, newton, space, N = self._system, self._newton, self._system.space, self._system.N
        comm = self._comm = system.team.outer
        ranges = [np.diff(cuts).astype(PETSc.IntType) for cuts in space.solved.cuts]
        da = PETSc.DMDA().create(
            dim=len(ranges),
            dof=N * space.count,
            sizes=[int(lengths.sum()) for lengths in ranges],
            proc_sizes=space.solved.parts,
            boundary_type=["periodic" if axis.periodic else "none" for axis in space.solved.axes],
            stencil_type="box",
            stencil_width=space.halo,
            ownership_ranges=ranges,
            comm=comm,
        )
        self._sizes = sizes = (space.rows * N, space.total_rows * N)
        self._residual = self._vector(np.empty(system.shape))
        self._solution: tuple[Array, Any] | None = None

        shell = PETSc.Mat().createPython((sizes, sizes), _Shell(system.apply, N), comm=comm)
        self._own(shell).setUp()
        snes = self._snes = self._own(PETSc.SNES().create(comm))
        # newtonls copies the iterate through two more vectors, even for full steps. It takes
        # over, with the same iterates, as soon as an option speaks of SNES.
        if not any(key.startswith(("snes_", "npc_")) for key in self._given):
            snes.setType("python")
            snes.setPythonContext(_Steps(self._full_steps))
        snes.setDM(self._own(da))
        snes.setFunction(_Shell(system.residual, N).apply, self._residual)
        self._matrix: Any = self._own(PETSc.Mat().create(comm)) if self._assembles else None
        if self._matrix is not None:
            self._matrix.setSizes((sizes, sizes), N * space.count)
            self._matrix.setType("aij")
            self._matrix.setFromOptions()
        self._preallocated = False
        snes.setJacobian(self._linearise, shell, shell if self._matrix is None else self._matrix)
        snes.setTolerances(rtol=0.0, atol=0.0, stol=0.0, max_it=10**6)
        snes.setMaxFunctionEvaluations(10**8)
        snes.setConvergenceTest(self._judge)

        ksp = self._ksp = self._own(snes.getKSP())
        ksp.setType("gmres")
        if self._assembles:
            ksp.setTolerances(rtol=1e-10, atol=0.0)
        else:
            snes.setMaxKSPFailures(10**6)  # `Newton` answers a stall with a stronger preconditioner
            pc = self._own(ksp.getPC())
            pc.setType("python")
            pc.setPythonContext(_Shell(newton.preconditioner.apply, N))
        full_steps = (
            {} if "snes_linesearch_type" in self._given else {"snes_linesearch_type": "basic"}
        )
        with options_applied(full_steps):
            snes.setFromOptions()
        ksp.setInitialGuessNonzero(False)  # it would be the last Newton step, which is far larger
        newton.bends = snes.getType() in ("python", "newtonls")
        if snes.getType() == "newtonls":
            snes.setLineSearchPreCheck(partial(_Shell(self._bend, N).apply, snes))
        if "ksp_type" in self._given and ksp.getType() != "preonly":
            newton.preconditioner.trusted = False
        newton.adaptive &= not self._assembles

    def _bend(self, V: Array, step: Array) -> None:
        step[...] = self._newton.bent(V, step)

    def _vector(self, array: Array) -> Any:
        return self._own(
            PETSc.Vec().createWithArray(
                array, self._sizes, self._system.N * self._system.space.count, self._comm
            )
        )

    def _assemble(self) -> None:
        csr = self._system.matrix()
        pattern = csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType)
        if not self._preallocated:
            if "baij" in self._matrix.getType():
                self._matrix.setPreallocationNNZ((int(np.diff(csr.indptr).max()),) * 2)
            else:
                self._matrix.setPreallocationCSR(pattern)
            self._matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            self._preallocated = True
        else:
            self._matrix.zeroEntries()
        self._matrix.setValuesCSR(*pattern, csr.data)
        self._matrix.assemble()

    def _linearise(self, snes: Any, x: Any, shell: Any, matrix: Any) -> None:
        newton, V = self._newton, x.getArray(True).reshape(self._system.shape)
        shell.assemble()
        if self._assembles:
            newton.system.linearise(V)
            return self._assemble()
        newton.linearise(V)
        if "ksp_type" not in self._given:
            self._ksp.setType("preonly" if newton.preconditioner.direct else "gmres")
        if not newton.preconditioner.direct:
            if self._restart != newton.restart and self._given.isdisjoint(
                {"ksp_type", "ksp_gmres_restart"}
            ):
                self._restart = newton.restart
                self._ksp.setGMRESRestart(newton.restart)
            rtol, atol, most = newton.krylov_limits()
            if self._ksp.getNormType() != PETSc.KSP.NormType.PRECONDITIONED:
                atol = 0.0  # it has the units of u, which no other norm of the residual has
            limits = ("rtol", rtol), ("atol", atol), ("max_it", most)
            self._ksp.setTolerances(**{k: v for k, v in limits if f"ksp_{k}" not in self._given})

    def _count_linear_solve(self) -> None:
        ksp = self._ksp
        self._newton.linear_solved(ksp.getIterationNumber(), ksp.getConvergedReason() > 0)

    def _full_steps(self, snes: Any, x: Any) -> None:
        shape, step, reasons = (
            self._system.shape,
            snes.getSolutionUpdate(),
            PETSc.SNES.ConvergedReason,
        )
        shell, matrix = snes.getJacobian()[:2]

        def evaluate() -> Array:
            x.getArray()  # tells PETSc that the entries have changed
            snes.computeFunction(x, self._residual)
            return np.asarray(self._residual.getArray(True).reshape(shape))

        def solve() -> Array:
            snes.computeJacobian(x, shell, matrix)
            self._ksp.setOperators(shell, matrix)
            self._ksp.solve(self._residual, step)
            self._count_linear_solve()
            return np.asarray(step.getArray(True).reshape(shape))

        self._verdict = self._newton.iterate(x.getArray().reshape(shape), evaluate, solve)
        met = self._verdict is Verdict.CONVERGED
        snes.setConvergedReason(reasons.CONVERGED_SNORM_RELATIVE if met else reasons.DIVERGED_INNER)

    def _judge(self, snes: Any, step: int, norms: tuple[float, float, float]) -> int:
        reasons, (norm, step_norm, residual) = PETSc.SNES.ConvergedReason, norms
        if step == 0:
            self._first_residual = residual
        else:
            self._count_linear_solve()
        rtol, atol, stol, most = snes.getTolerances()
        verdict = self._newton.judge(step, norm, step_norm) if step else None
        reason = reasons.CONVERGED_SNORM_RELATIVE
        if not np.isfinite(residual):
            verdict = Verdict.NOT_FINITE
        elif residual <= atol:
            verdict, reason = Verdict.CONVERGED, reasons.CONVERGED_FNORM_ABS
        elif step and residual <= rtol * self._first_residual:
            verdict, reason = Verdict.CONVERGED, reasons.CONVERGED_FNORM_RELATIVE
        elif step and stol and step_norm <= stol * norm:
            verdict = Verdict.CONVERGED
        elif verdict is None and step >= most:
            verdict = Verdict.TOO_MANY_STEPS
        self._verdict = verdict
        if verdict is None:
            return int(reasons.CONVERGED_ITERATING)
        if verdict is Verdict.LINEAR_FAILURE:
            return int(reasons.DIVERGED_LINEAR_SOLVE)
        return int(reason if verdict is Verdict.CONVERGED else reasons.DIVERGED_MAX_IT)

    def iterate(self, V: Array) -> Verdict:
        if self._solution is None:
            self._solution = V, self._vector(V)
        assert self._solution[0] is V
        x = self._solution[1]
        x.getArray()  # tells PETSc that the entries have changed
        if "snes_max_it" in self._given:
            self._newton.most_steps = self._snes.getTolerances()[3]
        self._verdict, self.detail = None, ""
        try:
            with self._system.team.guard():
                self._snes.solve(None, x)
        except PETSc.Error as error:
            raise _as_ours(error) from None
        reason = self._snes.getConvergedReason()
        if reason < 0 and self._snes.getType() != "python":
            names = {
                v: k
                for k, v in vars(PETSc.SNES.ConvergedReason).items()
                if k.startswith("DIVERGED")
            }
            self.detail = f"SNES: {names.get(reason, reason)}"
        if self._verdict:
            return self._verdict
        if reason > 0:  # a type of SNES that has its own rule
            self._newton.linear_solved(self._snes.getLinearSolveIterations(), True)
            return Verdict.CONVERGED
        if "NAN" in self.detail:
            return Verdict.NOT_FINITE
        return Verdict.LINEAR_FAILURE if "LINEAR" in self.detail else Verdict.ENGINE_FAILURE

    def close(self) -> None:
        self._objects.close()
        self._solution = None
