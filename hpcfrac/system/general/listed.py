"""The operation of a `ListedStencil`, by which a shape changes some rows of a stencil."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from hpcfrac.arrays import Array, Indices
from hpcfrac.grid.graph import ListedStencil, SparseRows
from hpcfrac.grid.layout import along
from hpcfrac.runtime.broadcast import clear
from hpcfrac.runtime.tape import Tape
from hpcfrac.system.general import kernels
from hpcfrac.system.general.entries import Entries, Offset, Piece, pieces_of, summed
from hpcfrac.system.general.operations import Operation, StencilOperation


def _least_piece(weights: Array) -> Piece | None:
    """Return weights over the slots on the least box outside which they are zero, if any is not."""
    is_used = weights != 0
    box = []
    for dim in range(weights.ndim):
        (used,) = np.nonzero(is_used.any(axis=tuple(set(range(weights.ndim)) - {dim})))
        if not len(used):
            return None
        box.append(range(used[0], used[-1] + 1))
    return Piece.everywhere(weights.shape, weights.reshape(-1, 1, 1)).within(tuple(box))


class ListedOperation(Operation):
    """The application of a `ListedStencil` to arrays over a padded box of the given shape."""

    def __init__(self, node: ListedStencil, shape: tuple[int, ...], lanes: int = 0) -> None:
        super().__init__(lanes)
        self._node = node
        self._shape = shape
        self._regular = StencilOperation(node.regular, shape, lanes) if node.regular else None

    @cached_property
    def _rows(self) -> SparseRows:
        return self._node.rows()

    @cached_property
    def _sparse(self) -> tuple[Indices, Indices, Array]:
        """The rows as `kernels.listed_stencil` takes them: slots, steps and weights."""
        slots, weights = self._rows
        strides = np.cumprod([1, *self._shape[:0:-1]])
        steps = np.array([strides @ offset for offset in weights], np.int64)
        table = np.reshape(list(weights.values()), (len(weights), len(slots)))
        return slots.astype(np.int64), steps, np.ascontiguousarray(table.T)

    def value(self, tape: Tape, inputs: Sequence[Array], out: Array, linearise: bool) -> None:
        if self._regular:
            self._regular.value(tape, inputs, out, linearise)
        else:
            clear(tape, out)
        if len(self._rows.slots):
            tape.call(kernels.listed_stencil, out, inputs[0], *self._sparse)

    def _weights(self) -> Iterator[tuple[Offset, Piece | None]]:
        """Yield each offset with its weights at all slots. They are too large to be kept."""
        slots, listed = self._rows
        regular: dict[Offset, Array] = {}
        if stencil := self._node.regular:
            for by, weights in stencil.weights().items():
                offset = tuple(by * (k == stencil.axis) for k in range(len(self._shape)))
                regular[offset] = along(stencil.axis, weights)
        for offset in sorted({*regular, *listed}):
            weights = np.zeros(self._shape) + regular.get(offset, 0.0)
            weights.flat[slots] = listed.get(offset, 0.0)
            yield offset, _least_piece(weights)

    def entries(self, tape: Tape, inputs: Sequence[Entries], averaged: bool) -> Entries:
        if self._regular and not len(self._rows.slots):
            return self._regular.entries(tape, inputs, averaged)
        terms = []
        for offset, weights in self._weights():
            for key, piece in pieces_of(inputs[0]) if weights else ():
                for axis, by in enumerate(offset):
                    key, piece = key.moved(axis, by), piece.shifted(len(offset) - 1 - axis, -by)
                assert weights
                terms.append((key, piece, weights))
        return summed(tape, terms)
