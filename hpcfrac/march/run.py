"""One solve from start to finish, as a stream of accepted steps and output frames."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.block import DenseOutput
from hpcfrac.conservation.monitor import KINDS, ConservationMonitor, enter
from hpcfrac.engines.newton import TO_ROUNDING, Engine
from hpcfrac.engines.serial import SerialEngine
from hpcfrac.errors import InputError, suggestion
from hpcfrac.march.block_solver import BlockSolver, Step
from hpcfrac.march.global_scheme import GlobalScheme
from hpcfrac.march.initial_data import check_data, initial_data
from hpcfrac.march.output import OutputStream, held
from hpcfrac.march.plan import make_plan
from hpcfrac.march.probes import Probes
from hpcfrac.march.replay import RecordedSlab, Replay
from hpcfrac.march.sampling import Frames, Sampler
from hpcfrac.march.scheme import Pause, State, TimeScheme
from hpcfrac.march.sensitivity import sensitivities
from hpcfrac.march.slabs import SlabMarch, kernels_of_march
from hpcfrac.march.validity import Validity
from hpcfrac.march.warning_log import WarningLog
from hpcfrac.problem.model import Model
from hpcfrac.runtime import resources
from hpcfrac.runtime.clock import Clock
from hpcfrac.runtime.comm import Comm
from hpcfrac.runtime.compiling import load_all
from hpcfrac.runtime.heap import huge_pages
from hpcfrac.runtime.jit import Kernel
from hpcfrac.runtime.launcher import THREAD_VARIABLES
from hpcfrac.runtime.threads import Threads
from hpcfrac.spatial.selection import make_system
from hpcfrac.system.equations import Resources
from hpcfrac.system.linear_strategy import PREFERENCES, Counts

# Newton's target where it stops short of rounding.
_SHARE_OF_TOLERANCE = 1e-3
_INEXACT_RANGE = 1e-14, 1e-7
_REPLAYED = 1e-13


@dataclass(frozen=True)
class Settings:
    """How to solve, as opposed to what."""

    engine: str
    petsc_options: Any = None
    preconditioner: str = "auto"
    threads: int = 1
    #: Whether the caller holds on to every step, which takes memory.
    keeps_slabs: bool = False
    #: Whether this is an auxiliary solve. Newton's method then stops at a share of the tolerance,
    #: and neither conservation nor the range of u is checked.
    rough: bool = False
    #: The slabs to take in place of adaptive ones. Each is solved nearly to rounding.
    replay: Sequence[RecordedSlab] | None = None
    #: Whether the caller may ask for `Run.state`, or go on from one.
    checkpoints: bool = False

    def __post_init__(self) -> None:
        if self.preconditioner not in PREFERENCES:
            hint = suggestion(str(self.preconditioner), PREFERENCES)
            raise InputError(f"unknown preconditioner; {hint}")
        if not (isinstance(self.threads, int) and 1 <= self.threads <= 1024):
            raise InputError(f"threads must be a whole number from 1 to 1024, not {self.threads}")
        assert self.rough or not self.replay, "a replay has no tolerance to check against"
        if self.petsc_options and self.engine != "petsc":
            raise InputError("PETSc options have no effect on the serial engine; use the petsc one")


class Run:
    """One model on one grid, solved on the ranks of a communicator, which all make the same calls.

    Building a run allocates nothing large, so that `check_fit` can refuse it in time. Within
    ``with run.started()`` it has its solver and its scheme, and `march` solves.
    """

    # These exist once the run has been started.
    solver: BlockSolver
    scheme: TimeScheme
    #: The solution up to t0.
    start: DenseOutput

    def __init__(
        self, model: Model, comm: Comm, settings: Settings, clock: Clock, warnings: WarningLog
    ) -> None:
        self.comm = comm
        self.settings = settings
        self.clock = clock
        self.warnings = warnings
        coarsening = None
        if settings.engine == "petsc":
            from hpcfrac.engines import petsc

            petsc.log_to_petsc(clock)
            petsc.carry_sparse_messages(comm)
            coarsening = petsc.coarsening
        plan = self.plan = make_plan(model, comm.rank, comm.size)
        self.system = make_system(
            plan.space, plan.N, Resources(comm, Threads(settings.threads), clock, coarsening)
        )
        #: The estimated bytes of this rank's arrays.
        self.memory = plan.memory(self.system, settings.engine, settings.keeps_slabs)
        self.monitor = ConservationMonitor(plan.space)
        for message in (*model.warnings, *plan.space.warnings):
            self.warnings.warn(message)

    def check_fit(self) -> None:
        """Refuse a run that is too large for the memory, or for PETSc's integers."""
        if self.settings.engine == "petsc":
            from hpcfrac.engines.petsc import check_size

            check_size(self.plan.unknowns)
        if short := resources.shortfall(self.comm, self.memory):
            needed, available = map(resources.format_bytes, short)
            raise InputError(
                f"the run cannot fit in memory: it needs about {needed} on a node where "
                f"{available} are free; lower space.M, or spread it over more nodes"
            )

    # Starting

    @contextmanager
    def started(self) -> Iterator[None]:
        """Allocate the solver and compile its kernels, and free what can be freed at the end."""
        # If one rank fails alone, the job must be aborted before any collective clean-up.
        with ExitStack() as stack, self.comm.abort_on_lone_failure(), np.errstate(all="ignore"):
            with self.clock.stage("setup"):
                initial = self._set_up(stack)
            with self.clock.stage("compile"):
                self._compile()
            with self.clock.stage("solve"):
                self.scheme = self._make_scheme(initial)
            self.start = held(self.scheme.start(), self.plan.space.rows)
            yield

    def _set_up(self, stack: ExitStack) -> dict[float, Array]:
        """Build the solver and the output, check the data, and return the initial data."""
        plan, comm, system = self.plan, self.comm, self.system
        stack.callback(system.equations.threads.close)
        stack.enter_context(huge_pages(2 * self.memory))
        if comm.size > 1 and not any(name in os.environ for name in THREAD_VARIABLES):
            from threadpoolctl import threadpool_limits

            stack.enter_context(threadpool_limits(1))
        if cut := plan.space.cut:
            cut.refuse_if_empty(comm)
            for message in cut.warnings(comm):
                self.warnings.warn(message)
        engine = self._make_engine(stack)
        target = self._newton_target(engine.linear.inexact)
        self.solver = BlockSolver(system, engine, plan.model, target, not self.settings.rough)
        initial = initial_data(plan, comm)
        if plan.marches:  # the global scheme meets all its data as it is built
            check_data(plan, system.equations)
        self.sampler = Sampler(plan, comm)
        self._validity = Validity(plan, comm)
        self._probes = Probes(plan, system)
        self._output = OutputStream(plan, self.sampler, self._probes, len(KINDS))
        return initial

    def _make_engine(self, stack: ExitStack) -> Engine:
        engine: Engine
        if self.settings.engine == "serial":
            engine = SerialEngine(self.system, self.settings.preconditioner)
        else:
            from hpcfrac.engines import options, petsc

            stack.enter_context(options.options_applied(self.settings.petsc_options))
            engine = petsc.PetscEngine(self.system, self.settings.preconditioner)
        stack.callback(engine.linear.release)
        stack.callback(engine.close)
        return engine

    def _newton_target(self, inexact: bool) -> float:
        """Return the relative error at which Newton's method stops on each block."""
        if self.settings.replay:
            return _REPLAYED
        if not self.plan.marches or not (self.settings.rough or inexact):
            return TO_ROUNDING
        target = _SHARE_OF_TOLERANCE * self.plan.slab_settings.rtol
        if self.settings.rough:
            return target
        least, most = _INEXACT_RANGE
        return min(max(target, least), most)

    def _compile(self) -> None:
        system, linear = self.system, self.solver.linear
        kernels = [*system.equations.kernels(), *system.diagnostics.kernels()]
        kernels += self._linear_kernels()
        kernels += [enter, *kernels_of_march(self.plan)] if self.plan.marches else [enter]
        self.comm.root_first(partial(load_all, kernels, may_share=self.comm.size == 1))
        linear.load_libraries()

    def _linear_kernels(self) -> list[Kernel]:
        return self.solver.linear.kernels()

    def _make_scheme(self, initial: dict[float, Array]) -> TimeScheme:
        if self.settings.replay:
            return Replay(self.plan, self.solver, initial, self.settings.replay)
        if self.plan.marches:
            return SlabMarch(self.plan, self.solver, initial, self.warnings.warn)
        return GlobalScheme(self.plan, self.solver, initial, self.warnings.warn)

    # Solving

    def march(
        self,
        on_step: Callable[[Step], object],
        on_frames: Callable[[Frames], object],
        values: bool,
        pause: Pause = lambda: False,
    ) -> bool:
        """Solve to the end, unless `pause` asks to stop, and say whether the end was reached.

        Each accepted block goes to `on_step`, after its output has gone to `on_frames`. The frames
        hold the solution only if `values` asks for it.
        """
        emit = partial(
            self._output.emit, sink=on_frames, with_values=values, inspect=self._check_range
        )
        while not self.scheme.done:
            with self.clock.stage("solve"):
                step = self.scheme.advance(pause)
                if step is None:
                    return False
                residuals = self.monitor.enter(step.residuals, step.block.steps)
            with self.clock.stage("output"):
                if not self._output.emitted and self.plan.output[1][0] <= 0:
                    self._probes.take_start(self.start, step.dense_output, step.V)
                    emit(self.start, np.zeros(0), residuals[..., :0])
                self._probes.take(step.dense_output, step.V)
                emit(step.dense_output, step.block.times, residuals)
                end = np.array([step.dense_output.end])
                self._check_range(step.dense_output, end, at_outputs=False)
                on_step(step)
            del step  # the next one needs the room of its arrays
        self._warn_of_unused_options()
        return True

    def _check_range(
        self, dense_output: DenseOutput, offsets: Array, at_outputs: bool = True
    ) -> None:
        """Warn if, at any of these times, u leaves a table or is negative under a power."""
        if self._validity.active and not self.settings.rough:
            u = dense_output.at(offsets)
            for subject, message in self._validity.warnings(
                u, offsets, self.scheme.atol, at_outputs
            ):
                self.warnings.warn(message, subject)

    def _warn_of_unused_options(self) -> None:
        if self.settings.engine == "petsc":
            from hpcfrac.engines.options import unused_options

            if unused := self.comm.broadcast(unused_options()):
                self.warnings.warn(f"these PETSc options were not used: {' '.join(unused)}")

    @property
    def counts(self) -> Counts:
        """How many Newton and Krylov steps the run has taken so far."""
        return self.solver.linear.counts

    @property
    def solves_to_rounding(self) -> bool:
        """Whether each block is solved as closely as floating point allows."""
        return not (self.solver.linear.inexact or self.settings.rough)

    def release_solver(self) -> None:
        """Free the factors and the Jacobian's coefficients, once no block remains to be solved."""
        self.solver.linear.release()

    def record_slab(self, with_values: bool) -> RecordedSlab | None:
        """Describe the slab just accepted, for `Settings.replay`. Only an adaptive march can."""
        return self.scheme.last_slab(with_values) if isinstance(self.scheme, SlabMarch) else None

    def probe_sensitivities(self, step: Step) -> Array:
        """Estimate how far each probe moves when the unknowns move by their own sizes.

        It is taken at the end of the step that has just been accepted. Collective.
        """
        return sensitivities(self._probes, self.sampler, self.system.equations, step)

    def last_frame(self) -> Frames | None:
        """Return the frame where a failed march got to, if that is past the last output time."""
        if not self.scheme.slabs:
            return None
        return self._output.extra_frame(self.scheme.elapsed, self.scheme.latest())

    # Checkpoints and the summary

    def state(self) -> State:
        """Return what a checkpoint holds beside the output so far."""
        scheme, arrays = self.scheme.state()
        scalars = {
            "scheme": scheme,
            **self.solver.linear.state(),
            **self.monitor.state(),
            **self._output.state(),
            "error": float(self.comm.max(self._output.error)),
            "warnings": self.warnings,
            "averages_jumps": self.plan.space.averages_jumps,
        }
        return scalars, arrays

    def restore(self, scalars: dict[str, Any], arrays: dict[str, Array]) -> None:
        """Go on from a `state`, and repeat the warnings that came before it."""
        self.scheme.restore(scalars["scheme"], arrays)
        self.solver.linear.restore(scalars)
        self.monitor.restore(scalars)
        self._output.restore(scalars)
        for subject, message in scalars["warnings"].items():
            self.warnings.warn(message, subject)
        if self.plan.space.averages_jumps and not scalars.get("averages_jumps"):
            self.warnings.warn(
                "the release that wrote the checkpoint sampled jumps in the data at points, and "
                "this one averages them. So the error in space may be above its estimate; for an "
                "answer of one scheme, run again without the checkpoint"
            )

    def _method(self) -> str:
        """Name the discretisation in time and in space, and the linear solver that ran."""
        plan = self.plan
        blocks = "slabs" if plan.marches else "one block"
        parts = [f"spectral collocation on {blocks} of {plan.N} nodes"]
        if plan.model.differentiates:
            parts.append(f"{plan.space.name}, of order {plan.model.order}")
        return "; ".join([*parts, self._linear_solver()])

    def _linear_solver(self) -> str:
        return self.solver.engine.linear_solver()

    def summary(self, status: str) -> dict[str, Any]:
        """Return the keys of ``hpcfrac run --json``, as docs/commands.md describes them."""
        model, scheme = self.plan.model, self.scheme
        peak = resources.peak_memory()
        *seconds, error, peak_of_any_rank = self.comm.max(
            [*self.clock.seconds.values(), self._output.error, peak]
        ).tolist()
        if error == np.inf:
            self.warnings.warn(
                f"{model.exact_key} is not finite at some output points, so no error is given"
            )
        summary = {
            "status": status,
            "method": self._method(),
            "engine": self.settings.engine,
            "ranks": self.comm.size,
            "threads": self.settings.threads,
            "unknowns": self.plan.unknowns,
            "points": [axis.M + 2 for axis in model.axes],
            "slabs": scheme.slabs,
            "time_reached": model.t[1] if scheme.done else model.t[0] + scheme.elapsed,
            "newton_iterations": self.counts.newton,
            "krylov_iterations": self.counts.krylov,
            "seconds": dict(zip(self.clock.seconds, seconds, strict=True)),
            "peak_memory_bytes": int(self.comm.sum(peak)),
            "peak_rank_memory_bytes": int(peak_of_any_rank),
            "conservation": self.monitor.report(),
            "warnings": list(self.warnings.values()),
        }
        if model.probes:
            last = (v if np.isfinite(v) else None for v in self._output.readings.tolist())
            summary["probes"] = dict(zip(model.probes, last, strict=False))
        if model.exact:
            summary["error"] = error if error < np.inf else None
        if scheme.error_estimate is not None:
            summary["error_estimate"] = scheme.error_estimate
        return summary
