"""Initial values that are known on the grid alone: arrays, and functions of all the points."""

from __future__ import annotations

import hashlib
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sympy import Expr, S

from hpcfrac.arrays import Array, tensor_grid
from hpcfrac.data.netcdf import listed
from hpcfrac.data.values import as_list, is_list
from hpcfrac.errors import InputError, describe, shown
from hpcfrac.expressions.elementwise import why_not_elementwise
from hpcfrac.expressions.fields import field_function
from hpcfrac.expressions.functions import Call, define
from hpcfrac.expressions.symbols import COORDINATES
from hpcfrac.problem.axes import Axis
from hpcfrac.problem.shape import Shape

# Every rank holds all the values. Beyond this many, that is avoided wherever it can be.
_FEW_POINTS = 1_000_000
# A result's header is read whole, so longer arrays are only described there.
_LISTED_POINTS = 10_000


def is_array(value: object) -> bool:
    """Return whether the value is a list, or an array of NumPy, pandas or xarray."""
    return getattr(value, "ndim", 1) > 0 and (is_list(value) or hasattr(value, "__array__"))


def _depth(rows: Any) -> int:
    """Return how deeply lists and arrays are nested, following the first entry of each."""
    depth = 0
    while is_array(rows) and len(rows):
        rows = rows[0] if is_list(rows) else np.asarray(rows)[0]
        depth += 1
    return depth


def initial_entries(stated: Any, p: int, axes: int = 1) -> list[Any]:
    """Split the initial values of one unknown into an entry for each of u, u_t, and so on.

    `p` entries are expected, on a grid with that many `axes`. On a line, more than max(p, 2) plain
    numbers are taken for one array of values on the grid.
    """
    if not is_array(stated):
        return [stated.item() if isinstance(stated, np.ndarray) else stated]
    rows = stated if is_list(stated) else np.asarray(stated)
    if axes > 1:  # an array of the grid's shape has one axis fewer than a list of them
        return [rows] if _depth(rows) == axes else as_list(rows)
    if len(rows) > max(p, 2) and _holds_numbers(rows):
        return [rows]
    return as_list(rows)


def _holds_numbers(rows: Any) -> bool:
    """Return whether each entry is one number, and not a formula or a row."""
    if isinstance(rows, np.ndarray) and rows.dtype != object:
        return rows.size == len(rows) and rows.dtype.kind not in "US"
    return all(isinstance(entry, numbers.Number) for entry in rows)


def _digest(values: Array) -> str:
    return hashlib.sha256(np.ascontiguousarray(values, dtype=float).data).hexdigest()[:16]


def recorded(entry: Any) -> Any:
    """Return an initial entry as a result file records it. A long array is only described."""
    if not is_array(entry):
        return entry
    values = np.asarray(entry, dtype=float).squeeze()
    if values.size > _LISTED_POINTS:
        return f"<{values.size} values on the grid, digest {_digest(values)}>"
    return values.tolist()


def recorded_field(array: Any) -> Any:
    """Return a DataArray as a result file records it. A large one is only described."""
    if array.size > _LISTED_POINTS:
        return f"<a DataArray of {array.size} values>"
    return listed(array)


def _node(title: str, points: Array, values: Array, order: int = 0) -> type[Call]:
    """Return the node class that interpolates values on a line, or their derivative of `order`.

    Unlike a linear table, it is constant beyond the ends, and its derivative interpolates
    differences of second order instead of being constant on each cell.
    """

    def slope(z: Expr, dz: Expr) -> Expr:
        with np.errstate(all="ignore"):
            slopes = np.gradient(values, points, edge_order=2)
        return _node(title, points, slopes, order + 1)(z) * dz

    return define(f"{title}_{order}", lambda z: np.interp(z, points, values), slope=slope)


@dataclass(frozen=True)
class GridValues:
    """A converter of values at all the grid's nodes into an expression of the coordinates.

    Arrays have x as their last axis.
    """

    axes: Sequence[Axis]

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(axis.M + 2 for axis in reversed(self.axes))

    @property
    def expected(self) -> str:
        """The shape that an array must have, in words for a message."""
        if len(self.axes) > 1:
            names = ", ".join(axis.name for axis in reversed(self.axes))
            return f"shape {self._shape} along ({names}), which is M + 2 for each axis"
        return f"M + 2 = {self._shape[0]} values, one for each grid point with both ends"

    def _checked(self, stated: Any) -> Array:
        """Return the values as a new array of the grid's shape, with NaN for any that is masked."""
        try:
            if np.iscomplexobj(stated):
                raise TypeError
            values: Array = np.ma.array(stated, dtype=float, copy=True).filled(np.nan).squeeze()
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"expected real numbers, not {shown(stated)}") from None
        if values.shape != self._shape:
            instead = values.size if values.ndim < 2 else f"an array of shape {values.shape}"
            raise InputError(
                f"expected {self.expected}, not {instead}; give that many, or change space.M"
            )
        return np.asarray(values)

    def _expression(self, values: Array) -> Expr:
        """Return an expression that interpolates the values linearly."""
        if not values.any():  # a Riemann-Liouville solution is bounded only for a plain zero
            return S.Zero
        # The name tells different values apart, in SymPy's cache and in checkpoints.
        title, points = f"grid_{_digest(values)}", [axis.all_points() for axis in self.axes]
        node = (
            field_function(title, points, lambda *indices: values.T[np.ix_(*indices)])
            if values.ndim > 1
            else _node(title, points[0], values)
        )
        return node(*COORDINATES[: values.ndim])

    def of_array(self, stated: Any, shape: Shape | None) -> Expr:
        """Check an array of values at the nodes, and return the expression that interpolates it.

        Outside a shape it may be NaN, as a result is.
        """
        values = self._checked(stated)
        is_faulty = ~np.isfinite(values)
        if shape and is_faulty.any():
            is_inside = shape.level(tensor_grid([axis.all_points() for axis in self.axes])) > 0
            is_faulty &= is_inside | np.isinf(values)
        faulty = np.flatnonzero(is_faulty)
        if len(faulty):
            raise InputError(f"the value at index {faulty[0]} is not finite; correct it")
        return self._expression(values)

    def of_function(
        self, function: Callable[..., Any], names: Sequence[str], parameters: Mapping[str, float]
    ) -> Expr | None:
        """Call a Python function once on the whole grid, and return its interpolant.

        `names` are its arguments. Return None if it should be called on parts of the grid instead:
        because it takes only scalars, or because it is elementwise and the grid is large.
        """
        ranges = {axis.name: axis.interval for axis in self.axes}
        count = math.prod(self._shape)

        def at(*place: Any) -> Any:
            with np.errstate(all="ignore"):  # the function at a Dirichlet end may be singular
                given = dict(zip(ranges, place, strict=True))
                return function(
                    *(given[n] if n in given else np.float64(parameters[n]) for n in names)
                )

        if count > _FEW_POINTS and not why_not_elementwise(at, list(ranges), ranges):
            return None
        try:
            result = at(
                *np.meshgrid(*(a.all_points() for a in reversed(self.axes)), indexing="ij")[::-1]
            )
        except Exception as error:
            try:
                float(at(*(np.mean(ends) for ends in ranges.values())))
            except Exception:
                raise InputError(
                    f"the function failed on the array of all {count} grid points, "
                    f"with {describe(error)}"
                ) from None
            return None
        return self._expression(self._checked(result))
