"""Read a NetCDF variable or a DataArray in pieces, so that it need not fit in memory."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from hpcfrac.arrays import Array, Indices
from hpcfrac.data.dimensions import ATTRIBUTES, argument_order, as_numbers, read_dimension
from hpcfrac.data.missing import MissingValues
from hpcfrac.data.netcdf_file import NetcdfFile
from hpcfrac.data.times import TimeAxis
from hpcfrac.errors import InputError, shown

_PIECE = 1 << 18  # values read at once, unless one row or plane has more
_KEPT = 16  # selections, since each slab asks again for the same points and faces


class Field:
    """Values on a grid of one to three dimensions, which are read only as they are needed.

    `names`, the rising `points` and the intervals in `covers` are in the order of the table's
    arguments, whatever the order in storage. `digest` tells different contents apart. `edges` has
    the cells' bounds by dimension. `opened` wraps each read, to close the file after it.
    A missing value is refused, unless the field `may_have_gaps`. It is then read as NaN.
    """

    def __init__(
        self,
        array: Any,
        time: TimeAxis,
        edges: Mapping[str, Array],
        opened: Callable[[], AbstractContextManager[None]] = nullcontext,
        may_have_gaps: bool = False,
    ) -> None:
        array = array.squeeze()
        if not 1 <= array.ndim <= 3:
            raise InputError(
                f"a table has 1 to 3 dimensions of two points or more, not {array.ndim}"
            )
        if array.dtype.kind not in "biuf" or not array.size:
            raise InputError(f"expected real numbers, not {array.size} of type {array.dtype}")
        self._variable = array.variable
        self._opened = opened
        self._dimensions = [str(name) for name in array.dims]
        dimensions = [
            read_dimension(array, name, edges.get(name, np.zeros(0)), time) for name in array.dims
        ]
        timed = [dimension for dimension in dimensions if dimension.units]
        if time.stated_key and not timed:
            raise InputError(
                f"`{time.stated_key}` needs a coordinate in time with units, "
                'such as "hours since 2024-01-01", and there is none; remove it'
            )
        #: What is said of times that are taken as they were stored.
        self.warnings = [
            f"{each.name} is in {each.units}, and t is taken to count the same; {each.units.remedy}"
            for each in timed
            if each.units and time.unit is None
        ]
        self._stored = [dimension.points for dimension in dimensions]
        self._order, self.variables = argument_order(dimensions)
        self.names = [self._dimensions[k] for k in self._order]
        self.points = [np.sort(self._stored[k]) for k in self._order]
        self.covers = [dimensions[k].covers for k in self._order]
        self._kept = lru_cache(_KEPT)(self._selected)
        self._marks: MissingValues | None = None  # of its gaps, if it has any
        self.digest = self._scan(may_have_gaps)

    def __getstate__(self) -> dict[str, Any]:
        """Return the state for a pickle, which holds the values and so needs no file."""
        with self._opened():
            values = self._variable.values
        variable = type(self._variable)(self._variable.dims, values)
        return vars(self) | {"_variable": variable, "_opened": nullcontext, "_kept": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_marks": None} | state)
        self._kept = lru_cache(_KEPT)(self._selected)

    def _pieces(self, indices: Sequence[Indices]) -> Iterator[tuple[Indices, Array]]:
        """Read the wanted rows or planes in runs, and yield the indices and the values of each run.

        `indices` are in the order of storage. Along all but the first dimension, a run holds
        everything from the first wanted index to the last.
        """
        rows, *others = indices
        box = [slice(index[0], index[-1] + 1) for index in others]
        most = max(_PIECE // math.prod(side.stop - side.start for side in box), 1)
        for run in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1):
            for part in np.split(run, range(most, len(run), most)):
                yield part, np.asarray(self._variable[part[0] : part[-1] + 1, *box].values, float)

    def _scan(self, may_have_gaps: bool) -> str:
        """Look for missing values, and return a digest of all the values."""
        digest = hashlib.sha256(repr((self._order, self._variable.shape)).encode())
        digest.update(np.concatenate(self._stored).tobytes())
        marks = MissingValues(self._variable)
        with self._opened():
            for rows, values in self._pieces([np.arange(len(x)) for x in self._stored]):
                missing = marks.mask(values)
                if missing.any() and may_have_gaps:
                    self._marks = marks
                elif missing.any():
                    first, *rest = np.unravel_index(missing.argmax(), missing.shape)
                    index = (rows[first], *rest)
                    place = ", ".join(
                        f"{self._dimensions[k]} = {self._stored[k][index[k]]:g}"
                        for k in self._order
                    )
                    complaint = marks.complaint(values[first, *rest])
                    raise InputError(f"the value at {place} {complaint}")
                digest.update(values.tobytes())
        return digest.hexdigest()[:16]

    def _selected(self, *wanted: bytes) -> Array:
        """Read what `take` returns. The indices come as bytes, so that the cache can hash them."""
        by_axis = dict(zip(self._order, wanted, strict=True))
        indices = [np.frombuffer(by_axis[k], np.intp) for k in range(len(wanted))]
        falling = tuple(k for k, x in enumerate(self._stored) if x[0] > x[-1])
        for k in falling:
            indices[k] = len(self._stored[k]) - 1 - indices[k][::-1]
        within = np.ix_(*(index - index[0] for index in indices[1:]))
        with self._opened():
            values = np.concatenate([piece[:, *within] for _, piece in self._pieces(indices)])
        if self._marks:
            values[self._marks.mask(values)] = np.nan
        return np.flip(values, falling).transpose(self._order)

    def take(self, *indices: Indices) -> Array:
        """Return the values at all combinations of rising indices into `points`. Do not write to
        them.
        """
        return self._kept(*(index.astype(np.intp).tobytes() for index in indices))


def field_of_file(
    path: Path, variable: object, name: str, time: TimeAxis, may_have_gaps: bool = False
) -> Field:
    """Open a variable of a NetCDF file, for the table called `name`."""
    file = NetcdfFile(path)
    chosen = file.chosen(variable, name)
    with file.opened():
        array = file.array(chosen)
        edges = file.edges(chosen)
    return Field(array, time, edges, file.opened, may_have_gaps)


def field_of_array(data: Any, time: TimeAxis, may_have_gaps: bool = False) -> Field:
    """Return the field of a DataArray, or of what `listed` made of one."""
    import xarray

    if not isinstance(data, Mapping):
        return Field(data.copy(), time, {}, may_have_gaps=may_have_gaps)
    try:
        coords = {}
        for name, points in data["coords"].items():
            attributes = dict(data.get("attrs", {}).get(name, {}))
            coords[name] = name, np.array(points, attributes.pop("dtype", None)), attributes
        array = xarray.DataArray(data["values"], coords, data["dims"])
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError(f"expected a file's name, not {shown(data)}") from None
    return Field(array, time, {}, may_have_gaps=may_have_gaps)


def listed(array: Any) -> dict[str, Any]:
    """Return a DataArray as plain lists, which a problem file can hold."""
    array = array.squeeze()
    coords = {}
    attrs = {}
    for name in array.dims:
        points, attributes = as_numbers(array[name])
        coords[name] = points.tolist()
        kept = {key: str(attributes[key]) for key in ATTRIBUTES if key in attributes}
        if points.dtype == np.float32:  # its rounding counts in what the points cover
            kept["dtype"] = "float32"
        if kept:
            attrs[name] = kept
    plain = {
        "dims": list(array.dims),
        "coords": coords,
        "values": array.values.astype(float).tolist(),
    }
    return plain | {"attrs": attrs} if attrs else plain
