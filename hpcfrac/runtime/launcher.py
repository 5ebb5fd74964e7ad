"""What the launcher says of this process. Nothing here starts MPI."""

from __future__ import annotations

import os
import shlex
import shutil
import sys
from dataclasses import dataclass

from hpcfrac.errors import InputError

# The size, the rank, and whose they are. An mpiexec inside a job step comes before the step.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", "Open MPI's mpiexec"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK", "MVAPICH's mpirun"),
    ("PMI_SIZE", "PMI_RANK", "a PMI launcher (the mpiexec of MPICH or Intel MPI, or srun)"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID", "srun"),
)
THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)


@dataclass(frozen=True)
class Launch:
    size: int = 1
    rank: int = 0
    name: str = "no launcher"
    variable: str = ""


def launch() -> Launch:
    for size, rank, name in _LAUNCHERS:
        interactive_shell = size.startswith("SLURM") and "SLURM_PTY_PORT" in os.environ
        if os.environ.get(size, "").isdigit() and not interactive_shell:
            own = os.environ.get(rank, "0")
            return Launch(int(os.environ[size]), int(own) if own.isdigit() else 0, name, size)
    return Launch()


def one_thread_by_default() -> None:
    """Call before NumPy is imported, or each rank's BLAS starts a thread for every core."""
    for name in THREAD_VARIABLES:
        os.environ.setdefault(name, os.environ.get("OMP_NUM_THREADS", "1").split(",")[0] or "1")


def find_mpiexec() -> str | None:
    """The environment's own comes before the site's."""
    return shutil.which("mpiexec", path=os.path.dirname(sys.executable)) or shutil.which("mpiexec")


def launcher_command(given: str | None, ranks: int) -> list[str]:
    """What to put before a command to start it on `ranks` ranks. No shell reads `given`."""
    try:
        words = shlex.split(given or "")
    except ValueError as error:
        raise InputError(f"the launcher {given!r} cannot be read: {error}") from None
    if not words and "SLURM_JOB_ID" in os.environ:
        words = ["srun"]
    if not words and ranks == 1:
        return []
    return [*(words or [find_mpiexec() or "mpiexec"]), "-n", str(ranks)]
