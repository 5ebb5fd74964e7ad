"""Run under mpiexec: solves some shapes, and saves what the test compares."""

import sys
from dataclasses import replace

from hpcfrac import Problem, Slabs
from tests.parallel.worker import outcome, save_on_root

#: All of it lies in the lower left quarter of its box, so that some ranks hold none of it.
CORNER = Problem(
    equations={
        "u": "caputo(u, 0.6) = div([(1 + v^2)*u_x + u_y/3, u_x/3 + u_y]) + log(v)",
        "v": "v_t = laplace(v) + sqrt(u) - v",
    },
    x=(0, 2.2),
    y=(0, 2.1),
    t=(0, 0.05),
    M=[43, 38],
    inside={"rim": "(x - 0.4)^2 + (y - 0.5)^2 < 0.22", "hole": "abs(x - 0.5) + abs(y - 0.5) > 0.2"},
    initial={"u": "1 + x*y", "v": 1},
    walls={"rim": {"u_n": 0, "v": 1}, "hole": {"u": "1 + x*y", "outflow_v": "v/2"}},
    all={"flux": 0},
    probes={
        "mass": "integral(u_x*v)",
        "out": "outflow(u, hole)",
        "at": "u_y(0.7, 0.5) + v(0, 0.5)",
    },
    time=Slabs(rtol=1e-5),
    times=3,
)
#: Two bands that wind around a periodic axis, and so through every rank, with a pinhole in one.
BANDS = Problem(
    equations={"u": "caputo(u, 0.8) = laplace(u)"},
    x=(0, 1),
    y=(0, 1),
    t=(0, 0.02),
    M=[47, 45],
    periodic=["x"],
    inside="abs(abs(y - 0.5 - sin(2*pi*x)/9) - 0.2) < 0.13 and (x - 0.9)^2 + (y - 0.63)^2 > 1e-5",
    initial={"u": "where(y - sin(2*pi*x)/9 > 0.5, 1, 2) + cos(2*pi*x)"},
    all={"flux": 0},
    probes={"upper": "integral(where(y - sin(2*pi*x)/9 > 0.5, u, 0))"},
    time=Slabs(rtol=1e-5),
    times=3,
    check=False,
)
BALL = replace(
    BANDS,
    z=(0, 1),
    M=13,
    periodic=False,
    inside="(x - 0.4)^2 + (y - 0.5)^2 + z^2 < 0.4",
    initial=None,
    walls={"wall": {"u": "x"}},
    probes={"in": "outflow(u, wall)"},
)
CASES = {"corner": CORNER, "ball": BALL, "bands": BANDS}

if __name__ == "__main__":
    results = {name: outcome(problem, {}) for name, problem in CASES.items()}
    save_on_root(sys.argv[1], results)
