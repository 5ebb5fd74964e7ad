"""The graph's nodes on one wall of a shape: the unknowns there, and what flows in through it.

They lie in the slots of the cells that the wall passes, and are zero in all others.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import sympy
from sympy import Expr, S

from hpcfrac.arrays import Array
from hpcfrac.errors import located
from hpcfrac.expressions.calculus import expanded
from hpcfrac.expressions.functions import derivative
from hpcfrac.expressions.operators import TimeCall
from hpcfrac.expressions.symbols import AXES, X, unknown, unknown_of
from hpcfrac.grid.cut_mesh import CutMesh
from hpcfrac.grid.cut_sampling import SlotArrays, WallPoints
from hpcfrac.grid.graph import GraphSpace, ListedStencil, Node, SparseRows, Terms, only_where
from hpcfrac.problem.shape import NORMALS, Wall
from hpcfrac.spatial.box.wall_stencils import WallStencils


def _isotropic_part(K: Sequence[Expr], index: int) -> tuple[Expr, list[Expr]] | None:
    """Write K as ``c*grad(u) + rest`` for one unknown, with c and the rest free of that gradient.

    Return the two, or None if the form of K does not show them.
    """
    slopes = [unknown(index, name) for name in AXES[: len(K)]]
    if sympy.Tuple(*K).has(TimeCall):
        return None
    factor = derivative(K[0], slopes[0])
    for j, component in enumerate(K):
        if any(derivative(component, s) != (factor if j == k else 0) for k, s in enumerate(slopes)):
            return None
    if factor.has(*slopes):
        return None
    return factor, [component.xreplace(dict.fromkeys(slopes, S.Zero)) for component in K]


class WallTerms:
    """The builder of one wall's nodes. It computes no geometry until they are evaluated."""

    def __init__(self, space: GraphSpace, cut: CutMesh, arrays: SlotArrays, wall: Wall) -> None:
        self.wall = wall
        self._space = space
        self._cut = cut
        self._arrays = arrays
        self._built: dict[Expr, Node] = {}

    @cached_property
    def stencils(self) -> WallStencils:
        return WallStencils(self._cut.cells, self._cut.is_owned, self.wall)

    def _datum(self, name: str, values: Callable[[], Array]) -> Expr:
        """Return the datum that has some values in the wall's cells."""
        return self._arrays.datum(
            f"{name} of wall {self.wall.index}", lambda: self.stencils.on_slots(values())
        )

    def area(self, radial: bool = True) -> Expr:
        """Return the wall's area in each cell, over the volume of the whole cell."""
        name = "area" if radial else "plane area"
        return self._datum(name, lambda: self.stencils.area_per_volume(radial))

    def normal(self, axis: int) -> Expr:
        """Return a component of the wall's mean outward normal in each cell."""
        return self._datum(f"normal {axis}", lambda: self.stencils.normal[axis])

    def _place(self) -> WallPoints:
        slots = self.stencils.slots
        return WallPoints(
            self._space.place().coordinates,
            spare=(),
            model=self._space.model,
            arrays=self._arrays,
            needed=self.stencils.on_slots(1.0) > 0,
            cut=slots,
            inner=self._cut.cells.inner_points(slots),
            on_wall=self.stencils.points,
        )

    def at(self, expression: Expr, key: str) -> Node:
        """Return the node of an expression on the wall, as `GraphSpace.at` does elsewhere."""
        if expression not in self._built:
            with located(key):
                plain = expanded(expression)
            plain = plain.xreplace({n(X): self.normal(k) for k, n in enumerate(NORMALS)})
            if jet := unknown_of(plain):
                node = self._jet(*jet, key)
            else:
                node = self._space.composed(plain, key, partial(self.at, key=key), self._place)
            self._built[expression] = only_where(self.area(radial=False), node)
        return self._built[expression]

    def _jet(self, index: int, along: str, key: str) -> Node:
        """Build the node of an unknown, or of its slope along the axis of this name."""

        def read(rows: Callable[[], SparseRows]) -> Node:
            return ListedStencil((self._space.unknowns[index],), None, rows)

        if not along:
            return read(lambda: self.stencils.values())
        axis = AXES.index(along)
        neumann = self._space.condition(self.wall, index, order=1)
        if neumann is None:
            return read(lambda: self.stencils.slopes(axis))
        tangential = read(lambda: self.stencils.tangential(axis))
        if neumann.value == 0:
            return tangential
        dual = self._datum(f"dual normal {axis}", lambda: self.stencils.dual_normal[axis])
        return self._space.summed(
            [(1, tangential), (dual, self.at(neumann.value, neumann.key))], key
        )

    def inflow(self, equation: int) -> Terms:
        """Return what an equation's flux brings into each cell, per volume of the whole cell.

        That is what its condition gives, or else K along the normal.
        """
        space = self._space
        if given := space.condition(self.wall, equation, order=None):
            return [] if given.value == 0 else [(-self.area(), self.at(given.value, given.key))]
        key = space.model.key(equation)
        with located(key):
            K = list(map(expanded, space.powers.equations[equation].K))
        parts = []
        for index in range(space.count):  # an isotropic flux needs no slope along the wall
            neumann = space.condition(self.wall, index, order=1)
            if neumann and (split := _isotropic_part(K, index)):
                factor, K = split
                parts.append((factor * neumann.value, neumann.key))
        parts.append((sympy.Add(*(self.normal(k) * each for k, each in enumerate(K))), key))
        return [(self.area(), self.at(part, named)) for part, named in parts if part != 0]
