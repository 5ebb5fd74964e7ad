"""What a time scheme hands to the system, and what it hands back to the user."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from hpcfrac.arrays import Array


@dataclass(frozen=True)
class TimeBlock:
    """At N nodes, ``D^alpha u = (U - known) @ C.T``."""

    times: Array  # (N,) offsets from t0, at which the data are evaluated
    steps: Array  # (N,) the share of the block's width that each node stands for
    C: Array  # (N, N)
    known: Array | None  # (rows, N): the initial data's part and the memory; None if zero


@dataclass(frozen=True)
class Piece:
    """The solution over one block, from `start` (excluded) to `end`."""

    start: float
    end: float
    at: Callable[[Array], Array]  # offsets from t0 -> (times, rows)
