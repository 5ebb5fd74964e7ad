"""The first compilation of a run's kernels, shared among the processor's idle cores.

Numba compiles under one lock, so threads would not help. Instead a few further Python processes
fill the cache on disk from the end of the list, while this one works from its start and finds the
later kernels there. Nothing depends on them: whatever they fail to do is done here.
"""

from __future__ import annotations

import os
import subprocess
import sys
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from importlib import import_module

from hpcfrac.runtime.jit import Kernel
from hpcfrac.runtime.resources import node_memory

_KERNELS_FOR_A_HELPER = 6  # it takes as long to start as three take to compile
_MOST_HELPERS = 3
_ROOM_FOR_A_HELPER = 10**9  # bytes. It takes a quarter of that, and must not crowd out the run


def _idle_cores() -> int:
    """Count the further cores that this process may use. A launcher's binding leaves none."""
    return len(os.sched_getaffinity(0)) - 1 if hasattr(os, "sched_getaffinity") else 0


def _start_helpers(kernels: Sequence[Kernel], stack: ExitStack) -> None:
    """Start processes that compile the kernels, last first. They end when `stack` is closed."""
    names = [name for kernel in reversed(kernels) if (name := kernel.importable_name)]
    by_memory = node_memory() // _ROOM_FOR_A_HELPER
    count = min(_idle_cores(), len(names) // _KERNELS_FOR_A_HELPER, by_memory, _MOST_HELPERS)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONSAFEPATH": "1"}
    quiet = subprocess.DEVNULL
    for k in range(count):
        with suppress(OSError):
            helper = subprocess.Popen(
                [sys.executable, "-m", __name__, *names[k::count]],
                stdin=quiet,
                stdout=quiet,
                stderr=quiet,
                env=environment,
            )
            stack.callback(helper.wait)
            stack.callback(helper.kill)


def load_all(kernels: Sequence[Kernel], may_share: bool) -> None:
    """Load the kernels. If it `may_share` the work, do so once one was new to the cache."""
    waiting = [kernel for kernel in dict.fromkeys(kernels) if not kernel.is_loaded]
    with ExitStack() as stack:
        for k, kernel in enumerate(waiting):
            kernel.load()
            if may_share and kernel.was_saved and kernel.importable_name:
                may_share = False
                _start_helpers(waiting[k + 1 :], stack)


def _load_by_name(name: str) -> None:
    module, function, lanes = name.split(":")
    getattr(import_module(module), function).for_lanes(int(lanes)).load()


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        _load_by_name(argument)
