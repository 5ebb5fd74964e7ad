"""Shapes: the order of cut cells, their robustness, and their cost beside a box and beside P1."""

from __future__ import annotations

import json
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy.special import j0, jn_zeros

from bench.common import Bench, Record, output_of
from bench.race import Entry, Ours, fewest_steps, race
from bench.rectangle import ShiftedSolve
from bench.steppers import L1, best_grading, graded
from hpcfrac import Problem, Slabs, solve
from hpcfrac.arrays import Array
from hpcfrac.problem.reader import as_toml
from tests import krylov_counts
from tests.problems import shapes
from tests.problems.timed import OUTPUT_TIMES
from tests.reference import ml

_ALPHA = 0.5
_ROOT = jn_zeros(0, 1)[0]
_TIMES = np.linspace(0, 1, OUTPUT_TIMES)
_GROWTH = 1.15  # of the points along an axis, from one try of a grid to the next
_IN_SPACE = 0.5  # of the target: the most that a solver's grid may use up


def orders(bench: Bench) -> list[Record]:
    """Manufactured solutions: the orders of the largest error, and of the wall's flux."""
    cases = list(product(shapes.SHAPES, shapes.WALLS[:4], shapes.FLUXES[1:]))
    records = []
    for shape, wall, flux in cases[: 1 if bench.quick else None]:
        sizes = (11, 23, 47) if shape == "ball" else (31, 63, 127, 255)
        of_values, of_flux = shapes.orders(shape, wall, flux, (7, 15) if bench.quick else sizes)
        records.append(
            {"shape": shape, "wall": wall, "flux": flux, "order": of_values, "of_flux": of_flux}
        )
    return records


def known_values(bench: Bench) -> list[Record]:
    """Values from series and the literature, on the default grid."""
    records = []
    for name, (problem, values) in list(shapes.KNOWN.items())[: 1 if bench.quick else None]:
        summary = solve(replace(problem, M=15) if bench.quick else problem, engine="serial").summary
        records += [
            {"problem": name, "probe": probe, "error": summary["probes"][probe] - value}
            | {"estimate": summary["probe_errors"][probe]}
            for probe, value in values.items()
        ]
    return records


def moved(bench: Bench) -> list[Record]:
    """The largest error in a disc that is moved 100 times by fractions of a cell."""
    records = []
    for wall in shapes.WALLS[: 1 if bench.quick else None]:
        errors = shapes.errors_when_moved(wall, bench.repeats(100))
        records.append({"wall": wall, "least": min(errors), "factor": max(errors) / min(errors)})
    return records


def krylov_steps(bench: Bench) -> list[Record]:
    """GMRES steps for eight digits on one slab of a porous sample, with alpha = 0.5."""
    grids = [(2, 64), (2, 256), (2, 1024), (3, 24), (3, 64), (3, 128)]
    records = []
    for axes, points in [(2, 16)] if bench.quick else grids:
        problem = shapes.porous_sample(axes, points, _ALPHA, time=Slabs(rtol=1e-3))
        steps = krylov_counts.steps(problem, krylov_counts.comm_of("serial"), "serial")
        records.append({"grid": f"{points}^{axes}", "steps": steps})
        print(f"  {records[-1]}", flush=True)
    return records


def against_the_box(bench: Bench) -> list[Record]:
    """A disc or a ball over its whole box, both under multigrid, by the command. The time includes
    the set-up, and the memory the interpreter's."""
    walls: list[dict[str, Any]] = [{"u": 0}, {"outflow": "u"}]
    cases = list(product([(2, 512), (3, 64)], ["1 + x*y/2", "1 + u^2"], walls))
    path, records = bench.folder / "shape.toml", []
    for (axes, points), D, wall in cases[: 1 if bench.quick else None]:
        ends: dict[str, Any] = dict.fromkeys("xyz"[:axes], (-1, 1))
        squared = " + ".join(f"{name}^2" for name in "xyz"[:axes])
        box = Problem(
            equations={"u": f"caputo(u, {_ALPHA}) = div(({D})*grad(u)) + 1"},
            **ends,
            t=(0, 1),
            all=wall,
            M=7 if bench.quick else points - 2,
            time=Slabs(rtol=1e-3),
            times=3,
            check=False,
        )
        costs = []
        for problem in (box, replace(box, inside=f"{squared} < 0.98")):
            path.write_text(as_toml(problem))
            words = "-m", "hpcfrac", "run", str(path), "--preconditioner=fast", "--json", "-q"
            if not bench.quick:
                output_of(1, *words, "--no-output", "--set=space.M=31")  # to compile
            run = json.loads(output_of(1, *words, "--no-output"))
            seconds = sum(run["seconds"].values()) - run["seconds"]["compile"]
            costs.append((seconds, run["peak_memory_bytes"]))
        time, memory = np.divide(costs[1], costs[0]).tolist()
        records.append(
            {"grid": f"{points}^{axes}", "D": D, "wall": next(iter(wall))}
            | {"box_seconds": costs[0][0], "time": time, "memory": memory}
        )
        print(f"  {records[-1]}", flush=True)
    return records


def _mode(x: Array, y: Array) -> Array:
    """Return the unit disc's lowest mode as it decays, with the output times first."""
    return np.multiply.outer(ml(-(_ROOT**2) * _TIMES**_ALPHA, _ALPHA), j0(_ROOT * np.hypot(x, y)))


def _largest(errors: Array) -> float:
    return float(np.abs(errors).max())


def _by_cut_cells(M: int) -> Ours:
    """Its values are its errors at the nodes within the disc."""
    problem = Problem(
        equations={"u": f"caputo(u, {_ALPHA}) = laplace(u)"},
        x=(-1, 1),
        y=(-1, 1),
        t=(0, 1),
        inside="x^2 + y^2 < 1",
        initial={"u": lambda x, y: j0(_ROOT * np.hypot(x, y))},
        all={"u": 0},
        M=M,
        times=OUTPUT_TIMES,
        check=False,
    )
    x, y = np.meshgrid(*[np.linspace(-1, 1, M + 2)] * 2)
    is_inside = np.hypot(x, y) < 1
    exact = _mode(x[is_inside], y[is_inside])
    return Ours(problem, lambda solution: solution.u[:, is_inside] - exact, name=f"hpcfrac, M={M}")


def _by_elements(rings: int, target: float, steps: int, grading: float) -> Array:
    """Mesh the disc in rings, assemble P1 with a lumped mass, march, and return the errors."""
    import skfem
    from scipy.spatial import Delaunay
    from skfem.models import laplace, mass

    circles = [
        k / rings * np.exp(2j * np.pi * np.arange(6 * k) / (6 * k)) for k in range(1, rings + 1)
    ]
    z = np.concatenate([[0], *circles])
    points = np.array([z.real, z.imag])
    triangles = np.ascontiguousarray(Delaunay(points.T).simplices.T)
    basis = skfem.Basis(skfem.MeshTri(points, triangles), skfem.ElementTriP1())
    inner = slice(-6 * rings)
    roots = np.sqrt(np.ravel(mass.assemble(basis).sum(axis=1)))[inner]
    stiffness = (
        laplace.assemble(basis)[inner, inner].multiply(1 / roots).multiply(1 / roots[:, None])
    )
    exact = _mode(*points[:, inner])
    l1 = L1(
        _ALPHA, roots * exact[0], _TIMES, partial(ShiftedSolve, stiffness.tocsr(), target / 100)
    )
    return l1.fast(target, steps, grading) / roots - exact


def _best_of_elements(target: float) -> Entry:
    """Return the peer on the coarsest mesh that leaves it half the target for its steps."""
    rings, many = 4, int(20 * target**-0.5)
    while _largest(_by_elements(rings, target, many, 2.5)) > _IN_SPACE * target:
        rings = int(_GROWTH * rings) + 1
    method = partial(_by_elements, rings, target)
    grading = best_grading(method, _largest, many // 16)
    attempt = partial(graded, f"P1 and L1, {rings} rings", method, _largest, grading)
    return fewest_steps(attempt, target, many // 16, 2 - _ALPHA)[1]


def against_elements(bench: Bench) -> list[Record]:
    """The unit disc's lowest mode at alpha = 0.5, beside scikit-fem's P1 with graded L1 and a kept
    LU. Errors are from the closed form, at each solver's own nodes. Set-up is timed for both."""
    target, M = 3e-2 if bench.quick else 1e-4, 7
    while _largest(_by_cut_cells(M).values(target / 30)) > _IN_SPACE * target:
        M = int(_GROWTH * M) + 1
    entries = _by_cut_cells(M).entries(_largest, target)
    return race(bench, [*entries, _best_of_elements(target)], target, budget=15)
