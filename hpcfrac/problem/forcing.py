"""The data's dependence on time, sampled before the march so finely that no pulse is missed.

The march rejects a slab whose nodes miss what these samples show. Times are offsets from t0.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy
from sympy import Expr

from hpcfrac.arrays import Array, Indices
from hpcfrac.expressions.functions import Call
from hpcfrac.expressions.symbols import COORDINATES, T
from hpcfrac.problem.model import Model
from hpcfrac.problem.on_grid import with_point_masses
from hpcfrac.problem.scan import AddedSamples, Cells, Fineness, parts_in, resolve
from hpcfrac.problem.scan_by_values import even_samples, is_opaque, locate_jumps, turning_points

_POSITIONS = 257  # at most, on a line; a coarser grid has all its points watched
_OPAQUE_POSITIONS = 33  # the same for a Python function, which may be slow
_VARIATION = 0.1  # of its range: how far a function may vary between two samples
_SHORTEST = 1e-13  # of the time since t0: samples come no closer
_MOST_SAMPLES = 1 << 20
_MOST_SINGULARITIES = 10_000
_WEAKEST_POWER = 0.02  # a singularity with a lower power is ignored
_POWERS_AGREE = 0.3  # two estimates of a singularity's power must differ by less than this


@dataclass(frozen=True)
class Samples:
    """Values of one `Forcing`, sorted by time. The three arrays have one entry for each sample."""

    t: Array
    position: Indices  # the row of the forcing's values that the sample belongs to
    values: Array


@dataclass(frozen=True, order=True)
class Singularity:
    """A `time` near which a forcing grows like ``distance^-power``."""

    time: float
    power: float


class Forcing:
    """One piece of the data that depends on t, watched at some points of the grid.

    The points are taken from the whole grid, so every rank gets the same results by itself.
    """

    def __init__(self, model: Model, expression: Expr) -> None:
        self._model = model
        self._expression = with_point_masses(expression, model.axes)
        self._numeric = model.numeric(expression)
        #: Whether it calls a Python function that is known by its values alone.
        self.opaque = is_opaque(expression)
        most = _OPAQUE_POSITIONS if self.opaque else _POSITIONS
        self._points = model.sample_points(most * len(model.axes) ** 2)
        walls = model.shape.walls if model.shape else ()
        for wall in walls:
            on_wall = model.sample_points(most // len(walls) + 2, wall)
            self._points = {name: np.append(x, on_wall[name]) for name, x in self._points.items()}
        self._count = len(self._points["x"]) if expression.has(*COORDINATES) else 1
        self._everywhere = self._coordinates(np.arange(self._count)[:, None])

    def _coordinates(self, position: Indices) -> dict[str, Array]:
        return {name: values[position] for name, values in self._points.items()}

    def _at(self, position: Indices, t: Array) -> Array:
        """Return the value at each pair of a position and a time, or 0 where it is not finite."""
        values = self._numeric(**self._coordinates(position), t=t)
        values = np.broadcast_to(values, np.broadcast_shapes(position.shape, t.shape))
        return np.where(np.isfinite(values), values, 0.0)

    def __call__(self, times: Array) -> Array:
        """Return the values, of shape (positions, times), with 0 for any that is not finite."""
        values = np.empty((self._count, len(times)))
        values[...] = self._numeric(**self._everywhere, t=times)
        values[~np.isfinite(values)] = 0.0
        return values

    @cached_property
    def _even_samples(self) -> tuple[Array, Array]:
        return even_samples(self, self._model.span, self._count, _VARIATION)

    def jumps(self) -> list[tuple[float, float]]:
        """Return pairs of times that bracket the jumps of an opaque forcing, found by sampling."""
        return locate_jumps(self, *self._even_samples)

    def _resolve(self, cells: Cells, also_watched: Sequence[Expr]) -> AddedSamples:
        """Refine cells of time, whose labels are positions."""
        fineness = Fineness(
            variation=_VARIATION,
            rounding=1e-14,
            most_samples=_MOST_SAMPLES - len(cells),
            shortest_relative=_SHORTEST,
        )

        def others(position: Indices) -> dict[str, Array | float]:
            return {**self._model.parameters, **self._coordinates(position)}

        with np.errstate(invalid="ignore"):
            return resolve(self._expression, "t", cells, others, fineness, also_watched)

    def sampled(self, breaks: Array) -> Samples:
        """Return samples that resolve it. `breaks` are the times on both sides of each jump."""
        span = self._model.span
        # The first cells are even over the run, and graded towards t0.
        edges = np.union1d(np.linspace(0, span, 33)[1:], np.geomspace(_SHORTEST, 0.02, 24) * span)
        edges = np.union1d(edges, breaks)
        if self.opaque:
            edges = np.union1d(edges, turning_points(*self._even_samples))
        cells = Cells.between(edges, self._count)
        # A small pulse beside a large term shows only in the call that makes it.
        calls = [node for node in self._expression.atoms(Call, sympy.Pow) if node.has(T)]
        added = self._resolve(cells, calls)
        if not added.complete:
            added = self._resolve(cells, ())
        t = np.append(cells.high, added.points)
        position = np.append(cells.labels, added.labels)
        order = np.argsort(t, kind="stable")
        return Samples(t[order], position[order], self._at(position[order], t[order]))

    def singularities(self, samples: Samples) -> list[Singularity]:
        """Return the times after t0 at which the forcing is unbounded, once for each such side.

        The samples crowd at each, as they do at a jump. The power is estimated twice, from the
        values at three distances, and the estimates must agree.
        """
        crowded = samples.t[1:][np.diff(samples.t) < 10 * _SHORTEST * samples.t[1:]]
        times = crowded[np.diff(crowded, prepend=0.0) > 1e-9 * crowded][:_MOST_SINGULARITIES]
        if len(times) == 0:
            return []
        singularities = []
        for side in (-1, 1):
            near, far, farthest = (
                np.abs(self(times * (1 + side * distance))).max(axis=0)
                for distance in (1e-10, 1e-8, 1e-6)
            )
            with np.errstate(all="ignore"):
                powers, further = np.log([near / far, far / farthest]) / np.log(100)
            singular = (powers > _WEAKEST_POWER) & (abs(powers - further) < _POWERS_AGREE)
            for k in np.flatnonzero(singular):
                singularities.append(Singularity(float(times[k]), float(powers[k])))
        return singularities


def data_formulas(model: Model) -> Iterator[Expr]:
    """Yield every formula of the model. In a boundary condition, the face's coordinate is fixed."""
    return (model.on_face(formula, face) for _, formula, face in model.formulas())


def _typical_values(model: Model) -> list[Expr]:
    """Return a value for each unknown, of the size of its initial data if it has any."""
    points = model.sample_points(_OPAQUE_POSITIONS)
    typical = []
    for data in model.initial:
        start = model.numeric(data[0])(**points) if data else np.zeros(1)
        largest = np.nan_to_num(start.flat[np.abs(start).argmax()])
        # The factors keep it off the round values at which a source is likely to vanish.
        typical.append(sympy.Float(0.93 * largest or 0.37))
    return typical


def forcings_of(model: Model) -> list[Forcing]:
    """Return the pieces of the model's data that depend on t, in the same order on every rank."""
    if not model.data_vary:
        return []
    typical = _typical_values(model)
    parts = {part for formula in data_formulas(model) for part in parts_in(formula, T, typical)}
    return [Forcing(model, part) for part in sorted(parts, key=sympy.default_sort_key)]
