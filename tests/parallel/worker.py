"""Run under mpiexec: solves the named cases, and saves what the test compares."""

import pickle
import sys
import warnings
from dataclasses import replace

import numpy as np

from hpcfrac import Global, Problem, Slabs, solve
from hpcfrac.spatial.line.space import Line
from tests.reference import BEAD, BRUSSELATOR, JETS, MIXTURE, heat, manufactured, paper

NONLINEAR = {1: "-u - u**2/9", 2: "u + u**2/9", 3: "-u - u**2/9", 4: "-u - u**2/9"}
ENDS = {1: (["u"], []), 2: (["robin"], ["flux"]), 3: (["u"], ["u", "u_x"]), 4: (["u", "u_x"],) * 2}
BLOCK = {"time": Global(N=6)}


def cases():
    """By name: the problem, and the arguments of `solve`. No M + 2 divides evenly."""
    yield "linear", paper(M=197), {}
    yield "root", paper(0.9, "sqrt(u)", M=197, stride=7), {}
    yield "slabs", heat(0.6, rtol=1e-4, K="u + u^3", M=97, times=5), {}
    yield "periodic", manufactured(2, NONLINEAR[2], None, None, 2, 96, **BLOCK), {}
    yield "fourth", manufactured(4, NONLINEAR[4], *ENDS[4], 2, 97, **BLOCK), {}
    yield "pairs", manufactured(4, NONLINEAR[4], *ENDS[4], 2, 4999, **BLOCK), {}
    yield "film", manufactured(1, "-u**3*u_xxx/8", None, None, 4, 4999, **BLOCK), {}
    yield "schur", paper(1.5, N=40, M=50), {}
    yield "exact", paper(0.9, "sqrt(u)", M=50), {"preconditioner": "exact"}
    yield "cyclic", manufactured(3, NONLINEAR[3], None, None, 4, 40), {"preconditioner": "exact"}
    yield "threads", paper(0.9, "sqrt(u)", M=14_000, stride=100), {"threads": 2}
    yield "unbounded", heat(0.6, rtol=1e-6, derivative="riemann-liouville", M=50), {}
    yield "wave", heat(1.8, order=6, M=50, time=Slabs(breakpoints=[1])), {}
    yield (
        "assembled",
        paper(0.9, "sqrt(u)", M=50),
        {"petsc_options": "-pc_type asm -sub_pc_type lu"},
    )
    yield "one row each", heat(0.5, M=3, rtol=1e-4), {}
    yield "system", Problem(**BRUSSELATOR | {"t": (0, 1), "time": Slabs(rtol=1e-4)}), {}
    yield "mixture", Problem(**MIXTURE), {}
    yield "mixture, exact", Problem(**MIXTURE), {"preconditioner": "exact"}
    yield (
        "mixture, assembled",
        Problem(**MIXTURE),
        {"petsc_options": "-pc_type asm -sub_pc_type lu"},
    )
    yield "ring", Problem(**MIXTURE | {"left": None, "right": None, "periodic": True}), {}
    yield "chosen", Problem(**MIXTURE | {"rtol": 1e-3, "check": True}), {}
    yield "sphere", Problem(**BEAD), {}
    drifting = manufactured(4, NONLINEAR[4], *ENDS[4], 4, 50, **BLOCK)
    yield "graph line", replace(drifting, source=drifting.source + JETS[1] / 9), {}
    for p in (1, 2, 3):
        for q in (1, 2, 3, 4):
            yield f"laws {p} {q}", manufactured(q, NONLINEAR[q], *ENDS[q], 4, 26, p - 0.5), {}
    for M in (199, 19_999, 10**6):
        yield f"fine {M}", paper(0.9, "sqrt(u)", M=M, stride=1000), {"dense": False}


def outcome(problem, arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solution = solve(problem, **arguments)
    data, comm = solution.to_xarray(), solution._run.comm
    space, names = solution._run.plan.space, [*problem._model.unknowns, *problem.probes]
    u = np.concatenate([data[name].values.ravel() for name in names])
    found = {"u": u, "x": data.x.values, "rows": space.solved.size}
    if arguments.get("dense", True) and isinstance(space, Line):
        last = solution.summary["conservation"][-1]
        law = solution.law(last["j"], last["k"])
        found["law"] = comm.allgather((law.density, law.flux[:, 1:]))
    return found | solution.summary


def save_on_root(path, results):
    from mpi4py import MPI

    if MPI.COMM_WORLD.rank == 0:
        with open(path, "wb") as file:
            pickle.dump(results, file)


if __name__ == "__main__":
    path, *wanted = sys.argv[1:]
    results = {name: outcome(*case) for name, *case in cases() if name in (wanted or [name])}
    save_on_root(path, results)
