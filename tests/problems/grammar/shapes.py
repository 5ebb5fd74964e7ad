"""Cut a drawn box to a shape: with a hole, a side cut off, both, or down to an ellipse."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tests.problems.grammar.model import COORDINATES, Condition, Dice, Equation, Model, Probe

_SHARE = 0.45  # of the boxes
_MORE_POINTS = {2: 12, 3: 4}  # along each axis, so that a hole spans several cells


def perhaps_shaped(dice: Dice, model: Model, has_solution: bool) -> Model:
    """Its choices come from dice of its own, so that a seed without a shape draws what it would.

    A manufactured solution keeps only the probes whose exact values need no integral over a shape.
    """
    own = Dice([round(1e6 * abs(number)) for number in model.numbers.values()])
    if len(model.axes) < 2 or model.family == "turing" or not own.chance(_SHARE):
        return model
    own.numbers = dice.numbers
    model.axes = [replace(axis, M=axis.M + _MORE_POINTS[len(model.axes)]) for axis in model.axes]
    kinds = own.pick([("hole",), ("side",), ("hole", "side"), ("rim",)])
    model.walls = {kind: _WALLS[kind](own, model) for kind in kinds}
    for i, equation in enumerate(model.equations):
        if equation.has_flux:
            equation.on_walls = {kind: _condition(own, i, equation) for kind in kinds}
    probes = (_moved_inside(own, model, probe, has_solution) for probe in model.probes)
    model.probes = [probe for probe in probes if probe]
    return model


def _squared_radius(dice: Dice, model: Model, low: float, high: float) -> str:
    """In an ellipse about the middle of the box, whose half-axes are between `low` and `high`."""
    terms = []
    for axis, name in zip(model.axes, COORDINATES, strict=False):
        centre = 0 if axis.radial and not axis.start else axis.start + dice.between(0.45, 0.55)
        terms.append(f"(({name} - {centre})/{dice.between(low, high)})^2")
    return " + ".join(terms)


def _side(dice: Dice, model: Model) -> str:
    """A wall near the upper end of one axis. It meets the other faces squarely, since a corner of
    another angle between two kinds of condition makes a singularity that no estimate follows."""
    k = dice.pick(range(len(model.axes)))
    j = dice.pick([j for j in range(len(model.axes)) if j != k])
    wave = f"{dice.between(0.01, 0.04)}*cos(2*pi*({COORDINATES[j]} - {model.axes[j].start}))"
    if model.axes[k].periodic:
        return f"{dice.between(0.36, 0.38) ** 2} - ({COORDINATES[k]} - 0.5 - {wave})^2"
    return f"{model.axes[k].start + dice.between(0.9, 0.95)} + {wave} - {COORDINATES[k]}"


_WALLS = {
    "hole": lambda dice, model: f"{_squared_radius(dice, model, 0.14, 0.17)} - 1",
    "side": _side,
    "rim": lambda dice, model: f"1 - ({_squared_radius(dice, model, 0.3, 0.44)})",
}


def _condition(dice: Dice, i: int, equation: Equation) -> Condition:
    """A value is that of the faces, so that the two agree where they meet."""
    values = [given for given in equation.conditions.values() if given.kind == "value"]
    if values and dice.chance(0.5):
        return values[0]
    kind = "slope" if equation.outer else dice.pick(["slope", "flux"])
    if dice.chance(0.5):
        return Condition(kind, dice.pick(["0", "0", f"{dice.number(-0.1, 0.1)}*(1 + NX)"]))
    sign = "" if kind == "flux" else "-"
    return Condition(kind, f"{sign}{dice.number(0.2, 2)}*(U{i} - {dice.number(0.3, 1)})")


def _moved_inside(dice: Dice, model: Model, probe: Probe, has_solution: bool) -> Probe | None:
    if probe.kind == "integral":
        return None if has_solution else probe
    if probe.kind == "flux" and has_solution:
        return probe if list(model.walls) == ["hole"] else None
    if probe.kind == "flux":
        return replace(probe, wall=dice.pick(list(model.walls)))
    point = probe.point
    while not model.is_inside([np.array([x]) for x in point]).item():
        point = tuple(axis.start + dice.between(0, 1) for axis in model.axes)
    return replace(probe, point=point)
