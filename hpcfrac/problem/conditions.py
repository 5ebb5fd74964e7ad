"""Boundary conditions: reading them, and finding the equation that each one closes.

A condition travels from the problem file to the discretisation in five steps.

1. `reader.py` hands each face's table, such as ``left = { u_x = "t" }``, to `Problem` unread.
2. `read_conditions`, here, makes a `model.Condition` of each entry. `_keys` lists the keys: ``u``
   is Dirichlet, ``u_x`` is Neumann, and ``flux`` gives -K, with 0 for no-flux. A Robin condition
   is either of the last two with u in its value. ``u_n`` and ``outflow`` are those two along the
   outward normal, and only change the sign. Periodicity is no condition, but a flag of `Axis`.
3. `discretisation.py` chooses the kind of space, and has the conditions checked for it. `assigned`,
   here, pairs them with the equations of up to second order that they close. On the paper's line,
   `checks.check_conditions` counts them at each end. `degeneracy.py` finds the faces that need
   none, since the diffusion vanishes there.
4. A space that states a graph imposes a Dirichlet condition in `grid/graph.py`, where
   `_with_dirichlet` puts ``u - value`` in the place of the equation. Finite volumes impose others
   on the outer face of the boundary's half cell, in `spatial/box/volumes.py`: a derivative in
   `_with_neumann`, and a flux in `_closed_K`.
5. The paper's line gets the conditions as `LineModel.ends`. `spatial/line/closure.py` turns them
   into ghost values, and `boundary.py` beside it evaluates their data. If the line goes through the
   graph, `differences.py` there does that.

The walls of a shape take steps 2 and 3 too. `walls.py` hands over their tables, the model keeps
them as `wall_conditions`, and `spatial/box/cut_volumes.py` imposes them.

A new kind that is only a new spelling of these, such as a Robin condition given by coefficients,
needs step 2 alone: accept its key in `_keys`, and yield a flux or a derivative with the right
value. For any other kind, start from the one that it is most like, since `Condition.order` must
stay 0 (Dirichlet), 1 (Neumann) or None (flux), and add a field for what differs. Impose that in
step 4, and adapt `_score` if it closes other equations. Either give it a closure in step 5, or let
`discretisation._fits_a_line` keep it off the line. Then look through the users of
`Model.conditions`, and of its copy `Powers.conditions`, which the graph reads: they treat it as the
kind that it started from, and take it to depend on u only if its `value` does.
`fingerprint.py` must digest the new field only where it is set, so that old checkpoints still
resume.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr, S

from hpcfrac.data.values import choice
from hpcfrac.errors import DISC_INSTEAD, InputError, located, shown
from hpcfrac.expressions.calculus import expanded, orders, pointwise_form
from hpcfrac.expressions.functions import derivative
from hpcfrac.expressions.operators import PARTIALS, Operator, scalar, space_operators
from hpcfrac.expressions.symbols import JETS, X, derivative_name, holds_u, unknown
from hpcfrac.problem.axes import Axis
from hpcfrac.problem.degeneracy import degenerate_face, needs_no_condition
from hpcfrac.problem.faces import Face
from hpcfrac.problem.model import Condition, Model
from hpcfrac.problem.shape import NORMALS, Boundary, Wall
from hpcfrac.problem.vocabulary import Vocabulary

_IMPOSSIBLE = -1000.0  # the score of a pair that must not be made
_YIELDS = 0.01  # the score of a seal, which any other condition displaces
_LISTED_ORDERS = 4  # a message about a misspelt key offers the derivatives below this order


class _Meaning(NamedTuple):
    """What a key of a face gives."""

    #: The unknown's index, or None for all of a system's.
    unknown: int | None
    #: As in `Condition`.
    order: int | None
    #: Whether it is taken along the outward normal, and not along the face's axis.
    outward: bool = False


def _keys(vocabulary: Vocabulary, axis: str) -> dict[str, _Meaning]:
    """Return the keys that a face normal to `axis` takes. For a wall, `axis` is empty."""
    along_axis: dict[str, _Meaning] = {}
    outward: dict[str, _Meaning] = {}
    for index, name in enumerate(vocabulary.unknowns):
        for order in range(len(JETS) if axis else 1):
            along_axis[derivative_name(name, axis * order)] = _Meaning(index, order)
        along_axis[f"flux_{name}"] = _Meaning(index, None)
        outward[f"{name}_n"] = _Meaning(index, 1, outward=True)
        outward[f"outflow_{name}"] = _Meaning(index, None, outward=True)
    only = 0 if len(vocabulary.unknowns) == 1 else None
    along_axis["flux"] = _Meaning(only, None)
    outward["outflow"] = _Meaning(only, None, outward=True)
    return outward | along_axis  # an unknown that is itself named c_n keeps that name


def _value(
    key: str, stated: object, face: Boundary, meaning: _Meaning, vocabulary: Vocabulary
) -> Expr:
    """Read a condition's value, as one along the face's axis.

    It may hold the unknowns, except that a Dirichlet value cannot hold its own.
    """
    names = vocabulary.unknowns
    allowed = [name for k, name in enumerate(names) if (k, 0) != meaning[:2]]
    axes = len(vocabulary.axes)
    operators = space_operators(axes, vocabulary.axes[0].dimension)
    of_vectors = {name: operators[name] for name in ("[]", "dot")}
    scope = vocabulary.scope(["t", *vocabulary.coordinates, *allowed], of_vectors)
    if isinstance(face, Wall):
        normal = scope.call("[]", [component(X) for component in NORMALS[:axes]])
    else:
        normal = scope.call("[]", [S(face.outward * (k == face.axis)) for k in range(axes)])
    if "normal" not in names:  # a parameter of that name comes first too
        scope = replace(scope, derived={"normal": normal}.get)
    formula = vocabulary.read(key, stated, scope, ["t"])
    with located(key):
        return scalar(formula) * (face.outward if meaning.outward else 1)


def conditions_in(
    stated: object, face: Boundary, from_all: bool, vocabulary: Vocabulary
) -> Iterator[Condition[Any]]:
    """Yield the conditions in the table of a face or a wall. It is that of `all` if `from_all`."""
    section = f"boundary.{'all' if from_all else face.key}"
    if not isinstance(stated, Mapping):
        raise InputError(f"{section}: expected a table of keys and values, not {shown(stated)}")
    keys = _keys(vocabulary, "" if isinstance(face, Wall) else vocabulary.coordinates[face.axis])
    of_any_face = {key for axis in vocabulary.coordinates for key in _keys(vocabulary, axis)}
    seen: dict[tuple[int | None, int | None], str] = {}
    for spelled, value in stated.items():
        if from_all and spelled in of_any_face and spelled not in keys:  # as u_y is on the left
            continue
        with located(section):
            listed = [key for key, meaning in keys.items() if (meaning.order or 0) < _LISTED_ORDERS]
            key = spelled if spelled in keys else choice(spelled, listed, "condition")
            index, order, outward = keys[key]
            if earlier := seen.get((index, order)):
                also = "" if earlier == key else f", once as '{earlier}'"
                raise InputError(f"the condition '{key}' is given twice{also}")
        seen[index, order] = key
        path = f"{section}.{key}"
        formula = _value(path, value, face, keys[key], vocabulary)
        if isinstance(face, Wall) and order is None and not outward and formula != 0:
            raise InputError(
                f"{path}: the wall {face.key} has no axis for a flux to follow; give what leaves "
                f"through it, as {key.replace('flux', 'outflow', 1)} = ..."
            )
        if index is not None:
            yield Condition(path, face, index, order, formula, index, from_all)
        elif formula == 0:
            for k in range(len(vocabulary.unknowns)):
                yield Condition(path, face, k, None, formula, k, from_all, seals_the_rest=True)
        else:
            raise InputError(
                f"{section}: say whose flux it is, as {key}_{vocabulary.unknowns[0]}. "
                f"Only {key} = 0 serves a whole system"
            )


def _open_faces(axes: Sequence[Axis], number: int) -> tuple[Face, ...]:
    """Return the faces of one axis that take conditions: none if periodic, and not a centre."""
    if number >= len(axes) or axes[number].periodic:
        return ()
    lower, upper = Face.along(number)
    return (upper,) if axes[number].has_centre else (lower, upper)


def _why_closed(axes: Sequence[Axis], face: Face) -> str:
    """Return the message for conditions that are stated on a face which takes none."""
    if face.axis >= len(axes):
        return f"boundary.{face.key}: the domain has no {'xyz'[face.axis]}; add it under [domain]"
    if axes[face.axis].periodic:
        ends = " and ".join(end.key for end in Face.along(face.axis))
        return f"boundary: periodic = true takes the place of {ends}; drop them"
    return "boundary.left: a radius of 0 takes no condition; remove it"


def read_conditions(stated: Mapping[str, object], vocabulary: Vocabulary) -> tuple[Condition, ...]:
    """Return the conditions of all faces, not yet paired with equations.

    `stated` has a table, or None, for each face's key and for "all". A face without a table of
    its own takes that of "all".
    """
    conditions: list[Condition] = []
    for face in Face:
        if face in _open_faces(vocabulary.axes, face.axis):
            from_all = stated[face.key] is None
            table = stated["all" if from_all else face.key]
            if table is not None:
                conditions += conditions_in(table, face, from_all, vocabulary)
        elif stated[face.key]:
            raise InputError(_why_closed(vocabulary.axes, face))
    return tuple(conditions)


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
    faces = list(filter(model.reaches, _open_faces(model.axes, number)))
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
