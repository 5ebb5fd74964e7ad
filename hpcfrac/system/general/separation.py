"""The test of whether a box's Jacobian is separable, and its direct solve if it is.

A separable Jacobian is a sum of one operator along each axis, which the fast diagonalisation of
Lynch et al. (1964) inverts. That holds for one unknown in a uniform medium, on any spacing and with
any one kind of condition on each face. The stencils themselves decide: they are read along one line
for each axis, and compared with those at all other points.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from sympy import Expr

from hpcfrac.arrays import Array
from hpcfrac.expressions.operators import Operator
from hpcfrac.expressions.symbols import (
    AXES,
    COORDINATES,
    highest_derivative,
    holds_u,
    jets_in,
    unknown,
)
from hpcfrac.grid.graph import GraphSpace
from hpcfrac.grid.layout import along
from hpcfrac.linear.fast_diagonalisation import (
    LONGEST,
    Eigenbasis,
    FastDiagonalisation,
    RanksAlongAxis,
)
from hpcfrac.problem.faces import Face
from hpcfrac.runtime.comm import Comm
from hpcfrac.system.general.entries import Offset
from hpcfrac.system.general.stencils import MeanBands

_SAME = 1e-13  # the relative difference up to which two entries count as equal but for rounding


def _may_separate(space: GraphSpace) -> bool:
    """Say whether this is one unknown in a whole box of moderate size, with plain Dirichlet
    data."""
    axes = space.model.axes
    if len(axes) == 1 or space.count > 1 or space.cut or any(axis.M > LONGEST for axis in axes):
        return False
    return not any(holds_u(condition.value) for condition in space.whole_face_dirichlet)


def looks_separable(space: GraphSpace, slopes: Sequence[Expr]) -> bool:
    """Say whether the formulas alone show plain diffusion along each axis, in a uniform medium.

    `slopes` are the Jacobian's coefficients. This serves to size a run before any entry exists.
    `separated` has the last word, and finds more cases, such as stretched grids.
    """
    if not _may_separate(space) or any(axis.points is not None for axis in space.model.axes):
        return False
    (equation,) = space.model.equations
    for axis, K in enumerate(equation.K):
        if K.has(Operator) or not set(jets_in(K)) <= {unknown(0, AXES[axis])}:
            return False
    return not highest_derivative(equation.source) and not any(s.has(*COORDINATES) for s in slopes)


class _Interior:
    """The box of the points that have no Dirichlet condition, on which the stencils are compared.

    Its *corner* is its first point along every axis.
    """

    def __init__(self, space: GraphSpace, comm: Comm) -> None:
        self._layout = space.solved
        self._comm = comm
        dirichlet = {condition.face for condition in space.whole_face_dirichlet}
        #: The box's nodes along each axis of the whole grid, with x first.
        self.used: list[slice] = []
        on_this_rank = []
        for axis, nodes in enumerate(self._layout.nodes):
            lower, upper = Face.along(axis)
            start = int(lower in dirichlet)
            stop = self._layout.cuts[axis][-1] - int(upper in dirichlet)
            self.used.append(slice(start, stop))
            on_this_rank.append(slice(max(start - nodes.start, 0), stop - nodes.start))
        self._box = tuple(on_this_rank[::-1])

    def line(self, values: Array, axis: int) -> Array:
        """Gather on all ranks the values along the whole grid line through the corner. Collective.

        `values` broadcasts over this rank's points.
        """
        layout = self._layout
        line = np.zeros(layout.cuts[axis][-1])
        if all(k == axis or nodes.start == 0 for k, nodes in enumerate(layout.nodes)):
            index = [slice(None) if k == axis else used.start for k, used in enumerate(self.used)]
            nodes = layout.nodes[axis]
            at_points = np.broadcast_to(values, layout.shape)
            line[nodes.start : nodes.stop] = at_points[tuple(index[::-1])]
        return self._comm.sum(line)

    def spread(self, line: Array, axis: int) -> Array:
        """Return this rank's part of a whole `line`, shaped to broadcast over its points."""
        return along(axis, line[self._layout.node_numbers(axis)])

    def differ(self, values: Array, expected: Array | float) -> bool:
        """Say whether the two differ by more than rounding anywhere in the box. Collective."""
        unequal = ~(np.abs(values - expected) <= _SAME * np.abs(values))  # NaN is unequal too
        return self._comm.any(np.broadcast_to(unequal, self._layout.shape)[self._box].any())


@dataclass(frozen=True)
class Separation:
    """A separable Jacobian, diagonalised along each axis."""

    solver: FastDiagonalisation
    #: The shape of this rank's points.
    shape: tuple[int, ...]
    #: For each part of the Jacobian, the constant that it adds to the diagonal everywhere.
    masses: Array
    #: For each Dirichlet face of this rank, the entry by which the next plane depends on it.
    lifts: dict[Face, float]

    def shifts(self, coefficients: Array) -> Array:
        """Return what each mode adds to the diagonal, from its coefficients (parts, modes)."""
        return np.ascontiguousarray(self.masses @ coefficients, complex)

    def _planes(self, rows: Array, face: Face) -> Array:
        """View the rows as planes parallel to a face, from that face inwards."""
        box = rows.reshape(*self.shape, -1)
        return np.moveaxis(box, -2 - face.axis, 0)[:: -face.outward]

    def solve(self, shifts: Array, right: Array) -> Array:
        """Solve for each mode, from and to (points, modes). `right` is overwritten.

        Dirichlet values are moved to the right side first, and put back afterwards.
        """
        dirichlet = {face: self._planes(right, face)[0].copy() for face in self.lifts}
        for face, entry in self.lifts.items():
            self._planes(right, face)[1] -= entry * dirichlet[face]
        solved = self.solver.solve(right, shifts)
        for face, values in dirichlet.items():
            self._planes(solved, face)[0] = values
        return solved


def _split_centre(interior: _Interior, centre: Array) -> tuple[Array, list[Array]] | None:
    """Write the Jacobian's diagonal, (z, y, x, parts), as a sum over the axes, or return None.

    The parts in time must be uniform. The results are each part's value at the corner, and for each
    axis what the part in space adds to that along it. This is collective.
    """
    corner = interior.used[0].start
    at_corner = np.array([interior.line(part, 0)[corner] for part in np.moveaxis(centre, -1, 0)])
    for p in range(1, len(at_corner)):
        if interior.differ(centre[..., p], at_corner[p]):
            return None
    in_space = centre[..., 0]
    variations = [interior.line(in_space, k) - at_corner[0] for k in range(len(interior.used))]
    expected = at_corner[0]
    for axis, variation in enumerate(variations):
        expected = expected + interior.spread(variation, axis)
    if interior.differ(in_space, expected):
        return None
    return at_corner, variations


def _off_diagonals(
    interior: _Interior, stencils: dict[Offset, Array], axis: int
) -> list[Array] | None:
    """Return the entries towards the lower and the upper neighbour along the whole of an axis.

    Return None if they are not the same on every grid line. This is collective.
    """
    lines = []
    for face in Face.along(axis):
        offset = tuple(face.outward if k == axis else 0 for k in range(len(interior.used)))
        entries = stencils.get(offset, np.zeros(1))[..., 0]
        line = interior.line(entries, axis)
        if interior.differ(entries, interior.spread(line, axis)):
            return None
        lines.append(line)
    return lines


def separated(
    space: GraphSpace, jacobian: Callable[[], MeanBands], comm: Comm
) -> Separation | None:
    """Diagonalise an autonomous Jacobian if it is separable, or return None. It is collective.

    `jacobian` assembles the stencils. It is not called if the problem's form rules separation out.
    """
    if not _may_separate(space):
        return None
    layout = space.solved
    stencils = {offset: values[..., 0, :] for (_, _, offset), values in jacobian().stencils.items()}
    centre = stencils.pop((0,) * len(layout.axes))
    reaches_further = any(np.abs(offset).sum() > 1 for offset in stencils)  # than the next points
    time_couples_points = any(parts[..., 1:].any() for parts in stencils.values())
    if comm.any(reaches_further or time_couples_points):
        return None
    interior = _Interior(space, comm)
    split = _split_centre(interior, centre)
    if split is None:
        return None
    masses, variations = split

    bases = []
    ranks = []
    lifts: dict[Face, float] = {}
    for axis, used in enumerate(interior.used):
        off_diagonals = _off_diagonals(interior, stencils, axis)
        if off_diagonals is None:
            return None
        lower, upper = off_diagonals
        # Each axis takes as much of the corner's diagonal as makes its row there sum to zero.
        taken = -(lower + upper)[used.start]
        masses[0] -= taken
        basis = Eigenbasis.of(lower, variations[axis] + taken, upper, used)
        if comm.any(basis is None):
            return None
        assert basis is not None
        bases.append(comm.broadcast(basis))  # the ranks' own eigenvectors could differ in sign
        ranks.append(RanksAlongAxis(layout.ranks_along(axis), layout.cuts[axis]))
        towards_side = lower[used.start], upper[used.stop - 1]
        for condition in space.whole_face_dirichlet:
            face = condition.face
            if face.axis == axis and layout.touches(face):
                lifts[face] = towards_side[face.side]
    solver = FastDiagonalisation(comm, bases[::-1], ranks[::-1])
    return Separation(solver, layout.shape, masses, lifts)
