"""The evaluation of a problem's data on a grid, which refuses values that are not finite.

Data are the parts of a formula that depend on space and time alone, and on no unknown.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.errors import DISC_INSTEAD, InputError, shown_time
from hpcfrac.expressions.evaluate import Numeric
from hpcfrac.problem.faces import Face


@dataclass(frozen=True, eq=False)
class SamplePoints:
    """A tensor grid of the points at which data are evaluated on this rank."""

    #: The coordinates by name, with x first. Each broadcasts over a box in the order (z, y, x).
    coordinates: dict[str, Array]
    #: For each `Face`, how many planes of points at that edge of the box need no finite data,
    #: because they are ghosts or because a boundary condition replaces the equation there.
    spare: tuple[int, ...]

    def plane(self, axis: int, index: int) -> SamplePoints:
        """Return the one plane of points that has this index along an axis."""
        name = list(self.coordinates)[axis]
        position = self.coordinates[name][index : index + 1]
        return replace(self, coordinates={**self.coordinates, name: position})

    def evaluate(self, data: Numeric, times: Array) -> Array:
        """Return the data at the points and times. They broadcast to (z, y, x, times)."""
        return data(**{name: x[..., None] for name, x in self.coordinates.items()}, t=times)

    def listed(self, shape: tuple[int, ...]) -> dict[str, Array]:
        """Return the coordinates of every point of a box of this shape, as flat arrays."""
        return {name: np.broadcast_to(x, shape).ravel() for name, x in self.coordinates.items()}


def sample_finite(
    data: Numeric,
    key: str,
    points: SamplePoints,
    times: Array,
    t0: float,
    suggest_geometry: bool = True,
) -> Array:
    """Evaluate data at the points and times, as an array (z, y, x, times) over the grid's axes.

    The array has size 1 along whatever the data do not depend on. `times` are offsets from `t0`.
    In the spare planes, a value that is not finite is replaced by the next one inwards. Anywhere
    else it raises an InputError, on this rank alone, that names `key` of the problem file. With
    `suggest_geometry`, the error for a value at x = 0 adds how to state a radial problem.
    """
    axes = len(points.coordinates)
    values = points.evaluate(data, times)
    values = values.reshape((1,) * (axes + 1 - values.ndim) + values.shape)
    if np.isfinite(values).all():
        return values
    values = _continued_outwards(values, points)
    not_finite = np.argwhere(~np.isfinite(values))
    if len(not_finite) == 0:
        return values

    *index, n = not_finite[0]
    position = {
        name: x.flat[min(i, x.size - 1)]
        for (name, x), i in zip(points.coordinates.items(), index[::-1], strict=True)
        if name in data.variables
    }
    location = [f"{name} = {x:.9g}" for name, x in position.items()]
    if "t" in data.variables:
        location.append(f"t = {shown_time(t0 + times[n], times[-1])}")
    message = f"{key}: the value is not finite"
    if location:
        message += f" at {', '.join(location)}"
    message += "; correct the expression, or give it a value there with where(...)"
    if suggest_geometry and position == {"x": 0.0} and "t" not in data.variables:
        message += ". For a radius, write laplace(u) and set domain.geometry"
        message += f". {DISC_INSTEAD}" if axes == 2 else ""
    raise InputError(message)


def _continued_outwards(values: Array, points: SamplePoints) -> Array:
    """Return a copy in which the spare planes take the next value inwards, wherever their own is
    not finite."""
    values = values.copy()
    for face, count in zip(Face, points.spare, strict=False):
        inwards = np.moveaxis(values, len(points.coordinates) - 1 - face.axis, 0)[:: -face.outward]
        for i in reversed(range(min(count, len(inwards) - 1))):
            inwards[i] = np.where(np.isfinite(inwards[i]), inwards[i], inwards[i + 1])
    return values
