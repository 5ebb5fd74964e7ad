"""The figure of a result file. It reads a sample of the grid, so any size of file will do."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from hpcfrac.io.results import names_in, open_result, text_attribute
from hpcfrac.plotting.figures import draw_surface, label, new_figure
from hpcfrac.plotting.maps import MAPS, draw_maps
from hpcfrac.plotting.samples import Section, axes_of, even_indices, time_labels

# The most output times that each kind of panel draws.
_SURFACE_TIMES = 60
_PROFILE_TIMES = 6
_RESIDUAL_TIMES = 1000
_MOST_PROBES = 6
_MOST_LAWS_IN_LEGEND = 12

Panel = Callable[[Figure, Any], None]
"""A function that draws on a figure, in one cell of its grid."""


def _law_labels(file: Any) -> list[str]:
    """Return each conservation law's weight, after its unknown's name if there are several."""
    unknowns = names_in(file, "unknowns")
    prefix = "law_" if "law_j" in file else ""
    js = file[prefix + "j"][:]
    ks = file[prefix + "k"][:]
    # Format 1 has one equation and one axis, and does not list them.
    equations = file["law_equation"][:] if "law_equation" in file else np.zeros_like(js)
    axes = file["law_axis"][:] if "law_axis" in file else np.zeros_like(js)
    labels = []
    for j, k, equation, axis in zip(js, ks, equations, axes, strict=True):
        weight = f"$t^{{{j}}} {'xyz'[axis]}^{{{k}}}$"
        unknown = unknowns[equation].lstrip("_")  # Matplotlib hides a label that starts so
        labels.append(f"{unknown}: {weight}" if len(unknowns) > 1 else weight)
    return labels


def _residuals(file: Any, figure: Figure, cell: Any) -> None:
    """Draw each law's relative residuals over time: the worst of each stretch of output times."""
    axes = figure.add_subplot(cell)
    t = file["t"][:]
    starts = even_indices(len(t), _RESIDUAL_TIMES)
    labels = _law_labels(file)
    for kind, style in (("local", "-"), ("global", "--")):
        worst = np.maximum.reduceat(file[f"conservation_{kind}_relative"][:], starts)
        for law, name in enumerate(labels):
            positive = worst[:, law] > 0
            axes.plot(
                t[starts][positive],
                worst[positive, law],
                style,
                marker="o" if positive.sum() < 3 else None,
                color=f"C{law}",
                label=name if kind == "local" and law < _MOST_LAWS_IN_LEGEND else None,
            )
    axes.axhline(np.finfo(float).eps, color="grey", linestyle=":", label="round-off")
    axes.set_yscale("log")
    label(axes, "conservation: local (solid), global (dashed)", "t", "relative residual")


def _surface(file: Any, name: str, figure: Figure, cell: Any) -> None:
    rows = even_indices(len(file["t"]), _SURFACE_TIMES)
    line = Section(file, name, "x")
    u = np.array([line.at(row) for row in rows])
    draw_surface(figure, cell, name, file["t"][:][rows], line.coordinates[0], u, name)


def _profiles(file: Any, name: str, figure: Figure, cell: Any) -> None:
    """Draw an unknown along x at a few times, through the middle of the other axes."""
    axes = figure.add_subplot(cell)
    t = file["t"][:]
    line = Section(file, name, "x")
    drawn = even_indices(len(t), _PROFILE_TIMES)
    for k, text in zip(drawn, time_labels(t, drawn), strict=True):
        color = colormaps["viridis"](0.9 * k / len(t))
        axes.plot(*line.coordinates, line.within_shape(line.at(k)), color=color, label=text)
    title = f"profiles at {', '.join(line.where)}" if line.where else "profiles"
    label(axes, title, "x", name)


def _over_time(file: Any, name: str, figure: Figure, cell: Any) -> None:
    """Draw a probe, or an unknown that does not depend on space, against time."""
    axes = figure.add_subplot(cell)
    t = file["t"][:]
    values = file[name][:] if file[name].ndim == 1 else file[name][:, 0]
    axes.plot(t, values, marker="o" if len(t) < 30 else None)
    label(axes, name, "t", name)


def _panels(file: Any, name: str) -> list[Panel]:
    """Return the panels for an unknown on a line."""
    u = file[name]
    if u.shape[-1] == 3 and not np.ptp(u[:], axis=1).any():  # an equation in time alone
        return [partial(_over_time, file, name)]
    if len(u) == 1:  # one output time makes no surface
        return [partial(_profiles, file, name)]
    return [partial(_surface, file, name), partial(_profiles, file, name)]


def _columns(panels: int) -> int:
    """Return the number of columns in which to lay out so many panels."""
    if panels <= 3:
        return panels
    if panels == 4:
        return 2
    return 3 if panels <= 6 else 4


def result_figure(path: Path) -> Figure:
    """Draw a result's unknowns, its probes and its conservation residuals.

    Each unknown of a rectangle or a box has a row to itself. The other panels follow.
    """
    with open_result(path) as file:
        unknowns = names_in(file, "unknowns")
        mapped = [name for name in unknowns if axes_of(file[name]) != "x"]
        panels = [] if mapped else [panel for name in unknowns for panel in _panels(file, name)]
        panels += [
            partial(_over_time, file, name) for name in names_in(file, "probes")[:_MOST_PROBES]
        ]
        panels.append(partial(_residuals, file))
        columns = MAPS + 1 if mapped else _columns(len(panels))
        rows = len(mapped) + -(-len(panels) // columns)
        remark = "" if text_attribute(file, "status") == "converged" else " (partial)"
        alpha = float(np.ravel(file.attrs["alpha"])[0])
        figure = new_figure(columns, rows, f"{path.name}{remark}, highest order in time {alpha:g}")
        grid = figure.add_gridspec(rows, columns)
        for row, name in enumerate(mapped):
            draw_maps(file, name, figure, grid[row, :MAPS])
            _profiles(file, name, figure, grid[row, MAPS])
        for place, panel in enumerate(panels, start=len(mapped) * columns):
            panel(figure, grid[place])
    return figure
