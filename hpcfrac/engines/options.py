"""PETSc's table of options: one solve's own, and those that nothing used."""

from __future__ import annotations

import ctypes
import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from hpcfrac.engines.startup import started_petsc

PETSc = started_petsc()

Options = Mapping[str, object] | str | None

_READ_AT_EXIT = ("log_", "options_", "memory_view", "malloc", "citations", "objects_dump")


@contextmanager
def options_applied(options: Options) -> Iterator[None]:
    """PETSc has one table of options. One solve's must not reach the next."""
    table = PETSc.Options()
    before = table.getAll()
    if isinstance(options, str):
        table.insertString(" ".join(shlex.split(options)))
    else:
        for key, value in (options or {}).items():
            table[key.lstrip("-")] = value
    try:
        yield
    finally:
        for key, value in table.getAll().items():
            if key not in before:
                del table[key]
            elif before[key] != value:
                table[key] = before[key]


def _was_used(key: str) -> bool:
    if hasattr(PETSc.Options, "used"):
        return bool(PETSc.Options().used(key))
    used = ctypes.c_int(0)  # older bindings lack what their PETSc has
    ctypes.CDLL(PETSc.__file__).PetscOptionsUsed(None, key.encode(), ctypes.byref(used))
    return bool(used.value)


def unused_options() -> list[str]:
    given = PETSc.Options().getAll()
    return [f"-{key}" for key in given if not (_was_used(key) or key.startswith(_READ_AT_EXIT))]
