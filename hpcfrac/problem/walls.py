"""Read a shape from `inside`, and the conditions on its walls.

A wall takes the conditions that a face takes along its outward normal: a value, ``u_n`` or
``outflow``. `conditions.py` tells how they are read and paired with equations.
`spatial/box/cut_volumes.py` imposes them.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from sympy import Expr, S

from hpcfrac import limits
from hpcfrac.data.values import choice, is_choice
from hpcfrac.errors import InputError, located, shown
from hpcfrac.problem.arguments import Arguments
from hpcfrac.problem.conditions import conditions_in
from hpcfrac.problem.faces import Face
from hpcfrac.problem.levels import is_condition
from hpcfrac.problem.model import FACES, Condition, Model
from hpcfrac.problem.shape import Shape, Wall
from hpcfrac.problem.vocabulary import Vocabulary, checked_names

_EXAMPLE = 'inside = "x^2 + y^2 < 1"'


def _stated_walls(inside: object) -> Mapping[str, Any]:
    """Return each wall's condition by its name. One that stands alone is named "wall"."""
    if not isinstance(inside, Mapping):
        return {"wall": inside}
    if not inside:
        raise InputError(f"domain.inside: it has no condition; give one, as {_EXAMPLE}")
    under_boundary = {*FACES, "all", "periodic"}  # whose keys are read in any spelling
    alike = {name for name in inside if isinstance(name, str) and is_choice(name, under_boundary)}
    return checked_names("domain.inside", inside, limits.WALLS, {*alike, *"yz"})


def _condition(key: str, stated: object, vocabulary: Vocabulary) -> Expr:
    """Read the condition of one wall."""
    if not (isinstance(stated, str | Expr) or callable(stated)):
        raise InputError(
            f"{key}: expected a comparison in quotes, as {_EXAMPLE}, not {shown(stated)}. "
            'Join several with "and", or name each wall, as { rim = "...", hole = "..." }'
        )
    scope = vocabulary.scope(vocabulary.coordinates, on_grid=False)
    condition = vocabulary.read(key, stated, scope, vocabulary.coordinates)
    if isinstance(stated, str):
        is_truth = is_condition(condition)
    else:
        points = np.random.default_rng(0).random((len(vocabulary.axes), 64))
        values = vocabulary.definitions.numeric(condition)(
            **{
                a.name: a.interval[0] + a.length * s
                for a, s in zip(vocabulary.axes, points, strict=True)
            }
        )
        is_truth = bool(np.isin(values, (0, 1)).all())
    if not is_truth:
        raise InputError(
            f"{key}: this is a number, and no comparison; say where the shape lies, by adding "
            '"< 0" or "> 0.5", say'
        )
    return condition


def read_shape(problem: Arguments, vocabulary: Vocabulary) -> Shape | None:
    """Return the problem's shape, or None if it fills its box. Refuse one that is empty."""
    if problem.inside is None:
        if problem.walls:
            raise InputError(f"walls: there is no shape to have any; state one, as {_EXAMPLE}")
        return None
    if len(vocabulary.axes) == 1:
        raise InputError(
            "domain.inside: a shape needs two or three axes; add y under [domain], or on a line "
            "narrow x itself"
        )
    named = isinstance(problem.inside, Mapping)
    conditions = {
        name: _condition(f"domain.inside.{name}" if named else "domain.inside", text, vocabulary)
        for name, text in _stated_walls(problem.inside).items()
    }
    named_faces = [face for face in Face if getattr(problem, face.key) is not None]
    shape = Shape(conditions, vocabulary.axes, vocabulary.definitions.values, named_faces)
    if not shape.sample_points.size:
        box = ", ".join(
            f"{a.name} = [{a.interval[0]:g}, {a.interval[1]:g}]" for a in vocabulary.axes
        )
        together = " for all its walls at once" if len(conditions) > 1 else ""
        raise InputError(
            f"domain.inside: the shape is empty, since no point of {box} was found at which it "
            f"holds{together}; check the direction of each comparison, and that the box is around "
            "the shape and not far larger"
        )
    return shape


def read_wall_conditions(
    problem: Arguments, shape: Shape | None, vocabulary: Vocabulary
) -> tuple[Condition[Wall], ...]:
    """Return the conditions of all walls, not yet paired with equations.

    A wall without a table of its own takes that of "all".
    """
    if shape is None:
        return ()
    stated = {} if problem.walls is None else problem.walls
    if not isinstance(stated, Mapping):
        raise InputError(f"walls: expected each wall's name with its table, not {shown(stated)}")
    with located("boundary"):
        tables = {
            name if name in shape.conditions else choice(name, shape.conditions, "wall"): table
            for name, table in stated.items()
        }
    conditions: list[Condition[Wall]] = []
    for wall in shape.walls:
        from_all = tables.get(wall.key) is None
        table = problem.all if from_all else tables[wall.key]
        if table is not None:
            conditions += conditions_in(table, wall, from_all, vocabulary)
    return tuple(conditions)


def without_masks(model: Model) -> Model:
    """Return the model with its shape's own conditions taken as true in its equations and initial
    values. A mask such as ``where(x^2 + y^2 < 1, D, 0)`` then does not jump on the wall."""
    if not model.shape:
        return model
    true = dict.fromkeys(model.shape.conditions.values(), S.One)
    equations = tuple(
        replace(
            e,
            time=e.time.xreplace(true),
            K=tuple(K.xreplace(true) for K in e.K),
            source=e.source.xreplace(true),
        )
        for e in model.equations
    )
    initial = tuple(tuple(datum.xreplace(true) for datum in data) for data in model.initial)
    return replace(model, equations=equations, initial=initial)
