"""The evaluation of a space's graph, node by node, with buffers reused as soon as they are free."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, TypeVar, cast

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.block import Term, TimeBlock
from hpcfrac.grid.graph import (
    AxisStencil,
    Formula,
    GraphSpace,
    ListedStencil,
    Node,
    Patched,
    Unknown,
    ordered,
)
from hpcfrac.runtime.broadcast import copy
from hpcfrac.runtime.comm import Comm
from hpcfrac.runtime.simd import width_for
from hpcfrac.runtime.tape import Tape
from hpcfrac.system.general import kernels
from hpcfrac.system.general.entries import Entries, Key, Piece
from hpcfrac.system.general.listed import ListedOperation
from hpcfrac.system.general.operations import (
    FormulaOperation,
    Operation,
    PatchOperation,
    StencilOperation,
    TimeOperation,
)

_LARGE_GRID = 10_000  # rows, from which it pays to compile the kernels for this N
_MOST_TAPED = 1_200_000  # values in a rank's iterate, above which memory counts more than Python

_Result = TypeVar("_Result")

Instruction = tuple[Node, list[int], int]
"""A node, the numbers of the buffers that it reads, and that of the buffer that it writes."""


def _schedule(outputs: Sequence[Node]) -> list[Instruction]:
    """Order the nodes that the outputs need, and give each a buffer that is free by its turn."""
    nodes = ordered(outputs)
    readers = Counter(each for node in nodes for each in set(node.inputs))  # still to come
    buffers: dict[Node, int] = {}
    free: list[int] = []
    count = 0
    schedule = []
    for node in nodes:
        readers.subtract(set(node.inputs))
        released = [buffers[each] for each in dict.fromkeys(node.inputs) if readers[each] == 0]
        if isinstance(node, Patched) and readers[node.inputs[-1]] == 0:  # patch it in place
            buffers[node] = buffers[node.inputs[-1]]
            released.remove(buffers[node])
        elif free:
            buffers[node] = free.pop()
        else:
            buffers[node] = count
            count += 1
        schedule.append((node, [buffers[each] for each in node.inputs], buffers[node]))
        free += released
        if readers[node] == 0:
            free.append(buffers[node])
    return schedule


class Program:
    """A space's graph made executable: its values, its Jacobian's action and that Jacobian's
    entries.

    Each of the three is a generator that computes on a `Tape`, and yields every node with its
    result. A value or a tangent is overwritten by the nodes that follow, so use or copy it at once,
    on the same tape. `taped` keeps such tapes, and replays them. On a large grid it does not, so
    that other work can use the memory of the buffers.
    """

    def __init__(self, space: GraphSpace, N: int, comm: Comm) -> None:
        self._space = space
        self._mesh = space.mesh
        self._N = N
        self._comm = comm
        large = space.total_rows >= _LARGE_GRID and width_for(N) == N
        #: The N for which the kernels are compiled, or 0 for kernels that take any N.
        self.lanes = N if large else 0
        #: Whether `taped` keeps its tapes. It is the same on all ranks.
        self.keeps_tapes = space.total_rows * N <= _MOST_TAPED * math.prod(space.solved.parts)
        #: The unit of each unknown in the rows that `values` and `tangents` read. Set it in place.
        self.scales = np.ones(space.count)
        #: The residual of each equation.
        self.outputs = tuple(balance.closed for balance in space.balances)
        self.times = [
            TimeOperation(self._mesh.shape, self.keeps_tapes, self.lanes) for _ in space.timed
        ]
        self.operations: dict[Node, Operation] = dict(zip(space.timed, self.times, strict=True))
        #: The number of parts of the averaged entries, for the terms that are bound.
        self.parts = 0
        self._schedules: dict[tuple[Node, ...], list[Instruction]] = {}
        self._tapes: dict[Hashable, tuple[Tape, Any]] = {}
        self._buffers: list[Array] = []  # which all the tapes share
        self._unbound: list[FormulaOperation] = []  # those with data that `bind_data` must evaluate
        self._times: Array | None = None  # at which all the data are bound, if they are
        self._planned(self.outputs)
        #: The nodes of the residuals whose slopes depend on the state.
        self.nonlinear = tuple(
            node for node in self.operations if any(f.stores_slopes for f in self.formulas([node]))
        )

    def _new_operation(self, node: Node) -> Operation:
        """Build the operation of a node. A new kind of node gets its branch here."""
        space, shape = self._space, self._mesh.shape
        if isinstance(node, Patched):
            return PatchOperation(node, space, self._N, self.lanes)
        if isinstance(node, Formula):
            return FormulaOperation(node, space, len(node.inputs), shape, self._N, self.lanes)
        if isinstance(node, ListedStencil):
            return ListedOperation(node, shape, self.lanes)
        assert isinstance(node, AxisStencil)
        return StencilOperation(node, shape, self.lanes)

    def _planned(self, outputs: tuple[Node, ...]) -> list[Instruction]:
        """Return the schedule for some outputs. On first use, build the operations that it
        lacks."""
        if outputs not in self._schedules:
            self._schedules[outputs] = _schedule(outputs)
            new = [
                node
                for node, _, _ in self._schedules[outputs]
                if node not in self.operations and not isinstance(node, Unknown)
            ]
            for node in new:
                self.operations[node] = self._new_operation(node)
            self._unbound += self._formulas_here(new)
            if self._times is not None:
                for formula in self._formulas_here(new):
                    formula.bind(self._times)
        return self._schedules[outputs]

    @property
    def buffers(self) -> int:
        """The most arrays (slots, N) that any run planned so far holds at once."""
        return 1 + max(out for schedule in self._schedules.values() for _, _, out in schedule)

    def formulas(self, nodes: Iterable[Node] | None = None) -> list[FormulaOperation]:
        """Return the formulas among the operations of some nodes, or of all, with those within
        boundary patches."""
        formulas = []
        for node in self.operations if nodes is None else nodes:
            operation = self.operations.get(node)
            if isinstance(operation, PatchOperation):
                formulas.append(operation.formula)
            elif isinstance(operation, FormulaOperation):
                formulas.append(operation)
        return formulas

    def _formulas_here(self, nodes: Iterable[Node]) -> list[FormulaOperation]:
        """Return the `formulas` of some nodes, but for patches that lie on other ranks."""
        return self.formulas(n for n in nodes if not (isinstance(n, Patched) and n.slot is None))

    def bind_data(self, times: Array, outputs: tuple[Node, ...] | None = None) -> None:
        """Evaluate at the times all the data, or only those that some outputs need. Collective."""
        self._times = None if outputs else times
        with self._comm.shared_errors():
            for formula in self._formulas_here(ordered(outputs)) if outputs else self._unbound:
                formula.bind(times)
        self._unbound = [formula for formula in self._unbound if formula.unbound]

    def bind_terms(self, terms: Sequence[Term]) -> None:
        """Set the terms in time, one for each of the space's `timed` nodes, and leave the data."""
        self.parts = 1
        for operation, term in zip(self.times, terms, strict=True):
            if operation.bind(term, self.parts):
                self._tapes.clear()
            self.parts = operation.parts.stop

    def bind(self, block: TimeBlock) -> None:
        """Move to a time block: set its terms, and evaluate the data at its nodes. Collective."""
        self.bind_terms(block.terms)
        self.bind_data(block.times)

    def release(self) -> None:
        """Free the tapes, and the slopes that the last linearisation stored."""
        self._tapes.clear()
        self._buffers = []
        for formula in self.formulas():
            formula.release()

    def box(self, values: Array) -> Array:
        """View an array (slots, N) with the shape of the padded box, (z, y, x, N)."""
        return values.reshape(*self._mesh.shape, -1)

    def part_of(self, values: Array, index: Sequence[slice]) -> Array:
        """View a box of the slots of an array (slots, N) as kernels take it, (1, z, y, x, N)."""
        return np.asarray(self.box(values)[(*[None] * (4 - len(index)), *index)])

    def taped(self, name: Hashable, work: Callable[[Tape], _Result], *arrays: Array) -> _Result:
        """Do some work on a tape, or replay the tape that was kept of it under this name.

        `arrays` are the tape's source and target, if it has any. The result is that of the work
        when it was recorded, so it should consist of arrays that the tape writes to.
        """
        if name in self._tapes:
            tape, result = self._tapes[name]
            tape.replay(*arrays)
            return cast("_Result", result)
        tape = Tape(*arrays, record=self.keeps_tapes)
        result = work(tape)
        if self.keeps_tapes:
            tape.finish()
            self._tapes[name] = tape, result
        return cast("_Result", result)

    def forget(self, name: Hashable) -> None:
        """Free the tape of this name, if one is kept, with the arrays that only it holds."""
        self._tapes.pop(name, None)

    def _exchange(self, tape: Tape, values: Array, rows: Array, index: int, to_rows: int) -> None:
        box = self.part_of(values, self._mesh.inner)
        tape.call(kernels.exchange, box, rows, self.scales, index, to_rows)

    def to_rows(self, tape: Tape, values: Array, rows: Array, equation: int) -> None:
        """Copy a node's values, (slots, N), into one equation's rows of an array (rows, N)."""
        self._exchange(tape, values, rows, equation, to_rows=1)

    def _load(self, tape: Tape, unknown: int, out: Array) -> None:
        """Copy one unknown from the tape's source into an array (slots, N), and fill its halo."""
        self._exchange(tape, out, tape.source, unknown, to_rows=0)
        if self._comm.size > 1:
            tape.call(self._mesh.fill_halo, self._comm, self.box(out))
            return
        for halo, values in self._mesh.halo_copies(out):
            copy(tape, halo, values)

    def _run(
        self,
        tape: Tape,
        outputs: tuple[Node, ...],
        compute: Callable[[Operation, list[Array], Array], None],
    ) -> Iterator[tuple[Node, Array]]:
        """Load the unknowns, and apply `compute` to every other node, in order."""
        buffers = self._buffers if self.keeps_tapes else []
        for node, inputs, out in self._planned(outputs):
            if out == len(buffers):
                buffers.append(np.empty((self._mesh.size, self._N)))
            if isinstance(node, Unknown):
                self._load(tape, node.index, buffers[out])
            else:
                compute(self.operations[node], [buffers[k] for k in inputs], buffers[out])
            yield node, buffers[out]

    def values(
        self, tape: Tape, outputs: tuple[Node, ...], linearise: bool = False
    ) -> Iterator[tuple[Node, Array]]:
        """Yield each node that the outputs need, with its value (slots, N). Collective.

        The unknowns are the tape's source, (rows, N), times the `scales`. With `linearise`, the
        formulas also store their slopes at this state, for `tangents` and `entries`.
        """
        return self._run(tape, outputs, lambda op, ins, out: op.value(tape, ins, out, linearise))

    def tangents(self, tape: Tape, outputs: tuple[Node, ...]) -> Iterator[tuple[Node, Array]]:
        """Yield each node that the outputs need, with its derivative (slots, N) in the direction of
        the tape's source times the `scales`, at the state last linearised. Collective."""
        return self._run(tape, outputs, lambda op, ins, out: op.tangent(tape, ins, out))

    def entries(self, tape: Tape, averaged: bool) -> Iterator[tuple[Node, Entries]]:
        """Yield each node of the residuals with its Jacobian written out, at the state last
        linearised and without the `scales`."""
        buffers: dict[int, Entries] = {}
        shape = self._mesh.shape
        for node, inputs, out in self._planned(self.outputs):
            if isinstance(node, Unknown):
                itself = Key(node.index, (0,) * len(shape), part=0)
                buffers[out] = {itself: [Piece.everywhere(shape, np.ones((1, 1, 1)))]}
            else:
                of_inputs = [buffers[k] for k in inputs]
                buffers[out] = self.operations[node].entries(tape, of_inputs, averaged)
            yield node, buffers[out]
