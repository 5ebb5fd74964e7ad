"""Threads within a rank. The kernels release the interpreter's lock, so plain threads do."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

_Item = TypeVar("_Item")


def split(count: int, parts: int) -> list[tuple[int, int]]:
    return [(count * k // parts, count * (k + 1) // parts) for k in range(parts)]


class Threads:
    def __init__(self, count: int = 1) -> None:
        self.count = count
        self._pool: ThreadPoolExecutor | None = None

    def each(self, work: Callable[[_Item, int], object], items: Sequence[_Item]) -> None:
        """Call ``work(item, thread)`` for all items. Each thread takes one run of them."""
        if self.count == 1 or len(items) < 2:
            for item in items:
                work(item, 0)
            return
        parts = split(len(items), min(self.count, len(items)))

        def run(thread: int) -> None:
            for item in items[slice(*parts[thread])]:
                work(item, thread)

        self._pool = self._pool or ThreadPoolExecutor(self.count - 1)
        others = [self._pool.submit(run, thread) for thread in range(1, len(parts))]
        run(0)
        for other in others:
            other.result()

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown()
            self._pool = None
