"""Read a `Table` into points and values. `expressions/tables.py` makes a function of those."""

from __future__ import annotations

import datetime
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.data.columns import Columns, read_columns
from hpcfrac.data.netcdf import Field, field_of_array, field_of_file
from hpcfrac.data.netcdf_file import is_netcdf
from hpcfrac.data.outlines import Outline, read_outline
from hpcfrac.data.scans import is_picture, read_scan
from hpcfrac.data.selection import check_decimal, columns_of_curve
from hpcfrac.data.times import TimeAxis
from hpcfrac.data.values import as_list, choice, flag
from hpcfrac.errors import InputError, located, shown, shown_time


@dataclass(frozen=True)
class Table:
    """A function of one, two or three variables, given at points.

    `data` is a CSV or ``.npy`` file, or an array of shape (rows, columns). The points are in the
    first column, or in the column `along`; the values are in `column`. Either is a header's name
    or a position from 1. `interpolation` is "linear", "cubic", "pchip" or "previous".

    `data` may also be a NetCDF file, with the values in `variable`, or an `xarray.DataArray`.
    These have up to three dimensions, and are interpolated linearly if they have more than one.
    Their times are converted to `time_unit` ("seconds", "minutes", "hours" or "days"), and count
    from the date `origin`.

    With `polygon`, the data are an outline: rows of x and y, or GeoJSON. The function is then the
    signed distance from it, negative within.

    With `x` and `y`, the data are a picture or an array of pixels, whose outer edges lie at those
    ends. The top row is at the largest y. A stack takes `z` too. The function is the grey level.
    """

    data: str | os.PathLike[str] | Any
    column: str | int | None = None
    along: str | int | None = None
    interpolation: str = "linear"
    decimal: str | None = None
    variable: str | None = None
    time_unit: str | None = None
    origin: str | datetime.date | None = None
    polygon: bool | None = None
    x: Sequence[float] | None = None
    y: Sequence[float] | None = None
    z: Sequence[float] | None = None


@dataclass(frozen=True)
class Curve:
    """A table of one variable, once it is read and checked."""

    points: Array  # rising
    values: Array
    interpolation: str
    covers: tuple[float, float]  # the interval on which it may be used
    warnings: Sequence[str] = ()


TableData = Curve | Field | Outline
"""A table once it is read."""


def label_of(table: Table, name: str) -> str:
    """Return what messages call a table: its file, or else its name in the problem."""
    return os.fspath(table.data) if isinstance(table.data, str | os.PathLike) else name


def is_labelled(table: Table) -> bool:
    """Return whether the data are a DataArray, other than one of a plain table's columns."""
    data: Any = table.data
    if not (hasattr(data, "dims") and hasattr(data, "variable")):
        return False
    may_be_columns = data.ndim == 2 and (data.shape[1] == 2 or table.column is not None)
    if not may_be_columns:
        return True
    across = data.dims[1]
    return across in data.coords and data[across].dtype.kind in "iufmM"


def _columns(table: Table) -> Columns:
    if isinstance(table.data, str | os.PathLike):
        return read_columns(Path(table.data), table.decimal)
    try:
        cells = np.array(table.data, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"expected a file's name, not {shown(table.data)}") from None
    if cells.ndim != 2 or min(cells.shape) < 2:
        raise InputError("expected an array of shape (rows, columns), at least 2 of each")
    return Columns([], cells)


def _points_and_values(table: Table, name: str) -> tuple[Array, Array]:
    """Read a table in columns, sorted by its points. A row that is repeated counts once."""
    columns = _columns(table)
    rows = columns.read(*columns_of_curve(columns, name, table.along, table.column))
    if not np.isfinite(rows).all():
        row = np.flatnonzero(~np.isfinite(rows).all(axis=1))[0] + 1
        raise InputError(f"row {row} of the data is not finite; correct or delete it")
    points, values = np.unique(rows, axis=0).T
    repeated = points[1:][np.diff(points) == 0]
    if len(repeated) or len(points) < 2:
        point = shown_time((repeated if len(repeated) else points)[0], 0)
        raise InputError(
            f"the point {point} is given twice; keep one "
            'value for it, and for a jump use interpolation = "previous"'
        )
    return points, values


def _field(table: Table, name: str, may_have_gaps: bool) -> Field | None:
    """Open a NetCDF variable or a DataArray. Return None if the data are in columns."""
    path = Path(table.data) if isinstance(table.data, str | os.PathLike) else None
    if path and is_picture(path):
        raise InputError(
            f'say where the picture lies, as {name} = {{ file = "...", x = [0, 1], y = [0, 1] }}'
        )
    if path and path.suffix.lower() in (".geojson", ".json"):
        raise InputError(f'for an outline, write {name} = {{ file = "...", polygon = true }}')
    gridded = is_netcdf(path) if path else is_labelled(table) or isinstance(table.data, Mapping)
    if table.variable is not None and not (path and gridded):
        raise InputError("`variable` applies only to a NetCDF file; remove it")
    time = TimeAxis(table.time_unit, table.origin)
    if not gridded:
        if time.stated_key:
            raise InputError(f"`{time.stated_key}` applies only to NetCDF data; remove it")
        return None
    for key in ("column", "along", "decimal"):
        if getattr(table, key) is not None:
            raise InputError(f"`{key}` does not apply to NetCDF data; remove it")
    if path:
        return field_of_file(path, table.variable, name, time, may_have_gaps)
    return field_of_array(table.data, time, may_have_gaps)


def _ends(stated: object) -> tuple[float, float]:
    """Read the ends of a picture along one axis. Falling ones turn it over."""
    try:
        a, b = map(float, as_list(stated))
    except (TypeError, ValueError):
        a = b = np.nan
    if a == b or not np.isfinite([a, b]).all():
        raise InputError(f"expected two different numbers, such as [0, 1], not {shown(stated)}")
    return a, b


def _outline_or_scan(table: Table, may_have_gaps: bool) -> Outline | Field | None:
    """Read an outline or a picture. Return None if the table is neither."""
    with located("polygon"):
        is_outline = table.polygon is not None and flag(table.polygon)
    axes = "".join(name for name in "xyz" if getattr(table, name) is not None)
    if not (is_outline or axes):
        return None
    allowed = {"data", "polygon", *(["decimal"] if is_outline else axes)}
    for key, value in vars(table).items():
        if key not in allowed and value is not None and (key, value) != ("interpolation", "linear"):
            kind = "an outline" if is_outline else "a picture"
            raise InputError(f"`{key}` does not apply to {kind}; remove it")
    source = Path(table.data) if isinstance(table.data, str | os.PathLike) else table.data
    if is_outline:
        return read_outline(source, table.decimal)
    if axes not in ("xy", "xyz"):
        raise InputError("a picture needs its ends along both x and y, and a stack along z too")
    extents = {}
    for name in axes:
        with located(name):
            extents[name] = _ends(getattr(table, name))
    return read_scan(source, extents, may_have_gaps)


def read_table(table: Table, name: str, may_have_gaps: bool = False) -> TableData:
    """Read and check a table. Return a `Curve` if it has one variable, and else a `Field` or an
    `Outline`. Only a field `may_have_gaps`."""
    with located("interpolation"):
        interpolation = choice(table.interpolation, ("linear", "cubic", "pchip", "previous"))
    check_decimal(table.decimal)
    with located(label_of(table, name)):
        if shaped := _outline_or_scan(table, may_have_gaps):
            return shaped
        field = _field(table, name, may_have_gaps)
        if field is None:
            points, values = _points_and_values(table, name)
            return Curve(points, values, interpolation, (points[0], points[-1]))
        if len(field.points) == 1:
            (points,) = field.points
            values = field.take(np.arange(len(points)))
            if np.isnan(values).any():
                raise InputError(
                    f"the value at {points[np.isnan(values)][0]:g} is missing; fill it in"
                )
            return Curve(points, values, interpolation, field.covers[0], field.warnings)
        if interpolation != "linear":
            raise InputError(
                f'interpolation = "{interpolation}" needs a table of one variable; use "linear"'
            )
        return field
