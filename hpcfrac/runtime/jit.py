"""Numba compilation, with a cache on disk that may be shared, full or read-only."""

from __future__ import annotations

import hashlib
import os
import sys
import types
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching

_SHORTHAND = {
    "i": numba.int64,
    "f": numba.float64,
    "in1": numba.types.Array(numba.float64, 1, "C", readonly=True),
    "in2": numba.types.Array(numba.float64, 2, "C", readonly=True),
    "in3": numba.types.Array(numba.float64, 3, "C", readonly=True),
    "out1": numba.float64[::1],
    "out2": numba.float64[:, ::1],
    "out3": numba.float64[:, :, ::1],
}


class _ForgivingCache(caching.FunctionCache):
    """A cache that fails only costs time."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # The base class first imports every part of Numba, which only compilation needs.
        with suppress(Exception):
            return self._load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


class Kernel:
    """A function with one signature. It allocates nothing, and releases the interpreter's lock."""

    def __init__(self, function: Callable[..., Any], signature: str) -> None:
        self._function, self._signature = function, signature
        self._compiled: Any = None
        self.__doc__ = function.__doc__

    def load(self) -> Any:
        if self._compiled is None:
            dispatcher = inner(self._function)
            with suppress(Exception):  # no folder can be written
                dispatcher._cache = _ForgivingCache(self._function)
            dispatcher.compile(tuple(_SHORTHAND[word] for word in self._signature.split()))
            dispatcher.disable_compile()
            self._compiled = dispatcher
        return self._compiled

    def __call__(self, *args: Any) -> Any:
        return (self._compiled or self.load())(*args)


def inner(function: Callable[..., Any]) -> Any:
    """A function that kernels call."""
    options: Any = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
    return numba.njit(**options)(function)


def kernel(signature: str) -> Callable[[Callable[..., Any]], Kernel]:
    """The signature lists the arguments: i, f, or in/out with an array's number of axes."""
    return lambda function: Kernel(function, signature)


def source_folder() -> Path:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(chosen) / "hpcfrac"
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "hpcfrac"


@cache
def generated(source: str, signature: str) -> Kernel:
    """The function `evaluate` of source code that hpcfrac wrote itself.

    Numba caches by file, so the source is saved. What runs is the string, never the file.
    """
    name = "hpcfrac_" + hashlib.sha256(source.encode()).hexdigest()[:24]
    path = source_folder() / f"{name}.py"
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x") as file:
            file.write(source)
    module = sys.modules[name] = types.ModuleType(name)
    exec(compile(source, str(path), "exec"), vars(module))
    return Kernel(module.evaluate, signature)
