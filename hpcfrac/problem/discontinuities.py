"""Where the data jump, have a kink or vary sharply along an axis of space.

The choice of a grid, the estimate of its error and the averaging of coefficients all use this.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import sympy
from sympy import Expr

from hpcfrac.arrays import Array
from hpcfrac.expressions.evaluate import Numeric
from hpcfrac.expressions.functions import Call
from hpcfrac.expressions.smoothness import switch_of
from hpcfrac.expressions.symbols import COORDINATES, T, holds_u
from hpcfrac.problem.axes import Axis
from hpcfrac.problem.forcing import data_formulas
from hpcfrac.problem.model import Model
from hpcfrac.problem.on_grid import delta, with_point_masses
from hpcfrac.problem.scan import Cells, Fineness, changes_of, locate_changes, parts_in, resolve
from hpcfrac.problem.scan_by_values import is_opaque, resolving_points

_VARIATION = 0.25  # of its range: how far a function may vary between two samples
_SHORTEST = 1e-9  # of the axis: cuts that are closer count as one
_AT_A_POLE = 100 * _SHORTEST  # a gap at an end that only a pole, such as that of 1/x, asks for
_MOST = 20_000  # samples of one part. With as many cuts, nothing is sampled between them
_LINES = 7  # along each other variable
_OPAQUE_CELLS = 4096  # even ones, on which a Python function is sampled
_JUMP = 1e-4  # of its size: a smaller change over two of the shortest gaps is a kink's or rounding


@dataclass(frozen=True)
class Discontinuities:
    """What a scan of the data found along one axis. Both arrays are rising coordinates."""

    cuts: Array  # inside the axis: jumps, kinks and point masses
    samples: Array  # with both ends and the cuts: enough to resolve all between

    @property
    def gaps(self) -> Array:
        """The distances between neighbouring samples."""
        return np.diff(self.samples)

    def finer_than(self, axis: Axis, factor: float = 1.0) -> bool:
        """Return whether the data anywhere need points `factor` times closer than the axis has."""
        middles = self.samples[:-1] + self.gaps / 2
        # A singular end is for the solution's own estimate to judge, and so is one sliver at a cut.
        to_ends = middles - axis.interval[0], axis.interval[1] - middles
        has_pole = self.gaps[[0, -1]] < _AT_A_POLE * axis.length
        reaches = np.where(has_pole, 2 / _VARIATION, 2)[:, None]  # in gaps
        inside = np.all(to_ends > reaches * self.gaps, axis=0)
        at_cuts = np.isin(self.samples, self.cuts)
        judged = inside & (at_cuts[:-1] == at_cuts[1:])
        return bool(np.any((factor * self.gaps < axis.spacing_at(middles))[judged]))


def _lines(model: Model, part: Expr, axis: Axis) -> dict[str, Array]:
    """Return the other variables of `part` on some lines along the axis, as arrays (lines, 1)."""
    across = {
        other.name: other.sample(_LINES + 2)
        for other, coordinate in zip(model.axes, COORDINATES, strict=False)
        if other is not axis and part.has(coordinate)
    }
    if part.has(T):
        across["t"] = np.linspace(0, model.span, _LINES + 1)[1:]
    grids = np.meshgrid(*across.values())
    return {name: grid.reshape(-1, 1) for name, grid in zip(across, grids, strict=True)}


def _samples(model: Model, part: Expr, axis: Axis, edges: Array) -> Array:
    """Return the points to add to `edges`, so that `part` varies little between any two."""
    lines = _lines(model, part, axis)
    points = _resolving(model, part, axis, edges, lines)
    if not model.shape or len(points) < 2 or np.diff(np.sort(points)).min() > axis.length / axis.M:
        return points

    # What the data do outside the shape, such as having a pole in a hole, must not count.
    lines = _lines(model, sympy.Tuple(part, *COORDINATES), axis)
    others = [other.name for other in model.axes if other is not axis]
    places, line = np.unique(np.hstack([lines[n] for n in others]), axis=0, return_inverse=True)
    kept = [np.zeros(0)]
    for number, place in enumerate(places):
        on_line = {name: values[line.ravel() == number] for name, values in lines.items()}
        points = _resolving(model, part, axis, edges, on_line)
        at = dict(zip(others, place, strict=True)) | {axis.name: points}
        kept.append(points[model.shape.level([np.asarray(at[a.name]) for a in model.axes]) > 0])
    return np.concatenate(kept)


def _resolving(
    model: Model, part: Expr, axis: Axis, edges: Array, lines: dict[str, Array]
) -> Array:
    """Do the work of `_samples` on some lines along the axis, from end to end."""
    if is_opaque(part):
        x = np.union1d(edges, np.linspace(*axis.interval, _OPAQUE_CELLS + 1))
        values = np.atleast_2d(np.nan_to_num(model.numeric(part)(**lines, **{axis.name: x})))
        return resolving_points(x, values, _VARIATION)
    tiny = _SHORTEST * axis.length
    fineness = Fineness(
        variation=_VARIATION, rounding=1e-13, most_samples=_MOST, shortest=8 * tiny, inset=tiny
    )
    others = {**model.parameters, **lines}
    return resolve(part, axis.name, Cells.between(edges), lambda _: others, fineness).points


@lru_cache(64)  # the space, the estimate and each of its grids all ask
def _changes_along(
    switch: Expr, parameters: tuple[tuple[str, float], ...], name: str, a: float, b: float
) -> list[tuple[float, float]]:
    """Return the pairs of floats between which a switch changes, from a to b along an axis."""
    values = dict(parameters)
    close = 1e-15 * max(b - a, abs(a), abs(b))
    return changes_of(Numeric(switch, values), values, name, np.linspace(a, b, 18), close)


def cuts_of(model: Model, formulas: Sequence[Expr], number: int) -> Array:
    """Return the places inside an axis where a switch of that coordinate alone changes."""
    axis, x = model.axes[number], COORDINATES[number]
    a, b = axis.interval
    parameters = tuple(model.parameters.items())
    switches = {switch_of(call) for g in formulas for call in g.atoms(Call) if call.has(x)}
    pairs = []
    for switch in switches:
        if switch is not None and not (holds_u(switch) or switch.has(T, *set(COORDINATES) - {x})):
            # A Python function may answer otherwise in the next run.
            search = _changes_along.__wrapped__ if is_opaque(switch) else _changes_along
            pairs += search(with_point_masses(switch, model.axes), parameters, axis.name, a, b)
    # Of two neighbouring floats, the one with the shorter spelling is what the user wrote.
    cuts = np.unique([min(pair, key=lambda z: len(repr(z))) for pair in pairs])
    cuts = cuts[np.diff(cuts, prepend=a) > _SHORTEST * axis.length]
    return cuts[cuts < b - _SHORTEST * axis.length]


def _can_be_evaluated_between_nodes(part: Expr) -> bool:
    return not (part.has(delta) or any(call.random for call in part.atoms(Call)))


def _jumps_at(
    model: Model, part: Expr, name: str, places: Array, span: Array, lines: dict[str, Array]
) -> Array:
    """Mark the `places` at which `part` jumps as the variable `name` passes them.

    `span` are values of that variable all over its range, and `lines` fix the other variables.
    """
    inset = _SHORTEST * np.ptp(span)
    points = np.concatenate([places - inset, places + inset, span])
    with np.errstate(all="ignore"):
        values = model.numeric(part)(**lines, **{name: points}) + 0 * points
    values = np.atleast_2d(np.nan_to_num(values, posinf=0.0, neginf=0.0))
    steps = np.abs(values[:, len(places) : 2 * len(places)] - values[:, : len(places)])
    return np.asarray(steps.max(axis=0) > _JUMP * np.ptp(values) + 1e-13 * np.abs(values).max())


def jumps_of(model: Model, formulas: Sequence[Expr], number: int) -> Array:
    """Return the cuts along an axis at which the data jump, without kinks and point masses."""
    axis = model.axes[number]
    cuts = cuts_of(model, formulas, number)
    if not len(cuts):
        return cuts
    jumps = np.zeros(len(cuts), bool)
    span = np.linspace(*axis.interval, 33)
    for part in {part for formula in formulas for part in parts_in(formula, COORDINATES[number])}:
        if _can_be_evaluated_between_nodes(part):
            jumps |= _jumps_at(model, part, axis.name, cuts, span, _lines(model, part, axis))
    return cuts[jumps]


def jumps_in_time(model: Model, data: Expr) -> bool:
    """Say whether some data that are free of the unknowns jump at a switch in t alone."""
    edges = np.linspace(0, model.span, 18)
    switches = {switch_of(call) for call in data.atoms(Call) if call.has(T)}
    times = [
        after
        for switch in switches
        if switch is not None and not switch.has(*COORDINATES)
        for _, after in locate_changes(model, switch, "t", edges, 1e-15 * model.span)
    ]
    if not times:
        return False
    lines = {name: x[:, None] for name, x in model.sample_points(_LINES**2).items()}
    return bool(_jumps_at(model, data, "t", np.array(times), edges, lines).any())


def coefficient_cuts(model: Model, number: int, at: Mapping[Expr, Expr] | None = None) -> Array:
    """Return the cuts of the equations' own data along an axis, where the solution keeps a kink.

    `at` may fix the other coordinates, so that an oblique interface has a cut on that line.
    """
    parts = [part for equation in model.equations for part in equation.parts]
    if at:
        calls = {call for part in parts for call in part.atoms(Call) if not holds_u(call)}
        parts = [call.xreplace(at) for call in calls]
    return cuts_of(model, parts, number)


def discontinuities_of(model: Model, formulas: Iterable[Expr], number: int) -> Discontinuities:
    """Scan some formulas along the axis of that number. No rank needs another for it."""
    axis, x = model.axes[number], COORDINATES[number]
    formulas = list(formulas)
    cuts = cuts_of(model, formulas, number)
    edges = np.union1d(cuts, np.linspace(*axis.interval, 8))
    samples = [edges]
    if len(cuts) < _MOST:
        parts = {part for formula in formulas for part in parts_in(formula, x)}
        for part in sorted(parts, key=sympy.default_sort_key):
            samples.append(_samples(model, part, axis, edges))
    return Discontinuities(cuts, np.unique(np.concatenate(samples)))


def all_discontinuities(model: Model) -> list[Discontinuities]:
    """Scan the model's formulas, and return the findings for each axis. Those on a shape's walls
    are left out, since no line along an axis follows them."""
    formulas = list(data_formulas(replace(model, wall_conditions=())))
    return [discontinuities_of(model, formulas, number) for number in range(len(model.axes))]
