"""Numba compilation, with a cache on disk that may be shared, full or read-only.

A *kernel* is a compiled loop with one signature, made by `kernel`. The helpers that it calls are
made by `inner`. Nothing is compiled until its first use.

A *lane* is one real column of a kernel's (rows, lanes) arrays. The lanes of a row lie side by side
in memory and undergo the same arithmetic, so one vector instruction serves several (see `simd`).
They are usually the N time nodes of a block. In the solvers for its modes, each complex mode takes
two lanes: its real part, then its imaginary part.

A kernel can be compiled for one number of lanes, which makes its loops over them constant. It is
then compiled from a copy of the function with other globals: `LANES`, `WIDTH` and the vector
instructions of `simd`. So a kernel must import those by their own names.

Check these private or undocumented parts of Numba before raising the bound on its version:

- `numba.core.caching.FunctionCache`, which we subclass, and its `_load_overload`.
- A dispatcher's `_cache`, which we replace, and its `disable_compile`.
- The options `_nrt`, `no_cfunc_wrapper` and `no_cpython_wrapper`.
- That the cache's files are named after a function's `__qualname__`.
- In `Kernel.address` and `tape`: a compiled function's `library` and `fndesc`, and the order in
  which it takes the parts of an array.
- In `simd`: `numba.core.cgutils`, `context.make_array`, and the CPU settings in `numba.config`.

Errors of the cache are suppressed. If the first two change, the only sign may be that every process
compiles anew.
"""

from __future__ import annotations

import gc
import hashlib
import logging
import os
import sys
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numba
from numba.core import caching

from hpcfrac.runtime import simd

_LOG = logging.getLogger("hpcfrac")

LANES = 0
"""The number of lanes that the enclosing kernel was compiled for, or 0 if it takes any number."""

# Without Numba's runtime (`_nrt`) a kernel counts no references, and cannot allocate.
_OPTIONS: Any = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

# The digit is the number of axes. Arrays are C-contiguous, but for views. Only those whose kind
# starts with `out` or `complex` can be written to.
_ARGUMENT_TYPES = {
    "i": numba.int64,
    "f": numba.float64,
    "in1": numba.types.Array(numba.float64, 1, "C", readonly=True),
    "in2": numba.types.Array(numba.float64, 2, "C", readonly=True),
    "in3": numba.types.Array(numba.float64, 3, "C", readonly=True),
    "int1": numba.types.Array(numba.int64, 1, "C", readonly=True),
    "int2": numba.types.Array(numba.int64, 2, "C", readonly=True),
    "view5": numba.types.Array(numba.float64, 5, "A", readonly=True),
    "outview5": numba.types.Array(numba.float64, 5, "A"),
    "outint1": numba.int64[::1],
    "index2": numba.types.Array(numba.int32, 2, "C", readonly=True),
    "outindex2": numba.int32[:, ::1],
    "flags1": numba.types.Array(numba.boolean, 1, "C", readonly=True),
    "index1": numba.types.Array(numba.int32, 1, "C", readonly=True),
    "outindex1": numba.int32[::1],
    "complex2": numba.complex128[:, ::1],
    "complex3": numba.complex128[:, :, ::1],
    "out1": numba.float64[::1],
    "out2": numba.float64[:, ::1],
    "out3": numba.float64[:, :, ::1],
}


class _ForgivingCache(caching.FunctionCache):
    """Numba's cache on disk, except that a failure to read or write it only costs time."""

    has_saved = False

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # The base class first imports every part of Numba, which only compilation needs.
        with suppress(Exception):
            compiled = self._load_overload(sig, target_context)
            if compiled is not None:
                return compiled
        _LOG.info("compiling kernels for this kind of problem, which is done only once")
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)
            self.has_saved = True


@cache
def _dependency_digest() -> str:
    """Return a digest of the shared code that kernels inline, and of the processor.

    Numba notices a change in a kernel's own file, but not in the files that it imports.
    """
    shared = (Path(__file__).with_name(name).read_bytes() for name in ("simd.py", "product.py"))
    return hashlib.sha256(b"".join(shared) + simd.processor().encode()).hexdigest()[:8]


class _Inner:
    """A helper of kernels. ``for_lanes(lanes)`` returns its Numba function for that many lanes."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self.for_lanes = cache(self._compiled)

    def _compiled(self, lanes: int) -> Any:
        function = _variant(self._function, lanes)
        return numba.njit(**_OPTIONS, forceinline=True, no_cpython_wrapper=True)(function)


def _variant(function: Callable[..., Any], lanes: int) -> Callable[..., Any]:
    """Return a copy of `function` whose globals are those for this number of lanes.

    They are `LANES`, the vector instructions of the matching width, and the matching variant of
    each helper that it calls.
    """
    names = function.__globals__ | simd.instructions(simd.width_for(lanes)) | {"LANES": lanes}
    for name in function.__code__.co_names:
        if isinstance(names.get(name), _Inner):
            names[name] = names[name].for_lanes(lanes)
    copy = types.FunctionType(function.__code__, names)
    # Each variant has its own files. Two jobs that add to one index could mix them up.
    copy.__qualname__ += f"_{lanes}_{_dependency_digest()}"
    return copy


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Pause the collector, which Numba's many small objects would send through all of SymPy's."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Kernel:
    """A function that Numba compiles for one signature, at its first call or at `load`.

    It allocates nothing, so the caller passes any work space, and it releases the interpreter's
    lock. Indices are not checked, and a division by zero gives infinity or NaN. `width` is the
    number of doubles in one of its vectors.
    """

    def __init__(self, function: Callable[..., Any], signature: str, lanes: int = 0) -> None:
        self._function = function
        self._signature = signature
        self._lanes = lanes
        self._compiled: Any = None
        self._variants = {lanes: self}
        self.width = simd.width_for(lanes)
        self.__doc__ = function.__doc__

    def for_lanes(self, lanes: int) -> Kernel:
        """Return the variant for rows of exactly `lanes` values, or for 0, the one for any rows."""
        if lanes not in self._variants:
            self._variants[lanes] = Kernel(self._function, self._signature, lanes)
        return self._variants[lanes]

    @property
    def is_loaded(self) -> bool:
        return self._compiled is not None

    @property
    def was_saved(self) -> bool:
        """Whether this process had to compile it, and could write it to the cache."""
        return bool(getattr(self.load()._cache, "has_saved", False))

    @property
    def importable_name(self) -> str | None:
        """Its module, function and lanes as "module:function:lanes". A generated one has none."""
        module, function = self._function.__module__, self._function.__name__
        return f"{module}:{function}:{self._lanes}" if module.startswith("hpcfrac.") else None

    def load(self) -> Any:
        """Return the compiled function: from memory, else from the cache, else by compiling it."""
        if self._compiled is None:
            function = _variant(self._function, self._lanes)
            dispatcher = numba.njit(**_OPTIONS)(function)
            with suppress(Exception):  # no folder can be written
                dispatcher._cache = _ForgivingCache(function)
            with _without_garbage_collection():
                dispatcher.compile(tuple(_ARGUMENT_TYPES[word] for word in self._signature.split()))
            dispatcher.disable_compile()
            self._compiled = dispatcher
        return self._compiled

    @cached_property
    def words(self) -> int:
        """How many 64-bit integers its arguments are passed as, or 0 if one of them is a float.

        An array takes five, and then its shape and its strides.
        """
        kinds = [_ARGUMENT_TYPES[word] for word in self._signature.split()]
        if numba.float64 in kinds:
            return 0
        return sum(5 + 2 * kind.ndim if hasattr(kind, "ndim") else 1 for kind in kinds)

    @cached_property
    def address(self) -> int:
        """The address of the compiled function, at which a `Tape` calls it."""
        (compiled,) = self.load().overloads.values()
        return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))

    def __call__(self, *args: Any) -> Any:
        return (self._compiled or self.load())(*args)


def inner(function: Callable[..., Any]) -> Any:
    """Declare a function that only kernels call. It is inlined, and sees their `LANES`."""
    return _Inner(function)


def kernel(signature: str) -> Callable[[Callable[..., Any]], Kernel]:
    """Return a decorator that makes a `Kernel` of a function.

    `signature` has one key of `_ARGUMENT_TYPES` for each argument, as in ``"out2 in1 i"``.
    """
    return lambda function: Kernel(function, signature)


def source_folder() -> Path:
    """Return the folder in which the source of generated kernels is saved."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(chosen) / "hpcfrac"
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "hpcfrac"


@cache
def generated(source: str, signature: str) -> Kernel:
    """Return as a kernel the function `evaluate` in `source`, which hpcfrac itself wrote.

    Numba caches by file, so the source is saved. What runs is the string, never the file.
    """
    name = "hpcfrac_" + hashlib.sha256(source.encode()).hexdigest()[:24]
    path = source_folder() / f"{name}.py"
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x") as file:
            file.write(source)
    module = types.ModuleType(name)
    sys.modules[name] = module
    exec(compile(source, str(path), "exec"), vars(module))
    return Kernel(module.evaluate, signature)
