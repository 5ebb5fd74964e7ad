"""Read the probes: expressions of t, values at points, integrals and fluxes through faces."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import numpy as np
import sympy
from sympy import Expr

from hpcfrac import limits
from hpcfrac.errors import InputError
from hpcfrac.expressions import operators as op
from hpcfrac.expressions.calculus import expanded, orders, tidied
from hpcfrac.expressions.evaluate import value_of
from hpcfrac.expressions.functions import Call, Signature, define
from hpcfrac.expressions.parser import Scope
from hpcfrac.expressions.symbols import COORDINATES, T, highest_derivative, holds_u, jets_in
from hpcfrac.problem.faces import Face
from hpcfrac.problem.model import Model
from hpcfrac.problem.shape import Boundary, Shape, Wall
from hpcfrac.problem.vocabulary import Vocabulary, checked_names

_MARK = sympy.Symbol("#probe")  # keeps the parser from folding a reading as a constant
_HIGHEST = 2  # order of a derivative under an integral
ON_A_WALL = 1e-3
"""The share of each axis by which a point may lie outside a shape, as one on its wall may."""


class Reading(Call):
    """One number that is taken from the solution at each time."""


at_point = define("at_point", float, (2, 3, 4), Reading)  # an unknown or derivative, coordinates
integral = define("integral", float, 2, Reading)  # the integrand, and the mark
through_face = define("through_face", float, 2, Reading)  # an unknown, a boundary's number


def _at_point(vocabulary: Vocabulary, shape: Shape | None, name: str, *place: Expr) -> Expr:
    """Build the reading of a call such as ``u_x(0.5)``, whose point must lie in the domain."""
    point = []
    for axis, value in zip(vocabulary.axes, place, strict=True):
        if value.has(T, *COORDINATES, Reading) or holds_u(value):
            raise InputError(f"the point in {name}(...) must be fixed; give numbers or parameters")
        x = value_of(value, vocabulary.definitions.values)
        a, b = axis.interval
        if not a - 1e-9 * (b - a) <= x <= b + 1e-9 * (b - a):
            raise InputError(
                f"{axis.name} = {x:g} in {name}(...) is outside the domain, [{a:g}, {b:g}]"
            )
        point.append(x)
    if shape and not shape.holds(np.array(point)[:, None], ON_A_WALL)[0]:
        raise InputError(
            f"the point of {name}({', '.join(f'{x:g}' for x in point)}) is outside the shape; "
            "move it to where domain.inside holds"
        )
    return at_point(vocabulary.jet(name), *place)


def _integral(vocabulary: Vocabulary, f: Expr) -> Expr:
    """Build the reading of ``integral(f)``, with the derivatives in f expanded."""
    if f.has(Reading):
        raise InputError(
            "an integral holds the unknowns themselves; take other readings outside it"
        )
    dimension = vocabulary.axes[0].dimension
    f = f.replace(op.radial, lambda g: op.PARTIALS[0](g) + (dimension - 1) * g / COORDINATES[0])
    f = expanded(tidied(op.scalar(f), dimension))
    if highest_derivative(f) > _HIGHEST:
        raise InputError(f"an integral may hold derivatives up to order {_HIGHEST}")
    return integral(f, _MARK)


def _flux(vocabulary: Vocabulary, faces: Mapping[Expr, Boundary], word: str, *args: Expr) -> Expr:
    """Build the reading of ``flux(u, face)``, or if the `word` is "outflow", that along the outward
    normal. If there is one unknown, it may be left out."""
    unknowns = [vocabulary.jet(name) for name in vocabulary.unknowns]
    whose = args[0] if len(args) == 2 else unknowns[0]
    ambiguous = len(args) == 1 and len(unknowns) > 1
    if ambiguous or whose not in unknowns or args[-1] not in faces:
        raise InputError(
            f"{word} takes an unknown and one of {', '.join(face.key for face in faces.values())}, "
            f"as {word}({vocabulary.unknowns[0]}, right)"
        )
    face = faces[args[-1]]
    if word == "flux" and isinstance(face, Wall):
        raise InputError(
            f"a wall has no axis for a flux to follow; write outflow({vocabulary.unknowns[0]}, "
            f"{face.key})"
        )
    number = sympy.Integer(int(face))
    return through_face(whose, number) * (face.outward if word == "outflow" else 1)


def _scope(vocabulary: Vocabulary, shape: Shape | None) -> Scope:
    """Return the names that a probe may use. There an unknown can be called like a function."""
    coordinates = vocabulary.coordinates
    count = len(coordinates)
    boundaries: list[Boundary] = [*Face.of_domain(count), *(shape.walls if shape else ())]
    variables = [*vocabulary.unknowns, *coordinates, "t", *(face.key for face in boundaries)]
    symbols = vocabulary.scope(variables).symbols  # a parameter may have a wall's name
    faces = {symbols[face.key]: face for face in boundaries}
    suffixes = ["", *(f"_{c}" for c in coordinates)]
    suffixes += [f"_{a}{b}" for a in coordinates for b in coordinates]
    functions: dict[str, Signature] = {
        name + suffix: (partial(_at_point, vocabulary, shape, name + suffix), count, count)
        for name in vocabulary.unknowns
        for suffix in suffixes
    }
    functions["integral"] = partial(_integral, vocabulary), 1, 1
    functions["flux"] = partial(_flux, vocabulary, faces, "flux"), 1, 2
    functions.setdefault("outflow", (partial(_flux, vocabulary, faces, "outflow"), 1, 2))
    return vocabulary.scope(variables, functions, derivatives=True)


def _is_one_number(probe: Expr, vocabulary: Vocabulary) -> bool:
    """Return whether, outside its readings, a probe depends on nothing but t and the parameters."""
    rest = probe.xreplace(dict.fromkeys(probe.atoms(Reading), T))
    loose = {s for s in rest.free_symbols - {T} if s.name not in vocabulary.definitions.values}
    return not (loose or rest.has(op.Operator))


def read_probes(
    stated: object, vocabulary: Vocabulary, in_space: bool, shape: Shape | None
) -> dict[str, Expr]:
    """Return each probe by name. `in_space` is false for equations in time alone."""
    taken = {*vocabulary.unknowns, *vocabulary.coordinates, "weight", "law"}
    taken |= {"inside"} if shape else set()
    scope = _scope(vocabulary, shape)
    probes = {}
    for name, text in checked_names("output.probes", stated, limits.PROBES, taken).items():
        key = f"output.probes.{name}"
        probe = vocabulary.read(key, text, scope)
        if not in_space:  # each unknown is one number already
            untouched = {reading: reading for reading in probe.atoms(Reading)}
            values = {
                u: at_point(u, sympy.S.Zero) for u in map(vocabulary.jet, vocabulary.unknowns)
            }
            probe = probe.xreplace(untouched | values)
        if not _is_one_number(probe, vocabulary):
            u = vocabulary.unknowns[0]
            point = ", ".join(f"{sum(axis.interval) / 2:.15g}" for axis in vocabulary.axes)
            raise InputError(
                f"{key}: a probe is one number at each time; take a value at a point, as "
                f"{u}({point}), or integral(...), or flux({u}, right)"
            )
        probes[name] = probe
    return probes


def fluxless_probes(model: Model) -> list[str]:
    """Return a warning for each probe that reads a flux which its equation does not state."""
    warnings = []
    for name, probe in model.probes.items():
        for reading in sorted(probe.atoms(through_face), key=str):
            ((index, _),) = jets_in(reading.args[0]).values()
            equation, face = model.equations[index], model.boundary(int(reading.args[1]))
            across = range(len(model.axes)) if isinstance(face, Wall) else [face.axis]
            outside_K = equation.source - equation.time
            lacking = [k for k in across if equation.K[k] == 0 and orders(outside_K, k).get(index)]
            for k in lacking[:1]:
                u, x = model.unknowns[index], model.axes[k].name
                warnings.append(
                    f"output.probes.{name}: the equation of {u} has no flux along {x}, so this "
                    f"reading means nothing; write the equation's terms as d{x}(...), or the flux "
                    f"from {u}(...) and {u}_{x}(...) at a point"
                )
    return warnings
