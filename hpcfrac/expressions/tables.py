"""Tables of measured data as functions that expressions can call. `data/tables.py` reads them."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sympy import S

from hpcfrac.arrays import Array
from hpcfrac.data.outlines import Outline
from hpcfrac.data.tables import Curve, TableData
from hpcfrac.expressions.fields import field_signature
from hpcfrac.expressions.functions import Call, Signature, define
from hpcfrac.expressions.outlines import outline_signature
from hpcfrac.expressions.piecewise import cell_of

_NO_KINK = 1e-12  # of the steepest slope: a change of slope below this is rounding


class TableCall(Call):
    """A call of a table of one variable."""

    label: str  # for messages
    points: Array
    covers: tuple[float, float]  # the interval on which it may be used
    rough: Array  # the points at which it has a kink or a jump
    is_polyline = False  # whether it is linear between them


def table_signature(name: str, label: str, data: TableData) -> Signature:
    """Return the entry by which the parser builds calls of a table, which messages call `label`."""
    if isinstance(data, Curve):
        return _curve_node(data, label), 1, 1
    if isinstance(data, Outline):
        return outline_signature(name, data)
    return field_signature(name, label, data)


def _polyline(points: Array, values: Array, slopes: Array, z: Array, order: int) -> Array:
    """Evaluate a linear interpolant or its derivative of that order. The end pieces go on."""
    piece = cell_of(points, z)
    if order:
        return np.asarray(slopes[piece] * (order == 1))
    return np.asarray(values[piece] + slopes[piece] * (z - points[piece]))


def _spline_node(title: str, spline: Callable[..., Array], order: int, **traits: Any) -> type[Call]:
    """Return the node class of ``spline(z, order)``, which is the derivative of that order."""
    return define(
        f"{title}_{order}",
        lambda z: spline(z, order),
        base=TableCall,
        slope=lambda z, dz: _spline_node(title, spline, order + 1, **traits)(z) * dz,
        **traits,
    )


def _curve_node(curve: Curve, label: str) -> type[Call]:
    """Return the node class that interpolates a curve."""
    points, values = curve.points, curve.values
    kind = curve.interpolation
    # The name tells tables with different contents apart, in SymPy's cache and in checkpoints.
    digest = hashlib.sha256(points.tobytes() + values.tobytes() + kind.encode()).hexdigest()
    title = f"table_{digest[:16]}"
    traits: dict[str, Any] = {"label": label, "covers": curve.covers, "points": points}
    slopes = np.diff(values) / np.diff(points)
    if kind == "previous":
        return define(
            title,
            lambda z: values[np.maximum(np.searchsorted(points, z, "right") - 1, 0)],
            base=TableCall,
            slope=lambda z, dz: S.Zero,
            rough=points[1:][slopes != 0],
            is_polyline=True,
            **traits,
        )
    if kind == "linear":
        spline = partial(_polyline, points, values, slopes)
        rough = points[1:-1][np.abs(np.diff(slopes)) > _NO_KINK * np.abs(slopes).max()]
    else:
        from scipy import interpolate

        build = interpolate.CubicSpline if kind == "cubic" else interpolate.PchipInterpolator
        spline = build(points, values)
        rough = points[1:-1]
    return _spline_node(title, spline, 0, rough=rough, is_polyline=kind == "linear", **traits)
