"""Linear problems in a small basis: beside shift-and-invert Krylov, and beside release 2.

Beside Krylov, an error is the largest over the grid and 20 output times, relative to the solution
at each time. Each side gets the same number of runs, in turns, and its least CPU time counts. That
includes its whole set-up: the peer evaluates the medium and assembles its matrix, as hpcfrac does.
"""

from __future__ import annotations

import json
import time
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from bench.common import Bench, Record, output_of
from bench.releases import RELEASE_2, against
from hpcfrac import Problem, Slabs, solve
from hpcfrac.arrays import Array
from hpcfrac.problem.reader import as_toml
from tests.problems.grammar.cases import draw_for_basis
from tests.problems.grammar.verdicts import OUTCOMES, judge
from tests.problems.linear_boxes import TIMED_OUTPUT, rough_medium, switched_inflow, vectors_of
from tests.problems.media import diffusivities
from tests.reference import ml

_TARGET = 1e-6
_ALPHA = 0.5
_TIMES = np.array(TIMED_OUTPUT)
_SHIFT = 3.0  # the peer's: about s^alpha in the middle of the output times
_REFERENCE_VECTORS = 30


def _stiffness(points: int) -> sparse.csc_array:
    """The five-point matrix of the rough square on its inner nodes, with x fastest."""
    M = points - 2
    nodes = np.arange(1, M + 1) / (M + 1)
    faces = (np.arange(M + 1) + 0.5) / (M + 1)
    formula = compile(diffusivities("log-normal", "xy")[0], "medium", "eval")
    along_x, along_y = (
        eval(formula, {"exp": np.exp, "cos": np.cos, "x": x, "y": y[:, None]}) * (M + 1) ** 2
        for x, y in ((faces, nodes), (nodes, faces))
    )
    centre = along_x[:, :-1] + along_x[:, 1:] + along_y[:-1] + along_y[1:]
    along_x[:, -1] = 0.0  # the last node of a line has no neighbour in the next
    beside, above = -along_x[:, 1:].ravel()[:-1], -along_y[1:-1].ravel()
    diagonals = [above, beside, centre.ravel(), beside, above]
    return sparse.diags_array(diagonals, offsets=[-M, -1, 0, 1, M], format="csc")


def shift_and_invert(points: int, vectors: int) -> Array:
    """The Mittag-Leffler function of the matrix, projected on a Krylov space of one sparse LU."""
    A = _stiffness(points)
    shifted = A + _SHIFT * sparse.eye_array(A.shape[0], format="csc")
    factors = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    sine = np.sin(np.pi * np.arange(1, points - 1) / (points - 1))
    start = np.outer(sine, sine).ravel()
    basis = np.empty((vectors, len(start)))
    basis[0] = start / np.linalg.norm(start)
    for k in range(1, vectors):
        new = factors.solve(basis[k - 1])
        for _ in range(2):
            new -= (basis[:k] @ new) @ basis[:k]
        basis[k] = new / np.linalg.norm(new)
    rates, modes = np.linalg.eigh(basis @ (A @ basis.T))
    amplitudes = ml(-rates * _TIMES[:, None] ** _ALPHA, _ALPHA) * (modes.T @ (basis @ start))
    values = ((amplitudes @ modes.T) @ basis).reshape(-1, points - 2, points - 2)
    return np.pad(values, [(0, 0), (1, 1), (1, 1)])


def _ours(problem: Problem, rtol: float, preconditioner: str = "auto") -> Callable[[], Array]:
    """Naming a preconditioner asks for the full march."""
    problem = replace(problem, time=Slabs(rtol=rtol))
    return lambda: solve(problem, engine="serial", preconditioner=preconditioner, dense=False).u


def _error(values: Array, exact: Array) -> float:
    errors, sizes = (np.abs(a).reshape(len(a), -1).max(axis=1) for a in (values - exact, exact))
    return float((errors / sizes).max())


def _loosest(problem: Problem, exact: Array) -> float:
    """The loosest power of ten that, as rtol, meets the target."""
    meets = (r for r in (1e-3, 1e-4, 1e-5) if _error(_ours(problem, r)(), exact) <= _TARGET)
    return next(meets, _TARGET)


def _in_turns(solvers: Mapping[str, Callable[[], Array]], exact: Array, runs: int) -> list[Record]:
    seconds = dict.fromkeys(solvers, np.inf)
    errors = {}
    for _ in range(runs):
        for solver, call in solvers.items():
            start = time.process_time()
            values = call()
            seconds[solver] = min(seconds[solver], time.process_time() - start)
            errors[solver] = _error(values, exact)
    first = next(iter(seconds.values()))
    return [
        {"solver": solver, "error": errors[solver], "runs": runs}
        | {"seconds": seconds[solver], "ratio": seconds[solver] / first}
        for solver in solvers
    ]


def against_krylov(bench: Bench) -> list[Record]:
    """A rough square at order 0.5, to six digits. `ratio` is a time over the first one."""
    points = 12 if bench.quick else 256
    rough = rough_medium(2, points)
    exact = shift_and_invert(points, _REFERENCE_VECTORS)
    fewest = next(
        vectors
        for vectors in range(2, _REFERENCE_VECTORS)
        if _error(shift_and_invert(points, vectors), exact) <= _TARGET
    )
    loosest = _loosest(rough, exact)
    solvers: dict[str, Callable[[], Array]] = {
        f"basis, rtol = {loosest:.0e}": _ours(rough, loosest),
        "basis, rtol at the target": _ours(rough, _TARGET),
        "full march, rtol at the target": _ours(rough, _TARGET, "fast"),
        f"shift-and-invert, {fewest} vectors": partial(shift_and_invert, points, fewest),
    }
    return _in_turns(solvers, exact, bench.repeats(3))


def against_the_release(bench: Bench) -> list[Record]:
    """Beside release 2: the rough square, and an inflow that switches, with drift at order 1."""
    points = 12 if bench.quick else 256
    problems = {
        f"rough {points}^2": partial(rough_medium, 2, points),
        f"inflow {points}^2": partial(switched_inflow, points),
    }
    return against(bench, RELEASE_2, problems)


def cube(bench: Bench) -> list[Record]:
    """Beside release 2: the rough medium in a cube."""
    points = 7 if bench.quick else 100
    return against(bench, RELEASE_2, {f"rough {points}^3": partial(rough_medium, 3, points)})


def size(bench: Bench) -> list[Record]:
    """The rough medium in a large cube, by the command. The memory includes the interpreter's."""
    points = 7 if bench.quick else 200
    path = bench.folder / "cube.toml"
    path.write_text(as_toml(rough_medium(3, points)))
    words = "run", str(path), "--json", "--no-output", "-q"
    summary = json.loads(output_of(1, "-m", "hpcfrac", *words))
    path.unlink()
    return [
        {
            "grid": f"{points}^3",
            "vectors": vectors_of(summary),
            "seconds": summary["seconds"]["solve"],
            "bytes_per_point": summary["peak_memory_bytes"] // points**3,
        }
    ]


def trial(bench: Bench) -> list[Record]:
    """Linear boxes from the whole grammar, with a basis allowed on tiny grids, by outcome."""
    counts = {"basis": Counter[str](), "full march": Counter[str]()}
    for seed in bench.seeds[:1] if bench.quick else bench.seeds:
        verdict = judge(draw_for_basis(seed))
        if verdict.outcome != "right":
            print(f"  seed {seed}: {verdict.outcome}: {verdict.reason}", flush=True)
        counts["basis" if verdict.vectors else "full march"].update(["count", verdict.outcome])
    print("  python -m tests.problems.grammar --basis SEED prints one seed's problems")
    return [
        {"solved in": name, **{key: own[key] for key in ("count", *OUTCOMES)}}
        for name, own in counts.items()
    ]
