"""Accuracy in rectangles and boxes, phase fields, and the bundled examples."""

from __future__ import annotations

import itertools
import json
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from bench.common import Bench, Record, output_of, run_example
from bench.kinds_in_time import ml
from hpcfrac import Problem, Slabs, load, solve
from hpcfrac.examples import FOLDER

EXAMPLES = ("aquifer-plume", "allen-cahn", "cahn-hilliard", "turing", "membrane", "tissue")
_WAVES = ((1.0, (1, 1, 1)), (0.5, (3, 2, 1)), (0.1, (5, 4, 3)))


def error_of_modes(axes: int, alpha: float, rtol: float, M: Sequence[int]) -> float:
    """Over the tolerance, against the space-discrete modes."""
    names = "xyz"[:axes]
    domain: dict[str, Any] = dict.fromkeys(names, (0, 1))
    initial = " + ".join(
        f"{size}*" + "*".join(f"sin({k}*pi*{c})" for k, c in zip(waves, names, strict=False))
        for size, waves in _WAVES
    )
    problem = Problem(
        alpha=alpha,
        t=(0, 0.3),
        M=list(M),
        initial=[initial, 0][: 1 + (alpha > 1)],
        all={"u": 0},
        time=Slabs(rtol=rtol, atol=rtol / 100),
        times=[0.001, 0.03, 0.1, 0.3],
        check=False,
        **domain,
    )
    solution, exact = solve(problem, dense=False), np.zeros(1)
    for size, waves in _WAVES:
        angles = [k * np.pi / (m + 1) for k, m in zip(waves, M, strict=False)]
        rate = sum((2 * (m + 1) * np.sin(a / 2)) ** 2 for a, m in zip(angles, M, strict=True))
        factors = [np.sin(a * np.arange(m + 2)) for a, m in zip(angles, M, strict=True)][::-1]
        exact = exact + reduce(
            np.multiply.outer, factors, size * ml(-rate * solution.t**alpha, alpha)
        )
    errors, sizes = (
        abs(a).reshape(len(exact), -1).max(axis=1) for a in (solution.u - exact, exact)
    )
    return float((errors / (rtol * (sizes + 0.01))).max())


def modes(bench: Bench) -> list[Record]:
    """The largest error over the tolerance, at 47 by 40 and at 15 by 13 by 12."""
    orders, grids = (0.1, 0.5, 1.0, 1.5, 1.9), ((47, 40), (15, 13, 12))
    return [
        {"axes": len(M), "alpha": alpha}
        | {str(rtol): error_of_modes(len(M), alpha, rtol, M) for rtol in (1e-4, 1e-8, 1e-11)}
        for M, alpha in ([((7, 6), 1.0)] if bench.quick else itertools.product(grids, orders))
    ]


def _example(name: str, points: int, *settings: str) -> Problem:
    return load(FOLDER / f"{name}.toml", f"space.M={points - 1}", "space.check=false", *settings)


def allen_cahn(alpha: float, points: int) -> Record:
    """The largest |u|, and the largest discrete energy after t0 over the initial one."""
    problem = _example("allen-cahn", points, f"parameters.alpha={alpha}")
    solution = solve(problem, dense=False)
    u, width = solution.u[:, :-1, :-1], float(problem.parameters["eps"]) * points
    slopes = sum((np.roll(u, 1, axis) - u) ** 2 for axis in (1, 2))
    energy = (width**2 / 2 * slopes + (1 - u**2) ** 2 / 4).mean(axis=(1, 2))
    return {"largest": float(abs(u).max()), "energy": float(energy[1:].max() / energy[0])}


def cahn_hilliard_drift(points: int) -> float:
    mass = solve(_example("cahn-hilliard", points), dense=False)["mass"]
    return float(abs(mass / mass[0] - 1).max())


def _against_py_pde(points: int) -> float:
    """The largest difference of a Brusselator. On a periodic grid the two stencils are the same."""
    import pde

    rates = {"u": "0.002*laplace(u) + 1 - 4*u + u**2*v", "v": "0.02*laplace(v) + 3*u - u**2*v"}
    initial = {"u": "1 + 0.3*cos(2*pi*x)*sin(4*pi*y)", "v": "3 + 0.2*sin(2*pi*(x + y))"}
    grid = pde.CartesianGrid([(-0.5 / points, 1 - 0.5 / points)] * 2, points, periodic=True)
    state = pde.FieldCollection(
        [pde.ScalarField.from_expression(grid, f) for f in initial.values()]
    )
    theirs: Any = pde.PDE(rates).solve(
        state, 5, solver="scipy", rtol=1e-9, atol=1e-11, tracker=None
    )
    equations = {name: f"{name}_t = {rate}" for name, rate in rates.items()}
    problem = Problem(equations=equations, x=(0, 1), y=(0, 1), t=(0, 5), periodic=True)
    ours = solve(replace(problem, initial=initial, M=points - 1, times=2, check=False), dense=False)
    return float(abs(ours["u"][-1, :-1, :-1].T - theirs[0].data).max())


def phases(bench: Bench) -> list[Record]:
    """Allen-Cahn from noise, Cahn-Hilliard's mass, and a Brusselator against py-pde."""
    points = 16 if bench.quick else 256
    records = [{"run": f"Allen-Cahn, {a}", **allen_cahn(a, points)} for a in (0.4, 0.7, 1.0)]
    records.append({"run": "Cahn-Hilliard", "gap": cahn_hilliard_drift(points // 4)})
    if not bench.quick:
        records.append({"run": "Brusselator", "gap": _against_py_pde(64)})
    return records


def examples(bench: Bench) -> list[Record]:
    """On two ranks. `estimate` is the dry run's memory over the true peak."""
    records = []
    for name in EXAMPLES[:: 99 if bench.quick else 1]:
        settings = ("space.M=7", "space.check=false") * bench.quick
        summary = run_example(name, *settings, ranks=2)
        dry = ["run", str(FOLDER / f"{name}.toml"), "--dry-run", "--ranks=2", "--json", "-q"]
        sized = json.loads(output_of(1, "-m", "hpcfrac", *dry, *(f"--set={s}" for s in settings)))
        records.append(
            {
                "example": name,
                "slabs": summary["slabs"],
                "seconds": sum(summary["seconds"].values()),
                "estimate": sized["memory_bytes"] / summary["peak_memory_bytes"],
            }
        )
    return records
