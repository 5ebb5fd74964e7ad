"""Arrays whose columns are spread over the ranks, to and from the leader's file, in pieces."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import accumulate
from typing import Any

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.runtime.team import Team

PIECE_VALUES = 1 << 17
_TAG = 7


def pieces(rows: int, columns: int) -> Iterator[tuple[slice, slice]]:
    height = max(PIECE_VALUES // max(columns, 1), 1)
    for top in range(0, rows, height):
        for left in range(0, columns, PIECE_VALUES):
            yield (
                slice(top, min(top + height, rows)),
                slice(left, min(left + PIECE_VALUES, columns)),
            )


def _shifted(part: slice, by: int) -> slice:
    return slice(part.start + by, part.stop + by)


def collect(
    team: Team, local: Array, first_row: int = 0
) -> Iterator[tuple[tuple[slice, slice], Array]]:
    """On the leader, each piece with its place in the whole. The others send, and yield nothing."""
    widths = team.everyone(local.shape[1])
    if not team.leads:
        for place in pieces(*local.shape):
            # A synchronous send, or the pieces of all ranks could pile up on the leader.
            team.comm.Ssend(np.ascontiguousarray(local[place]), 0, _TAG)
        return
    for rank, start in enumerate(accumulate(widths[:-1], initial=0)):
        for rows, columns in pieces(len(local), widths[rank]):
            if rank == 0:
                block = local[rows, columns]
            else:
                block = np.empty((rows.stop - rows.start, columns.stop - columns.start))
                team.comm.Recv(block, rank, _TAG)
            yield (_shifted(rows, first_row), _shifted(columns, start)), block


def distribute(team: Team, dataset: Any, rows: int, columns: int) -> Array:
    """This rank's `columns` of a dataset that only the leader has open."""
    local, widths = np.empty((rows, columns)), team.everyone(columns)
    for rank, start in enumerate(accumulate(widths[:-1], initial=0)):
        for place in pieces(rows, widths[rank]) if team.rank in (0, rank) else ():
            if team.leads:
                block = dataset[place[0], _shifted(place[1], start)]
                if rank:
                    team.comm.Send(block, rank, _TAG)
                    continue
            else:
                block = np.empty_like(local[place], order="C")
                team.comm.Recv(block, 0, _TAG)
            local[place] = block
    return local


def copy_dataset(source: Any, target: Any) -> None:
    """The whole of `source`, into the leading rows of `target`."""
    if source.ndim == 1:
        target[: len(source)] = source[:]
        return
    for place in pieces(*source.shape):
        target[place] = source[place]
