"""The measured values of a fit, and their residuals against the model's values."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.data.columns import Columns, read_columns
from hpcfrac.data.selection import check_decimal, columns_of_series, source_keys
from hpcfrac.data.values import choice, is_list
from hpcfrac.errors import InputError, located, shown, shown_time, suggestion
from hpcfrac.problem.model import Model
from hpcfrac.problem.probes import ON_A_WALL

_KEYS = ("file", "column", "along", "sigma", "scale", "decimal")
_WIDEST = 6  # columns of a tuple: t, three coordinates, the value and sigma
_FLOOR = 1e-3  # of a measured value: below this the model's logarithm goes on as a straight line
_SLACK = 1e-9  # of an interval's length: a time or a place may lie this far outside, by rounding


@dataclass(frozen=True)
class Series:
    """Measurements of one probe or unknown, from one file or array."""

    name: str  # of a probe or an unknown
    t: Array
    places: Array  # (axes, values); it has no axes for a probe
    values: Array
    sigma: Array | None  # the standard deviation of each value, if it is stated
    logarithmic: bool  # whether the logarithms are fitted

    def residuals(self, model: Array) -> Array:
        """Return the misfit of the model's value at each measurement, divided by sigma.

        On a logarithmic scale the misfit is log(model / value), and sigma counts relative to the
        value.
        """
        if not self.logarithmic:
            return np.asarray((model - self.values) / (1.0 if self.sigma is None else self.sigma))
        ratios = model / self.values
        gaps = np.log(np.maximum(ratios, _FLOOR)) + np.minimum(ratios / _FLOOR - 1, 0.0)
        return np.asarray(gaps if self.sigma is None else gaps * self.values / self.sigma)

    def change(self, new: Array, old: Array) -> Array:
        """Return ``residuals(new) - residuals(old)``.

        On a linear scale the data cancel exactly. Data far larger than the model would otherwise
        round the difference away.
        """
        if self.logarithmic:
            return self.residuals(new) - self.residuals(old)
        return np.asarray((new - old) / (1.0 if self.sigma is None else self.sigma))


def _columns(source: Any, decimal: Any) -> Columns:
    """Read a file, a data frame, an array with a row for each value, or a tuple of columns."""
    check_decimal(decimal)
    if isinstance(source, str | os.PathLike):
        with located(os.fspath(source)):
            return read_columns(Path(source), decimal)
    if hasattr(source, "select_dtypes"):  # a data frame, which may hold notes
        source = source.select_dtypes("number")
    try:
        cells = np.array(source, dtype=float)
    except (TypeError, ValueError):
        cells = np.zeros(0)
    if cells.ndim == 2:
        tuple_of_columns = isinstance(source, tuple) and len(cells) <= _WIDEST
        two_long_rows = len(cells) == 2 and cells.shape[1] > 4
        if tuple_of_columns or two_long_rows:
            cells = cells.T
    if cells.ndim != 2 or cells.shape[1] < 2:
        raise InputError(
            'expected a file such as "data.csv", an array with a row for each value, or a tuple of '
            f"columns such as (t, values), not {shown(source)}"
        )
    return Columns([str(name) for name in getattr(source, "columns", ())], cells)


def _within(values: Array, name: str, ends: tuple[float, float], what: str) -> Array:
    """Clip times or coordinates to their interval. Refuse any outside by more than rounding."""
    slack = _SLACK * (ends[1] - ends[0])
    outside = values[(values < ends[0] - slack) | (values > ends[1] + slack)]
    if len(outside):
        raise InputError(
            f"{name} = {shown_time(outside[0], 1e6 * slack)} lies outside the {what}, "
            f"[{ends[0]:g}, {ends[1]:g}]; widen domain.{name}, or delete the row"
        )
    return np.clip(values, *ends)


def _complete_rows(
    name: str, axes: str, keys: Mapping[str, Any], say: Callable[[str], None]
) -> Array:
    """Read the rows that lack nothing. Each is t, the coordinates, the value and any sigma."""
    columns = _columns(keys.get("file"), keys.get("decimal"))
    rows = columns.read(*columns_of_series(columns, name, axes, keys), gaps=True)
    sigma = keys.get("sigma")
    if sigma is not None and not isinstance(sigma, str):
        try:
            rows = np.column_stack([rows, np.broadcast_to(np.asarray(sigma, float), len(rows))])
        except (TypeError, ValueError):
            raise InputError("sigma is a number, a column's name, or one for each row") from None
    whole = np.isfinite(rows).all(axis=1)
    if not whole.any():
        raise InputError("no row is complete")
    if not whole.all():
        say(f"fit.data.{name}: skipped {np.sum(~whole)} of {len(rows)} rows with a missing value")
    return np.asarray(rows[whole])


def _series(
    name: str, entry: Any, model: Model, in_space: bool, say: Callable[[str], None]
) -> Series:
    """Read and check one source of measurements of the probe or unknown `name`."""
    keys = source_keys(entry, _KEYS)
    axes = model.axes if in_space and name in model.unknowns else ()
    t, *rest = _complete_rows(name, "".join(axis.name for axis in axes), keys, say).T
    values = rest[len(axes)]
    sigmas = None if keys.get("sigma") is None else rest[-1]
    with located("scale"):
        logarithmic = choice(keys.get("scale", "linear"), ("linear", "log"), "scale") == "log"
    if sigmas is not None and sigmas.min() <= 0:
        raise InputError(f"sigma must be positive, not {sigmas.min():g}")
    if logarithmic and values.min() <= 0:
        raise InputError(
            f'scale = "log" needs positive values, not {values.min():g}; delete the row'
        )
    if model.unbounded and t.min() <= model.t[0]:
        raise InputError(f"the solution is unbounded at t = {model.t[0]:g}; delete that row")
    places = [_within(x, a.name, a.interval, "domain") for a, x in zip(axes, rest, strict=False)]
    if (
        model.shape
        and places
        and not (holds := model.shape.holds(np.array(places), ON_A_WALL)).all()
    ):
        point = ", ".join(f"{x[holds.argmin()]:g}" for x in places)
        raise InputError(
            f"the point ({point}) lies outside the shape; delete its rows, or widen domain.inside"
        )
    t = _within(t, "t", model.t, "run")
    return Series(name, t, np.reshape(places, (len(axes), len(t))), values, sigmas, logarithmic)


def _is_a_source(entry: Any) -> bool:
    """Return whether an entry of a list is a whole source of data, and not one row."""
    nested = is_list(entry) and len(entry) > 0 and is_list(entry[0])
    return nested or isinstance(entry, str | os.PathLike | Mapping)


def read_data(
    stated: object, model: Model, in_space: bool, say: Callable[[str], None]
) -> list[Series]:
    """Read the section ``[fit.data]`` into one `Series` for each file or array.

    `in_space` is false for equations in time alone, whose data have no coordinates. `say` is told
    of rows that are skipped.
    """
    if not isinstance(stated, Mapping) or not stated:
        raise InputError(
            'fit.data: name a probe and its file under [fit.data], as outlet = "a.csv"'
        )
    known = [*model.probes, *model.unknowns]
    series = []
    for name, entry in stated.items():
        with located(f"fit.data.{name}"):
            if name not in known:
                raise InputError(f"this is no probe or unknown; {suggestion(str(name), known)}")
            several = isinstance(entry, list) and entry and _is_a_source(entry[0])
            sources = entry if several else [entry]
            series += [_series(name, source, model, in_space, say) for source in sources]
    return series
