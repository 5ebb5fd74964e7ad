"""Finite volumes: the equations as balances over the cell around each node of a tensor grid.

A cell ends half way to the next node, as in Hundsdorfer and Verwer (2003). A flux is taken on the
faces between cells, from the mean and the difference of the two nodes. On a uniform line this is
the scheme of second order of Cardone and Frasca-Caccia (2022).

A node on the boundary has half a cell, whose outer face lies on the boundary. The conditions enter
as follows.

- Dirichlet: `GraphSpace._with_dirichlet`, in `grid/graph.py`, replaces the half cell's balance.
- Neumann (``u_x = g``): `_with_neumann` sets the gradient on the outer face, and K follows from it.
- Flux (``flux = g``, and no-flux if g is 0): `_closed_K` sets K itself on the outer face.
- Robin: either of the last two, with a g that holds the unknowns. They are read at the end node.
- None, where the diffusion vanishes or a flow leaves: the equation holds, with one-sided slopes.
  `_with_pointwise_end` keeps that row of second order.
- Periodic: the mesh's halo wraps around, so there is no outer face and nothing to do here.

A new kind of condition that sets something on the outer face goes beside `_with_neumann` or in
`_closed_K`. It looks its `Condition` up, and hands a formula to `_on_boundary`. The Jacobian
follows from the graph. `grid/graph.py` says where one goes that replaces the balance instead.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
import sympy
from sympy import Expr, S

from hpcfrac.arrays import Array
from hpcfrac.errors import located
from hpcfrac.expressions.calculus import (
    axis_of,
    chain_rule,
    expanded,
    integrated,
    orders,
    outermost,
)
from hpcfrac.expressions.evaluate import Numeric
from hpcfrac.expressions.functions import define, derivative
from hpcfrac.expressions.operators import PARTIALS, TimeCall, radial
from hpcfrac.expressions.pointwise import is_affine
from hpcfrac.expressions.symbols import AXES, COORDINATES, X, holds_u, unknown, unknown_of
from hpcfrac.grid.graph import AxisStencil, Edge, GraphSpace, Node
from hpcfrac.grid.layout import along
from hpcfrac.grid.mesh import Mesh
from hpcfrac.grid.space import LawName
from hpcfrac.problem.checks import backward_diffusion, masked_shapes, unreached_faces
from hpcfrac.problem.degeneracy import contradictions, free_faces, vanishes
from hpcfrac.problem.discontinuities import jumps_of
from hpcfrac.problem.faces import Face
from hpcfrac.problem.model import Model
from hpcfrac.problem.probes import fluxless_probes
from hpcfrac.problem.shape import Boundary
from hpcfrac.problem.unresolvable import travelling_jumps
from hpcfrac.spatial.box import stencils
from hpcfrac.spatial.box.averaging import CellAverages
from hpcfrac.spatial.upwinding import Cell, just_inside, upwinded_flux, upwinded_source

_LEAST_NODES = 3  # of a rank along an axis: a boundary's parabola reads that many


def _is_undamped_transport(model: Model) -> bool:
    """Return whether some equation is of first order along an axis, and no K holds a derivative."""
    has_first_order = any(
        max(orders(PARTIALS[k](K) + e.source, k).values(), default=0) == 1
        for e in model.equations
        for k, K in enumerate(e.K)
    )
    return has_first_order and not any(
        any(orders(K).values()) for e in model.equations for K in e.K
    )


def _diffusivity_data(K: Expr, index: int, axis: int) -> Expr:
    """Return the factor of the diffusivity dK/du_x that is free of the unknowns, less any number.

    Its inverse, the resistance, weights the averages between two nodes.
    """
    opaque = K.xreplace({node: sympy.Dummy() for node in outermost(K)})
    diffusivity = sympy.factor_terms(derivative(opaque, unknown(index, AXES[axis])))
    factors = sympy.Mul.make_args(diffusivity)
    return sympy.Mul(*(g for g in factors if not (holds_u(g) or g.has(sympy.Dummy) or g.is_Number)))


def _averaged_axes(model: Model) -> list[int]:
    """Return the axes along which rough data are averaged over the cells: the uneven ones, and
    those along which some data jump. Any other samples its data at points, as the line does."""
    formulas = [formula for _, formula, face in model.formulas() if face is None]
    return [
        k
        for k, axis in enumerate(model.axes)
        if axis.points is not None or len(jumps_of(model, formulas, k))
    ]


class Volumes(GraphSpace):
    """The finite-volume space, for any number of unknowns on any tensor grid in one to three
    dimensions. It takes derivatives in space up to the second."""

    name = "finite volumes"
    halo = 1

    def __init__(self, model: Model, rank: int, ranks: int) -> None:
        super().__init__(model, Mesh(model.axes, self.halo, _LEAST_NODES, rank, ranks))
        self.warnings = backward_diffusion(model) + contradictions(model) + fluxless_probes(model)
        self.warnings += masked_shapes(model) + unreached_faces(model)
        self._free_faces = free_faces(model)
        self._K_nodes: dict[tuple[int, int], Node] = {}
        self._averages = CellAverages(model, self.mesh)
        self._averaged_axes = _averaged_axes(model)
        self.averages_jumps = any(model.axes[k].points is None for k in self._averaged_axes)
        self._carry_jumps = travelling_jumps(model) if model.space_rtol else []
        self._gradients: dict[tuple[Expr, int], Node] = {}
        self.dispersive = _is_undamped_transport(model)

    def _stencil(
        self, weights: Callable[..., stencils.Weights], axis: int, node: Node, *more: bool
    ) -> Node:
        """Return the node that applies one of the `stencils` along an axis. `more` holds any
        further arguments of that function."""
        return AxisStencil((node,), axis, partial(weights, self.mesh, axis, *more))

    def _on_boundary(self, base: Node, face: Face, value: Expr, value_key: str, key: str) -> Node:
        """Return `base`, which lies on cell faces, with those on one face of the domain set to
        `value`.

        In `value`, an unknown is taken at the boundary's node, and a derivative on the boundary's
        cell face. Messages name `value_key` for the data in `value`, and `key` for those of its
        operands.
        """
        end = self.mesh.end_slot(face)
        slot = self._outer_slot(face)

        def operand(part: Expr) -> tuple[Node, int]:
            if any(orders(part).values()) or isinstance(part, TimeCall):
                return self.at(part, key, face.axis), slot
            return self.at(part, key), end

        return self.patched(base, face, slot, value, operand, value_key)

    def _outer_slot(self, face: Face) -> int:
        """Return the slot of this rank's outermost cell face towards a face of the domain."""
        return self.mesh.end_slot(face) - 1 + face.side

    def _gradient(self, f: Expr, key: str, axis: int) -> Node:
        """Return the derivative of `f`, a function of the unknowns, on the cell faces along an
        axis."""
        if (f, axis) not in self._gradients:
            node = self._stencil(stencils.gradient, axis, self.at(f, key))
            for face in Face.along(axis):
                node = self._with_neumann(node, f, face, key)
            self._gradients[f, axis] = node
        return self._gradients[f, axis]

    def _with_neumann(self, gradient: Node, f: Expr, face: Face, key: str) -> Node:
        """Impose on the gradient of `f` any Neumann or Robin condition that its unknowns have on a
        face. The centre of a radial axis has a zero gradient, by symmetry."""
        if face == Face.LEFT and self.model.axes[0].has_centre:
            return self._on_boundary(gradient, face, S.Zero, key, key)
        for index in orders(f):
            condition = self.condition(face, index, order=1)
            if condition:
                # The chain rule leads to the unknowns' gradients, which have their conditions.
                with located(condition.key):
                    value = condition.value if unknown_of(f) else chain_rule(f, face.axis)
                return self._on_boundary(gradient, face, value, condition.key, key)
        return gradient

    def _operand(self, expression: Expr, key: str, between: int | None) -> Node:
        jet = unknown_of(expression)
        if jet is None:
            axis = axis_of(expression)
            assert axis is not None
            f = expression.args[0]
        else:
            index, derivatives = jet
            if not derivatives:
                node = self.unknowns[index]
                return node if between is None else self._stencil(stencils.mean, between, node)
            axis = AXES.index(derivatives[0])
            f = unknown(index, derivatives[1:])

        # The expression is the derivative of f along the axis, or its radial divergence.
        is_radial = expression.func == radial
        if between is None and (is_radial or any(orders(f).values())):
            return self._divergence_of(f, key, axis, is_radial)
        if is_radial:
            curvature = (self.model.axes[0].dimension - 1) * f / X
            return self.at(PARTIALS[0](f) + curvature, key, between)
        if between == axis:
            return self._gradient(f, key, axis)
        if between is None:
            return self._stencil(stencils.at_nodes, axis, self._gradient(f, key, axis))
        return self._along_faces(self.at(expression, key), axis, between)

    def _divergence_of(self, g: Expr, key: str, axis: int, radial: bool) -> Node:
        """Return the derivative of `g` along an axis at the nodes, from its values on the cell
        faces. With `radial` it is the divergence in that axis's geometry."""
        return self._stencil(stencils.divergence, axis, self.at(g, key, axis), radial)

    def _along_faces(self, slope: Node, axis: int, between: int) -> Node:
        """Take a slope along `axis` from the nodes to the cell faces along another axis."""
        return self._stencil(stencils.mean, between, slope)

    def _gap(self, axis: int) -> Expr:
        """Return the grid's spacing along an axis, as an expression. On a cell face it is the
        distance between the two nodes, and at a node the larger of the two spacings beside it."""
        grid_axis = self.model.axes[axis]
        if grid_axis.points is None:
            return sympy.Float(grid_axis.length / (grid_axis.M + 1))
        spacing = define(f"gap_{grid_axis.label}", grid_axis.spacing_at, slope=lambda x, dx: S.Zero)
        return spacing(COORDINATES[axis])

    def _cell(self, equation: int, axis: int) -> Cell:
        coarsening = self.model.axes[axis].coarsening
        without_diffusion = [
            free.face
            for free in self._free_faces
            if free.equation == equation and vanishes(self.model, free.diffusivity(axis), free.face)
        ]
        judged_at = just_inside(without_diffusion, self.model.axes)
        return Cell(self._gap(axis), coarsening, equation in self._carry_jumps, judged_at)

    def _source(self, equation: int) -> Expr:
        """Return the source with its drift upwinded, and its rough data averaged."""
        source = super()._source(equation)
        for axis, K in enumerate(self.powers.equations[equation].K):
            source = upwinded_source(source, K, equation, axis, self._cell(equation, axis))
        return self._averages.of(source, self._averaged_axes)

    def _time(self, equation: int) -> Expr:
        """Return the side in time, with its data, such as a capacity, averaged along every axis."""
        return self._averages.of(super()._time(equation), list(range(len(self.model.axes))))

    def _discrete_K(self, equation: int, axis: int) -> Expr:
        """Return K along an axis with its drift upwinded, and its rough data averaged."""
        K = self.powers.equations[equation].K[axis]
        time = self.model.equations[equation].time
        stored = time.xreplace({call: call.args[0] for call in time.atoms(TimeCall)})
        upwinded = upwinded_flux(
            K, equation, axis, self._cell(equation, axis), by_nodes=not is_affine(stored)
        )
        if not self._averaged_axes:
            return upwinded
        return self._averages.of(
            upwinded, self._averaged_axes, axis, _diffusivity_data(K, equation, axis)
        )

    def sample(self, datum: Numeric, key: str) -> Array:
        """Return a datum at the solved points, as means over the cells where it is rough."""
        return super().sample(
            self.model.numeric(self._averages.of(datum.expression, self._averaged_axes)), key
        )

    def _with_pointwise_end(self, K: Node, equation: int, face: Face) -> Node:
        """Adjust K on a face of the domain, by O(h^2), so that its divergence in the half cell is
        that at the node itself. The conservation laws count this flux, and so still hold."""
        axis, key = self.model.axes[face.axis], self.model.key(equation)
        stated = self.powers.equations[equation].K[face.axis]
        divergence = PARTIALS[face.axis](stated)
        if axis.dimension != 1:
            divergence += (axis.dimension - 1) * stated / X
        with located(key):
            divergence = expanded(divergence)
        end, slot = self.mesh.end_slot(face), self._outer_slot(face)
        inner_slot = slot - face.outward
        inner_K = unknown(self.count)  # a spare symbol

        def operand(part: Expr) -> tuple[Node, int]:
            return (K, inner_slot) if part == inner_K else (self.at(part, key), end)

        areas = axis.area(self.mesh.positions(face.axis, between=True))
        volume = axis.volume(self.mesh.nodes(face.axis))[end]
        through = float(areas[inner_slot]) * inner_K + float(face.outward * volume) * divergence
        return self.patched(K, face, slot, through / float(areas[slot]), operand, key)

    def _closed_K(self, equation: int, axis: int) -> Node | None:
        """Return K on the cell faces along an axis, with the flux conditions imposed, or None if
        the equation has no flux along it."""
        if self.powers.equations[equation].K[axis] == 0:
            return None
        if (equation, axis) not in self._K_nodes:
            key = self.model.key(equation)
            node = self.at(self._discrete_K(equation, axis), key, axis)
            for face in Face.along(axis):
                condition = self.condition(face, equation, order=None)
                if condition:  # it gives the flux, which is -K
                    node = self._on_boundary(node, face, -condition.value, condition.key, key)
            for free in self._free_faces:
                is_here = free.equation == equation and free.face.axis == axis
                if is_here and not free.suits_a_half_cell:
                    node = self._with_pointwise_end(node, equation, free.face)
            self._K_nodes[equation, axis] = node
        return self._K_nodes[equation, axis]

    def _divergences(self, equation: int) -> list[Node]:
        divergences = []
        for axis in range(len(self.model.axes)):
            K = self._closed_K(equation, axis)
            if K is not None:
                divergences.append(self._stencil(stencils.divergence, axis, K, True))
        return divergences

    def _potential(self, equation: int, axis: int) -> Expr | None:
        """Return P with K = dP/dx along `axis`, or None. If P exists, the first moment along that
        axis has a conservation law too."""
        K = self.powers.equations[equation].K[axis]
        if K == 0 or self.model.axes[axis].dimension != 1 or K.has(TimeCall):
            return None
        return integrated(K, axis)

    @cached_property
    def laws(self) -> Sequence[LawName]:
        """The conservation laws: each equation's balance, and its first moment along each axis that
        has a `_potential`, times every power of t below the equation's order."""
        laws = []
        for equation, order in enumerate(self.model.order_of):
            for j in range(max(math.ceil(order), 1)):
                laws.append(LawName(equation, j, k=0))
                for axis in range(len(self.model.axes)):
                    if self._potential(equation, axis) is not None:
                        laws.append(LawName(equation, j, k=1, axis=axis))
        return laws

    def _through(self, equation: int, face: Face, factor: float) -> list[Edge]:
        """Return `factor` times K times the area, on this rank's outermost cell faces towards a
        face of the domain. The list is empty if nothing can pass there."""
        K = self._closed_K(equation, face.axis)
        if K is None:
            return []
        slot = self._outer_slot(face)
        position = self.mesh.positions(face.axis, between=True)[slot]
        area = float(self.model.axes[face.axis].area(position))
        return [Edge(K, face.axis, slot, factor * area)] if area else []

    def edges(self, law: LawName) -> list[Edge]:
        edges = []
        for face in Face.of_domain(len(self.model.axes)):
            factor = float(face.outward)
            if law.k and face.axis == law.axis:
                # With K = dP/dx, summation by parts leaves x K - P of the first moment.
                end = self.mesh.end_slot(face)
                P = self.at(self._potential(law.equation, face.axis), self.model.key(law.equation))
                edges.append(Edge(P, face.axis, end, -factor))
                factor *= self.mesh.positions(face.axis)[end]
            edges += self._through(law.equation, face, factor)
        return edges

    def flux_edges(self, equation: int, face: Boundary, balanced: bool) -> list[Edge]:
        assert isinstance(face, Face)
        return self._through(equation, face, -1.0)

    def law_weights(self, axis: int) -> Array:
        return self.model.axes[axis].volume(self.solved.node_numbers(axis))

    def weights(self) -> Array:
        weights = np.ones(self.layout.shape)
        for k, axis in enumerate(self.model.axes):
            nodes = self.layout.node_numbers(k)
            halved = axis.periodic & (nodes % (axis.M + 1) == 0)  # one node, written twice
            weights *= along(k, axis.volume(nodes) * np.where(halved, 0.5, 1.0))
        return weights
