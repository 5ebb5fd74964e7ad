"""Choose which columns of a file or an array hold the points and which hold the values.

A table of the problem and the data of a fit name a column in the same way (`find_column`). They
differ in what they assume of a column that the user does not name: `columns_of_curve` has the
rules for a table, and `columns_of_series` those for a fit.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

from hpcfrac.data.columns import Columns
from hpcfrac.data.values import keyed
from hpcfrac.errors import InputError, shown, suggestion

_UNIT = re.compile(r"\s*[(\[].*")  # as in "time (s)" or "depth [m]"


def source_keys(entry: object, allowed: Iterable[str]) -> dict[str, Any]:
    """Return the keys that describe a source of data. A bare value stands for ``file``."""
    return keyed(entry, allowed) if isinstance(entry, Mapping) else {"file": entry}


def check_decimal(decimal: object) -> None:
    """Refuse a stated decimal mark that is neither a point nor a comma."""
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal is "." or ",", not {shown(decimal)}')


def _headed(columns: Columns, *titles: str) -> int | None:
    """Return the index of the one column that a title names, trying the titles in turn.

    An exact match comes before one in another case, and both before one that ignores a unit.
    """
    without_units = [_UNIT.sub("", name) for name in columns.names]
    for title in map(str.strip, titles):
        for names in (columns.names, without_units):
            for fold in (str, str.casefold):
                matches = [i for i, name in enumerate(names) if fold(name) == fold(title)]
                if len(matches) == 1:
                    return matches[0]
    return None


def find_column(columns: Columns, wanted: object) -> int:
    """Return the index, from 0, of the column that the user names by header or by number from 1."""
    if isinstance(wanted, int) and 1 <= wanted <= columns.count:
        return wanted - 1
    if isinstance(wanted, str) and (index := _headed(columns, wanted)) is not None:
        return index
    hint = suggestion(str(wanted), columns.names) if columns.names else "it has no header"
    raise InputError(f"there is no column {shown(wanted)} among the {columns.count}; {hint}")


def _ambiguous(columns: Columns, name: str, example: int) -> InputError:
    return InputError(
        f"it has {columns.count} columns; say which holds the values, "
        f'as {name} = {{ file = "...", column = {example} }}'
    )


def columns_of_curve(columns: Columns, name: str, along: object, column: object) -> tuple[int, int]:
    """Return the indices of the points and of the values of the table called `name`.

    The points are in `along`, else in the one column headed x, t or time, else in the first with
    numbers. The values are in `column`, else in the only other, else in the one headed `name`.
    """
    headers = [header.lower() for header in columns.names]
    numeric = columns.numeric() or [0]
    if along is not None:
        points = find_column(columns, along)
    else:
        marked = [i for i, header in enumerate(headers) if header in ("x", "t", "time")]
        points = marked[0] if len(marked) == 1 else numeric[0]
    if column is not None:
        values = find_column(columns, column)
        if values == points:
            raise InputError(
                "`column` is the column of the points; name another for those with `along`"
            )
        return points, values
    others = set(numeric if columns.count > 2 else (0, 1)) - {points}
    if len(others) == 1:
        return points, others.pop()
    if headers.count(name.lower()) == 1 and headers.index(name.lower()) != points:
        return points, headers.index(name.lower())
    raise _ambiguous(columns, name, min(others, default=1) + 1)


def columns_of_outline(columns: Columns) -> tuple[int, int]:
    """Return the indices of an outline's x and y: those headed so, or else the only two."""
    x = _headed(columns, "x", "easting", "east", "longitude", "lon", "long")
    y = _headed(columns, "y", "northing", "north", "latitude", "lat")
    if x is not None and y is not None:
        return x, y
    if len(numeric := columns.numeric()) != 2:
        raise InputError(f"it has {len(numeric)} columns of numbers; head two of them x and y")
    return numeric[0], numeric[1]


def columns_of_series(columns: Columns, name: str, axes: str, keys: Mapping[str, Any]) -> list[int]:
    """Return the indices of t, of each of `axes`, of the values, and of sigma if it is a column.

    Each comes from its key in `keys`, else from its header, where the values are headed `name`.
    Those still open take the remaining columns of numbers, in that same order.
    """
    given = {key: find_column(columns, keys[key]) for key in ("along", "column") if key in keys}
    sigma = [find_column(columns, keys["sigma"])] if isinstance(keys.get("sigma"), str) else []
    picked = [
        given.get("along", _headed(columns, "t", "time")),
        *(_headed(columns, axis) for axis in axes),
        given.get("column", _headed(columns, name)),
    ]
    remaining = [k for k in columns.numeric() if k not in (*picked, *sigma)]
    still_open = picked.count(None)
    if len(remaining) < still_open:
        raise InputError(f"expected the columns {', '.join(['t', *axes])} and the values of {name}")
    if picked[-1] is None and len(remaining) > still_open:
        raise _ambiguous(columns, name, remaining[still_open - 1] + 1)
    return [*(remaining.pop(0) if k is None else k for k in picked), *sigma]
