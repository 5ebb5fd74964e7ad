"""Run under mpiexec: solves some boxes, and saves what the test compares."""

import sys
from dataclasses import replace

from hpcfrac import Problem, Slabs
from tests.parallel.worker import outcome, save_on_root
from tests.problems.media import problem_on

SEALED = Problem(
    equations={
        "u": "caputo(u, 0.6) = div([(1 + v^2)*u_x + u_y/3, u_x/3 + u_y]) - dy(u)",
        "v": "v_t = laplace(v)/9 + u - v",
    },
    x=(0, 1),
    y=(0, 2),
    t=(0, 0.2),
    M=[22, 27],
    points={"x": "s*(1 + s)/2"},
    periodic=["y"],
    initial={"u": "1 + noise(3)/2", "v": "x*sin(pi*y)"},
    all={"flux_u": 0, "v": "x*sin(pi*y)"},
    probes={"mass": "integral(u)", "out": "flux(v, right)", "at": "u_y(0.5, 1) + v(0.1, 1.99)"},
    time=Slabs(rtol=1e-5),
    times=3,
)
MEDIUM = replace(problem_on("log-normal", 3, 13, 0.5), source="x", t=(0, 0.1), times=2, check=False)
CYLINDER = Problem(
    alpha=1.5,
    geometry="cylinder",
    x=(0, 1),
    y=(0, 1),
    t=(0, 0.3),
    M=33,
    initial=["cos(x*y)", 0],
    right={"flux": "u - cos(y)"},
    bottom={"u": 1},
    top={"u_y": "-x*sin(x)"},
    time=Slabs(rtol=1e-6),
    times=3,
    stride=4,
)
DROP = replace(
    MEDIUM,
    z=None,
    K=["u*u_x", "u*u_y"],
    source=0,
    M=17,
    t=(0, 0.02),
    initial="max(1 - 20*(x^2 + y^2), 0)",
    all={"flux": 0},
)
UNIFORM = replace(
    MEDIUM, K=["u_x", "2*u_y", "u_z"], M=[11, 12, 13], top={"flux": "u"}, left={"u": "t"}
)
CASES = {
    "sealed": (SEALED, {}),
    "medium": (MEDIUM, {}),
    "uniform": (UNIFORM, {}),
    "dry on some ranks": (DROP, {}),
    "exact": (MEDIUM, {"preconditioner": "exact"}),
    "cylinder": (CYLINDER, {}),
    "assembled": (CYLINDER, {"petsc_options": "-pc_type asm -sub_pc_type lu"}),
    "snes": (CYLINDER, {"petsc_options": "-snes_type newtonls -ksp_type bcgs"}),
}

if __name__ == "__main__":
    path, *wanted = sys.argv[1:]
    results = {name: outcome(*CASES[name]) for name in wanted}
    save_on_root(path, results)
