"""The pictures of the README and docs/gallery.md, and what each example costs."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from bench.common import Bench, Record
from hpcfrac import Solution, load, solve
from hpcfrac.examples import FOLDER, names
from hpcfrac.plotting.figures import save_figure

_PROFILES = 7


def _shown(solution: Solution) -> str:
    return "c" if "c" in (solution.problem.equations or ()) else "u"


def _draw_profiles(axes: Any, solution: Solution) -> None:
    """From dark to light as time goes on."""
    rows = np.unique(
        np.round(np.linspace(0, 1, _PROFILES) ** 2 * (len(solution.t) - 1)).astype(int)
    )
    for row, colour in zip(rows, colormaps["viridis"](np.linspace(0, 0.9, len(rows))), strict=True):
        axes.plot(solution.x, solution[_shown(solution)][row], color=colour)


def _draw_map(axes: Any, solution: Solution) -> None:
    """At the last time. Of a box, the middle slice."""
    values = solution[_shown(solution)][-1]
    axes.pcolormesh(
        solution.x, solution.y, values if values.ndim == 2 else values[len(values) // 2]
    )
    axes.set_aspect("equal")


def _draw_course(solution: Solution) -> Figure:
    """For the README."""
    figure = Figure((10, 2.8), layout="constrained")
    for axes, row in zip(figure.subplots(1, 4), (0, 1, 3, -1), strict=True):
        axes.pcolormesh(solution.x, solution.y, solution.u[row], vmin=-1, vmax=1)
        axes.set(aspect="equal", title=f"t = {solution.t[row]:g}", xticks=[], yticks=[])
    return figure


def gallery(bench: Bench) -> list[Record]:
    """Every example as it is bundled, on one rank, with the check."""
    sheets = {
        "lines": (Figure((11, 6.6), layout="constrained"), (3, 4), _draw_profiles),
        "boxes": (Figure((10, 6.4), layout="constrained"), (2, 3), _draw_map),
        "shapes": (Figure((10, 3.2), layout="constrained"), (1, 3), _draw_map),
    }
    records = []
    for name in list(names())[: 1 if bench.quick else None]:
        solution = solve(load(FOLDER / f"{name}.toml"), dense=False)
        problem = solution.problem
        figure, grid, draw = sheets[
            "shapes" if problem.inside else "boxes" if problem.y else "lines"
        ]
        draw(figure.add_subplot(*grid, len(figure.axes) + 1, title=name), solution)
        if name == "allen-cahn":
            save_figure(_draw_course(solution), bench.folder / f"{name}.png")
        summary = solution.summary
        seconds = sum(summary["seconds"].values()) - summary["seconds"]["compile"]
        records.append(
            {
                "example": name,
                "points": str(summary["points"]),
                "slabs": summary["slabs"],
                "seconds": seconds,
            }
        )
    for name, (figure, _, _) in sheets.items():
        save_figure(figure, bench.folder / f"{name}.png")
    return records
