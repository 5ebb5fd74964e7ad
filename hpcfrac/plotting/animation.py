"""A result as an animated GIF, on scales that hold for the whole run."""

from __future__ import annotations

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from PIL import Image

from hpcfrac.arrays import Array
from hpcfrac.io.records import write_bytes
from hpcfrac.io.results import names_in, open_result
from hpcfrac.io.staging import check_writable
from hpcfrac.plotting.figures import label, new_figure
from hpcfrac.plotting.maps import MAPS, add_colour_bar, draw_map, planes, value_range
from hpcfrac.plotting.samples import Section, axes_of, even_indices, time_labels

_MOST_FRAMES = 51
_FRAME_MILLISECONDS = 100

Track = tuple[Callable[[Array], object], list[Array]]
"""One moving part of a figure: the function that sets its values, and those of each frame."""


def _curve(file: Any, name: str, rows: Array, figure: Figure, cell: Any) -> list[Track]:
    """Draw an unknown of a line in one cell, for the output times `rows`."""
    axes = figure.add_subplot(cell)
    line = Section(file, name, "x")
    frames = [line.at(row) for row in rows]
    (curve,) = axes.plot(*line.coordinates, frames[0])
    low, high = value_range(frames)
    axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
    label(axes, name, "x", name)
    return [(curve.set_ydata, frames)]


def _maps(file: Any, name: str, rows: Array, figure: Figure, cell: Any) -> list[Track]:
    """Draw the maps of an unknown of a rectangle or a box in one cell, on one colour scale."""
    samples = {plane: [plane.at(row) for row in rows] for plane in planes(file, name)}
    scale = Normalize(
        *value_range([plane.within_shape(each) for plane in samples for each in samples[plane]])
    )
    tracks: list[Track] = []
    for place, plane in zip(cell.subgridspec(1, len(samples)), samples, strict=False):
        axes = figure.add_subplot(place, title=" at ".join([name, *plane.where]))
        mesh = draw_map(axes, plane, samples[plane][0], scale)
        tracks.append((mesh.set_array, samples[plane]))
    add_colour_bar(figure, mesh, name)
    return tracks


def _first_frame(file: Any, rows: Array) -> tuple[Figure, list[Track]]:
    """Lay out a figure with a cell for each unknown, and read the output times `rows`."""
    names = names_in(file, "unknowns")
    dimensions = len(axes_of(file[names[0]]))
    across = 1 if dimensions == 3 else min(len(names), MAPS)  # a box's slices fill a row
    down = -(-len(names) // across)
    figure = new_figure(MAPS if dimensions == 3 else across, down)
    grid = figure.add_gridspec(down, across)
    draw = _curve if dimensions == 1 else _maps
    tracks = []
    for place, name in enumerate(names):
        tracks += draw(file, name, rows, figure, grid[place])
    return figure, tracks


def save_animation(result: Path, path: Path) -> None:
    """Write a GIF of a result file, with a frame for each of some of its output times."""
    check_writable(path)
    with open_result(result) as file:
        t = file["t"][:]
        rows = even_indices(len(t), _MOST_FRAMES)
        figure, tracks = _first_frame(file, rows)
    canvas = FigureCanvasAgg(figure)
    images = []
    for frame, time in enumerate(time_labels(t, rows)):
        for show, frames in tracks:
            show(frames[frame])
        figure.suptitle(f"{result.name}, {time}", parse_math=False)
        canvas.draw()
        figure.set_layout_engine("none")  # or the panels would shift from frame to frame
        images.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB").quantize())
    gif = io.BytesIO()
    images[0].save(
        gif, "GIF", save_all=True, append_images=images[1:], duration=_FRAME_MILLISECONDS, loop=0
    )
    write_bytes(path, gif.getvalue())
