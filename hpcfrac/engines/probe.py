"""``python -m hpcfrac.engines.probe PART`` prints what mpi4py or petsc4py is linked to, as JSON.

Each part is loaded in a process of its own, since two MPIs in one may crash. MPI is not started.
"""

from __future__ import annotations

import json
import os
import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any


def _mpi_libraries() -> list[str]:
    with suppress(OSError):
        maps = Path("/proc/self/maps").read_text()
        found = re.findall(
            r"/\S*/libmpi(?:ch)?(?:_cray|_gnu_?\d*|_intel)?(?:-\w+)?\.so[.\d]*", maps
        )
        return sorted(set(map(os.path.realpath, found)))
    return []


def _mpi4py() -> dict[str, Any]:
    import mpi4py

    mpi4py.rc.initialize = False
    from mpi4py import MPI

    name, version = MPI.get_vendor()
    return {"mpi": f"{name} {'.'.join(map(str, version))}"}


def _petsc4py() -> dict[str, Any]:
    import numpy as np
    import petsc4py.lib

    PETSc = petsc4py.lib.ImportPETSc()
    return {
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "integer_bits": np.iinfo(PETSc.IntType).bits,
        "scalar": np.dtype(PETSc.ScalarType).name,
    }


if __name__ == "__main__":
    facts = {"mpi4py": _mpi4py, "petsc4py": _petsc4py}[sys.argv[1]]()
    print(json.dumps({**facts, "libraries": _mpi_libraries()}))
