"""The picture of a result file. It reads a sample of the grid, so its size does not matter."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from hpcfrac.arrays import Array
from hpcfrac.errors import shown_time
from hpcfrac.io.figures import draw_surface, label, new_figure
from hpcfrac.io.results import open_result, text_attribute

_POINTS, _TIMES, _PROFILES, _RESIDUALS = 800, 60, 6, 1000


def _spread(count: int, most: int) -> Array:
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def _thinned(dataset: Any, *row: int) -> Array:
    """Evenly along the last axis, with both ends."""
    points = dataset.shape[-1]
    evenly = slice(0, points - 1, max(points // _POINTS, 1))
    return np.append(dataset[(*row, evenly)], dataset[(*row, points - 1)])


def _draw_residuals(axes: Any, file: Any, t: Array) -> None:
    starts = _spread(len(t), _RESIDUALS)
    for kind, style in (("local", "-"), ("global", "--")):
        worst = np.maximum.reduceat(file[f"conservation_{kind}_relative"][:], starts)
        for law, (j, k) in enumerate(zip(file["j"][:], file["k"][:], strict=True)):
            seen = worst[:, law] > 0
            name = f"$t^{{{j}}} x^{{{k}}}$" if kind == "local" and law < 12 else None
            marker = "o" if seen.sum() < 3 else None
            axes.plot(
                t[starts][seen], worst[seen, law], style, marker=marker, color=f"C{law}", label=name
            )
    axes.axhline(np.finfo(float).eps, color="grey", linestyle=":", label="round-off")
    axes.set_yscale("log")
    label(axes, "conservation: local (solid), global (dashed)", "t", "relative residual")


def result_figure(path: Path) -> Figure:
    with open_result(path) as file:
        t, x = file["t"][:], _thinned(file["x"])
        rows = _spread(len(t), _TIMES)
        u = np.array([_thinned(file["u"], row) for row in rows])
        partial = " (partial)" * (text_attribute(file, "status") != "converged")
        alpha = float(np.ravel(file.attrs["alpha"])[0])
        columns = 3 if len(t) > 1 else 2  # one time makes no surface
        figure = new_figure(columns, title=f"{path.name}{partial}, alpha = {alpha:g}")
        if len(t) > 1:
            draw_surface(figure, 131, "solution", t[rows], x, u)
        axes = figure.add_subplot(1, columns, columns - 1)
        drawn = _spread(len(rows), _PROFILES)
        # Output times may crowd together, and each label must differ from its neighbours.
        span = min([t[-1] - t[0], *(1e4 * np.diff(t[rows[drawn]]))])
        for k in drawn:
            color = colormaps["viridis"](0.9 * k / len(rows))
            axes.plot(x, u[k], color=color, label=f"t = {shown_time(t[rows[k]], span)}")
        label(axes, "profiles", "x", "u")
        _draw_residuals(figure.add_subplot(1, columns, columns), file, t)
    return figure
