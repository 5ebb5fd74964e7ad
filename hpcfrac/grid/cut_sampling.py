"""The evaluation of data on a grid that a shape cuts. Data need no value outside the shape.

A cut cell may have its node outside, and a cut face its middle. What is taken there must not depend
on how the user's formula happens to go on, or on whether it does.

- On a face, the data are taken at a point of its open part. That changes a flux by O(h) along the
  wall, which leaves the solution of second order.
- At a node they may yet be differenced, so they are continued to it from within, to O(h^2).
  But a capacity keeps its sign, or time would run backwards in a cut cell.
- On a wall they are taken at the wall's own points.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import sympy
from sympy import Expr, S

from hpcfrac.arrays import Array, Indices
from hpcfrac.expressions.evaluate import Numeric
from hpcfrac.expressions.functions import Call, define
from hpcfrac.expressions.symbols import COORDINATES, X, apart, holds_u, jets_in
from hpcfrac.grid.sampling import SamplePoints
from hpcfrac.problem.model import Model
from hpcfrac.problem.on_grid import delta

_STEEPEST = 3.0  # times the change within the shape: a larger one towards a node is not believed
_LEAST_CAPACITY = 0.1  # at a node outside the shape, over that at its cell's point within

_by_slot = define("by_slot", lambda values, x: values, 2, slope=lambda *args: S.Zero)
_capacity = define("capacity", lambda values: values, slope=lambda values, slope: slope)


def with_capacities(time: Expr) -> Expr:
    """Mark the data by which an equation's side in time multiplies the unknowns."""
    if not (time.has(*COORDINATES) and holds_u(time)):
        return time
    if time.is_Mul:
        data, rest = apart(time, *jets_in(time), as_sum=False)
        marked = _capacity(data) if data.has(*COORDINATES) else data
        return marked * sympy.Mul(*map(with_capacities, sympy.Mul.make_args(rest)))
    return time.func(*map(with_capacities, time.args))


class SlotArrays(dict[str, Callable[[], Array]]):
    """Arrays over a mesh's slots that formulas may use. Each is the function that builds it."""

    def datum(self, name: str, values: Callable[[], Array]) -> Expr:
        """Return what stands for an array in a formula. Nothing is computed yet."""
        self[f"#{name}"] = values
        return _by_slot(sympy.Symbol(f"#{name}"), X)  # x marks it as varying in space


class CellMean(Call):
    """A datum's means over the cells of one mesh. `at_points` returns the datum itself."""

    at_points: Callable[[], Expr]


@dataclass(frozen=True, eq=False)
class CutPoints(SamplePoints):
    """The nodes of a mesh with a shape. The subclasses are its cell faces, and a wall's points."""

    model: Model
    arrays: SlotArrays
    #: A mask of the slots that need data. Any other gets some finite value.
    needed: Array
    #: The slots at which the shape matters, and a point within the shape for each, (axes, slots).
    cut: Indices
    inner: Array

    def plane(self, axis: int, index: int) -> CutPoints:
        def of_plane(values: Callable[[], Array]) -> Array:
            return values().take([index], -1 - axis)

        needed = of_plane(lambda: self.needed)
        places = np.array(np.unravel_index(self.cut, self.needed.shape))
        on_plane = places[-1 - axis] == index
        places[-1 - axis] = 0
        return replace(
            self,
            coordinates=super().plane(axis, index).coordinates,
            arrays=SlotArrays({name: partial(of_plane, f) for name, f in self.arrays.items()}),
            needed=needed,
            cut=np.ravel_multi_index(tuple(places[:, on_plane]), needed.shape),
            inner=self.inner[:, on_plane],
        )

    def listed(self, shape: tuple[int, ...]) -> dict[str, Array]:
        listed = super().listed(shape)
        assert self.model.shape
        anywhere = self.model.shape.sample_points[:, 0]
        for name, inner, x in zip(self.coordinates, self.inner, anywhere, strict=True):
            listed[name] = np.where(self.needed.ravel(), listed[name], x)
            listed[name][self.cut] = inner
        return listed

    def evaluate(self, data: Numeric, times: Array) -> Array:
        arrays = {
            name: np.asarray(self.arrays[name](), float)
            for name in data.variables
            if name in self.arrays
        }
        own = data.expression.xreplace({c: c.args[0] for c in data.expression.atoms(_by_slot)})
        named = {name: values[..., None] for name, values in arrays.items()}
        if not own.has(*COORDINATES):
            return data(**named, x=0.0, t=times)

        columns = len(times) if "t" in data.variables else 1
        values = np.empty((*self.needed.shape, columns))
        values[...] = self._on_grid(data, times, named)
        by_slot = values.reshape(-1, columns)
        means = {mean: mean.at_points() for mean in data.expression.atoms(CellMean)}
        at_points = self.model.numeric(data.expression.xreplace(means)) if means else data
        at_cut = {name: each.flat[self.cut][:, None] for name, each in arrays.items()}

        def evaluate_at(points: Array) -> Array:
            place = {name: x[:, None] for name, x in zip(self.coordinates, points, strict=True)}
            result = at_points(**place, **at_cut, t=times)
            return np.broadcast_to(result, (len(self.cut), columns))

        by_slot[self.cut] = self._in_cut_slots(data, by_slot[self.cut], evaluate_at)
        values[~np.isfinite(values) & ~self.needed[..., None]] = 0.0
        return values

    def _on_grid(self, data: Numeric, times: Array, arrays: Mapping[str, Array]) -> Array:
        """Evaluate the data as if there were no shape."""
        return data(
            **{name: x[..., None] for name, x in self.coordinates.items()}, **arrays, t=times
        )

    def _in_cut_slots(self, data: Numeric, on_grid: Array, at: Callable[[Array], Array]) -> Array:
        """Return the data in the `cut` slots, given their values `on_grid` there.

        `at` evaluates them, unaveraged, at any one point for each of those slots.
        """
        index = np.unravel_index(self.cut, self.needed.shape)[::-1]
        listed = np.array(
            [x.flat[i] for x, i in zip(self.coordinates.values(), index, strict=True)]
        )
        at_node, at_inner = at(listed), at(self.inner)
        if data.expression.has(delta) or any(call.random for call in data.expression.atoms(Call)):
            return _first_finite(at_node, at_inner)  # these belong to the nodes
        assert self.model.shape
        ends = np.array([axis.interval for axis in self.model.axes])
        mirrored = 2 * self.inner - listed  # the node's image in the inner point
        usable = np.all((mirrored >= ends[:, :1]) & (mirrored <= ends[:, 1:]), axis=0)
        usable &= self.model.shape.level(mirrored) > 0
        at_mirrored = at(mirrored)
        if "t" in data.variables:  # a choice that depended on the values would be a jump in time
            half_way = at((self.inner + mirrored) / 2)
            change = 2 * _limited(at_inner - half_way, half_way - at_mirrored)
            continued = at_inner + np.where(usable[:, None], change, 0.0)
        else:
            is_smooth = np.abs(at_node - at_inner) <= _STEEPEST * np.abs(at_inner - at_mirrored)
            continued = np.where(is_smooth, at_node, at_inner)
        if data.expression.has(_capacity):
            least = _LEAST_CAPACITY * at_inner
            continued = np.where((continued - least) * np.sign(least) < 0, least, continued)
        return _first_finite(continued, at_inner, at_node)


class CutFaces(CutPoints):
    """The cell faces along one axis of a mesh with a shape."""

    def _in_cut_slots(self, data: Numeric, on_grid: Array, at: Callable[[Array], Array]) -> Array:
        # A mean between two nodes may hold a thin barrier, which must go on up to the wall.
        if data.expression.has(CellMean):
            return _first_finite(on_grid, at(self.inner))
        return at(self.inner)


@dataclass(frozen=True, eq=False)
class WallPoints(CutPoints):
    """The points of one wall, each in the slot of its cell."""

    on_wall: Array

    def _on_grid(self, data: Numeric, times: Array, arrays: Mapping[str, Array]) -> Array:
        return np.zeros(1)

    def _in_cut_slots(self, data: Numeric, on_grid: Array, at: Callable[[Array], Array]) -> Array:
        # The point lies on a chord, and so may be just outside the shape.
        values = at(self.on_wall)
        return values if np.isfinite(values).all() else _first_finite(values, at(self.inner))


def _limited(a: Array, b: Array) -> Array:
    """Return a smooth mean of two differences that is near the lesser if they are far apart, as
    beside a jump. It is the limiter of van Albada et al. (1982)."""
    size = np.hypot(a, b)
    size = np.where(size > 0, size, 1.0)
    return np.asarray((a / size) * (b / size) * (a + b))


def _first_finite(*choices: Array) -> Array:
    """Return the first of some arrays wherever it is finite, and the next ones where it is not."""
    values = choices[0]
    for other in choices[1:]:
        values = np.where(np.isfinite(values), values, other)
    return values
