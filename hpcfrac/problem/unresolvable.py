"""Features of a solution that no grid resolves, as far as the formulas show them beforehand.

There are two kinds. At a *singular point* the solution is infinite or jumps, however long the run:
at a point source in the plane, or where two Dirichlet values meet and differ. In three dimensions
such a point may be a line. A *travelling jump* is one in the data of an equation that carries it
along undamped. Beside either, the largest error at the nodes does not fall as the grid is refined.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sympy
from sympy import Expr, S

from hpcfrac.arrays import Array, tensor_grid
from hpcfrac.errors import shown_time
from hpcfrac.expressions.calculus import orders
from hpcfrac.expressions.functions import derivative
from hpcfrac.expressions.operators import PARTIALS, TimeCall
from hpcfrac.expressions.symbols import COORDINATES, T, holds_u
from hpcfrac.problem.axes import Axis
from hpcfrac.problem.discontinuities import jumps_in_time, jumps_of
from hpcfrac.problem.junctions import Junctions
from hpcfrac.problem.model import Condition, Model
from hpcfrac.problem.on_grid import delta
from hpcfrac.problem.shape import Shape, Wall

REACH = 0.02
"""The share of each axis, on either side of a singular point, that counts as beside it."""

_DIFFERENT = 1e-6  # of their size: values that differ by less are taken to agree
_INSETS = 1e-7, 1e-11  # of an axis or of the run: how far inside a limit is approached
#: Where an axis or the run is sampled. Steps of the golden ratio match no period of the data.
_SHARES = np.arange(1, 25) * (5**0.5 - 1) / 2 % 1


@dataclass(frozen=True)
class SingularPoint:
    """A place where an unknown is infinite or discontinuous."""

    #: The coordinates that fix it, by the numbers of their axes. It extends along any other axis.
    place: Mapping[int, float]
    #: The cause, as a clause for a message.
    cause: str

    def spelled(self, axes: Sequence[Axis]) -> str:
        """Return the place for a message, as "x = 0, y = 1"."""
        return ", ".join(
            f"{axes[k].name} = {shown_time(x, 100 * axes[k].length)}"
            for k, x in sorted(self.place.items())
        )

    def is_beside(self, axes: Sequence[Axis], nodes: Sequence[range]) -> Array:
        """Mark those of some nodes of a grid that are within `REACH` of it, as `away_from` does."""
        beside = np.ones((1,) * len(axes), bool)
        for k, x in self.place.items():
            distances = np.abs(axes[k].position(np.arange(nodes[k].start, nodes[k].stop)) - x)
            if axes[k].periodic:
                distances = np.minimum(distances, axes[k].length - distances)
            beside = beside & (distances < REACH * axes[k].length).reshape(len(nodes[k]), *[1] * k)
        return beside


def away_from(
    points: Sequence[SingularPoint],
    axes: Sequence[Axis],
    nodes: Sequence[range],
    shape: Shape | None = None,
) -> Array:
    """Mark the nodes that are beside none of the points, in the box that has `nodes` on each axis.

    With a `shape`, only those within it are marked. The result broadcasts to (z, y, x).
    """
    away = np.ones((1,) * len(axes), bool)
    if shape:
        by_axis = zip(axes, nodes, strict=True)
        along = [axis.position(np.arange(held.start, held.stop)) for axis, held in by_axis]
        away = shape.level(tensor_grid(along)) > 0
    for point in points:
        away = away & ~point.is_beside(axes, nodes)
    return away


def _products_of_deltas(expression: Expr) -> list[tuple[Expr, ...]]:
    """Return, for each term of an expression multiplied out, the deltas among its factors."""
    if expression.func == delta:
        return [(expression,)]
    if not expression.has(delta):
        return [()]
    of_args = [_products_of_deltas(arg) for arg in expression.args]
    if expression.is_Mul:
        return [sum(factors, ()) for factors in itertools.product(*of_args)]
    return [product for products in of_args for product in products]


def _point_sources(model: Model) -> Iterator[SingularPoint]:
    """Yield the fixed point sources around which there are two or more dimensions."""
    for name, equation in zip(model.unknowns, model.equations, strict=True):
        for deltas in dict.fromkeys(_products_of_deltas(equation.source)):
            place = {}
            for argument in (call.args[0] for call in deltas if not call.has(T)):
                k, x = next((k, x) for k, x in enumerate(COORDINATES) if argument.has(x))
                place[k] = model.value(-argument.xreplace({x: S.Zero}) / derivative(argument, x))
            dimension = float(len(place))
            if model.axes[0].has_centre and place.get(0) == 0:
                dimension += model.axes[0].dimension - 1
            intervals = [model.axes[k].interval for k in place]
            inside = all(a <= x <= b for x, (a, b) in zip(place.values(), intervals, strict=True))
            if dimension >= 2 and inside:
                yield SingularPoint(place, f"a point source makes {name} infinite")


def _values_at(model: Model, formula: Expr, place: Mapping[int, float], t: Array) -> Array:
    """Evaluate data with some coordinates fixed, and the others sampled. Time is the last axis.

    A value that is not finite counts as zero.
    """
    along = [
        np.array([place[k]]) if k in place else axis.interval[0] + axis.length * _SHARES
        for k, axis in enumerate(model.axes)
    ]
    *grids, times = np.meshgrid(*along, t, indexing="ij")
    coordinates = {axis.name: grid for axis, grid in zip(model.axes, grids, strict=True)}
    with np.errstate(all="ignore"):
        values = model.numeric(formula)(**coordinates, t=times) + 0 * times
    return np.nan_to_num(values, posinf=0.0, neginf=0.0)


def _face(model: Model, condition: Condition, inset: float = 0.0) -> dict[int, float]:
    """Return the coordinate of a condition's face, moved inwards by a share of the axis."""
    face = condition.face
    axis = model.axes[face.axis]
    return {face.axis: axis.interval[face.side] - face.outward * inset * axis.length}


def _size_on_face(model: Model, condition: Condition) -> float:
    values = _values_at(model, condition.value, _face(model, condition), model.span * _SHARES)
    return float(np.abs(values).max())


def _stated_values(model: Model) -> list[Condition]:
    return [c for c in model.conditions if c.is_dirichlet and not holds_u(c.value)]


def _is_a_jump(gaps: Sequence[Array], size: float) -> bool:
    """Say whether two limits differ, from the gaps between their values at the two `_INSETS`.

    Between continuous data the gap shrinks with the inset, however steep they are.
    """
    far, near = (float(np.abs(gap).max()) for gap in gaps)
    return near > max(far / 2, _DIFFERENT * size)


def _differ_where_they_meet(model: Model, a: Condition, b: Condition) -> bool:
    """Say whether the values on two faces have different limits on their common edge."""
    times = model.span * _SHARES
    gaps = [
        _values_at(model, a.value, _face(model, a) | _face(model, b, inset), times)
        - _values_at(model, b.value, _face(model, b) | _face(model, a, inset), times)
        for inset in _INSETS
    ]
    return _is_a_jump(gaps, max(_size_on_face(model, a), _size_on_face(model, b)))


def _jumps_on_boundary(model: Model) -> Iterator[SingularPoint]:
    """Yield the places where Dirichlet values jump: along a face, or from one face to the next."""
    conditions = _stated_values(model)
    for a, b in itertools.combinations(conditions, 2):
        meet = a.unknown == b.unknown and a.face.axis != b.face.axis
        if meet and _differ_where_they_meet(model, a, b):
            cause = f"two boundary values of {model.unknowns[a.unknown]} meet and differ"
            yield SingularPoint(_face(model, a) | _face(model, b), cause)
    for condition in conditions:
        value = model.on_face(condition.value, condition.face)
        cause = f"the boundary value of {model.unknowns[condition.unknown]} jumps"
        for k in range(len(model.axes)):
            for x in jumps_of(model, [value], k).tolist():
                yield SingularPoint(_face(model, condition) | {k: x}, cause)


def _differ_in(model: Model, a: Expr, b: Expr, box: Array) -> bool:
    """Say whether two values differ all over a small box, (axes, 2), at some time."""
    x, y, t = box[0][:, None, None], box[1][:, None], model.span * _SHARES
    first, second = (model.numeric(each)(x=x, y=y, t=t) + 0 * (x + y + t) for each in (a, b))
    gaps = np.abs(first - second).reshape(-1, len(t))
    least = np.maximum(gaps.max(axis=0) / 2, _DIFFERENT * np.abs(first).max())
    return bool((gaps.min(axis=0) > least).any())


def _jumps_on_walls(model: Model) -> Iterator[SingularPoint]:
    """Yield the points where Dirichlet values jump along a wall, or where it meets another wall or
    a face. In three dimensions those would be curves, which a `SingularPoint` cannot be."""
    if model.shape is None or len(model.axes) != 2:
        return
    junctions = Junctions(model.shape, model.axes)
    lengths = np.array([axis.length for axis in model.axes])

    def points(boxes: list[Array], cause: str) -> list[SingularPoint]:
        small = (box for box in boxes if (np.ptp(box, axis=1) < 2 * REACH * lengths).all())
        return [SingularPoint(dict(enumerate(box.mean(axis=1).tolist())), cause) for box in small]

    on_walls = [c for c in model.wall_conditions if c.is_dirichlet and not holds_u(c.value)]
    for number, a in enumerate(on_walls):
        name = model.unknowns[a.unknown]
        for b in [*on_walls[:number], *_stated_values(model)]:
            if a.unknown != b.unknown or a.value == b.value:
                continue
            if isinstance(b.face, Wall):
                boxes = junctions.of_walls(a.face, b.face)
            else:
                boxes = junctions.with_line(a.face, *_face(model, b).popitem())
            boxes = [box for box in boxes if _differ_in(model, a.value, b.value, box)]
            yield from points(boxes, f"two boundary values of {name} meet and differ")
        for k, axis in enumerate(model.axes):
            for x in jumps_of(model, [a.value], k).tolist():
                inset = _INSETS[0] * axis.length
                sides = [a.value.xreplace({COORDINATES[k]: S(x + d)}) for d in (-inset, inset)]
                boxes = junctions.with_line(a.face, k, x)
                boxes = [box for box in boxes if _differ_in(model, sides[0], sides[1], box)]
                yield from points(boxes, f"the boundary value of {name} jumps")


def singular_points(model: Model) -> list[SingularPoint]:
    """Return the singular points that the sources and the boundary values show."""
    return [*_point_sources(model), *_jumps_on_boundary(model), *_jumps_on_walls(model)]


def _order_in_space(model: Model, index: int) -> int:
    """Return the highest derivative in space that an unknown's equation takes of it."""
    equation = model.equations[index]
    divergence = (PARTIALS[k](K) for k, K in enumerate(equation.K))
    return orders(sympy.Tuple(equation.source, *divergence)).get(index, 0)


def _has_jump_in_data(model: Model, index: int) -> bool:
    """Say whether an unknown starts with a jump, or its Dirichlet values bring one in."""
    start = model.initial[index][0] if model.initial[index] else S.Zero
    if any(len(jumps_of(model, [start], k)) for k in range(len(model.axes))):
        return True
    size = float(np.abs(_values_at(model, start, {}, np.zeros(1))).max())
    for condition in (c for c in _stated_values(model) if c.unknown == index):
        gaps = [
            _values_at(model, start, _face(model, condition, inset), np.zeros(1))
            - _values_at(
                model, condition.value, _face(model, condition), np.array([inset * model.span])
            )
            for inset in _INSETS
        ]
        if _is_a_jump(gaps, max(size, _size_on_face(model, condition))):
            return True
        if jumps_in_time(model, model.on_face(condition.value, condition.face)):
            return True
    return False


def travelling_jumps(model: Model) -> list[int]:
    """Return the unknowns that carry a jump along undamped, by pure transport or as a wave.

    Their equations are of the same whole order in time as in space, with no derivative in space
    under one in time.
    """
    unknowns = []
    for index, equation in enumerate(model.equations):
        calls = sympy.Tuple(*equation.parts).atoms(TimeCall)
        damped = any(any(orders(call.args[0]).values()) for call in calls)
        hyperbolic = model.order_of[index] == _order_in_space(model, index) > 0
        if hyperbolic and not damped and _has_jump_in_data(model, index):
            unknowns.append(index)
    return unknowns
