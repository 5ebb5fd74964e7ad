"""``hpcfrac doctor`` checks the installation, and must work even if NumPy does not."""

from __future__ import annotations

import json
import os
import platform
import re
import subprocess
import sys
from argparse import Namespace
from importlib import metadata
from typing import Any

from hpcfrac.cli import console
from hpcfrac.engines.startup import choose, engine_name, petsc_installed
from hpcfrac.errors import InputError
from hpcfrac.runtime.launcher import THREAD_VARIABLES, find_mpiexec, launch
from hpcfrac.version import __version__

# Each required package, and a module that loads its compiled parts.
REQUIRED = {
    "numpy": "numpy",
    "scipy": "scipy.interpolate",
    "numba": "numba",
    "sympy": "sympy",
    "shapely": "shapely",
    "tifffile": "tifffile",
    "mpmath": "mpmath",
    "h5py": "h5py",
    "h5netcdf": "h5netcdf",
    "xarray": "xarray",
    "matplotlib": "matplotlib.figure",
    "pillow": "PIL.Image",
    "pyamg": "pyamg",
    "pymittagleffler": "pymittagleffler",
    "threadpoolctl": "threadpoolctl",
    "tomli-w": "tomli_w",
}
_PACKAGES = (*REQUIRED, "mpi4py", "petsc4py")


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def _run(*command: str) -> tuple[bool, str]:
    """Run a command. Return True and its output, or False and the last line of its errors."""
    try:
        ended = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=120
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return False, str(error)
    if ended.returncode == 0:
        return True, ended.stdout
    return False, (ended.stderr.strip() or f"exit code {ended.returncode}").splitlines()[-1]


def _import_faults() -> list[str]:
    """Return a fault for each required package that cannot be imported.

    Each is tried in a process of its own, since a broken one may crash.
    """
    faults = []
    for package, module in REQUIRED.items():
        worked, output = _run(sys.executable, "-P", "-c", f"import {module}")
        if not worked:
            faults.append(
                f"{package} cannot be imported: {output}; reinstall or upgrade it with pip"
            )
    return faults


def _free_memory() -> tuple[int | None, str]:
    """Return this node's free memory in bytes, or None if that is unknown, and as text."""
    try:
        from hpcfrac.runtime import resources
    except Exception:  # it needs NumPy, whose fault has a line of its own
        return None, "unknown memory"
    free = resources.node_memory()
    return free, resources.format_bytes(free)


def _kind_of_mpiexec(mpiexec: str) -> str | None:
    """Return "Open MPI" or "Hydra", which is MPICH's launcher, from its version, or else None."""
    _, version = _run(mpiexec, "--version")
    if re.search("Open ?(MPI|RTE)", version):
        return "Open MPI"
    return "Hydra" if "HYDRA" in version else None


def _parallel_stack(faults: list[str]) -> dict[str, Any]:
    """Describe mpi4py, petsc4py and mpiexec. Append to `faults` where they do not fit together."""
    parts: dict[str, Any] = {}
    for name in ("mpi4py", "petsc4py"):
        worked, output = _run(sys.executable, "-m", "hpcfrac.engines.probe", name)
        parts[name] = json.loads(output.splitlines()[-1]) if worked else {}
        if not worked:
            faults.append(f"{name} cannot be loaded: {output}")
    linked = [part.get("libraries") for part in parts.values()]
    if all(linked) and set(linked[0]).isdisjoint(linked[1]):
        faults.append(
            f"mpi4py is linked to {linked[0][0]} but PETSc to {linked[1][0]}; "
            "build both with one MPI"
        )
    if parts["petsc4py"].get("scalar", "float64") != "float64":
        faults.append("this PETSc is not built for real double precision")

    mpiexec = find_mpiexec()
    kind = _kind_of_mpiexec(mpiexec) if mpiexec else None
    parts["mpiexec"] = {"path": mpiexec, "kind": kind}
    library = parts["mpi4py"].get("mpi")
    if kind and library and (kind == "Open MPI") != library.startswith("Open MPI"):
        faults.append(f"{mpiexec} ({kind}) cannot start the ranks of {library}; use that MPI's own")
    return parts


def _ranks(faults: list[str]) -> int | None:
    """Return the number of ranks, after starting MPI as a run would. If that fails, add a fault."""
    if launch().size == 1:
        return 1
    try:
        return int(choose(None)[1].Get_size())
    except InputError as error:
        faults.append(str(error))
        return None


def _lines(report: dict[str, Any], memory: str) -> dict[str, str]:
    """Return the report as text, by the label of each line."""
    lines = {name: version or "not installed" for name, version in report["versions"].items()}
    lines["python"] += f" ({sys.executable})"
    lines["engine"] = report["engine"]
    if "mpiexec" in report:
        mpi = report["mpi4py"]
        petsc = report["petsc4py"]
        mpiexec = report["mpiexec"]
        for name, part in (("mpi4py", mpi), ("PETSc", petsc)):
            lines[f"MPI of {name}"] = ", ".join(part.get("libraries", [])) or "unknown"
        lines["MPI"] = mpi.get("mpi", "unknown")
        lines["PETSc"] = petsc.get("petsc", "unknown")
        lines["integer size"] = f"{petsc.get('integer_bits', 'unknown')} bits (PetscInt)"
        lines["mpiexec"] = f"{mpiexec['path'] or 'not found'} ({mpiexec['kind'] or 'unknown kind'})"
    lines["ranks"] = f"{report['ranks'] or 'unknown'} ({report['launcher']})"
    lines["threads"] = " ".join(f"{name}={count}" for name, count in report["threads"].items())
    lines["this node"] = f"{report['cores']} cores, {memory} free"
    return lines


def main(options: Namespace) -> int:
    faults = _import_faults() if console.is_root() else []
    memory_bytes, memory = _free_memory()
    stack = _parallel_stack(faults) if petsc_installed() and console.is_root() else {}
    versions = {"hpcfrac": __version__, "python": platform.python_version()}
    report = {
        "versions": versions | {name: _version(name) for name in _PACKAGES},
        "engine": engine_name(None),
        **stack,
        "launcher": launch().name,
        "ranks": _ranks(faults),
        "threads": {name: os.environ[name] for name in THREAD_VARIABLES},
        "cores": len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count(),
        "memory_bytes": memory_bytes,
        "faults": faults,
    }
    if options.json:
        console.show_json(report)
    else:
        console.show(
            "\n".join(f"{name:<15} {text}" for name, text in _lines(report, memory).items())
        )
        console.show("\n".join(f"fault: {fault}" for fault in faults) or "No faults found.")
    console.let_root_finish()
    return 2 if faults else 0
