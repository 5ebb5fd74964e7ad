"""The line's stencils and closures as a graph, for equations that its own kernels do not cover."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property, partial

import numpy as np
import sympy
from sympy import Expr

from hpcfrac.arrays import Array
from hpcfrac.expressions.symbols import highest_derivative, unknown, unknown_of
from hpcfrac.grid.graph import AxisStencil, Edge, GraphSpace, Node
from hpcfrac.grid.mesh import Mesh
from hpcfrac.grid.sampling import SamplePoints
from hpcfrac.grid.space import LawName
from hpcfrac.problem.checks import ill_posed, total_order
from hpcfrac.problem.degeneracy import contradictions
from hpcfrac.problem.faces import Face
from hpcfrac.problem.model import LineModel
from hpcfrac.problem.powers import continue_powers, monotone_power
from hpcfrac.problem.shape import Boundary
from hpcfrac.spatial.line.closure import Ghosts, end_flux
from hpcfrac.spatial.line.grid import Grid, make_grid
from hpcfrac.spatial.line.scheme import SpaceScheme
from hpcfrac.spatial.line.stencils import Stencil, centred


def _weights(stencil: Stencil, scale: float, slots: int) -> dict[int, Array]:
    """Spread a stencil, times `scale`, over the slots. It is zero where it would reach outside."""
    slot = np.arange(slots)
    fits = (slot + stencil.first >= 0) & (slot + stencil.last < slots)
    return {k: fits * weight * scale for k, weight in enumerate(stencil.floats, stencil.first)}


class Differences(GraphSpace):
    """The line's finite differences as a `GraphSpace`, which takes any terms in time.

    The graph's cell faces are here the scheme's K-points. Conditions on derivatives enter by the
    ghosts of u, in `_u_with_ghosts`, and a flux by those of K, in `_closed_K`.
    """

    model: LineModel
    name = "finite differences"

    def __init__(self, model: LineModel, rank: int, ranks: int) -> None:
        n = total_order(model)
        q = model.q if model.K != 0 else n
        self._scheme = scheme = SpaceScheme(q, max(n - q, highest_derivative(model.K)), model.order)
        self._grid: Grid
        self._grid, warnings = make_grid(model, model.ends, scheme, 0, 1)
        least = self._grid.least_rows + 1
        super().__init__(model, Mesh(model.axes, scheme.halo, least, rank, ranks))
        self._K = continue_powers(model.K, monotone_power(model, 0))
        self.warnings = warnings + contradictions(model)
        if warning := ill_posed(model, self._K):
            self.warnings.append(warning)
        self.dispersive = n % 2 == 1

    def _new_place(self, between: int | None) -> SamplePoints:
        """Return the nodes or the K-points. Ghosts keep their positions outside the domain, where
        the data need not be defined."""
        places = self.mesh.nodes(0) if self._grid.periodic else self.mesh.slots(0)
        x = self._grid.position(places + (0.0 if between is None else float(self._scheme.shift)))
        spare = tuple(self.halo + 1 if self.mesh.bounds(face) else 0 for face in Face.along(0))
        return SamplePoints({"x": x}, spare)

    def _stencil(self, stencil: Stencil, order: int, node: Node) -> Node:
        """Return the node that applies a stencil of unit spacing for a derivative of this order."""
        scale = self._grid.dx**-order
        slots = self.mesh.shape[0]
        return AxisStencil((node,), 0, partial(_weights, stencil, scale, slots))

    def _with_ghosts(
        self, node: Node, side: int, ghosts: Ghosts, first: int, data: Sequence[Expr]
    ) -> Node:
        """Return `node` with its ghosts at one end patched in.

        `first` is the slot of the outermost ghost. `data` holds the end's conditions, scaled as
        `Ghosts` takes them.
        """
        face = Face(side)
        inwards = -face.outward
        # In a ghost's formula, unknown 0 is u at the end, and the others are the inner values.
        inner = [unknown(1 + k) for k in range(ghosts.reach)]
        operands = {
            symbol: (node, first + inwards * (ghosts.count + k)) for k, symbol in enumerate(inner)
        }
        operands[unknown(0)] = self.unknowns[0], self.mesh.end_slot(face)
        key = f"boundary.{face.key}"
        for k in range(ghosts.count):
            weights = [*ghosts.from_inner[k], *ghosts.from_data[k]]
            value = sympy.Add(
                *(w * term for w, term in zip(weights, [*inner, *data], strict=False))
            )
            node = self.patched(node, face, first + inwards * k, value, operands.__getitem__, key)
        return node

    @cached_property
    def _u_with_ghosts(self) -> Node:
        """The unknown, with the ghosts of both ends."""
        node: Node = self.unknowns[0]
        for side, closure in enumerate(self._grid.closures):
            inwards = -Face(side).outward
            step = self._grid.dx * inwards
            ghosts = closure.u
            data = [
                continue_powers(g) * step**d for d, g in self.model.ends[side].derivatives.items()
            ]
            first = self.mesh.end_slot(Face(side)) - inwards * ghosts.count
            node = self._with_ghosts(node, side, ghosts, first, data)
        return node

    def _operand(self, expression: Expr, key: str, between: int | None) -> Node:
        jet = unknown_of(expression)
        assert jet
        d = len(jet[1])
        if between is None:
            stencil = centred(d, self._scheme.order, Fraction(0))
        else:
            stencil = self._scheme.inner[d]
        if len(stencil.weights) == 1:
            return self._u_with_ghosts
        return self._stencil(stencil, d, self._u_with_ghosts)

    def _outermost(self, side: int) -> int:
        """Return the slot of the outermost K-point that a row reads at one end."""
        depth = self._grid.closures[side].kind.value + self._scheme.outer.first
        end = self.mesh.end_slot(Face(side))
        return end - depth - int(2 * self._scheme.shift) if side else end + depth

    @cached_property
    def _closed_K(self) -> Node:
        """K at the K-points, with the ghosts of both ends."""
        node = self.at(self._K, self.model.key(), 0)
        for side, closure in enumerate(self._grid.closures):
            flux = self.model.ends[side].flux
            step = self._grid.dx * -Face(side).outward
            data = [] if flux is None else [-continue_powers(flux) * step ** (self._scheme.q - 1)]
            node = self._with_ghosts(node, side, closure.K, self._outermost(side), data)
        return node

    def _divergences(self, equation: int) -> list[Node]:
        if self._K == 0:
            return []
        return [self._stencil(self._scheme.outer, self._scheme.q, self._closed_K)]

    @property
    def laws(self) -> Sequence[LawName]:
        moments = self._scheme.q if self._K != 0 else 1
        return [LawName(0, j, k) for j in range(self.model.p) for k in range(moments)]

    def law_weights(self, axis: int) -> Array:
        return self._grid.dx * (self.dirichlet_face(0) < 0)

    def edges(self, law: LawName) -> list[Edge]:
        """Sum the outer stencil by parts, which leaves only K-points near the ends of the rows."""
        if self._K == 0:
            return []
        outer = self._scheme.outer
        x = self.solved.coordinates()["x"]
        factors = np.convolve(self.law_weights(0) * x**law.k, outer.floats)
        factors = factors / self._grid.dx**self._scheme.q
        slots = np.arange(len(factors))
        near_an_end = np.minimum(slots, slots[::-1]) <= len(outer.weights)
        return [
            Edge(self._closed_K, 0, self.halo + outer.first + int(i), float(factors[i]))
            for i in slots[near_an_end & (factors != 0)]
        ]

    def flux_edges(self, equation: int, face: Boundary, balanced: bool) -> list[Edge]:
        assert isinstance(face, Face)
        inwards = -face.outward
        first = self._outermost(face)
        scale = (inwards * self._grid.dx) ** (1 - self._scheme.q)
        weights = end_flux(self._scheme, self._grid.closures[face].kind.value)
        return [
            Edge(self._closed_K, 0, first + inwards * k, w * scale) for k, w in enumerate(weights)
        ]

    def weights(self) -> Array:
        return np.asarray(self._grid.weights()[self.layout.node_numbers(0)])
