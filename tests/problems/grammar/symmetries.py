"""Changes to a statement that leave its solution as it is."""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import permutations

from tests.problems.grammar import time_terms
from tests.problems.grammar.model import Axis, Condition, Dice, Equation, Model
from tests.problems.grammar.views import Statement


@dataclass(frozen=True)
class Symmetry:
    """A way to make a twin, and the models that have one."""

    twin: Callable[[Dice, Statement], Statement]
    applies: Callable[[Model], bool] = lambda model: True
    weight: float = 1.0
    #: Whether the twins have the same discrete equations. Otherwise they need their estimates.
    exact: bool = True
    #: Whether the estimates cover the same quantities, so that the warnings must agree.
    same_warnings: bool = True
    #: Whether it changes the view alone, and so can disguise a manufactured solution.
    disguises: bool = False
    #: Whether a shape cuts the twins' cells alike. Otherwise they need their estimates there.
    same_cuts: bool = True


def _seen(statement: Statement, **changes) -> Statement:
    return Statement(statement.model, replace(statement.view, **changes))


def _straight(model: Model) -> list[int]:
    return [k for k, axis in enumerate(model.axes) if not axis.radial]


def permuted(dice: Dice, statement: Statement) -> Statement:
    others = list(permutations("xyz"[: len(statement.model.axes)]))[1:]
    return _seen(statement, letters="".join(dice.pick(others)))


def mirrored(dice: Dice, statement: Statement) -> Statement:
    """Half of these twins also state their slopes and fluxes along the outward normals."""
    axis = dice.pick(_straight(statement.model))
    return _seen(statement, mirrored=(axis,), outwards=dice.chance(0.5))


def embedded(dice: Dice, statement: Statement) -> Statement:
    """The line lies along any axis of a box, in which nothing varies across it."""
    model = deepcopy(statement.model)
    radial = model.axes[0].radial
    for k in range(1, 2 if radial or dice.chance(0.8) else 3):
        model.axes.append(axis := Axis(3, periodic=dice.chance(0.3)))
        model.probes = [replace(probe, point=(*probe.point, 0.4)) for probe in model.probes]
        for i, equation in enumerate(model.equations):
            if equation.vector:
                equation.vector.append(f"0.1*U{i}_{'XYZ'[k]}")
            if equation.has_flux:
                equation.conditions |= {(k, side): Condition("slope", "0") for side in axis.sides}
    letters = "xy" if radial else "".join(dice.rng.permutation(list("xyz"[: len(model.axes)])))
    return Statement(model, replace(statement.view, letters=letters))


def _is_a_line_of_second_order(model: Model) -> bool:
    advected = any(len(e.vector) == 1 and "_X" not in e.vector[0] for e in model.equations)
    return len(model.axes) == 1 and model.axes[0].dimension in (1, 2) and not advected


def later(dice: Dice, statement: Statement) -> Statement:
    return _seen(statement, t0=dice.pick([-1, 1, 1]) * dice.spread(0.3, 1e4))


def in_other_units(dice: Dice, statement: Statement) -> Statement:
    units = {i: dice.spread(1e-9, 1e9) for i in range(len(statement.model.equations))}
    return _seen(statement, units=units, tau=dice.spread(1e-6, 1e8), length=dice.spread(1e-6, 1e4))


def on_a_background(dice: Dice, statement: Statement) -> Statement:
    """The tolerance in time is tightened in proportion, since it is relative to the whole value."""
    offset = dice.pick([100, 1000])
    i = dice.pick(range(len(statement.model.equations)))
    return _seen(statement, offsets={i: offset}, rtol=statement.view.rtol / offset)


def reordered(dice: Dice, statement: Statement) -> Statement:
    others = list(permutations(range(len(statement.model.equations))))[1:]
    return _seen(statement, listed=dice.pick(others))


def with_a_bystander(dice: Dice, statement: Statement) -> Statement:
    """A further unknown, of any size, decays by itself."""
    model = deepcopy(statement.model)
    i = len(model.equations)
    model.equations.append(Equation([time_terms.FIRST], source=f"-U{i}/{model.end}", initial=["1"]))
    return Statement(model, replace(statement.view, units={i: dice.spread(1e-8, 1e8)}))


def _waves(model: Model) -> list[int]:
    return [i for i, e in enumerate(model.equations) if e.terms and e.terms[0].text == "F_TT"]


def as_two_equations(dice: Dice, statement: Statement) -> Statement:
    """The rate of an unknown of second order in time becomes a further unknown."""
    model = deepcopy(statement.model)
    i, rate = dice.pick(_waves(model)), len(model.equations)
    wave = model.equations[i]
    wave.terms[0] = replace(wave.terms[0], text=f"TAU*dt(U{rate})")
    definition = replace(time_terms.FIRST, text=f"TAU*dt(U{i})")
    model.equations.append(Equation([definition], source=f"U{rate}", initial=[wave.initial.pop()]))
    return Statement(model, statement.view)


def tabulated(dice: Dice, statement: Statement) -> Statement:
    return _seen(statement, tables=not statement.view.tables)


def at_other_times(dice: Dice, statement: Statement) -> Statement:
    """The twins share the last time at least."""
    others = {dice.spread(1e-3, 0.99) for _ in range(dice.pick([1, 3, 12]))}
    kept = statement.view.times if dice.chance(0.5) else (1.0,)
    return _seen(statement, times=tuple(sorted(others.union(kept))))


def loosened(dice: Dice, statement: Statement) -> Statement:
    return _seen(statement, rtol=dice.pick([0.1, 0.1, 0.01]))


SYMMETRIES = {
    "permute": Symmetry(
        permuted,
        lambda model: len(_straight(model)) == len(model.axes) > 1,
        1.5,
        disguises=True,
    ),
    "mirror": Symmetry(
        mirrored, lambda model: bool(_straight(model)), disguises=True, same_cuts=False
    ),
    "embed": Symmetry(embedded, _is_a_line_of_second_order, exact=False),
    "t0": Symmetry(later, disguises=True),
    "units": Symmetry(in_other_units, disguises=True),
    "background": Symmetry(on_a_background, disguises=True),
    "reorder": Symmetry(reordered, lambda model: len(model.equations) > 1, disguises=True),
    "bystander": Symmetry(with_a_bystander),
    "two equations": Symmetry(
        as_two_equations, lambda model: bool(_waves(model)), 0.5, same_warnings=False
    ),
    "table": Symmetry(tabulated, lambda model: bool(model.profiles)),
    "times": Symmetry(at_other_times, same_warnings=False),
    "loosen": Symmetry(loosened),
}
