"""The communicator of the ranks that share a solve. A single rank needs no MPI."""

from __future__ import annotations

import math
import os
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np

from hpcfrac.arrays import Array, Indices
from hpcfrac.errors import HpcfracError, describe

_Value = TypeVar("_Value")
_EXCHANGE_TAG = 2

# Seconds for which a failed rank waits to see if all have failed. Higher ranks wait longer, so
# that the lowest gives up first and the message appears once.
_FAILURE_WAIT = 2.0
_EXTRA_WAIT_PER_RANK = 0.5
_MOST_EXTRA_WAIT = 3.0

Messages = Sequence[tuple[int, Array]]
"""Pairs of a rank and the array that goes to it, or comes from it."""

Neighbours = tuple[int | None, int | None]
"""The ranks below and above this one along an axis. None stands for the domain's boundary."""


@cache
def _private_key() -> int:
    """Return the MPI attribute key under which a communicator keeps our duplicates of it."""
    from mpi4py import MPI

    def free(mpi_comm: Any, key: int, copies: Any) -> None:
        for copy in copies:
            copy.Free()

    return MPI.Comm.Create_keyval(delete_fn=free)


class Comm:
    """The reductions, gathers and exchanges of a solve, on an mpi4py communicator or on None.

    Every method that communicates is collective, except the exchanges, which involve only the ranks
    that they name. `user_comm` is the caller's communicator. `mpi` is our duplicate of it, and
    exists only on several ranks.
    """

    def __init__(self, mpi_comm: Any = None) -> None:
        self.user_comm = mpi_comm
        self.rank: int = mpi_comm.Get_rank() if mpi_comm is not None else 0
        self.size: int = mpi_comm.Get_size() if mpi_comm is not None else 1
        #: The engine's `linear.amg.sparse.SparseMessages`, on several ranks.
        self.sparse_messages: Any = None
        self._clean_up: Callable[[], object] | None = None
        if self.size > 1:
            from mpi4py import MPI

            # Our messages must not meet the caller's. The copies live as long as `mpi_comm` does.
            if mpi_comm.Get_attr(_private_key()) is None:
                mpi_comm.Set_attr(_private_key(), (mpi_comm.Dup(), mpi_comm.Dup()))
            self.mpi, self._failure_comm = mpi_comm.Get_attr(_private_key())
            self._mpi = MPI

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def carry_sparse_messages_by(self, messages: Any) -> None:
        """Set what sends the messages of sparse matrices on these ranks."""
        self.sparse_messages = messages

    def _reduce(self, values: Any, operation: str) -> Array:
        result = np.array(values, dtype=float)
        if self.size > 1:
            self.mpi.Allreduce(self._mpi.IN_PLACE, result, getattr(self._mpi, operation))
        return result

    def sum(self, values: Any) -> Array:
        """Return the elementwise sum over the ranks, as floats."""
        return self._reduce(values, "SUM")

    def max(self, values: Any) -> Array:
        """Return the elementwise maximum over the ranks, as floats.

        NaN counts as infinite, since MPI does not say what the maximum of NaN is.
        """
        finite_or_infinite: Array = np.fmin(values, np.inf, dtype=float)
        return self._reduce(finite_or_infinite, "MAX") if self.size > 1 else finite_or_infinite

    def any(self, condition: Any) -> bool:
        """Return whether `condition` is true on at least one rank."""
        return bool(self.max(bool(condition)) if self.size > 1 else condition)

    def allgather_rows(self, values: Array) -> Array:
        """Join the ranks' arrays, which all have one shape, along their first axis."""
        if self.size == 1:
            return values
        result = np.empty((self.size * len(values), *values.shape[1:]), values.dtype)
        self.mpi.Allgather(np.ascontiguousarray(values), result)
        return result

    def gather_rows(self, values: Array, cuts: Indices) -> Array:
        """Join the ranks' arrays on the root rank. The others get an array without rows.

        Rank r has the rows from ``cuts[r]`` up to ``cuts[r + 1]``.
        """
        if self.size == 1:
            return values
        whole = np.empty((cuts[-1] if self.is_root else 0, *values.shape[1:]), values.dtype)
        counts = np.diff(cuts) * math.prod(values.shape[1:])
        self.mpi.Gatherv(np.ascontiguousarray(values), (whole, counts) if self.is_root else None)
        return whole

    def scatter_rows(self, whole: Array, cuts: Indices) -> Array:
        """Undo `gather_rows`: return this rank's rows of the root rank's array."""
        if self.size == 1:
            return whole
        rows = np.empty((cuts[self.rank + 1] - cuts[self.rank], *whole.shape[1:]), whole.dtype)
        counts = np.diff(cuts) * math.prod(whole.shape[1:])
        self.mpi.Scatterv((np.ascontiguousarray(whole), counts) if self.is_root else None, rows)
        return rows

    def allgather(self, value: _Value) -> list[_Value]:
        """Return every rank's `value`, in the order of the ranks. The values are pickled."""
        return self.mpi.allgather(value) if self.size > 1 else [value]

    def broadcast(self, value: _Value) -> _Value:
        """Return the root rank's `value` on every rank. It is pickled."""
        return self.mpi.bcast(value) if self.size > 1 else value

    def alltoall(self, outgoing: Mapping[int, _Value]) -> dict[int, _Value]:
        """Send ``outgoing[rank]`` to each rank that it lists, and return what arrives, by sender.

        The senders are in ascending order. The items are pickled, and must not be None.
        """
        if self.size == 1:
            return dict(outgoing)
        incoming = self.mpi.alltoall([outgoing.get(rank) for rank in range(self.size)])
        return {rank: item for rank, item in enumerate(incoming) if item is not None}

    def start_exchange(self, send: Messages, receive: Messages) -> Callable[[], object]:
        """Start to send and to receive arrays, and return the function that waits for them.

        Both sides know the sizes, and the arrays are contiguous. Messages between two ranks are
        matched in the order in which they are listed. A rank may send to itself.
        """
        to_self = (values for rank, values in send if rank == self.rank)
        requests = []
        for rank, values in receive:
            if rank == self.rank:
                values[...] = next(to_self)
            else:
                requests.append(self.mpi.Irecv(values, rank, _EXCHANGE_TAG))
        for rank, values in send:  # each request holds on to its array
            if rank != self.rank:
                requests.append(self.mpi.Isend(values, rank, _EXCHANGE_TAG))

        def wait() -> None:
            if requests:
                self._mpi.Request.Waitall(requests)

        return wait

    def start_halo_exchange(
        self, neighbours: Neighbours, send: Sequence[Array], receive: Sequence[Array]
    ) -> Callable[[], object]:
        """Start an exchange with the lower and the upper neighbour along one axis.

        `send` and `receive` have an array for each. Where there is no neighbour, the one in
        `receive` is left as it is.
        """
        sides = [(side, rank) for side, rank in enumerate(neighbours) if rank is not None]
        # On a periodic axis both neighbours may be one rank. What it sends down arrives from above.
        return self.start_exchange(
            [(rank, np.ascontiguousarray(send[side])) for side, rank in sides],
            [(rank, receive[side]) for side, rank in reversed(sides)],
        )

    def from_neighbours(self, neighbours: Neighbours, send: Sequence[Array]) -> list[Array]:
        """Send an array to the lower and to the upper neighbour, and return theirs in new arrays.

        The array that stands for a missing neighbour is not initialised.
        """
        received = [np.empty(values.shape, values.dtype) for values in send]
        self.start_halo_exchange(neighbours, send, received)()
        return received

    @contextmanager
    def shared_errors(self) -> Iterator[None]:
        """Raise on all ranks an `HpcfracError` that the enclosed block raises on any of them.

        The lowest failing rank's error is the one raised. The block must not communicate on this
        communicator, since a rank may leave it early.
        """
        caught = None
        try:
            yield
        except HpcfracError as error:
            caught = error
        if self.any(caught is not None):
            raise next(error for error in self.allgather(caught) if error) from None

    @contextmanager
    def first_ranks(self, count: int) -> Iterator[Comm | None]:
        """Yield a communicator of the first `count` ranks to those, and None to the others.

        One rank alone gets a communicator without MPI. Whatever was made on the communicator must
        be freed within the block.
        """
        is_member = self.rank < count
        if count == self.size:
            yield self
        elif count == 1:
            yield Comm() if is_member else None
        else:
            mpi_comm = self.mpi.Split(0 if is_member else self._mpi.UNDEFINED, self.rank)
            try:
                yield Comm(mpi_comm) if is_member else None
            finally:
                if is_member:
                    mpi_comm.Free()

    def root_first(self, work: Callable[[], _Value]) -> _Value:
        """Call `work` on the root rank, then on the others, and return this rank's result.

        So the root can fill a shared cache before the others read it.
        """
        if self.is_root:
            result = work()
        self.broadcast(None)
        if not self.is_root:
            result = work()
        return result

    def call_before_abort(self, clean_up: Callable[[], object]) -> None:
        """Set the one function that is called before a failure on this rank ends the job."""
        self._clean_up = clean_up

    @contextmanager
    def abort_on_lone_failure(self) -> Iterator[None]:
        """Abort the job if the block fails on some ranks only, since the others would hang.

        An `HpcfracError` passes through, as it is raised on all ranks at once. So does any other
        exception that all ranks raise within a few seconds.
        """
        try:
            yield
        except HpcfracError:
            raise
        except BaseException as error:
            if self.size > 1 and not self._all_failed():
                self._abort(error)
            raise

    def _all_failed(self) -> bool:
        """Return whether every other rank also calls this method within a few seconds."""
        request = self._failure_comm.Ibarrier()
        extra_wait = min(_EXTRA_WAIT_PER_RANK * self.rank, _MOST_EXTRA_WAIT)
        deadline = time.monotonic() + _FAILURE_WAIT + extra_wait
        while time.monotonic() < deadline:
            if request.Test():
                return True
            time.sleep(0.01)
        return False

    def _abort(self, error: BaseException) -> None:
        """Print the error, clean up, and end all ranks with the exit code 3."""
        print(f"hpcfrac: error on rank {self.rank}: {describe(error)}", file=sys.stderr, flush=True)
        if self._clean_up:
            self._clean_up()
        time.sleep(0.2)  # a launcher drops output that it has not yet forwarded
        self.user_comm.Abort(3)
        os._exit(3)  # some MPIs return from an abort, and let the launcher end us later
