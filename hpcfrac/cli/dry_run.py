"""``hpcfrac run --dry-run``: check a problem and size its job. It starts no MPI and no solve."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from hpcfrac.cli import console
from hpcfrac.engines.startup import engine_name
from hpcfrac.errors import located
from hpcfrac.io.room import lack_of_room
from hpcfrac.io.staging import check_writable
from hpcfrac.march.initial_data import check_data, initial_data
from hpcfrac.march.plan import Plan, make_plan
from hpcfrac.problem.model import Model
from hpcfrac.problem.reader import load
from hpcfrac.refinement.run import warnings_on_output
from hpcfrac.runtime import resources
from hpcfrac.runtime.clock import Clock
from hpcfrac.runtime.comm import Comm
from hpcfrac.runtime.launcher import launch
from hpcfrac.runtime.threads import Threads
from hpcfrac.spatial.selection import make_system
from hpcfrac.system.equations import Resources
from hpcfrac.system.parts import System

_INTERPRETER_BYTES = 290_000_000  # Python and its libraries on each rank, while Numba compiles
_CHECKED_POINTS = 199_999  # the data of a larger grid are checked on one of about this size


def _system(plan: Plan, threads: int) -> System:
    """Build a plan's system without MPI. That allocates nothing large."""
    return make_system(plan.space, plan.N, Resources(Comm(), Threads(threads), Clock()))


def _check_on_small_grid(model: Model) -> list[str]:
    """Raise `InputError` for data that are not finite, on a grid that one process can hold.

    If that is the model's own grid, return the warnings on how it resolves any shape.
    """
    most_per_axis = round(_CHECKED_POINTS ** (1 / len(model.axes)))
    axes = [axis.resized(min(axis.M, most_per_axis)) for axis in model.axes]
    plan = make_plan(model.on(axes), rank=0, ranks=1)
    initial_data(plan, Comm())
    check_data(plan, _system(plan, threads=1).equations)
    if plan.space.cut is None or max(axis.M for axis in model.axes) > most_per_axis:
        return []
    plan.space.cut.refuse_if_empty(Comm())
    return [] if model.space_rtol else plan.space.cut.warnings(Comm())


def _warnings(plan: Plan, memory_bytes: int) -> list[str]:
    """List the warnings about a run that needs `memory_bytes` over all its ranks."""
    warnings = [*plan.model.warnings, *plan.space.warnings, *warnings_on_output(plan.model)]
    if plan.model.space_rtol:
        warnings.append(
            "space.rtol chooses the grid as the run starts; these sizes are for space.M"
        )
    if plan.unknowns >= 2**31:
        warnings.append("this many unknowns need a PETSc configured --with-64-bit-indices")
    free = resources.node_memory()
    if memory_bytes > free:
        warnings.append(
            f"the run cannot fit on this node alone: {resources.format_bytes(free)} are free"
        )
    return warnings


def _as_text(report: dict[str, Any], plan: Plan, problem: Path) -> str:
    """Return the lines that a person is shown in place of the JSON `report`."""
    ranks = report["ranks"]
    lines = [f"checked   {problem}"]
    if len(report["points"]) > 1:
        grid = f"{console.by_axis(report['points'])} points"
        if ranks > 1:
            grid += f", on {console.by_axis(plan.space.layout.parts)} ranks"
        lines.append(f"grid      {grid}")
    total = resources.format_bytes(report["memory_bytes"])
    per_rank = resources.format_bytes(report["memory_bytes_per_rank"])
    result = resources.format_bytes(report["output_bytes"]) if report["output_bytes"] else "none"
    lines += [
        f"unknowns  {plan.unknowns:,} in each slab ({plan.N} nodes in time)",
        f"memory    about {total}: {per_rank} on each of {ranks} rank(s)",
        f"result    {result}",
    ]
    return "\n".join(lines)


def dry_run(options: Namespace, output: Path | None, checkpoint: Path | None) -> int:
    """Check the problem, print the sizes of its run, and return the exit code 0.

    `options` are those of ``hpcfrac run``. `output` and `checkpoint` are the files, if they are to
    be written. The memory of each rank is taken to be that of rank 0.
    """
    model = load(options.problem, *options.set)._model
    ranks = options.ranks or launch().size
    engine = engine_name(options.engine or ("petsc" if ranks > 1 else None))
    with located(options.problem), np.errstate(all="ignore"):
        plan = make_plan(model, rank=0, ranks=ranks)
        of_shape = _check_on_small_grid(model)
    for path in (output, checkpoint):
        if path:
            check_writable(path)
    per_rank = plan.memory(_system(plan, options.threads), engine) + _INTERPRETER_BYTES
    warnings = of_shape + _warnings(plan, per_rank * ranks)
    if lack := lack_of_room(plan, output, checkpoint):
        warnings.append(lack)
    for message in warnings:
        console.note(f"warning: {message}")

    report = {
        "status": "checked",
        "engine": engine,
        "ranks": ranks,
        "unknowns": plan.unknowns,
        "points": [axis.M + 2 for axis in model.axes],
        "memory_bytes": per_rank * ranks,
        "memory_bytes_per_rank": per_rank,
        "output_bytes": plan.output_bytes if output else 0,
        "warnings": warnings,
    }
    if options.json:
        console.show_json(report)
    elif not options.quiet:
        console.show(_as_text(report, plan, options.problem))
    return 0
