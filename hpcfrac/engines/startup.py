"""The one place where MPI and PETSc are started, and where an engine is chosen."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import suppress
from importlib.util import find_spec
from typing import Any

from hpcfrac.errors import InputError, suggestion
from hpcfrac.runtime.launcher import launch

ENGINES = ("serial", "petsc")
_INSTALL = "install it with scripts/setup --petsc, or as docs/clusters.md describes"


def petsc_installed() -> bool:
    with suppress(ValueError):
        return find_spec("petsc4py") is not None and find_spec("mpi4py") is not None
    return False


def start_petsc(arguments: Sequence[str] = ()) -> Any:
    """The PETSc module. `arguments` count only the first time, as PETSc starts but once."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "suspicious MPI")  # `choose` says it, with a remedy
            import mpi4py.MPI  # noqa: F401  (mpi4py must own MPI, so that it outlives PETSc)
        import petsc4py

        # PETSc's handler would turn a closed pipe or a SIGTERM into a crash report.
        petsc4py.init(["hpcfrac", "-no_signal_handler", *arguments])
        from petsc4py import PETSc
    except (ImportError, RuntimeError, ValueError, OSError) as error:
        given = f" with the options {' '.join(arguments)}" if arguments else ""
        raise InputError(
            f"PETSc could not be started{given} ({str(error).strip()}); run hpcfrac doctor, "
            "or use --engine serial"
        ) from None
    if PETSc.ScalarType(0).dtype != float:
        raise InputError("this PETSc is not built for real double precision; use one that is")
    return PETSc


def engine_name(engine: str | None) -> str:
    if engine is not None and engine not in ENGINES:
        raise InputError(f"unknown engine '{engine}'; {suggestion(str(engine), ENGINES)}")
    return engine or ("petsc" if petsc_installed() else "serial")


def require_petsc(engine: str, ranks: int) -> None:
    if engine == "serial" and ranks > 1:
        remedy = "leave out --engine serial" if petsc_installed() else _INSTALL
        raise InputError(
            f"{ranks} ranks need the petsc engine, or each would solve the whole problem; {remedy}"
        )
    if engine == "petsc" and not petsc_installed():
        raise InputError(f"the petsc engine needs petsc4py and mpi4py; {_INSTALL}")


def choose(engine: str | None, comm: Any = None, arguments: Sequence[str] = ()) -> tuple[str, Any]:
    """The engine's name and its communicator, which is None for the serial engine."""
    name, started = engine_name(engine), launch()
    require_petsc(name, started.size if comm is None else comm.Get_size())
    if name == "serial":
        return name, None

    start_petsc(arguments)
    from mpi4py import MPI

    if started.size > 1 and MPI.COMM_WORLD.Get_size() == 1:
        raise InputError(
            f"the launcher does not match the MPI library: {started.name} started {started.size} "
            f"processes ({started.variable}), but {MPI.get_vendor()[0]} sees each as rank 0 of 1. "
            "Use this MPI's own mpiexec, or the srun --mpi type that it supports"
        )
    if comm is None:
        return name, MPI.COMM_WORLD
    return name, comm.tompi4py() if hasattr(comm, "tompi4py") else comm
