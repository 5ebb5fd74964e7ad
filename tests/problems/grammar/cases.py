"""What a seed stands for: two twins, or one problem with a manufactured solution."""

from __future__ import annotations

from dataclasses import dataclass, replace

from tests.problems.grammar.drawing import draw_model
from tests.problems.grammar.manufactured import Manufactured
from tests.problems.grammar.model import Dice, Model
from tests.problems.grammar.shapes import perhaps_shaped
from tests.problems.grammar.symmetries import SYMMETRIES
from tests.problems.grammar.views import Statement, View

#: Few, since a tolerance sets the degree in time, and each degree has its own kernels.
_TOLERANCES = (1e-3, 1e-3, 1e-3, 1e-4)
_MANUFACTURED_SHARE = 0.35
#: Of the twins that need no estimate, those that get one so that their warnings are compared.
_CHECKED_SHARE = 0.2


@dataclass(frozen=True)
class Case:
    """The problems of one seed, and the name of what checks them."""

    check: str
    statements: tuple[Statement, ...]
    exact: Manufactured | None = None

    @property
    def family(self) -> str:
        return self.statements[0].model.family

    @property
    def unknowns(self) -> int:
        return len(self.statements[0].model.equations)

    @property
    def has_shape(self) -> bool:
        return bool(self.statements[0].model.walls)

    @property
    def dimensions(self) -> int:
        return max(len(statement.model.axes) for statement in self.statements)


def draw(seed: int) -> Case:
    """The same seed always gives the same case."""
    dice = Dice(seed)
    times = dice.pick([(1.0,), (0.5, 1.0), (0.25, 0.5, 0.75, 1.0)])
    view = View(dice.pick(_TOLERANCES), times, check=True)
    return (_manufactured if dice.chance(_MANUFACTURED_SHARE) else _twins)(dice, view)


def draw_for_basis(seed: int) -> Case:
    """A linear box of one unknown, in a small basis where that suits, against the full march.

    The basis sees it in a disguise, such as other units. Tolerances go beyond those of `draw`.
    """
    dice = Dice(seed)
    times = dice.pick([(1.0,), (0.01, 0.1, 1.0), (0.25, 0.5, 0.75, 1.0)])
    view = View(dice.pick([1e-2, 1e-4, 1e-6]), times, check=dice.chance(_CHECKED_SHARE))
    while not _may_take_a_basis(model := draw_model(dice, smooth=False)):
        dice.numbers.clear()
    model = perhaps_shaped(dice, model, has_solution=False)
    in_basis = Statement(model, replace(view, basis=True, tables=dice.chance(0.2)))
    disguises = [s for s in SYMMETRIES.values() if s.disguises and s.applies(model)]
    disguises = [s for s in disguises if s.same_cuts or not model.walls]
    full = Statement(model, replace(view, rtol=view.rtol / 100))
    return Case("basis", (dice.pick(disguises).twin(dice, in_basis), full))


def _may_take_a_basis(model: Model) -> bool:
    """The solver has further conditions, which are left for the trial to meet."""
    if model.family != "linear" or len(model.equations) > 1 or len(model.axes) < 2:
        return False
    return model.equations[0].order < 1.5


def _manufactured(dice: Dice, view: View) -> Case:
    model = perhaps_shaped(dice, draw_model(dice, smooth=True), has_solution=True)
    exact, statement = Manufactured(dice, model), Statement(model, view)
    if dice.chance(0.5):
        disguises = [s for s in SYMMETRIES.values() if s.disguises and s.applies(model)]
        statement = dice.pick(disguises).twin(dice, statement)
    return Case("manufactured", (statement,), exact)


def _twins(dice: Dice, view: View) -> Case:
    name = dice.pick(list(SYMMETRIES), [symmetry.weight for symmetry in SYMMETRIES.values()])
    symmetry = SYMMETRIES[name]
    while not symmetry.applies(model := draw_model(dice, smooth=False)):
        dice.numbers.clear()
    check = not symmetry.exact or (symmetry.same_warnings and dice.chance(_CHECKED_SHARE))
    model = perhaps_shaped(dice, model, has_solution=False)
    check |= bool(model.walls) and not symmetry.same_cuts
    statement = Statement(model, replace(view, check=check, tables=dice.chance(0.2)))
    return Case(name, (statement, symmetry.twin(dice, statement)))
