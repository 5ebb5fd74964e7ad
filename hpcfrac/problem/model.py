"""A problem once it is checked: numbers are numbers, and formulas are SymPy expressions.

Times are offsets from t0, in the expressions too. A run that starts at t0 = 1e6 would otherwise
lose its short first slabs to rounding.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
import sympy
from sympy import Expr

from hpcfrac.arrays import Array
from hpcfrac.data.tables import TableData
from hpcfrac.errors import InitialValueError, InputError
from hpcfrac.expressions import operators as op
from hpcfrac.expressions.calculus import orders
from hpcfrac.expressions.evaluate import Numeric, value_of
from hpcfrac.expressions.symbols import (
    COORDINATES,
    T,
    derivative_name,
    highest_derivative,
    jet,
    jets_in,
    unknown_of,
)
from hpcfrac.problem.axes import Axis
from hpcfrac.problem.faces import Face
from hpcfrac.problem.on_grid import with_point_masses
from hpcfrac.problem.shape import NORMALS, TYPICAL_NORMAL, Boundary, Shape, Wall

FACES = tuple(face.key for face in Face)
SIDES = FACES[:2]
#: The value that stands for an unknown, or a derivative of one, where only the sign of a
#: coefficient matters, or whether it vanishes.
TYPICAL_U = 0.49
_FAR = 16  # runs' lengths: from a t0 this large, its rounding is felt in the data
_SAMPLES = 257  # points, and times, that stand for the whole run in `Model.everywhere`

_Boundary = TypeVar("_Boundary", bound=Boundary, covariant=True)


@dataclass(frozen=True)
class Equation:
    """One equation, in the form ``time = div(K) + source``. The flux is -K.

    `time` is 0 for a constraint.
    """

    time: Expr
    K: tuple[Expr, ...]  # by axis
    source: Expr

    @property
    def capacity(self) -> Expr:
        """The sum of the factors on the terms in time."""
        return self.time.xreplace(dict.fromkeys(self.time.atoms(op.TimeCall), sympy.S.One))

    @property
    def parts(self) -> tuple[Expr, ...]:
        """The terms in time, each component of K, and the source."""
        return self.time, *self.K, self.source


@dataclass(frozen=True)
class Condition(Generic[_Boundary]):
    """One boundary condition: on `face`, an unknown, its derivative or its flux equals `value`.

    A derivative or a flux is taken along the face's axis, not along the outward normal. But
    `face` may also be a shape's `Wall`, and there they are outward. If its value holds the unknown,
    the condition is of Robin's kind. `conditions.py` tells how conditions are read and where they
    are used.
    """

    key: str  # in the problem file, for messages
    face: _Boundary
    unknown: int
    order: int | None  # of the derivative: 0 for Dirichlet, 1 for Neumann, or None for the flux
    value: Expr
    equation: int = 0  # the one that it closes
    from_all: bool = False  # stated under `all`, so a face that has no use for it may drop it
    seals_the_rest: bool = False  # from flux = 0 in a system: it yields to any other condition

    @property
    def is_dirichlet(self) -> bool:
        """Whether it gives the value of the unknown."""
        return self.order == 0

    @property
    def is_neumann(self) -> bool:
        """Whether it gives the first derivative. Robin conditions stated that way count too."""
        return self.order == 1

    @property
    def is_flux(self) -> bool:
        """Whether it gives the flux, -K, of the unknown's equation."""
        return self.order is None

    def is_below(self, order: int) -> bool:
        """Return whether it gives the value or a derivative of an order lower than this one."""
        return self.order is not None and self.order < order


@dataclass(frozen=True)
class SlabSettings:
    """The checked settings of the adaptive march. The tolerance is ``atol + rtol * max|u|``."""

    rtol: float
    atol: float
    breakpoints: tuple[float, ...]  # those that the user declared, as offsets
    atol_follows_data: bool  # atol was not stated, so it shrinks with small data
    least_nodes: int = 0  # in a slab; a fit sets it, to repeat another solve's slabs


@dataclass(frozen=True)
class GlobalSettings:
    """The checked settings of the global scheme: one block of `N` nodes in time."""

    N: int
    nodes: str | tuple[float, ...]  # a family's name, or the offsets of the nodes after t0
    basis: str  # "jacobi" or "power"


@dataclass(frozen=True, eq=False)
class Model:
    """The whole problem, checked: equations, data, grid, and the settings of solver and output.

    It is the same on every rank, and none of its methods communicates. Unknowns and their equations
    share one index. Parameters stay symbols in the formulas, and `numeric` binds their values.
    """

    unknowns: tuple[str, ...]
    equations: tuple[Equation, ...]
    short: bool  # whether it was stated by alpha, q and K
    caputo: bool  # else the initial values are Riemann-Liouville data
    initial: tuple[tuple[Expr, ...], ...]  # for each unknown: its value, its slope, ...
    conditions: tuple[Condition[Face], ...]  # on the faces of the box
    shape: Shape | None  # or None, if the domain is the whole box
    wall_conditions: tuple[Condition[Wall], ...]
    unreached: tuple[Condition[Face], ...]  # those of named faces that the shape misses
    exact: Mapping[int, Expr]  # the exact solutions that are known, by unknown
    axes: tuple[Axis, ...]
    order: int  # of accuracy in space: 2, 4 or 6
    space_rtol: float  # or 0, if the grid is given
    check: bool  # whether to estimate the error in space
    t: tuple[float, float]  # as stated, not as offsets
    time: SlabSettings | GlobalSettings
    times: Array | None  # of the output, as stated; None for the global scheme's nodes
    stride: int  # the output keeps every stride-th node
    probes: Mapping[str, Expr]
    parameters: Mapping[str, float]  # by the names of their symbols
    tables: Mapping[str, TableData]  # the data behind the formulas' calls of tables

    @property
    def warnings(self) -> list[str]:
        """What every run must say of how the tables were read."""
        return [f"tables.{n}: {text}" for n, data in self.tables.items() for text in data.warnings]

    @property
    def all_conditions(self) -> tuple[Condition[Any], ...]:
        """The conditions on the faces, and then those on the walls."""
        return *self.conditions, *self.wall_conditions

    def boundary(self, number: int) -> Boundary:
        """Return the face or the wall that `int` turns into this number."""
        return (*Face, *(self.shape.walls if self.shape else ()))[number]

    def reaches(self, face: Face) -> bool:
        """Return whether the domain extends to a face of its box."""
        return self.shape is None or self.shape.reaches(face)

    @property
    def span(self) -> float:
        """The length of the run in time."""
        return self.t[1] - self.t[0]

    @property
    def x(self) -> tuple[float, float]:
        """The interval of the first axis."""
        return self.axes[0].interval

    @property
    def M(self) -> int:
        """The number of inner nodes on the first axis."""
        return self.axes[0].M

    def on(self, axes: Sequence[Axis]) -> Model:
        """Return the same problem on another grid. An uneven one takes finite volumes."""
        if all(axis.points is None for axis in axes):
            return replace(self, axes=tuple(axes))
        common = {field.name: getattr(self, field.name) for field in fields(Model)}
        return Model(**common | {"axes": tuple(axes), "order": 2})

    @cached_property
    def derivatives(self) -> int:
        """The highest order of a derivative in space, over all equations."""
        divergences = [op.PARTIALS[k](K) for e in self.equations for k, K in enumerate(e.K)]
        others = [part for e in self.equations for part in (e.time, e.source)]
        return max(orders(sympy.Tuple(*divergences, *others)).values())

    @cached_property
    def differentiates(self) -> bool:
        """Whether any equation has a derivative in space."""
        return self.derivatives > 0

    @property
    def takes_any_grid(self) -> bool:
        """Whether finite volumes could solve these equations, and so on uneven grids too."""
        return self.derivatives <= 2 and not self.unbounded

    @property
    def takes_space_rtol(self) -> bool:
        """Whether a grid could be chosen for it as it is stated."""
        return self.takes_any_grid and self.order == 2 and isinstance(self.time, SlabSettings)

    def key(self, equation: int = 0, part: str = "K") -> str:
        """Return the problem file's key for a part of an equation, for messages."""
        return f"equation.{part}" if self.short else f"equations.{self.unknowns[equation]}"

    def spelled(self, expression: Expr) -> str:
        """Return an expression as text, with the user's names for unknowns and parameters."""
        names = {
            symbol: sympy.Symbol(derivative_name(self.unknowns[index], axes))
            for symbol, (index, axes) in jets_in(expression).items()
        }
        return str(expression.xreplace(names)).replace("'", "")

    def value(self, expression: Expr) -> float:
        """Evaluate an expression of the parameters alone."""
        return value_of(expression, self.parameters)

    def numeric(self, expression: Expr) -> Numeric:
        """Return an expression as a NumPy function, with the parameters and point masses filled in.

        If t0 is far from 0, a function of t is evaluated in compensated arithmetic.
        """
        far = abs(self.t[0]) > _FAR * self.span
        on_grid = with_point_masses(expression, self.axes)
        return Numeric(on_grid, self.parameters, far and expression.has(T), stated=expression)

    def sample_points(self, most: int, face: Boundary | None = None) -> dict[str, Array]:
        """Return about `most` nodes spread over the grid, or over one face of it.

        The result has a flat array for each coordinate, under its name. With a shape, they are
        points of the shape or of that boundary, and need not be nodes.
        """
        if self.shape:
            points = self.shape.spread(most, face)
            return {axis.name: x for axis, x in zip(self.axes, points, strict=True)}
        assert not isinstance(face, Wall)
        free = len(self.axes) - (face is not None)
        along = [axis.sample(max(round(most ** (1 / max(free, 1))), 2)) for axis in self.axes]
        if face is not None:
            along[face.axis] = np.array([self.axes[face.axis].interval[face.side]])
        grids = np.meshgrid(*along, indexing="ij") if len(along) > 1 else along
        return {axis.name: grid.ravel() for axis, grid in zip(self.axes, grids, strict=True)}

    def everywhere(self, expression: Expr, face: Boundary | None = None, **state: Array) -> Array:
        """Evaluate an expression at sample points of the domain, or of a face, all through the run.

        The result broadcasts to (points, times). `state` gives values to any unknowns in it.
        """
        points = {name: x[:, None] for name, x in self.sample_points(_SAMPLES, face).items()}
        return self.numeric(expression)(**points, t=np.linspace(0, self.span, _SAMPLES), **state)

    def formulas(self) -> Iterator[tuple[str, Expr, Boundary | None]]:
        """Yield (key, formula, face) for each formula that drives the solution.

        The face is None except for a boundary condition.
        """
        for index, equation in enumerate(self.equations):
            yield self.key(index, "alpha"), equation.time, None
            yield from ((self.key(index), K, None) for K in equation.K)
            yield self.key(index, "source"), equation.source, None
            yield from ((self.initial_key(index), datum, None) for datum in self.initial[index])
        for condition in self.all_conditions:
            yield condition.key, condition.value, condition.face

    @property
    def exact_key(self) -> str:
        """The key of the exact solution in the problem file, for messages."""
        return "equation.exact" if self.short else "output.exact"

    def initial_key(self, index: int) -> str:
        """Return the key of an unknown's initial values in the problem file, for messages."""
        return f"initial.{'values' if self.short else self.unknowns[index]}"

    def error_in(self, key: str, complaint: str) -> InputError:
        """Return the error to raise about the formula that `formulas` lists under `key`."""
        initial_keys = map(self.initial_key, range(len(self.unknowns)))
        kind = InitialValueError if key in initial_keys else InputError
        return kind(f"{key}: {complaint}")

    @cached_property
    def data_vary(self) -> bool:
        """Whether any formula depends on t."""
        return any(formula.has(T) for _, formula, _ in self.formulas())

    def on_face(self, expression: Expr, face: Boundary | None) -> Expr:
        """Return the expression with the face's coordinate put in, or on a wall a typical normal.

        With no face, leave it alone.
        """
        if isinstance(face, Wall):
            typical = zip(NORMALS, TYPICAL_NORMAL, strict=True)
            return expression.xreplace({n(COORDINATES[0]): sympy.Float(x) for n, x in typical})
        if face is None or not expression.has(COORDINATES[face.axis]):
            return expression
        place = sympy.Float(self.axes[face.axis].interval[face.side])
        return expression.xreplace({COORDINATES[face.axis]: place})

    @cached_property
    def time_calls(self) -> dict[op.TimeCall, tuple[float, float]]:
        """Each distinct operator in time, with its lowest and highest order. They are sorted."""
        calls = {c for e in self.equations for part in e.parts for c in part.atoms(op.TimeCall)}
        return {call: self.orders(call) for call in sorted(calls, key=sympy.default_sort_key)}

    def orders(self, call: Expr) -> tuple[float, float]:
        """Return the lowest and the highest order of an operator in time, over the whole run.

        The kernel of memory(...) is arbitrary, and counts as spanning the orders from 0 to 1.
        """
        if call.func == op.memory:
            return 0.0, 1.0
        if call.func == op.distributed:
            return self.value(call.args[2]), self.value(call.args[3])
        values = self.everywhere(call.args[1])
        return float(values.min()), float(values.max())

    @cached_property
    def alpha(self) -> float:
        """The highest order in time."""
        return max((most for _, most in self.time_calls.values()), default=1.0)

    @property
    def p(self) -> int:
        """The number of initial values that the highest order in time needs: alpha, rounded up."""
        return math.ceil(self.alpha)

    @cached_property
    def single_order(self) -> bool:
        """Whether the only term in time is a plain derivative of constant order."""
        calls = list(self.time_calls)
        plain = len(calls) == 1 and calls[0].func == op.caputo and self.value(calls[0].args[2]) == 0
        return plain and not calls[0].args[1].has(T, *COORDINATES)

    @cached_property
    def remembers(self) -> bool:
        """Whether any order in time is fractional or varies, so that the solve needs a history."""
        return any(a != b or not a.is_integer() for a, b in self.time_calls.values())

    @cached_property
    def starts_without_capacity(self) -> bool:
        """Whether the coefficient of a term in time vanishes at t0, as in ``t^0.5*u_t``."""
        for e in self.equations:
            factors = e.capacity
            if factors.has(T):
                state = {symbol.name: np.full(1, TYPICAL_U) for symbol in jets_in(factors)}
                if not self.everywhere(factors, None, **state)[..., 0].all():
                    return True
        return False

    @cached_property
    def order_of(self) -> tuple[float, ...]:
        """The highest order in time of each unknown. It is 0 if a constraint gives the unknown."""
        highest = [0.0] * len(self.unknowns)
        for call, (_, most) in self.time_calls.items():
            for index, _ in jets_in(call.args[0]).values():
                if any(part.has(op.TimeCall) for part in self.equations[index].parts):
                    highest[index] = max(highest[index], most)
        return tuple(highest)

    @cached_property
    def initial_terms(self) -> dict[float, dict[int, Numeric]]:
        """The initial data that are not zero, by exponent e and then by unknown.

        Each adds ``datum * (t - t0)^e / Gamma(e + 1)`` to the solution. Caputo data have e = 0, 1,
        ..., and Riemann-Liouville data have e = alpha - 1, alpha - 2, ...
        """
        terms: dict[float, dict[int, Numeric]] = {}
        for index, data in enumerate(self.initial):
            for k, datum in enumerate(map(self.numeric, data)):
                if datum.variables or datum() != 0:
                    exponent = float(k if self.caputo else self.alpha - k - 1)
                    terms.setdefault(exponent, {})[index] = datum
        return terms

    @property
    def unbounded(self) -> bool:
        """Whether u is infinite at t0."""
        return any(exponent < 0 for exponent in self.initial_terms)


@dataclass(frozen=True)
class End:
    """The boundary conditions at one end of a line. All but the value may depend on u there."""

    value: Expr | None  # Dirichlet
    derivatives: Mapping[int, Expr]  # by their order
    flux: Expr | None

    def conditions(self) -> dict[str, Expr]:
        """Return those that are given, under their keys: u, u_x, ... and flux."""
        named = {"u": self.value, **{jet(d).name: g for d, g in self.derivatives.items()}}
        return {key: g for key, g in {**named, "flux": self.flux}.items() if g is not None}


@dataclass(frozen=True, eq=False)
class LineModel(Model):
    """A model that takes the paper's finite differences: one unknown on an even line.

    Its equation is also held in the form ``time = d^q/dx^q K + source``.
    """

    q: int
    K: Expr
    source: Expr

    @cached_property
    def ends(self) -> tuple[End, ...]:
        """The conditions at the left and at the right end, or nothing if the line is periodic."""
        if self.axes[0].periodic:
            return ()
        ends = []
        for face in Face.along(0):
            here = [c for c in self.conditions if c.face == face]
            value = next((c.value for c in here if c.is_dirichlet), None)
            flux = next((c.value for c in here if c.is_flux), None)
            derivatives = {c.order: c.value for c in here if c.order}
            ends.append(End(value, dict(sorted(derivatives.items())), flux))
        return tuple(ends)

    def _is_plain(self, factor: Expr, call: Expr) -> bool:
        """Return whether a term is a constant times an operator in time on u, of fixed kernel."""
        return (
            isinstance(call, op.TimeCall)
            and call.func != op.riemann_liouville
            and unknown_of(call.args[0]) == (0, "")
            and not self.numeric(factor).variables
            and not sympy.Tuple(*call.args[1:]).has(T, *COORDINATES)
        )

    @cached_property
    def operator(self) -> tuple[tuple[float, op.TimeCall], ...] | None:
        """The coefficient and the operator of each term in time, or None outside the paper's class.

        That class is what the tuned kernels solve. Its terms in time are plain, with positive
        coefficients, though there may be several. Its source has no derivative, and neither the
        source nor K holds an operator.
        """
        time = self.equations[0].time
        terms = [term.as_independent(op.TimeCall) for term in sympy.Add.make_args(time)]
        if not all(self._is_plain(factor, call) for factor, call in terms):
            return None
        if highest_derivative(self.source) or (self.K + self.source).has(op.Operator):
            return None
        kept = tuple((self.value(f), call) for f, call in terms if self.value(f) != 0)
        return kept if kept and all(factor > 0 for factor, _ in kept) else None
