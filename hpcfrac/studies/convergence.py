"""Refinement in space or in time. Without a known solution, each run is compared with the next."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcfrac import limits
from hpcfrac.arrays import Array
from hpcfrac.errors import InputError
from hpcfrac.grid.layout import everywhere
from hpcfrac.march.run import Settings
from hpcfrac.problem.model import GlobalSettings, SlabSettings
from hpcfrac.problem.statement import Default, Global, Problem, Slabs
from hpcfrac.refinement.richardson import observed_order
from hpcfrac.refinement.run import chosen_axes
from hpcfrac.runtime.comm import Comm
from hpcfrac.solution import Solution, local_output
from hpcfrac.studies.sweep import grid_columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Record = dict[str, Any]
Level = tuple[Record, Problem]
"""One run of a study: the first columns of its row in the table, and its problem."""

_ROUNDING = 1e-14  # of the solution's size: a smaller error gives no order


def space_levels(problem: Problem, count: int) -> Iterator[Level]:
    """Yield `count` runs, each with half the spacing of the one before.

    The stride doubles too, so all of them give their output at the points of the first.
    """
    model = problem._model
    for level in range(count):
        sizes = [(axis.M + 1) * 2**level - 1 for axis in model.axes]
        finer = replace(problem, M=sizes, stride=model.stride * 2**level)
        yield {**grid_columns(sizes), "dx": model.axes[0].length / (sizes[0] + 1)}, finer


def on_fixed_grid(problem: Problem, comm: Comm, settings: Settings) -> Problem:
    """Return the problem with no check in space, and with any chosen grid listed. Collective."""
    model = problem._model
    if not model.space_rtol:
        return replace(problem, check=False)
    axes = chosen_axes(model, comm, settings)
    points = {axis.name: axis.all_points().tolist() for axis in axes}
    return replace(problem, rtol=None, check=False, points=points, M=[axis.M for axis in axes])


def time_levels(problem: Problem, count: int) -> Iterator[Level]:
    """Return up to `count` runs with ever tighter tolerances, or with ever more nodes in time."""
    time = problem._model.time
    if isinstance(time, SlabSettings):
        return _tolerance_levels(problem, time, count)
    assert isinstance(time, GlobalSettings)
    return _node_levels(problem, time, count)


def _tolerance_levels(problem: Problem, time: SlabSettings, count: int) -> Iterator[Level]:
    """Yield tolerances from 1e-3 down by factors of 100, or by less so as to end at 1e-12."""
    assert isinstance(problem.time, Slabs)
    atol_over_rtol = time.atol / time.rtol if time.rtol else 1.0
    for rtol in np.geomspace(1e-3, max(1e-3 / 100 ** (count - 1), 1e-12), count).tolist():
        atol = rtol * atol_over_rtol
        stated_atol = Default(atol) if time.atol_follows_data else atol
        tighter = replace(problem.time, rtol=rtol, atol=stated_atol)
        yield {"rtol": rtol}, replace(problem, time=tighter)


def _node_levels(problem: Problem, time: GlobalSettings, count: int) -> Iterator[Level]:
    """Yield the global scheme with N doubled from each run to the next."""
    if not isinstance(time.nodes, str):
        raise InputError("time.nodes: a list of nodes cannot be refined; name a family instead")
    most = limits.N if time.basis == "jacobi" else limits.N_POWER_BASIS
    times = 11 if problem.times is None else problem.times
    # Only Chebyshev nodes with the Jacobi basis stay sound as N grows, so the others end at N.
    sound = time.basis == "jacobi" and time.nodes != "uniform"
    last = min(time.N * 2 ** (count - 1), most) if sound else time.N
    for N in sorted({max(last // 2**level, 1) for level in range(count)}):
        scheme = Global(N=N, nodes=time.nodes, basis=time.basis)
        yield {"N": N}, replace(problem, time=scheme, times=times)


def _largest(values: Array) -> float:
    """Return the largest magnitude among values that are NaN outside a shape."""
    return float(np.fmax.reduce(np.abs(values), axis=None, initial=0.0))


def _add_orders(records: list[Record], measure: str, size: float) -> None:
    """Add the observed order of a column to each record but the first, until rounding hides it.

    `size` is the solution's largest magnitude.
    """
    for coarse, fine in zip(records, records[1:], strict=False):
        values = coarse[measure] or 0.0, fine[measure] or 0.0
        growth = fine["resolution"] / coarse["resolution"]
        if min(values) > _ROUNDING * size and growth > 1:
            fine[f"{measure}_order"] = observed_order(*values, growth)


def refine(
    levels: Sequence[Level], solve: Callable[[Problem], Solution], comm: Comm
) -> list[Record]:
    """Solve each level, and return the rows of the study's table. Collective.

    In a row, `difference` is the largest from the next run, and `error` is from the exact solution.
    """
    records: list[Record] = []
    previous = None
    for record, problem in levels:
        solution = solve(problem)
        summary = solution.summary
        output = local_output(solution)
        u = output.values
        if "M" in record:  # the ranks' shares of the kept points differ from grid to grid
            u = everywhere(comm, u, output.share)
        if previous is not None:
            records[-1]["difference"] = float(comm.max(_largest(u - previous)))
        previous = u
        nodes = summary["slabs"] * output.N
        records.append(
            {
                **record,
                "resolution": record["M"] + 1 if "M" in record else nodes,
                "slabs": summary["slabs"],
                "error": summary.get("error"),
                "error_order": None,
                "difference": None,
                "difference_order": None,
                "seconds": summary["seconds"]["solve"],
            }
        )
    size = float(comm.max(_largest(u)))
    for measure in ("error", "difference"):
        _add_orders(records, measure, size)
    return records


def convergence_figure(studies: Mapping[str, list[Record]], title: str) -> Figure:
    """Draw a panel for each study, which is the rows of `refine` under "space" or "time"."""
    from hpcfrac.plotting.figures import label, new_figure

    figure = new_figure(len(studies), title=title)
    names = {"error": "error from the exact solution", "difference": "difference from the next run"}
    panels = figure.subplots(1, len(studies), squeeze=False)[0]
    for axes, (direction, records) in zip(panels, studies.items(), strict=True):
        for measure, name in names.items():
            points = [(r["resolution"], r[measure]) for r in records if r[measure]]
            orders = [r[f"{measure}_order"] for r in records if r[f"{measure}_order"] is not None]
            if points:
                legend = f"{name} (order {orders[-1]:.2f})" if orders else name
                axes.loglog(*zip(*points, strict=True), "o-", label=legend)
        ticks = sorted({record["resolution"] for record in records})
        axes.set_xticks(ticks, map(str, ticks))
        axes.set_xticks([], minor=True)
        along = "intervals, M + 1" if direction == "space" else "nodes in time"
        label(axes, f"refinement in {direction}", along, "largest over space and time")
    return figure
