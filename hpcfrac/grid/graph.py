"""The discretised equations, as a graph of a few kinds of operation on arrays over a `Mesh`.

A space that states its equations in this way needs no kernels or solvers of its own:
`system/general/` derives the residual, the Jacobian and the preconditioners from the graph.

Every boundary condition but the periodic one enters as a `Patched` node, which overwrites one plane
of slots with a formula. The kind of a `Condition` is told by its `order`:

- Dirichlet (order 0) replaces the equation at the boundary's nodes by ``u - value``. This is the
  same for every such space, and is done here, in `GraphSpace._with_dirichlet`.
- Neumann (order 1) and flux (order None) conditions change the stencils, so each subclass imposes
  them, within its `_operand` and `_divergences`. No-flux is a flux of zero.
- Robin is no kind of its own. It is a Neumann or flux condition whose value holds the unknowns, and
  its Jacobian follows from the formula as any other does.
- Periodic is a property of the axis. `Mesh.fill_halo` wraps around, and nothing is patched.

A new kind of condition is read and paired with an equation in `problem/`. If it sets a flux or a
derivative, it belongs in the subclass. If it replaces the equation on the boundary, patch the
residual in `GraphSpace._balance`, and add its rows to `dirichlet_face` and `free`, from which the
balances and the preconditioners learn of them. Those rows are fixed for the whole run, so impose a
condition that switches on and off through the flux instead. Either way `GraphSpace.patched` is the
tool, and no kernel is needed.

A shape adds the `ListedStencil`. `spatial/box/cut_volumes.py` says how its walls enter.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr

from hpcfrac.arrays import Array, Indices
from hpcfrac.expressions.evaluate import Numeric
from hpcfrac.expressions.functions import where
from hpcfrac.expressions.operators import Operator, TimeCall, riemann_liouville
from hpcfrac.expressions.pointwise import is_affine
from hpcfrac.expressions.symbols import holds_u, jets_in, unknown, unknown_of
from hpcfrac.grid.layout import Share, along
from hpcfrac.grid.mesh import Mesh
from hpcfrac.grid.sampling import SamplePoints, sample_finite
from hpcfrac.grid.space import Channel, LawName, Space
from hpcfrac.problem.faces import Face
from hpcfrac.problem.model import Condition, Model
from hpcfrac.problem.shape import Boundary
from hpcfrac.runtime.comm import Comm


@dataclass(frozen=True, eq=False)
class Node:
    """A quantity over the mesh's padded box, computed from `inputs`. Nodes compare by identity."""

    inputs: tuple[Node, ...]


@dataclass(frozen=True, eq=False)
class Unknown(Node):
    """The values of one of the unknowns, with the halo filled. It has no inputs."""

    index: int


@dataclass(frozen=True, eq=False)
class AxisStencil(Node):
    """A stencil along one axis: ``out[i] = sum of weights[offset][i] * input[i + offset]``."""

    axis: int
    weights: Callable[[], dict[int, Array]]  # called on first use, since they are large


class SparseRows(NamedTuple):
    """The rows of a stencil at some slots, which are flat indices into the padded box."""

    slots: Indices
    #: For each offset, with x first, the weight that each of the slots gives to the input there.
    weights: dict[tuple[int, ...], Array]


@dataclass(frozen=True, eq=False)
class ListedStencil(Node):
    """A stencil with rows of its own at listed slots. At all others it is `regular`, or zero."""

    regular: AxisStencil | None
    rows: Callable[[], SparseRows]


@dataclass(frozen=True, eq=False)
class Formula(Node):
    """An expression that is evaluated slot by slot.

    In the expression, the k-th unknown stands for the k-th input. `place` gives the coordinates at
    which its data are taken.
    """

    expression: Expr
    place: Callable[[], SamplePoints]
    key: str  # of the problem file, for messages


@dataclass(frozen=True, eq=False)
class Patched(Formula):
    """A copy of the last input in which one plane of slots is replaced by a formula of the other
    inputs. Boundary conditions and ghost values are made of these."""

    axis: int
    slot: int | None  # None if the plane lies on another rank
    shifts: tuple[int, ...]  # from that slot to the one at which each other input is read


@dataclass(frozen=True, eq=False)
class Timed(Node):
    """A derivative in time of the one input. The time scheme supplies it as a `Term`."""

    call: TimeCall
    place: Callable[[], SamplePoints]


Terms = list[tuple[Expr | int, Node]]
"""The terms of a sum: nodes, each with its factor."""


@dataclass(frozen=True)
class Edge:
    """A boundary term of a conservation law: `factor` times the sum of a node over one plane of
    slots, weighted along the other axes. Without an `axis` it is the sum over all the cells."""

    node: Node
    axis: int | None
    slot: int
    factor: float


@dataclass(frozen=True)
class Balance:
    """The nodes of one equation, ``time = div(K) + source``."""

    time: Node
    source: Node
    unclosed: Node  # time - divergence - source; with a shape, zero where that is not posed
    closed: Node  # the residual: `unclosed`, with the Dirichlet conditions in their places


def only_where(present: Expr, node: Node) -> Node:
    """Return a formula that is zero wherever a datum is, if it might have no finite value there.

    Any other node is returned as it is.
    """
    if not isinstance(node, Formula) or is_affine(node.expression):
        return node
    if node.expression.is_polynomial(*jets_in(node.expression)):
        return node
    return replace(node, expression=where(present, node.expression, sympy.S.Zero))


def ordered(outputs: Iterable[Node]) -> list[Node]:
    """Return all the nodes that the outputs depend on, and themselves, each after its inputs."""
    visited: dict[Node, None] = {}

    def visit(node: Node) -> None:
        if node not in visited:
            for each in node.inputs:
                visit(each)
            visited[node] = None

    for node in outputs:
        visit(node)
    return list(visited)


class GraphSpace(Space):
    """A space that states its equations as a graph. A subclass supplies the stencils.

    Every solved node of the mesh has a row for every unknown, even where a Dirichlet condition
    replaces the equation.
    """

    def __init__(self, model: Model, mesh: Mesh) -> None:
        super().__init__(model)
        self.mesh = mesh
        self.layout = mesh.layout
        self.solved = mesh.solved
        self.halo = mesh.halo
        self.warnings = []
        self.unknowns = [Unknown((), index) for index in range(self.count)]
        #: The Dirichlet conditions that replace an equation on a whole face.
        self.whole_face_dirichlet = [c for c in self.powers.conditions if c.is_dirichlet]
        self._built: dict[tuple[Expr, int | None], Node] = {}
        self._places: dict[int | None, SamplePoints] = {}

    @abstractmethod
    def _operand(self, expression: Expr, key: str, between: int | None) -> Node:
        """Build the node of an unknown or of a derivative in space. The arguments are as for
        `at`."""

    @abstractmethod
    def _divergences(self, equation: int) -> list[Node]:
        """Build the terms of an equation's div(K), with its conditions on fluxes and
        derivatives."""

    @abstractmethod
    def edges(self, law: LawName) -> list[Edge]:
        """Return the terms that remain of div(K) when it is summed over this rank's points with a
        law's weight. They lie at the ends of the rank's box."""

    @abstractmethod
    def law_weights(self, axis: int) -> Array:
        """Return the quadrature weights of the conservation laws at this rank's solved points,
        along one axis."""

    @abstractmethod
    def flux_edges(self, equation: int, face: Boundary, balanced: bool) -> list[Edge]:
        """Return the terms of the flux through a face, positive along its axis, or out of a wall.

        If it is `balanced`, it includes what a Dirichlet condition must supply to its own cells.
        But for the `whole_face_dirichlet` the caller adds that, from their `unclosed` residual.
        """

    def _new_place(self, between: int | None) -> SamplePoints:
        """Build what `place` returns. A subclass whose points lie elsewhere overrides this."""
        dirichlet = [
            any(c.face == f and c.is_dirichlet for c in self.model.conditions) for f in Face
        ]
        dirichlet[Face.LEFT] |= self.model.axes[0].has_centre  # where data such as 1/x are infinite
        return self.mesh.place(between, dirichlet)

    def place(self, between: int | None = None) -> SamplePoints:
        """Return the points at which data are evaluated: the mesh's nodes, or the cell faces along
        the axis `between`."""
        if between not in self._places:
            self._places[between] = self._new_place(between)
        return self._places[between]

    def _numbered(self, expression: Expr, number: Callable[[Expr], int]) -> Expr:
        """Rewrite an expression for a `Formula`: each unknown, and each outermost derivative in
        space or time, becomes the symbol of the input that `number` assigns to it."""
        if unknown_of(expression) or isinstance(expression, Operator):
            return unknown(number(expression))
        if not holds_u(expression):
            return expression
        return expression.func(*(self._numbered(arg, number) for arg in expression.args))

    def at(self, expression: Expr, key: str, between: int | None = None) -> Node:
        """Return the graph's node for an expression, at the mesh's nodes or on the cell faces
        along the axis `between`.

        An expression that recurs gets the same node, and so is computed once. `key` is the place in
        the problem file that a message about the data names. A shared node keeps its first key.
        """
        if (expression, between) not in self._built:
            self._built[expression, between] = self._new_node(expression, key, between)
        return self._built[expression, between]

    def _new_node(self, expression: Expr, key: str, between: int | None) -> Node:
        is_operand = unknown_of(expression) or isinstance(expression, Operator)
        if is_operand and not isinstance(expression, TimeCall):
            return self._operand(expression, key, between)
        of_parts = partial(self.at, key=key, between=between)
        return self.composed(expression, key, of_parts, partial(self.place, between))

    def composed(
        self,
        expression: Expr,
        key: str,
        node_of: Callable[[Expr], Node],
        place: Callable[[], SamplePoints],
    ) -> Node:
        """Build a derivative in time or a formula, from the nodes of its parts at one place."""
        if isinstance(expression, TimeCall):
            return Timed((node_of(expression.args[0]),), expression, place)
        inputs: dict[Node, int] = {}

        def input_number(operand: Expr) -> int:
            return inputs.setdefault(node_of(operand), len(inputs))

        numbered = self._numbered(expression, input_number)
        return Formula(tuple(inputs), numbered, place, key)

    def summed(self, terms: Terms, key: str) -> Node:
        """Return the node of a sum of nodes, each times a number or a datum of the mesh."""
        total = sympy.Add(*(factor * unknown(k) for k, (factor, _) in enumerate(terms)))
        return Formula(tuple(node for _, node in terms), total, self.place, key)

    def patched(
        self,
        base: Node,
        face: Face,
        slot: int,
        expression: Expr,
        operand: Callable[[Expr], tuple[Node, int]],
        key: str,
    ) -> Node:
        """Return `base` with its plane `slot`, at a face of the domain, replaced by an expression.

        `operand` gives the node and the slot at which to read each unknown or derivative in the
        expression. To read any other node, let a spare ``unknown(k)`` stand for it. Data are
        evaluated on the face. On a rank that lacks the face, nothing is replaced.
        """
        inputs: dict[tuple[Node, int], int] = {}

        def input_number(part: Expr) -> int:
            return inputs.setdefault(operand(part), len(inputs))

        numbered = self._numbered(expression, input_number)
        return Patched(
            inputs=(*(node for node, _ in inputs), base),
            expression=numbered,
            place=lambda: self.place().plane(face.axis, self.mesh.end_slot(face)),
            key=key,
            axis=face.axis,
            slot=slot if self.mesh.bounds(face) else None,
            shifts=tuple(input_slot - slot for _, input_slot in inputs),
        )

    def condition(self, face: Boundary, index: int, order: int | None) -> Condition | None:
        """Return the condition of an unknown on a face or a wall, if it has one of this order: 0
        for Dirichlet, 1 for Neumann or Robin, and None for a flux."""
        wanted = face, index, order
        return next(
            (c for c in self.powers.all_conditions if (c.face, c.unknown, c.order) == wanted), None
        )

    def _time(self, equation: int) -> Expr:
        """Return an equation's side in time, as it is discretised. A subclass may alter it."""
        return self.powers.equations[equation].time

    def _source(self, equation: int) -> Expr:
        """Return an equation's source, as it is discretised. A subclass may alter it."""
        return self.powers.equations[equation].source

    def _with_dirichlet(self, residual: Node, condition: Condition, key: str) -> Node:
        """Replace an equation's residual on a face by the unknown less its Dirichlet value."""
        slot = self.mesh.end_slot(condition.face)

        def operand(part: Expr) -> tuple[Node, int]:
            return self.at(part, key), slot

        mismatch = unknown(condition.unknown) - condition.value
        return self.patched(residual, condition.face, slot, mismatch, operand, condition.key)

    def _balance(self, index: int) -> Balance:
        """Build the graph of one equation."""
        equation = self.powers.equations[index]
        key = self.model.key(index, "source")
        divergences = self._divergences(index)
        time = self.at(self._time(index), key)
        source = self.at(self._source(index), key)

        terms = [(1, time)] if equation.time != 0 else []
        terms += [(-1, source)] if equation.source != 0 else []
        unclosed = self.summed([*terms, *((-1, node) for node in divergences)], key)

        closed: Node = unclosed
        for condition in self.whole_face_dirichlet:
            if condition.equation == index:
                closed = self._with_dirichlet(closed, condition, key)
        return Balance(time, source, unclosed, closed)

    @cached_property
    def balances(self) -> list[Balance]:
        """The graph of each equation."""
        return [self._balance(index) for index in range(self.count)]

    @cached_property
    def timed(self) -> list[Timed]:
        """The graph's derivatives in time, in the order of a time block's terms."""
        return [n for n in ordered(b.closed for b in self.balances) if isinstance(n, Timed)]

    @cached_property
    def channels(self) -> Sequence[Channel]:
        """One channel for each `timed` node. Derivatives of one input share their history, unless
        only one of them is of Riemann-Liouville type."""
        functions: dict[tuple[Node, bool], int] = {}
        return [
            Channel(
                ((1.0, node.call),),
                functions.setdefault(
                    (node.inputs[0], node.call.func == riemann_liouville), len(functions)
                ),
            )
            for node in self.timed
        ]

    @property
    def row_share(self) -> Share:
        shape = [*(cuts[-1] for cuts in self.solved.cuts[::-1]), self.count]
        return Share.of(shape, [*self.solved.nodes[::-1], range(self.count)])

    @property
    def term_share(self) -> Share:
        return self.mesh.share

    def term_coordinates(self, channel: int) -> dict[str, Array]:
        return self.timed[channel].place().listed(self.mesh.shape)

    def dirichlet_face(self, equation: int) -> Array:
        """Return for each solved point the face whose Dirichlet condition replaces this equation
        there, or -1 if none does. With a shape, a wall or the outside has a number too."""
        faces = np.full(self.solved.size, -1, np.int8)
        for c in self.whole_face_dirichlet:
            if c.equation == equation:
                faces[self.face_points(c.face)] = c.face
        return faces

    @cached_property
    def free(self) -> Array | None:
        free = np.ones((self.solved.size, self.count), bool)
        for c in self.whole_face_dirichlet:
            # A Dirichlet value that holds another unknown leaves its row free.
            free[self.face_points(c.face), c.unknown] &= holds_u(c.value)
        return None if free.all() else free.ravel()

    def sample(self, datum: Numeric, key: str) -> Array:
        values = sample_finite(datum, key, self.place(), np.zeros(1), 0.0)[..., 0]
        return np.broadcast_to(values, self.mesh.shape)[self.mesh.inner].ravel()

    def on_nodes(self, rows: Array, comm: Comm) -> Array:
        values = np.moveaxis(rows.reshape(len(rows), *self.solved.shape, self.count), -1, 1)
        return self.layout.wrapped(comm, np.ascontiguousarray(values))

    def across(self, axis: int | None) -> Array:
        """Return the product of the `law_weights` of all axes but `axis`, or of all if it is None.

        It broadcasts over the solved points.
        """
        weights = np.ones([1] * len(self.mesh.axes))
        for k in set(range(len(self.mesh.axes))) - {axis}:
            weights = weights * along(k, self.law_weights(k))
        return weights
