"""The entries of a node's Jacobian, and the arithmetic by which the chain rule combines them.

An *entry* is the derivative of each slot's value with respect to one unknown, at one offset from
that slot. It is kept as a sum of `Piece`s, each of which covers a box of slots and is zero outside
it. So what a boundary adds takes the memory of one plane, and drops out if a condition replaces
that plane. Which entries exist follows from the graph and from how a shape cuts this rank's cells,
and not from any value. So a `Tape` can compute them again at another state.

Entries come in two forms, which differ in how they represent time.

- *Averaged* entries have each slope replaced by its mean over the time nodes. Part 0 has passed
  through no derivative in time. Each later part belongs to one term in time, as in `MeanBands`.
- *Exact* entries are N by N blocks. Part 0 is a diagonal, kept as a column, and part 1 is dense.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.runtime.broadcast import clear, multiply
from hpcfrac.runtime.tape import Tape

Offset = tuple[int, ...]
"""A number of slots along each axis, with x first."""

Box = tuple[range, ...]
"""The slots along each axis, in the order (z, y, x)."""


class Key(NamedTuple):
    """The name of an entry."""

    unknown: int
    offset: Offset
    part: int

    def moved(self, axis: int, by: int) -> Key:
        """Return the key with its offset increased along one axis."""
        offset = (*self.offset[:axis], self.offset[axis] + by, *self.offset[axis + 1 :])
        return Key(self.unknown, offset, self.part)


def index_of(box: Box, within: Box, shape: Sequence[int]) -> tuple[slice, ...]:
    """Return the index that takes `box` from an array over `within`, which may broadcast."""
    return tuple(
        slice(slots.start - whole.start, slots.stop - whole.start) if size > 1 else slice(None)
        for slots, whole, size in zip(box, within, shape, strict=False)
    )


class Piece(NamedTuple):
    """Values over a box of slots, with two more axes for time. Any axis may broadcast."""

    box: Box
    values: Array

    @classmethod
    def everywhere(cls, shape: Sequence[int], values: Array) -> Piece:
        """Spread values over a box of this shape. They are (slots or 1, rows, columns)."""
        in_space = shape if len(values) > 1 else (1,) * len(shape)
        return cls(tuple(map(range, shape)), values.reshape(*in_space, *values.shape[1:]))

    def within(self, box: Box) -> Piece | None:
        """Return the part that lies in a box, if there is one."""
        common = tuple(
            range(max(a.start, b.start), min(a.stop, b.stop))
            for a, b in zip(self.box, box, strict=True)
        )
        if common == self.box:
            return self
        if not all(common):
            return None
        return Piece(common, self.values[index_of(common, self.box, self.values.shape)])

    def cropped(self, dim: int, slots: range) -> Piece | None:
        """Return the part within some slots along one index of the box, if there is one."""
        return self.within((*self.box[:dim], slots, *self.box[dim + 1 :]))

    def shifted(self, dim: int, by: int) -> Piece:
        """Return the same values, so many slots further along one index of the box."""
        slots = range(self.box[dim].start + by, self.box[dim].stop + by)
        return Piece((*self.box[:dim], slots, *self.box[dim + 1 :]), self.values)


Entries = dict[Key, list[Piece]]


def _sum_of_products(tape: Tape, products: Sequence[tuple[Piece, Piece]]) -> Piece:
    """Add up products, whose two factors have one box, over the least box that holds them all."""
    boxes = [a.box for a, _ in products]
    hull = tuple(
        range(min(slots.start for slots in along), max(slots.stop for slots in along))
        for along in zip(*boxes, strict=True)
    )
    shapes = (factor.values.shape for product in products for factor in product)
    shape = list(map(max, *shapes))
    for dim, slots in enumerate(hull):
        if any(box[dim] != slots for box in boxes):
            shape[dim] = len(slots)
    total = np.empty(shape)
    is_set = boxes[0] != hull
    if is_set:
        clear(tape, total)
    for a, b in products:
        multiply(tape, total[index_of(a.box, hull, shape)], a.values, b.values, adds=is_set)
        is_set = True
    return Piece(hull, total)


def summed(tape: Tape, terms: Iterable[tuple[Key, Piece, Piece]]) -> Entries:
    """Return the entries that are sums of products, each given with its key and two factors."""
    products: dict[Key, list[tuple[Piece, Piece]]] = {}
    for key, a, b in terms:
        in_both = a.within(b.box)
        if in_both:
            products.setdefault(key, []).append((in_both, b.within(in_both.box) or b))
    return {key: [_sum_of_products(tape, each)] for key, each in products.items()}


def pieces_of(entries: Entries) -> Iterable[tuple[Key, Piece]]:
    """List every piece of some entries, with its key."""
    return ((key, piece) for key, pieces in entries.items() for piece in pieces)


def collected(pieces: Iterable[tuple[Key, Piece | None]]) -> Entries:
    """Group pieces by their keys, leaving out those that are None."""
    entries: Entries = {}
    for key, piece in pieces:
        if piece:
            entries.setdefault(key, []).append(piece)
    return entries
