"""Cell averages of data that are not smooth on the grid.

Sampling at nodes loses what is thinner than a cell, and misplaces a jump by up to half of one.
Between two nodes the mean is weighted by the resistance, which makes that of the diffusivity itself
the harmonic mean of Patankar (1980).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import sympy
from sympy import Expr, S

from hpcfrac.arrays import Array, Indices
from hpcfrac.expressions import functions as f
from hpcfrac.expressions.symbols import COORDINATES, holds_u
from hpcfrac.grid.cut_sampling import CellMean
from hpcfrac.grid.layout import along
from hpcfrac.grid.mesh import Mesh
from hpcfrac.problem.discontinuities import Discontinuities, discontinuities_of
from hpcfrac.problem.model import Model
from hpcfrac.problem.on_grid import delta

_GAUSS = 0.5 + np.array([-1, 1]) / 12**0.5  # the two-point Gauss rule on (0, 1)
_THIN = 2.0  # data that need points this many times closer than the grid's are averaged
_SLIVER = 1e-9  # of the axis: the length given to an interval that has none
_LEAST_DIFFUSIVITY = 1e-200  # keeps the resistance of an insulator finite


@dataclass(frozen=True)
class _Rule:
    """The quadrature rules of all the slots of an axis, joined end to end."""

    points: Array
    weights: Array
    starts: Indices  # the first point of each slot


def _intervals(mesh: Mesh, number: int, between: bool) -> tuple[Array, Array]:
    """Return the lower and upper ends of what each slot of an axis is averaged over: its node's
    cell, or with `between` the stretch from its node to the next."""
    axis = mesh.axes[number]
    slots = mesh.slots(number)
    x = mesh.positions(number)
    before, after = axis.gap(slots - 1), axis.gap(slots)
    low, high = (x, x + after) if between else (x - before / 2, x + after / 2)
    # On a boundary the stretch has no length. It takes the value just inside.
    empty = high == low
    inside = x + np.where(x > axis.interval[0], -_SLIVER, _SLIVER) * axis.length
    return np.where(empty, np.minimum(x, inside), low), np.where(empty, np.maximum(x, inside), high)


def _rule(mesh: Mesh, number: int, discontinuities: Discontinuities, between: bool) -> _Rule:
    """Build the quadrature of every slot of an axis.

    Each slot's interval is cut into panels at the samples of `discontinuities`, so that the data
    are smooth on every panel, and each panel gets a Gauss rule.
    """
    axis = mesh.axes[number]
    low, high = _intervals(mesh, number, between)
    samples = discontinuities.samples
    if axis.periodic:
        samples = np.concatenate([samples[:-1] - axis.length, samples])
    first = np.searchsorted(samples, low, "right")
    stop = np.searchsorted(samples, high)
    counts = np.maximum(stop - first, 0) + 1
    starts = np.cumsum(counts) - counts

    # For each panel: its slot, its number within that slot, and its ends.
    slot = np.repeat(np.arange(len(low)), counts)
    k = np.arange(len(slot)) - starts[slot]
    cuts = np.append(samples, np.inf)
    a = np.where(k == 0, low[slot], cuts[first[slot] + k - 1])
    b = np.minimum(cuts[first[slot] + k], high[slot])

    points = (a[:, None] + (b - a)[:, None] * _GAUSS).ravel()
    if axis.periodic:
        points = np.where(points < axis.interval[0], points + axis.length, points)
    # A volume grows with the area, and a resistance falls with it.
    weights = np.repeat(b - a, len(_GAUSS)) * axis.area(points) ** (-1 if between else 1)
    return _Rule(points, weights, starts * len(_GAUSS))


def _mean(
    rules: dict[int, _Rule], values: Array, resistance: Array | None, between: int | None
) -> Array:
    """Reduce values at the quadrature points, (z, y, x, times), to their mean for each slot.

    `rules` holds the axes to average along. The axis `between` is weighted by `resistance`. It
    comes first, since resistances add along a path, and paths side by side then conduct in
    parallel.
    """
    for number in sorted(rules, key=lambda number: number != between):
        rule = rules[number]
        dim = -2 - number
        weights = along(number + 1, rule.weights)
        if number == between and resistance is not None:
            weights = weights * resistance
        weighted = np.add.reduceat(values * weights, rule.starts, dim)
        values = weighted / np.add.reduceat(weights, rule.starts, dim)
    return values


class CellAverages:
    """A rewriter of expressions, whose rough data it turns into means over one mesh's cells."""

    def __init__(self, model: Model, mesh: Mesh) -> None:
        self._model = model
        self._mesh = mesh

    def _rules(self, data: Expr, axes: list[int], between: int | None) -> dict[int, _Rule]:
        """Return a quadrature for each of `axes` along which the data have a jump or a kink, or are
        too fine for the grid."""
        rules = {}
        for number in axes:
            if not data.has(COORDINATES[number]):
                continue
            discontinuities = discontinuities_of(self._model, [data], number)
            axis = self._model.axes[number]
            if len(discontinuities.cuts) or discontinuities.finer_than(axis, _THIN):
                rules[number] = _rule(self._mesh, number, discontinuities, number == between)
        return rules

    def _averaged(
        self, data: Expr, axes: list[int], between: int | None, diffusivity: Expr
    ) -> Expr:
        """Return a function to stand in for `data`, whose values on the mesh's slots are the means.

        It may be evaluated on this mesh only. Data that are smooth are returned as they are.
        """
        if data.is_Add and data.has(delta):
            return sympy.Add(
                *(self._averaged(term, axes, between, diffusivity) for term in data.args)
            )
        if data.has(delta) or any(call.random for call in data.atoms(f.Call)):
            return data  # these have their values on the grid, and none between its points
        rules = self._rules(sympy.Tuple(data, diffusivity), axes, between)
        if not rules:
            return data
        numeric = self._model.numeric(data)
        conductivity = self._model.numeric(diffusivity)
        variables = [
            sympy.Symbol(name) for name in sorted(numeric.variables | conductivity.variables)
        ]
        positions = {
            axis.name: self._mesh.positions(k, k == between)
            for k, axis in enumerate(self._model.axes)
        }

        def values(*args: Array) -> Array:
            at = {symbol.name: arg for symbol, arg in zip(variables, args, strict=True)}
            requested = {number: at[self._model.axes[number].name].ravel() for number in rules}
            at |= {self._model.axes[k].name: along(k + 1, rule.points) for k, rule in rules.items()}
            resistance = None
            if between in rules:
                resistance = 1 / (np.abs(conductivity(**at)) + _LEAST_DIFFUSIVITY)
            means = _mean(rules, numeric(**at), resistance, between)
            for number, x in requested.items():
                slots = positions[self._model.axes[number].name]
                if len(x) != len(slots):  # a boundary condition asks for one plane of the slots
                    means = means.take([np.abs(slots - x[0]).argmin()], -2 - number)
            return means

        return f.define(
            f"mean{id(values)}",
            values,
            len(variables),
            CellMean,
            slope=_zero_slope,
            at_points=lambda: data,
        )(*variables)

    def of(
        self,
        expression: Expr,
        axes: list[int],
        between: int | None = None,
        diffusivity: Expr = S.One,
    ) -> Expr:
        """Return an expression with its rough data averaged along some axes.

        The means are over each node's cell. Along the axis `between` they are from each node to the
        next instead, and are weighted by the inverse of `diffusivity`.
        """
        if not axes:
            return expression
        return _on_data(expression, lambda data: self._averaged(data, axes, between, diffusivity))


def _zero_slope(*args: Expr) -> Expr:
    return S.Zero


def _on_data(expression: Expr, average: Callable[[Expr], Expr]) -> Expr:
    """Apply `average` to the data in an expression, wherever the expression is linear in them.

    Each term's whole factor of data is averaged at once, since the mean of a product is not the
    product of the means. A `where` on data becomes its branches, weighted by their shares of the
    cell.
    """
    if not expression.has(*COORDINATES):
        return expression
    if not holds_u(expression):
        return average(expression)
    if expression.is_Add or expression.is_Mul:
        data = expression.func(*(arg for arg in expression.args if not holds_u(arg)))
        others = [arg for arg in expression.args if holds_u(arg)]
        if (
            expression.is_Mul
            and len(others) == 1
            and others[0].is_Add
            and others[0].has(*COORDINATES)
        ):
            return sympy.Add(*(_on_data(data * term, average) for term in others[0].args))
        return expression.func(*(_on_data(arg, average) for arg in (data, *others)))
    if expression.func == f.where and not holds_u(expression.args[0]):
        share = f.nonzero(expression.args[0])
        shares = [
            (average(s), branch)
            for s, branch in zip((share, 1 - share), expression.args[1:], strict=True)
        ]
        return sympy.Add(*(f.where(s, s * branch, S.Zero) for s, branch in shares))
    return expression
