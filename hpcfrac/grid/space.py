"""The interface of a discretisation in space, which is all that the layers above it may use.

A *row* is one unknown at one point that is solved for. The rows go point by point, with x fastest,
and at each point there is one for each unknown.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcfrac.arrays import Array, Indices
from hpcfrac.expressions.evaluate import Numeric
from hpcfrac.expressions.operators import TimeCall
from hpcfrac.grid.cut_mesh import CutMesh
from hpcfrac.grid.layout import Layout, Share
from hpcfrac.linear.vectors import largest, magnitudes_in_turn
from hpcfrac.problem.faces import Face
from hpcfrac.problem.model import Model
from hpcfrac.problem.powers import Powers
from hpcfrac.problem.shape import Boundary
from hpcfrac.runtime.comm import Comm


@dataclass(frozen=True)
class Channel:
    """One term in time: a sum of derivatives, with their coefficients, of one function."""

    calls: tuple[tuple[float, TimeCall], ...]  # each a coefficient and a derivative
    function: int  # the function's number; channels of one function share their history


@dataclass(frozen=True)
class LawName:
    """The name of a conservation law: an equation's balance under the weight ``t^j * x^k``."""

    equation: int
    j: int
    k: int
    axis: int = 0  # whose coordinate stands for x


class Space(ABC):
    """One rank's part of a model's grid, with the discretisation on it.

    A subclass sets the attributes below as it is built. Only `on_nodes` communicates.
    """

    #: How all the nodes are shared among the ranks, as the output has them.
    layout: Layout
    #: The same for the points that have rows. They may lack Dirichlet ends, and the last node of a
    #: periodic axis.
    solved: Layout
    #: How many points a stencil reaches on either side, and so the number of ghost points.
    halo: int
    #: What the user should be told of this discretisation.
    warnings: list[str]
    #: The name of the discretisation, for the summary.
    name: str
    #: Whether its short waves travel without being damped.
    dispersive = False
    #: Whether some data jump along an even axis, and are averaged over the cells there.
    averages_jumps = False
    #: The cells that the model's shape cuts, if it has one.
    cut: CutMesh | None = None

    def __init__(self, model: Model) -> None:
        self.model = model
        #: The number of unknowns, and so of rows at each point.
        self.count = len(model.unknowns)
        #: The equations and conditions as they are solved, with their fractional powers continued.
        self.powers = Powers(model)

    @property
    def rows(self) -> int:
        """The number of rows on this rank."""
        return self.solved.size * self.count

    @property
    def total_rows(self) -> int:
        """The number of rows over all ranks."""
        return math.prod(int(cuts[-1] - cuts[0]) for cuts in self.solved.cuts) * self.count

    @property
    @abstractmethod
    def channels(self) -> Sequence[Channel]:
        """The terms in time, in the order of a time block's `terms`."""

    @property
    def keeps_history_of_term(self) -> bool:
        """Whether the march should remember the one term D^alpha u itself, and not u' or u''.

        Only that history takes orders above 2 and Riemann-Liouville data. Checkpoints hold the
        history, so this must not change for any problem without a new format.
        """
        model = self.model
        return model.single_order and (model.alpha > 2 or not model.caputo)

    @property
    @abstractmethod
    def laws(self) -> Sequence[LawName]:
        """The conservation laws whose residuals are measured on each block."""

    @property
    @abstractmethod
    def row_share(self) -> Share:
        """The place of this rank's rows among all rows, as a checkpoint stores them."""

    @property
    @abstractmethod
    def term_share(self) -> Share:
        """The place of this rank's *term points* among all, as a checkpoint stores them.

        Those are the points at which the terms in time are evaluated and their history is kept.
        They may include ghost points.
        """

    @property
    def term_points(self) -> int:
        """The number of points on this rank at which the terms in time are evaluated."""
        return math.prod(int(part.stop - part.start) for part in self.term_share.held)

    def term_coordinates(self, channel: int) -> dict[str, Array]:
        """Return where a channel is evaluated, as an array (term points,) for each axis name."""
        return self.coordinates

    @cached_property
    def coordinates(self) -> dict[str, Array]:
        """The positions of this rank's solved points, as a flat array for each axis name."""
        places = self.solved.coordinates()
        return {name: np.broadcast_to(x, self.solved.shape).ravel() for name, x in places.items()}

    @cached_property
    def rows_within(self) -> Indices | slice:
        """The solved points at which the solution has a meaning of its own: all, but for those
        outside a shape. There a value only continues the solution, if there is one."""
        if self.cut is None:
            return slice(None)
        return np.flatnonzero(self.cut.on_solved(self.cut.cells.has_node_inside))

    def face_points(self, face: Boundary) -> Indices:
        """Return the indices of the solved points nearest to a face or a wall, on this rank."""
        if self.cut:
            return np.flatnonzero(self.cut.on_solved(self.cut.cells_on(face)))
        assert isinstance(face, Face)
        if not self.solved.touches(face):
            return np.zeros(0, int)
        numbers = np.arange(self.solved.size).reshape(self.solved.shape)
        return numbers.take(face.index, axis=-1 - face.axis).ravel()

    @property
    def sealed(self) -> bool:
        """Whether the flux is prescribed on every face that has a condition.

        A Neumann condition counts if it is homogeneous.
        """
        conditions = self.model.all_conditions
        with_flux = {c.face for c in conditions if c.is_flux or (c.is_neumann and c.value == 0)}
        return with_flux == {c.face for c in conditions}

    @property
    def free(self) -> Array | None:
        """A mask, (rows,), that is False where Dirichlet data fix the row, or None if none do."""
        return None

    @abstractmethod
    def sample(self, datum: Numeric, key: str) -> Array:
        """Evaluate an initial datum at this rank's solved points, as a flat array.

        If it is not finite there, this rank alone raises an `InputError` that names `key`.
        """

    @abstractmethod
    def on_nodes(self, rows: Array, comm: Comm) -> Array:
        """Arrange values, (times, rows), as (times, unknowns, the layout's shape). Collective.

        A Dirichlet node that has no row gets a stand-in, for the caller to overwrite. A node whose
        cell lies outside the shape gets NaN.
        """

    @abstractmethod
    def weights(self) -> Array:
        """Return the quadrature weights under which mass is conserved, in the layout's shape."""

    def by_unknown(self, rows: Array) -> Array:
        """Rearrange an array (rows, any) as (unknowns, points, any), without a copy if possible."""
        return rows.reshape(-1, self.count, rows.shape[-1]).transpose(1, 0, 2)

    def sizes(self, rows: Array) -> Array:
        """Return each unknown's largest absolute value in an array (rows, any), on this rank."""
        rows = np.ascontiguousarray(rows)
        if self.count == 1:
            return np.array([largest(rows)])
        sizes = np.zeros(self.count)
        magnitudes_in_turn(sizes, rows)
        return sizes
