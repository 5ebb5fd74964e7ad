"""What `solve` returns."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hpcfrac.arrays import Array
from hpcfrac.errors import InputError
from hpcfrac.march.block_solver import Step
from hpcfrac.march.run import Run
from hpcfrac.march.sampling import Frames
from hpcfrac.problem.statement import Problem
from hpcfrac.spatial.line import laws
from hpcfrac.spatial.line.laws import Law

if TYPE_CHECKING:
    import xarray


class Solution:
    """The solution of a problem.

    Under MPI each rank holds its own part of the grid, and all ranks must make the same calls.
    Only `to_xarray` brings the whole grid to one process.
    """

    def __init__(
        self, run: Run, steps: list[Step], frames: list[Frames], summary: dict[str, Any]
    ) -> None:
        self._run, self._steps, self._frames = run, steps, frames
        self.problem: Problem = run.problem
        #: The keys of ``hpcfrac run --json``.
        self.summary = summary

    def __repr__(self) -> str:
        status, M = self.summary["status"], self._run.plan.model.M
        return f"<Solution: {status}, {len(self.t)} times, M = {M}>"

    @cached_property
    def t(self) -> Array:
        """The output times."""
        return np.concatenate([np.zeros(0), *(frames.t for frames in self._frames)])

    @property
    def x(self) -> Array:
        """This rank's grid points, thinned by the problem's stride."""
        return self._run.sampler.x[self._run.sampler.kept]

    @cached_property
    def u(self) -> Array:
        """(t, x)"""
        if self._steps:
            return self(self.t)
        return np.concatenate([np.zeros((0, len(self.x))), *(frames.u for frames in self._frames)])

    def _need_steps(self) -> None:
        if not self._steps:
            raise InputError("this solution holds its output times only; solve with dense=True")

    def __call__(self, t: ArrayLike) -> Array:
        """u on `x` at any time or times of the run."""
        self._need_steps()
        model, sampler = self._run.plan.model, self._run.sampler
        times = np.asarray(t, dtype=float)
        offsets = times.ravel() - model.t[0]
        last = self.summary["time_reached"]
        if not np.all(
            ((offsets > 0) | ((offsets == 0) & (not model.unbounded))) & (times.ravel() <= last)
        ):
            bracket = "(" if model.unbounded else "["
            raise InputError(
                f"the solution is known for t in {bracket}{model.t[0]:g}, {last:g}] only"
            )
        pieces = [sampler.start, *(step.piece for step in self._steps)]
        owners = np.searchsorted([piece.end for piece in pieces[:-1]], offsets)
        values = np.empty((len(offsets), len(self.x)))
        for owner in np.unique(owners):
            (own,) = np.nonzero(owners == owner)
            for batch in sampler.batches(len(own)):
                values[own[batch]] = sampler.values(pieces[owner], offsets[own[batch]])[
                    :, sampler.kept
                ]
        return values.reshape(*times.shape, len(self.x))

    def law(self, j: int = 0, k: int = 0) -> Law:
        """The densities and fluxes of the conservation law whose weight is ``t^j x^k``."""
        self._need_steps()
        plan, system = self._run.plan, self._run.system
        if (j, k) not in self._run.ledger.laws:
            raise InputError(f"the laws have 0 <= j < {plan.model.p} and 0 <= k < {plan.model.q}")
        terms = []
        for step in self._steps:
            system.bind(step.block)
            terms.append(laws.terms_on_slab(system, step.V, step.rate, k))
        system.threads.close()
        times = np.concatenate([step.block.times for step in self._steps])
        steps = np.concatenate([step.block.steps for step in self._steps])
        return laws.assemble(plan.model, plan.grid, j, k, times, steps, terms)

    def _output(self) -> Iterator[Frames]:
        for frames in self._frames:
            yield replace(frames, u=self(frames.t)) if self._steps else frames

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result file that ``hpcfrac run`` would."""
        from hpcfrac.io.results import ResultWriter
        from hpcfrac.io.staging import check_writable

        team = self._run.team
        with team.guard():
            with team.together():
                if team.leads:
                    check_writable(Path(path))
            writer = ResultWriter(Path(path), self._run)
            try:
                for frames in self._output():
                    writer.append(frames)
                writer.finish(self.summary)
            finally:
                writer.discard()

    def to_xarray(self) -> xarray.Dataset:
        """The contents of the result file, whole, on every rank."""
        import xarray

        from hpcfrac.io.results import RESIDUALS, attributes

        run = self._run

        def whole(local: Array) -> Array:
            return np.concatenate(run.team.everyone(local), axis=-1)

        residuals = np.concatenate([frames.conservation for frames in self._frames])
        j, k = np.array(run.ledger.laws, np.int32).T
        variables: dict[str, Any] = {
            "u": (("t", "x"), whole(self.u)),
            "j": ("law", j),
            "k": ("law", k),
        }
        variables |= {
            name: (("t", "law"), residuals[:, kind]) for kind, name in enumerate(RESIDUALS)
        }
        if run.plan.model.stride == 1:
            variables["weight"] = ("x", whole(run.plan.grid.weights()))
        return xarray.Dataset(
            variables, {"t": self.t, "x": whole(self.x)}, attributes(run, self.summary)
        )
