"""A graph's Jacobian written out as stencils, and their conversion to the formats of matrices.

Throughout, e numbers an equation and j an unknown. `held` lists the equations that are replaced by
the identity, because their unknowns are kept fixed while the initial constraints are solved.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hpcfrac.arrays import Array, Indices
from hpcfrac.expressions.symbols import holds_u
from hpcfrac.grid.graph import GraphSpace
from hpcfrac.runtime.broadcast import clear, multiply
from hpcfrac.runtime.tape import Tape
from hpcfrac.system.general.entries import Box, Key, Offset, Piece, index_of, pieces_of
from hpcfrac.system.general.program import Program

Stencils = dict[tuple[int, int, Offset], Array]
"""A Jacobian's entries by equation, unknown and offset. Each is an array that broadcasts over this
rank's points, with two more axes for time."""

Pieces = list[tuple[int, Key, Piece]]
"""The pieces of a Jacobian's entries at this rank's points, each with its equation and its key."""

_MINUS_ONE = -np.ones(1)


def solved_box(space: GraphSpace) -> Box:
    """Return the slots of the mesh that are this rank's points."""
    return tuple(range(space.halo, size - space.halo) for size in space.mesh.shape)


def jacobian_pieces(
    tape: Tape, space: GraphSpace, program: Program, averaged: bool, held: Sequence[int]
) -> tuple[Pieces, Pieces]:
    """Compute the entries of the residuals, and those of the sources alone."""
    box = solved_box(space)
    equations: Pieces = []
    sources: Pieces = []
    for node, entries in program.entries(tape, averaged):
        for e, balance in enumerate(space.balances):
            is_residual = node is balance.closed and e not in held
            if is_residual or node is balance.source:
                cropped = ((key, piece.within(box)) for key, piece in pieces_of(entries))
                pieces = [(e, key, piece) for key, piece in cropped if piece]
                equations += pieces if is_residual else []
                sources += pieces if node is balance.source else []
    centre = (0,) * len(box)
    one = np.ones((1,) * (len(box) + 2))
    equations += [(e, Key(e, centre, 0), Piece(box, one)) for e in held]
    if not equations:  # as for 0*u = 1: the matrix is singular, but it has a shape
        equations = [(0, Key(0, centre, 0), Piece(box, 0 * one))]
    return equations, sources


def add_piece(tape: Tape, space: GraphSpace, out: Array, piece: Piece) -> None:
    """Add a piece to an array over this rank's points, which has two more axes for time."""
    index = index_of(piece.box, solved_box(space), out.shape)
    multiply(tape, out[index], piece.values, adds=True)


def exact_stencils(space: GraphSpace, program: Program, N: int, held: Sequence[int]) -> Stencils:
    """Return the exact Jacobian on the bound block, at the state last linearised.

    The last two axes of each stencil are the time node of the row and that of the column.
    """
    tape = Tape(record=False)
    stencils: Stencils = {}
    for e, (j, offset, part), piece in jacobian_pieces(tape, space, program, False, held)[0]:
        if (e, j, offset) not in stencils:
            stencils[e, j, offset] = np.zeros((*space.solved.shape, N, N))
        blocks = stencils[e, j, offset]
        add_piece(tape, space, blocks if part else diagonal_of(blocks), piece)
    return stencils


def diagonal_of(blocks: Array) -> Array:
    """View the diagonals of square blocks, (..., N, N), as columns that can be written to."""
    return np.asarray(np.einsum("...nn->...n", blocks)[..., None])


@dataclass(frozen=True, eq=False)
class BandTable:
    """The arrays behind `MeanBands`, which a tape fills anew for each linearisation.

    The keys are sorted by equation and unknown. With a shape they may differ from rank to rank, so
    no collective may be called for each.
    """

    #: The equation and the unknown of each key, (keys, 2), and its offset, (keys, axes).
    pairs: Indices
    offsets: Indices
    #: The stencils, (keys, parts, points).
    values: Array
    #: The equations and unknowns that have a reaction, (reactions, 2).
    reaction_pairs: Indices
    #: The sources' response to a uniform change, (reactions, points). On a Robin face it includes
    #: the condition's.
    reactions: Array

    @classmethod
    def of(cls, tape: Tape, space: GraphSpace, program: Program, held: Sequence[int]) -> BandTable:
        """Assemble the table on the bound block, at the state that the program last linearised."""
        equations, sources = jacobian_pieces(tape, space, program, True, held)
        keys = sorted({(e, key.unknown, key.offset) for e, key, _ in equations})
        values = np.empty((len(keys), program.parts, space.solved.size))
        clear(tape, values)
        boxes = values.reshape(*values.shape[:2], *space.solved.shape, 1, 1)
        for e, (j, offset, part), piece in equations:
            add_piece(tape, space, boxes[keys.index((e, j, offset)), part], piece)
        pairs = [(e, j) for e, j, _ in keys]
        reaction_pairs, reactions = _reactions(tape, space, sources, pairs, boxes[:, 0])
        return cls(
            np.array(pairs),
            np.array([offset for _, _, offset in keys]),
            values,
            np.array(reaction_pairs, np.int64).reshape(-1, 2),
            reactions,
        )

    @cached_property
    def keys(self) -> list[tuple[int, int, Offset]]:
        """The equation, the unknown and the offset of each stencil."""
        rows = zip(self.pairs.tolist(), self.offsets.tolist(), strict=True)
        return [(e, j, tuple(offset)) for (e, j), offset in rows]


def _reactions(
    tape: Tape,
    space: GraphSpace,
    sources: Pieces,
    pairs: Sequence[tuple[int, int]],
    stencils: Array,
) -> tuple[list[tuple[int, int]], Array]:
    """Return the last two fields of `BandTable`. `stencils` are the parts in space of `pairs`."""
    robin = [c for c in space.powers.conditions if not c.is_dirichlet and holds_u(c.value)]
    in_space = [(e, key, piece) for e, key, piece in sources if key.part == 0]
    with_robin = {pair for pair in pairs if any(c.equation == pair[0] for c in robin)}
    reacting = sorted({(e, key.unknown) for e, key, _ in in_space} | with_robin)
    reactions = np.empty((len(reacting), space.solved.size))
    clear(tape, reactions)
    boxes = reactions.reshape(len(reacting), *space.solved.shape, 1, 1)
    for e, key, piece in in_space:
        add_piece(tape, space, boxes[reacting.index((e, key.unknown))], piece)
    for condition in robin:
        face = condition.face
        if not space.solved.touches(face):
            continue
        plane = (..., face.index, *[slice(None)] * (face.axis + 2))
        for pair in sorted(pair for pair in with_robin if pair[0] == condition.equation):
            on_face = boxes[reacting.index(pair)][plane]
            clear(tape, on_face)
            for k in (k for k, other in enumerate(pairs) if other == pair):
                multiply(tape, on_face, stencils[k][plane], _MINUS_ONE, adds=True)
    return reacting, reactions


@dataclass(frozen=True, eq=False)
class MeanBands:
    """The Jacobian with each slope replaced by its mean over the time nodes.

    This separates space from time, as the preconditioners need. For the mode exp(s t), the matrix
    is a sum of real matrices, called parts. The first is taken as it is. Each of the others belongs
    to a term in time, and is multiplied by one row of that `Term`'s symbol at s.

    There is one of these for each linearisation, and the next one may overwrite its table.
    """

    space: GraphSpace
    table: BandTable

    @cached_property
    def stencils(self) -> Stencils:
        """The table's stencils that are not zero. Their last axes are of size 1, and the parts."""
        table, shape = self.table, self.space.solved.shape
        stencils = {
            key: parts.T.reshape(*shape, 1, -1)
            for key, parts in zip(table.keys, table.values, strict=True)
        }
        return {key: parts for key, parts in stencils.items() if parts.any()} or stencils

    @cached_property
    def magnitudes(self) -> dict[tuple[int, int], Array]:
        """The stencils' absolute values summed over their offsets, by equation and unknown.

        Each is an array (z, y, x, parts).
        """
        sums: dict[tuple[int, int], Array] = {}
        for (e, j, _), values in self.stencils.items():
            sums[e, j] = sums.get((e, j), 0.0) + np.abs(values[..., 0, :])
        return sums


def coordinates_of(
    space: GraphSpace, stencils: Stencils, numbers: Indices
) -> tuple[Indices, Indices, Array]:
    """Convert stencils to coordinate (COO) format, with a block for each entry.

    Returns the row on this rank, the column among the rows of all ranks, and the block, which has
    the stencils' last two axes. `numbers` comes from `Mesh.numbers`.
    """
    count = space.count
    rows, columns, entries = [], [], []
    for (e, j, offset), values in stencils.items():
        others = space.mesh.beside(numbers, offset)
        kept = (others >= 0) & values.any(axis=(-2, -1))
        rows.append(np.flatnonzero(kept) * count + e)
        columns.append(others[kept] * count + j)
        entries.append(np.broadcast_to(values, (*others.shape, *values.shape[-2:]))[kept])
    return np.concatenate(rows), np.concatenate(columns), np.concatenate(entries)


def as_rows(space: GraphSpace, stencils: Stencils, numbers: Indices, count: int) -> Any:
    """Convert the stencils of `MeanBands`, for `count` unknowns, to this rank's rows in CSR.

    Part p of row i becomes row ``i * parts + p``. Columns are global, by the `numbers` from
    `Mesh.numbers`. One pass counts the entries and a second fills them in, so that little memory is
    needed beside the result.
    """
    from scipy.sparse import csr_array

    parts = next(iter(stencils.values())).shape[-1]
    shape = space.solved.shape
    total = space.total_rows // space.count * count
    index_type = (
        np.int32 if max(total, len(stencils) * parts * space.solved.size) < 2**31 else np.int64
    )

    def entries() -> Iterator[tuple[slice, Array, Indices, Array]]:
        """Yield the rows, mask of nonzeros, columns and values of each part of each stencil."""
        for e, j, offset in sorted(stencils, key=lambda key: (key[2][::-1], key[1])):
            others = space.mesh.beside(numbers, offset)
            for p, values in enumerate(np.moveaxis(stencils[e, j, offset][..., 0, :], -1, 0)):
                if values.any():
                    rows = slice(e * parts + p, None, count * parts)
                    kept = (others >= 0) & (values != 0)
                    yield rows, kept, others * count + j, np.broadcast_to(values, shape)

    starts = np.zeros(space.solved.size * count * parts + 1, index_type)
    for rows, kept, _, _ in entries():
        starts[1:][rows] += kept.ravel()
    np.cumsum(starts, out=starts)
    next_place = starts[:-1].copy()  # each row's next free place
    columns = np.empty(starts[-1], index_type)
    data = np.empty(starts[-1])
    for rows, kept, others, values in entries():
        places = next_place[rows][kept.ravel()]
        columns[places], data[places] = others[kept], values[kept]
        next_place[rows] += kept.ravel()
    return csr_array((data, columns, starts), shape=(len(next_place), total))
