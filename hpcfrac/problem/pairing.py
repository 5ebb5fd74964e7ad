"""Find the equation that each boundary condition closes, and refuse too many or too few.

This is step 3 of the route that `conditions.py` describes.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import sympy

from hpcfrac.errors import DISC_INSTEAD, InputError
from hpcfrac.expressions.calculus import expanded, orders, pointwise_form
from hpcfrac.expressions.functions import derivative
from hpcfrac.expressions.operators import PARTIALS, Operator
from hpcfrac.expressions.symbols import X, holds_u, unknown
from hpcfrac.problem.conditions import open_faces
from hpcfrac.problem.degeneracy import degenerate_face, needs_no_condition
from hpcfrac.problem.faces import Face
from hpcfrac.problem.model import Condition, Model
from hpcfrac.problem.shape import Boundary, Wall

_IMPOSSIBLE = -1000.0  # the score of a pair that must not be made
_YIELDS = 0.01  # the score of a seal, which any other condition displaces


def _order_table(model: Model, axis: int | None) -> np.ndarray:
    """Return how often each equation (row) differentiates each unknown (column) along an axis, or
    if that is None in all.

    The entry is -1 if the equation does not hold that unknown.
    """
    table = np.full((len(model.unknowns),) * 2, -1)
    for row, equation in zip(table, model.equations, strict=True):
        divergence = (PARTIALS[k](K) for k, K in enumerate(equation.K))
        terms = sympy.Tuple(equation.time, equation.source, *divergence)
        for index, count in orders(terms, axis).items():
            row[index] = count
    return table


def _best_pairs(scores: np.ndarray) -> dict[int, int]:
    """Pair rows with columns, one each, for the highest total score. Omit impossible pairs."""
    if scores.size <= 1:
        return {0: 0} if scores.size and scores[0, 0] > _IMPOSSIBLE else {}
    from scipy.optimize import linear_sum_assignment

    rows, columns = linear_sum_assignment(scores, maximize=True)
    return {
        int(r): int(c) for r, c in zip(rows, columns, strict=True) if scores[r, c] > _IMPOSSIBLE
    }


def _inflow(model: Model, index: int, face: Face) -> bool | None:
    """Return whether an equation of first order carries its unknown in through a face.

    Inflow at any sampled point or time counts.
    Return None if the direction depends on the solution, or cannot be told.
    """
    equation, axis = model.equations[index], face.axis
    if sympy.Tuple(equation.K[axis], equation.source).has(Operator):
        return None
    right_side = expanded(PARTIALS[axis](equation.K[axis])) + equation.source
    slope = derivative(right_side, unknown(index, model.axes[axis].name))
    if holds_u(slope) or slope == 0 or model.order_of[index] == 0:
        return None
    inwards = model.everywhere(slope, face) * face.outward
    if (inwards > 0).any():
        return True
    return False if (inwards < 0).any() else None


def _has_flux(model: Model, equation: int, face: Boundary) -> bool:
    """Return whether an equation states a flux that could pass a face or a wall."""
    K = model.equations[equation].K
    return any(K) if isinstance(face, Wall) else K[face.axis] != 0


def _direction(model: Model, face: Boundary) -> str:
    """Return the name of a face's axis. That of a wall's normal is n."""
    return "n" if isinstance(face, Wall) else model.axes[face.axis].name


def _score(model: Model, condition: Condition, equation: int, table: np.ndarray) -> float:
    """Rate a condition as the closure of an equation. That of its own unknown scores highest."""
    if condition.is_flux:
        fits = equation == condition.unknown and _has_flux(model, equation, condition.face)
    else:
        fits = condition.is_below(table[equation, condition.unknown])
    if not fits:
        return _IMPOSSIBLE
    if condition.seals_the_rest:
        return _YIELDS
    return 2.0 if equation == condition.unknown else 1.0


def _needless(model: Model, condition: Condition, table: np.ndarray, needed: list[int]) -> str:
    """Return the message for a condition that closes none of the `needed` equations."""
    name, axis = model.unknowns[condition.unknown], _direction(model, condition.face)
    most = table[:, condition.unknown].max()
    lower = f"{name} or {name}_{axis}" if most > 1 else name
    is_wall = isinstance(condition.face, Wall)
    along = "space" if is_wall else axis
    if most > 0 and not needed:
        why = (
            "this face takes 0 condition(s), and this one is too many, since the flow leaves "
            "through it; remove it, and give one where the flow comes in"
        )
    elif condition.is_flux and not _has_flux(model, condition.unknown, condition.face):
        why = f"the equation of {name} has no flux" + ("" if is_wall else f" along {axis}")
        if most > 0:
            x = "x" if is_wall else axis
            why += (
                f", since only div, laplace, an outermost d{x} and a constant times "
                f"{name}_{x * 2} make one. Give {lower} instead"
            )
        else:
            why += "; remove it"
    elif most <= 0:
        why = f"{name} has no derivative in {along}, so it takes no condition; remove it"
    elif not (condition.is_flux or condition.is_below(most)):
        why = f"{name} has no derivative above order {most} in {along}; give a lower one, {lower}"
        if len(model.unknowns) > 1:
            why += ". If another unknown stands for this derivative, give the value of that"
    else:
        kind = "wall" if is_wall else "face"
        why = f"this {kind} takes {len(needed)} condition(s), and this one is too many; remove it"
    return f"{condition.key}: {why}"


def _useless(model: Model, condition: Condition) -> bool:
    """Return whether no face of the domain could use the condition."""
    if condition.is_flux:
        return not any(model.equations[condition.unknown].K)
    tables = (_order_table(model, axis) for axis in range(len(model.axes)))
    return not any(condition.is_below(table[:, condition.unknown].max()) for table in tables)


def _refuse_crossed(model: Model, first_order: list[tuple[int, int]], number: int) -> None:
    """Refuse unknowns that are coupled by first derivatives alone, which need staggered grids.

    `first_order` lists each equation of first order along the axis, with the unknown paired to it.
    """
    axis = model.axes[number]
    for equation, index in first_order:
        evolves = model.order_of[equation] and model.order_of[index]
        if equation != index and not (axis.periodic and evolves):
            a, b, x = model.unknowns[equation], model.unknowns[index], axis.name
            raise InputError(
                f"equations.{a}: {a} and {b} are coupled by their first derivatives in {x} alone, "
                "and on one grid the odd and the even points would drift apart. Put one equation "
                f'into the other, for one of second order such as "{a}_t = {a}_{x * 2}" or '
                f'"tau*{a}_tt + {a}_t = {a}_{x * 2}"; a flux is then a condition and a probe'
            )


def _refuse_floating(model: Model) -> None:
    """Refuse an unknown that a constraint gives only up to a constant, such as a free potential."""
    conditions = [
        c for c in model.all_conditions if isinstance(c.face, Wall) or model.reaches(c.face)
    ]
    dirichlet = {c.unknown for c in conditions if c.is_dirichlet}
    for index, name in enumerate(model.unknowns):
        if model.order_of[index] or index in dirichlet:
            continue
        divergences = (PARTIALS[k](K) for e in model.equations for k, K in enumerate(e.K))
        parts = [*divergences, *(e.source + e.time for e in model.equations)]
        present = sympy.Tuple(*(pointwise_form(g) for g in parts if index in orders(g)))
        values = sympy.Tuple(*(c.value for c in conditions))
        if present and not (present.has(unknown(index)) or values.has(unknown(index))):
            has_faces = not all(axis.periodic for axis in model.axes)
            remedy = "Give its value on a face, or add" if has_faces else "Add"
            raise InputError(
                f"equations.{name}: only derivatives of {name} appear, so it is known only up to "
                f"a constant. {remedy} a small term such as 1e-6*{name}"
            )


def _is_polar(model: Model, face: Boundary) -> bool:
    """Return whether a face looks like the centre of polar coordinates that are typed out."""
    x, *others = model.axes
    parts = sympy.Tuple(*(part for equation in model.equations for part in equation.parts))
    divides_by_x = any(
        power.base == X and power.exp.is_negative for power in parts.atoms(sympy.Pow)
    )
    has_angle = any(axis.periodic for axis in others)
    return face == Face.LEFT and x.interval[0] == 0 and has_angle and divides_by_x


def _missing(model: Model, face: Boundary, equation: int, index: int, order: int) -> str:
    """Return the message for an equation, paired with unknown `index`, that a face leaves open."""
    name, axis = model.unknowns[index], _direction(model, face)
    is_face = isinstance(face, Face)
    degenerate = None
    if isinstance(face, Face) and order == 2:
        degenerate = degenerate_face(model, equation, face)
    kinds = [name]
    if order > 1 and not degenerate:
        kinds.append(f"{name}_{axis}")
    if _has_flux(model, equation, face) and (degenerate is None or degenerate.takes_a_flux):
        kinds.append(f"{'flux' if is_face else 'outflow'}_{model.unknowns[equation]}")
    why = ". Its diffusion vanishes there, but its drift may flow in" if degenerate else ""
    if is_face and model.shape:
        why += " on this face, which the shape reaches"
    beside = ""
    if any(condition.face == face for condition in model.all_conditions):
        kind = "face" if is_face else "wall"
        beside = (
            f" beside the {kind}'s other conditions (a {kind} that is named takes none from all)"
        )
    if _is_polar(model, face):
        beside += f". {DISC_INSTEAD}"
    return (
        f"boundary.{face.key}: the equation of {model.unknowns[equation]} is of order {order} "
        f"in {axis if is_face else 'space'}, and lacks a condition{why}; give "
        f"{' or '.join(kinds)}, as {face.key} = {{ {kinds[-1]} = 0 }}{beside}"
    )


def _paired_unknowns(model: Model, table: np.ndarray) -> dict[int, int]:
    """Return the unknown that each equation determines, so that the sum of the orders is highest.

    In a tie, an equation keeps the unknown that it is named after.
    """
    count = len(model.unknowns)
    pairs = _best_pairs(np.where(table < 0, _IMPOSSIBLE, table + 0.01 * np.eye(count)))
    if undetermined := set(range(count)) - set(pairs.values()):
        raise InputError(
            f"equations: they do not determine {model.unknowns[undetermined.pop()]}; "
            "each unknown must appear in an equation of its own"
        )
    return pairs


def _wants_a_condition(model: Model, equation: int, order: int, face: Boundary) -> bool | None:
    """Return True if an equation of this order must be closed on a boundary, False if it must not
    be, and None if it may be. A wall faces many ways, so some flow may always enter by it."""
    if isinstance(face, Wall):
        return True
    if order == 2:
        return None if needs_no_condition(model, equation, face) else True
    return _inflow(model, equation, face)


def _assigned_on_face(
    model: Model, face: Boundary, table: np.ndarray, pairs: Mapping[int, int]
) -> list[Condition]:
    """Pair the conditions of a face or a wall with equations, and refuse too many or too few."""
    order = [int(table[e, pairs[e]]) for e in range(len(pairs))]
    wants = {e: _wants_a_condition(model, e, n, face) for e, n in enumerate(order) if n}
    candidates = [e for e in wants if wants[e] is not False]
    conditions = [condition for condition in model.all_conditions if condition.face == face]
    scores = np.empty((len(conditions), len(candidates)))
    for row, condition in zip(scores, conditions, strict=True):
        row[:] = [_score(model, condition, e, table) + (0.5 if wants[e] else 0) for e in candidates]
    best = _best_pairs(np.where(scores < 0, _IMPOSSIBLE, scores))

    kept = []
    for k, condition in enumerate(conditions):
        if k in best:
            kept.append(replace(condition, equation=candidates[best[k]]))
        elif condition.seals_the_rest:
            e = condition.unknown
            if wants.get(e) is False and _has_flux(model, e, face) and not condition.from_all:
                raise InputError(
                    f"{condition.key}: this cannot seal the equation of {model.unknowns[e]}, which "
                    "has no diffusion and flows out here; add some, or give the other equations' "
                    "fluxes by name"
                )
        elif not condition.from_all or _useless(model, condition):
            raise InputError(_needless(model, condition, table, candidates))
    closed = {condition.equation for condition in kept}
    for e in candidates:
        if wants[e] and e not in closed:
            raise InputError(_missing(model, face, e, pairs[e], order[e]))
    return kept


def _assigned_along(model: Model, number: int) -> list[Condition]:
    """Pair the conditions on the faces of one axis with equations."""
    table = _order_table(model, number)
    pairs = _paired_unknowns(model, table)
    first_order = [(e, index) for e, index in sorted(pairs.items()) if table[e, index] == 1]
    _refuse_crossed(model, first_order, number)
    faces = list(filter(model.reaches, open_faces(model.axes, number)))
    kept = [c for face in faces for c in _assigned_on_face(model, face, table, pairs)]
    if len(faces) == 2:  # a flow of unknown direction must still be closed on one of them
        for e, index in first_order:
            closed = any(condition.equation == e for condition in kept)
            if not closed and all(_inflow(model, e, face) is None for face in faces):
                lack = _missing(model, faces[0], e, index, 1)
                raise InputError(f"{lack}, on the face where it flows in")
    return kept


def assigned(model: Model) -> tuple[Condition, ...]:
    """Return the conditions, each with the equation that it closes. Refuse too many or too few.

    Along each axis, equations are first paired with unknowns, which gives each its order. One of
    second order needs a condition on both faces, unless its diffusion vanishes there, and one of
    first order where it flows in. Conditions from "all" that a face cannot use are left out, and so
    are all those of a face that the shape does not reach.
    """
    _refuse_floating(model)
    return tuple(c for number in range(len(model.axes)) for c in _assigned_along(model, number))


def assigned_on_walls(model: Model) -> tuple[Condition[Wall], ...]:
    """Return the conditions on the shape's walls, as `assigned` does those on the faces."""
    if model.shape is None:
        return ()
    table = _order_table(model, None)
    pairs = _paired_unknowns(model, table)
    return tuple(c for w in model.shape.walls for c in _assigned_on_face(model, w, table, pairs))
