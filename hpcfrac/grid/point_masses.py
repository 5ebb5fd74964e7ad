"""Point masses beside a wall, which must keep their mass though the shape cuts their cells."""

from __future__ import annotations

import numpy as np
import sympy
from sympy import Expr, S

from hpcfrac.arrays import tensor_grid
from hpcfrac.errors import InputError
from hpcfrac.expressions.functions import derivative
from hpcfrac.expressions.symbols import COORDINATES, T
from hpcfrac.grid.cut_cells import CutCells
from hpcfrac.problem.model import Model
from hpcfrac.problem.on_grid import delta
from hpcfrac.problem.probes import ON_A_WALL


def _share_within(deltas: list[Expr], model: Model) -> float:
    """Return how much of a fixed point mass the cut cells would hold, from one delta for each axis.

    It raises `InputError` if the point lies in the box but outside the shape.
    """
    assert model.shape
    arguments = (call.args[0] for call in deltas)
    point = [
        model.value(-z.xreplace({x: S.Zero}) / derivative(z, x))
        for z, x in zip(arguments, COORDINATES, strict=False)
    ]
    below = [int(axis.nodes_below(np.array(x))) for axis, x in zip(model.axes, point, strict=True)]
    cells = CutCells(model.shape, model.axes, [range(node - 1, node + 1) for node in below])
    nodes = dict(zip("xyz", tensor_grid(cells.positions()), strict=False))
    masses = model.numeric(sympy.Mul(*deltas))(**nodes)
    for volumes in tensor_grid(list(map(lambda a, n: a.volume(n), model.axes, cells.nodes))):
        masses = masses * volumes
    masses = masses * np.prod(np.broadcast_arrays(*tensor_grid(cells.widths)), axis=0).astype(bool)
    if not masses.any():  # the point is outside the box
        return 1.0
    share = float((masses * cells.volumes).sum() / masses.sum())
    place = ", ".join(f"{x:g}" for x in point)
    if not model.shape.holds(np.array(point)[:, None], ON_A_WALL)[0]:
        raise InputError(f"delta(...) stands at ({place}), which is outside the shape; move it")
    if not share:
        raise InputError(
            f"delta(...) stands at ({place}), where the grid misses the shape; raise space.M"
        )
    return share


def with_whole_masses(expression: Expr, model: Model) -> Expr:
    """Scale each fixed point mass in an expression so that the shape's cells hold all of it."""
    if not expression.has(delta) or expression.func == delta:
        return expression
    if expression.is_Mul:
        for factor in (arg for arg in expression.args if arg.is_Add and arg.has(delta)):
            others = sympy.Mul(*(arg for arg in expression.args if arg != factor))
            return sympy.Add(*(with_whole_masses(others * term, model) for term in factor.args))
        fixed = [arg for arg in expression.args if arg.func == delta and not arg.has(T)]
        by_axis = [call for x in COORDINATES for call in fixed if call.has(x)]
        if len(by_axis) == len(model.axes) and all(map(Expr.has, by_axis, COORDINATES)):
            return expression / _share_within(by_axis, model)
    return expression.func(*(with_whole_masses(arg, model) for arg in expression.args))
