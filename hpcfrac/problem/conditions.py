"""Read boundary conditions. `pairing.py` finds the equation that each one closes.

A condition travels from the problem file to the discretisation in five steps.

1. `reader.py` hands each face's table, such as ``left = { u_x = "t" }``, to `Problem` unread.
2. `read_conditions`, here, makes a `model.Condition` of each entry. `_keys` lists the keys: ``u``
   is Dirichlet, ``u_x`` is Neumann, and ``flux`` gives -K, with 0 for no-flux. A Robin condition
   is either of the last two with u in its value. ``u_n`` and ``outflow`` are those two along the
   outward normal, and only change the sign. Periodicity is no condition, but a flag of `Axis`.
3. `discretisation.py` chooses the kind of space, and has the conditions checked for it.
   `pairing.py` pairs them with the equations of up to second order that they close. On the paper's
   line, `checks.check_conditions` counts them at each end. `degeneracy.py` finds the faces that
   need none, since the diffusion vanishes there.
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
step 4, and adapt `pairing._score` if it closes other equations. Either give it a closure in step 5,
or let `discretisation._fits_a_line` keep it off the line. Then look through the users of
`Model.conditions`, and of its copy `Powers.conditions`, which the graph reads: they treat it as the
kind that it started from, and take it to depend on u only if its `value` does.
`fingerprint.py` must digest the new field only where it is set, so that old checkpoints still
resume.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from sympy import Expr, S

from hpcfrac.data.values import choice
from hpcfrac.errors import InputError, located, shown
from hpcfrac.expressions.operators import scalar, space_operators
from hpcfrac.expressions.symbols import JETS, X, derivative_name
from hpcfrac.problem.axes import Axis
from hpcfrac.problem.faces import Face
from hpcfrac.problem.model import Condition
from hpcfrac.problem.shape import NORMALS, Boundary, Wall
from hpcfrac.problem.vocabulary import Vocabulary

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


def open_faces(axes: Sequence[Axis], number: int) -> tuple[Face, ...]:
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
        if face in open_faces(vocabulary.axes, face.axis):
            from_all = stated[face.key] is None
            table = stated["all" if from_all else face.key]
            if table is not None:
                conditions += conditions_in(table, face, from_all, vocabulary)
        elif stated[face.key]:
            raise InputError(_why_closed(vocabulary.axes, face))
    return tuple(conditions)
