"""A projection onto the global conservation laws, after a solve that stopped short of rounding.

Each unknown is moved by one constant for each node in time, so that its equation's residual sums to
zero over the cells. The move is smaller than the error that the solve left. Where it would not be,
the iterate is left alone, and the conservation residuals show the drift.

Each connected part of a shape has laws of its own, and so constants of its own.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.grid.graph import GraphSpace
from hpcfrac.linear.vectors import EPS
from hpcfrac.system.equations import Equations
from hpcfrac.system.general.stencils import BandTable, MeanBands

_ROUNDS = 3  # of the projection, where the time-averaged Jacobian is not exact
_LARGEST_MOVE = 1e-4  # of the solution: a larger one shows that the summed Jacobian is singular
_SETTLED = 1e3 * EPS  # of the solution: after a smaller move another round gains nothing


class ConservationProjection:
    """Newton's method on the summed residuals, with one constant shift for each unknown."""

    def __init__(self, space: GraphSpace, equations: Equations) -> None:
        self._space = space
        self._equations = equations
        volumes = np.broadcast_to(space.across(None), space.solved.shape).ravel()
        # A point with a Dirichlet value has no balance, and is not moved.
        self._weights = volumes * [space.dirichlet_face(e) < 0 for e in range(space.count)]
        self._stencil_weights: list[Array] = []
        free = np.ones(space.rows, bool) if space.free is None else space.free
        self._free = free.reshape(-1, space.count)
        self._dirichlet_rows = np.flatnonzero(~free)
        self._differential = np.flatnonzero(np.array(space.model.order_of))
        self._summed_parts: Array | None = None
        # The *regions* are the connected parts of a shape. A box is one region.
        self._regions, self._region_of = 1, np.zeros(1, int)
        if space.cut:
            self._regions, self._region_of = space.cut.parts(equations.comm)

    def _by_region(self, weights: Array, values: Array) -> Array:
        """Return this rank's weighted sums of values, (points, any), as (regions, any)."""
        if self._regions == 1:
            return np.asarray(weights @ values)[None]
        from scipy.sparse import csc_array

        columns = np.arange(len(weights) + 1)
        members = csc_array((weights, self._region_of, columns), (self._regions, len(weights)))
        return np.asarray(members @ values)

    def _weights_of_stencils(self, table: BandTable) -> Iterator[Array]:
        """Yield for each stencil its equation's weights, where the unknown that it reads is moved.

        This is collective.
        """
        mesh = self._space.mesh
        free = mesh.padded(self._equations.comm, self._free)
        for equation, unknown, offset in table.keys:
            yield self._weights[equation] * mesh.beside(free, offset)[..., unknown].ravel()

    def _sum_parts(self, table: BandTable) -> Array:
        """Return how each sum answers a unit shift: (regions, equations, unknowns, parts)."""
        equations, count = self._equations, self._space.count
        weights: Iterable[Array] = self._stencil_weights or self._weights_of_stencils(table)
        if not equations.autonomous:  # they will be needed again
            weights = self._stencil_weights = list(weights)
        sums = np.zeros((self._regions, count, count, table.values.shape[1]))
        for (equation, unknown, _), parts, of_points in zip(
            table.keys, table.values, weights, strict=True
        ):
            sums[:, equation, unknown] += self._by_region(of_points, parts.T)
        return equations.comm.sum(sums)

    def _summed_jacobian(self, bands: Callable[[], MeanBands], scales: Array) -> Array:
        """Return the matrix from the shifts of the differential unknowns to their summed residuals.

        There is one for each region. Both sides are ordered by unknown, then by node in time.
        """
        equations, differential = self._equations, self._differential
        if self._summed_parts is None or not equations.autonomous:
            self._summed_parts = self._sum_parts(bands().table)
        in_time = [np.eye(equations.N), *(term.C for term in equations.block.terms)]
        matrices = np.einsum("rejp,pmn->remjn", self._summed_parts, in_time)
        matrices = matrices[:, differential][:, :, :, differential] * scales[differential, None]
        size = len(differential) * equations.N
        matrices = matrices.reshape(self._regions, size, size)
        # An equation that is posed nowhere in a region has no sum there.
        return np.asarray(matrices + ~matrices.any(axis=2, keepdims=True) * np.eye(size))

    def project(self, V: Array, bands: Callable[[], MeanBands], scales: Array) -> None:
        """Shift the iterate V in place. `bands` gives the Jacobian, and `scales` are V's units."""
        equations, space = self._equations, self._space
        if not len(self._differential):
            return
        matrices = self._summed_jacobian(bands, scales)
        with np.errstate(all="ignore"):
            is_regular = np.isfinite(np.linalg.slogdet(matrices)[1])
        size = float(equations.comm.max(space.sizes(V).max()))
        residual = np.empty_like(V)
        for _ in range(1 if equations.autonomous else _ROUNDS):
            equations.residual(V, residual)
            by_point = residual.reshape(space.solved.size, space.count, -1)
            sums = [self._by_region(self._weights[e], by_point[:, e]) for e in self._differential]
            totals = equations.comm.sum(np.hstack(sums))[..., None]
            moves = np.zeros_like(totals)
            moves[is_regular] = np.linalg.solve(matrices[is_regular], totals[is_regular])
            moves[~(abs(moves).max(axis=(1, 2)) < _LARGEST_MOVE * size)] = 0.0
            shifts = np.zeros((self._regions, space.count, equations.N))
            shifts[:, self._differential] = moves.reshape(self._regions, -1, equations.N)
            dirichlet_values = V[self._dirichlet_rows]
            V.reshape(by_point.shape)[...] -= shifts[self._region_of if self._regions > 1 else 0]
            V[self._dirichlet_rows] = dirichlet_values
            if abs(moves).max() < _SETTLED * size:
                return
