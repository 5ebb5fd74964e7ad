"""One process as the root rank of a job that is too large to run here, to measure its memory.

The other ranks are STAND-INS: each is taken to hold what this one holds, and messages from them are
made up from this rank's own data. So all arrays have their true sizes, but the answers mean
nothing. The box is periodic, which gives the root neighbours on every side.

No MPI or PETSc runs. Left out are their own buffers, and GAMG, in whose place each rank coarsens
its own points. So the coarsest level is swept, and not factored.

Run as a module, with the points along a rank's edge and some counts of ranks, it prints the
process's peak memory after each stage.
"""

from __future__ import annotations

import json
import math
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any
from unittest import mock

import numpy as np
from scipy import sparse

from hpcfrac import Problem, Slabs
from hpcfrac.arrays import Array, Indices
from hpcfrac.grid.mesh import Mesh
from hpcfrac.linear.amg import multigrid
from hpcfrac.linear.amg.coarsening import by_pyamg
from hpcfrac.linear.amg.sparse import GhostExchange, Sparse, cuts_of
from hpcfrac.march.run import Settings
from hpcfrac.refinement import other_solutions
from hpcfrac.refinement.run import CheckedRun
from hpcfrac.runtime.clock import Clock
from hpcfrac.runtime.comm import Comm, Messages
from hpcfrac.runtime.resources import peak_memory


class StandIn(Comm):
    """The root of `size` ranks that all hold the same. It is its own `SparseMessages`."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size
        self.carry_sparse_messages_by(self)

    def _reduce(self, values: Any, operation: str) -> Array:
        result = np.array(values, dtype=float)
        result *= self.size if operation == "SUM" else 1
        return result

    def allgather_rows(self, values: Array) -> Array:
        return np.concatenate([values] * self.size)

    def allgather(self, value: Any) -> list[Any]:
        return [value] * self.size

    def broadcast(self, value: Any) -> Any:
        return value

    def alltoall(self, outgoing: Mapping[int, Any]) -> dict[int, Any]:
        return {0: outgoing[0]} if 0 in outgoing else {}

    def start_exchange(self, send: Messages, receive: Messages) -> Callable[[], object]:
        for (_, sent), (_, received) in zip(send, receive, strict=True):
            received[...] = sent
        return lambda: None

    @contextmanager
    def first_ranks(self, count: int) -> Iterator[Comm]:
        yield StandIn(count) if count > 1 else Comm()

    def _all_failed(self) -> bool:
        return True

    def ghost_exchange(self, cuts: Indices, ghosts: Indices) -> GhostExchange:
        places = ghosts % max(cuts[1], 1)
        return lambda owned, room: np.copyto(room, owned[places])

    def transposed(self, matrix: Sparse) -> Any:
        """What goes to the rank r places ahead arrives from the one r places behind."""
        entries = matrix.rows.tocoo()
        count = entries.shape[0]
        ranks, rows = np.divmod(entries.col, matrix.owned_columns)
        columns = -ranks % self.size * count + entries.row
        shape = matrix.owned_columns, count * self.size
        return sparse.csr_array((entries.data, (rows, columns)), shape=shape)


def _numbers(mesh: Mesh, comm: Comm) -> Indices:
    """Stand in for `Mesh.numbers`, with the halo on the ranks that are a stride away."""
    numbers = np.zeros(mesh.shape, int)
    for axis, nodes in enumerate(mesh.solved.nodes):
        steps, places = np.divmod(mesh.slots(axis), len(nodes))
        stride = math.prod(mesh.solved.parts[:axis]) * (mesh.solved.parts[axis] > 1)
        term = steps * stride * mesh.solved.size + places * math.prod(
            mesh.solved.shape[::-1][:axis]
        )
        numbers += term.reshape(-1, *[1] * axis)
    return numbers % (comm.size * mesh.solved.size)


def _coarsening(matrix: Sparse, level: int, most: int) -> list[Sparse]:
    """Stand in for GAMG: coarsen this rank's points, as if its ghosts were among them."""
    entries = matrix.rows.tocoo()
    count = matrix.owned_columns
    folded = sparse.csr_array((entries.data, (entries.row, entries.col % count)), (count, count))
    levels = by_pyamg(Sparse(Comm(), folded, np.array([0, count])), level, most)
    return [Sparse(matrix.comm, P.rows, cuts_of(matrix.comm, P.owned_columns)) for P in levels]


def peaks(edge: int, ranks: int) -> dict[str, Any]:
    """Solve on a cube of `ranks` ranks with `edge`^3 points each, and estimate the error in space.

    Returns this process's peak bytes after the set-up with its first slab, and after the estimate.
    The estimate is made to take its costliest way, down to a grid of twice the spacing.
    """
    side = round(ranks ** (1 / 3))
    problem = Problem(
        equations={"u": f"u_t = div((1 + u^2)*grad(u)) + cos(2*pi*x/{side}) - u"},
        x=(0, side),
        y=(0, side),
        z=(0, side),
        t=(0, 1),
        M=edge * side - 1,
        periodic=True,
        time=Slabs(rtol=1e-3),
        times=2,
    )
    found: dict[str, Any] = {"ranks": ranks}
    coarsened = []

    def coarsening(matrix: Sparse, level: int, most: int) -> list[Sparse]:
        coarsened.append(level)
        return _coarsening(matrix, level, most)

    with (
        mock.patch.object(Mesh, "numbers", _numbers),
        mock.patch("hpcfrac.system.general.hierarchy.by_pyamg", coarsening),
        mock.patch("hpcfrac.runtime.resources.shortfall", return_value=None),
        mock.patch.object(multigrid, "_MOST_DIRECT", 0),
        mock.patch.object(other_solutions, "_ASYMPTOTIC", 0.0),
    ):
        run = CheckedRun(problem, StandIn(ranks), Settings("serial"), Clock())

        def after_slab(_: object) -> None:
            if coarsened:
                found.setdefault("set_up", peak_memory())

        with run.started():
            assert run.march(after_slab, lambda _: None, values=False)
            assert run.summary("finished")["space_error_estimate"]
    return found | {"estimate": peak_memory()}


if __name__ == "__main__":
    edge, *counts = map(int, sys.argv[1:])
    print(json.dumps([peaks(edge, ranks) for ranks in counts]))
