"""Coloured maps of an unknown on a rectangle, or on the middle slices of a box."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from hpcfrac.arrays import Array
from hpcfrac.plotting.samples import Section, axes_of, even_indices, time_labels

MAPS = 3  # that stand side by side in a figure
_LONGEST = 5.0  # of one side over the other; a thinner domain is stretched


def planes(file: Any, name: str) -> list[Section]:
    """Return the planes that show an unknown: a rectangle itself, or a box's middle slices."""
    return [Section(file, name, a + b) for a, b in combinations(axes_of(file[name]), 2)]


def value_range(samples: Sequence[Array]) -> tuple[float, float]:
    """Return the least and the largest finite value, moved apart if they are all but equal."""
    finite = [part for values in samples if (part := values[np.isfinite(values)]).size]
    low = min((float(part.min()) for part in finite), default=0.0)
    high = max((float(part.max()) for part in finite), default=0.0)
    if high - low > 1e-12 * abs(high):
        return low, high
    margin = 0.05 * abs(high) or 1.0
    return low - margin, high + margin


def _edges(points: Array) -> Array:
    """Return the edges of the cells around the points of an axis."""
    return np.concatenate([points[:1], (points[:-1] + points[1:]) / 2, points[-1:]])


def draw_map(axes: Any, plane: Section, values: Array, scale: Normalize) -> Any:
    """Draw a plane's values in colour, within any shape's outline. Return Matplotlib's mesh."""
    mesh = axes.pcolormesh(*map(_edges, plane.coordinates), values, norm=scale, rasterized=True)
    if plane.inside is not None and plane.inside.min() < 0:
        # The cut cells reach past the wall, so the outside is painted over.
        level = *plane.coordinates, plane.inside
        axes.contourf(*level, levels=[2 * plane.inside.min(), 0], colors="white")
        if plane.inside.max() > 0:
            axes.contour(*level, levels=[0], colors="black", linewidths=0.8)
    width, height = map(np.ptp, plane.coordinates)
    axes.set(xlabel=plane.along[0], ylabel=plane.along[1])
    axes.set_box_aspect(np.clip(height / width, 1 / _LONGEST, _LONGEST))
    return mesh


def add_colour_bar(figure: Figure, mesh: Any, name: str) -> None:
    """Put a colour bar beside a map: as tall as the map, and of one width whatever its shape."""
    width = 0.04 * max(mesh.axes.get_box_aspect(), 1)
    figure.colorbar(mesh, cax=mesh.axes.inset_axes((1 + width, 0, width, 1)), label=name)


def draw_maps(file: Any, name: str, figure: Figure, cell: Any) -> None:
    """Draw a rectangle at a few times, or a box's slices at the last, on one colour scale."""
    t = file["t"][:]
    sections = planes(file, name)
    rows = even_indices(len(t), MAPS) if len(sections) == 1 else np.array([len(t) - 1])
    maps = [
        (plane, plane.at(row), f"{name} at " + ", ".join([*plane.where, time]))
        for row, time in zip(rows, time_labels(t, rows), strict=True)
        for plane in sections
    ]
    scale = Normalize(*value_range([plane.within_shape(values) for plane, values, _ in maps]))
    for place, (plane, values, title) in zip(cell.subgridspec(1, len(maps)), maps, strict=False):
        mesh = draw_map(figure.add_subplot(place, title=title), plane, values, scale)
    add_colour_bar(figure, mesh, name)
