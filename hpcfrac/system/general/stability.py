"""An estimate of growth, from the Jacobian with its coefficients frozen.

The growth comes from frozen-coefficient (von Neumann) analysis; see LeVeque (2007). The stencils at
one point are taken to hold everywhere, so that a wave ``exp(i k.x) w`` obeys ``D^alpha w = mu w``.
It grows if ``|arg mu| < alpha pi / 2``.

The result is an estimate, and no bound. Only a few points and waves are tried, and only the even
part of each stencil counts. The points are chosen on the whole grid, and each is examined by the
rank that holds it, so the result does not depend on the number of ranks. A wave vector is given in
radians for each cell, with x first.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hpcfrac.arrays import Array, Indices, with_neighbours
from hpcfrac.grid.graph import GraphSpace
from hpcfrac.grid.layout import along
from hpcfrac.runtime.comm import Comm
from hpcfrac.system.general import dispersion
from hpcfrac.system.general.dispersion import FrozenStencils
from hpcfrac.system.general.stencils import BandTable

_POINTS = 5  # inner ones that are examined for their strong reactions, and as many spread evenly
_WAVES = 12  # wavenumbers in geometric progression, which are tried in each direction
_ZOOMS = 2  # closer looks at a peak of the dispersion relation, each with _WAVES more wavenumbers
_ISOTROPIC_SHARE = 1e-3  # added to a sum of diffusion tensors of size 1, so that it has an inverse
_WITHIN_SECTOR = 0.99  # of the angle of growth, so that a neutral wave on its edge does not count
_SLIVER = 0.25  # of a cell: one that a shape leaves less of is not examined

_INNER, _OUTER, _DIRICHLET = 0, 1, -1  # the kinds of point
_PROGRESSION = np.linspace(-1, 0, _WAVES)
_BETWEEN = np.linspace(0, 1, _WAVES)[:, None]


def _inner_nodes(space: GraphSpace) -> list[range]:
    """Return for each axis the nodes of the whole grid whose stencils can tell of waves.

    Near a boundary they are one-sided, and cannot. An axis of few points keeps its middle.
    """
    inner = []
    for axis in space.solved.axes:
        margin = max(min(2 * space.halo, (axis.M + 1) // 2), space.halo)
        inner.append(range(axis.M + 1) if axis.periodic else range(margin, axis.M + 2 - margin))
    return inner


def _kinds_of_points(space: GraphSpace) -> Indices:
    """Mark each of this rank's points as inner, as outer, or as having a Dirichlet value."""
    is_inner = np.ones(space.solved.shape, bool)
    for axis, nodes in enumerate(_inner_nodes(space)):
        held = space.solved.node_numbers(axis)
        is_inner &= along(axis, (held >= nodes.start) & (held < nodes.stop))
    posed = np.all([space.dirichlet_face(e) < 0 for e in range(space.count)], axis=0)
    is_inner = is_inner.ravel()
    if cut := space.cut:  # a sliver follows its neighbours, whatever its own reaction
        is_inner &= cut.on_solved(cut.cells.is_active & ~with_neighbours(cut.cells.is_cut))
        posed &= cut.on_solved(cut.cells.volumes) > _SLIVER
    kinds = np.where(is_inner, _INNER, np.where(posed, _OUTER, _DIRICHLET))
    return kinds.astype(np.int32)


def _evenly_spread(space: GraphSpace) -> list[int]:
    """Return this rank's share of a few points along the diagonal of the inner nodes."""
    inner = _inner_nodes(space)
    if not all(inner):
        return []
    local = np.array(
        [
            np.linspace(nodes[0], nodes[-1], _POINTS).astype(int) - held.start
            for nodes, held in zip(inner, space.solved.nodes, strict=True)
        ]
    )[::-1]
    is_held = np.all((local >= 0) & (local < np.array(space.solved.shape)[:, None]), axis=0)
    return list(np.ravel_multi_index(tuple(local[:, is_held]), space.solved.shape).tolist())


def _principal_directions(tensors: Array, spacings: Array) -> Array:
    """Return the directions in which each unknown diffuses most and least, beside the others.

    They are the eigenvectors of its diffusion tensor relative to the sum of all the tensors. The
    result is (points, directions, axes), with a largest component of 1.
    """
    points, axes = spacings.shape
    sizes = np.abs(tensors).max(axis=(-2, -1), keepdims=True)
    usable = np.isfinite(sizes) & (sizes > 0)
    tensors = np.divide(tensors, sizes, out=np.zeros_like(tensors), where=usable)
    total = tensors.sum(axis=1, keepdims=True) + _ISOTROPIC_SHARE * np.eye(axes)
    vectors = np.linalg.eig(np.linalg.pinv(total) @ tensors)[1].real
    directions = vectors.swapaxes(-2, -1).reshape(points, -1, axes) * spacings[:, None]
    return np.asarray(directions / np.abs(directions).max(axis=-1, keepdims=True))


def _fastest_on_rays(frozen: FrozenStencils, rays: Array, sector: float) -> float:
    """Return the largest modulus of a growing mu along the rays, or zero.

    Near the onset of an instability, the band of growing waves may lie between two that were tried.
    So where none grows, the highest peak of the dispersion relation is looked at closely.
    """
    fastest = 0.0
    for _ in range(1 + _ZOOMS):
        on_rays, peaks = frozen.survey(rays, sector)
        fastest = max(fastest, on_rays)
        (doubtful,) = (peaks >= 0).nonzero()
        if not len(doubtful):
            break
        waves = rays.reshape(len(rays), -1, 1, 1, rays.shape[-1])
        before, after = waves[doubtful, peaks[doubtful] - 1], waves[doubtful, peaks[doubtful] + 1]
        rays = before + (after - before) * _BETWEEN
        frozen = frozen._replace(points=frozen.points[doubtful])
    return fastest


class GrowthEstimator:
    """The estimator of growth on one grid. Building it and `over_block` are collective."""

    def __init__(self, space: GraphSpace, comm: Comm) -> None:
        self._space = space
        self._comm = comm
        self._kinds = _kinds_of_points(space)
        self._spread = [point for point in _evenly_spread(space) if self._kinds[point] == _INNER]
        self._is_differential = np.array(space.model.order_of) != 0
        self._lengths = np.array([axis.length for axis in space.solved.axes])
        axes = len(self._lengths)
        # Waves go along the axes, and along the cells' diagonal, which ends in the shortest of all.
        self._directions = np.eye(axes) if axes == 1 else np.vstack([np.eye(axes), np.ones(axes)])
        self._is_mixed: bool | None = None

    def _nodes_of(self, points: Indices) -> Indices:
        """Return the node numbers in the whole grid of this rank's points, (points, axes)."""
        layout = self._space.solved
        local = np.unravel_index(points, layout.shape)[::-1]
        return np.asarray(np.stack(local, axis=1) + [nodes.start for nodes in layout.nodes])

    def _among_all_ranks(self, points: Indices, strengths: Array) -> Indices:
        """Return those of this rank's strongest points that are among the strongest of all.

        Among equals, those that come first in the grid are taken. This is collective.
        """
        comm = self._comm
        # The last column is the first key of the sort.
        keys = np.full((_POINTS, len(self._lengths) + 1), np.inf)
        keys[: len(points)] = np.column_stack([self._nodes_of(points), -strengths[: len(points)]])
        owners, places = np.divmod(np.lexsort(comm.allgather_rows(keys).T)[:_POINTS], _POINTS)
        return np.asarray(points[places[(owners == comm.rank) & (places < len(points))]])

    def _points_to_examine(self, table: BandTable, part_sizes: Array) -> tuple[Indices, int]:
        """Return this rank's points at which to try the uniform state, and how many of the first
        are for waves too. Points with a Dirichlet condition are left out. This is collective."""
        points, strengths = dispersion.strongest(
            table, part_sizes, self._is_differential, self._kinds, _POINTS
        )
        by_kind = [of_kind[of_kind >= 0] for of_kind in points]
        if self._comm.size > 1:
            by_kind = list(map(self._among_all_ranks, by_kind, strengths))
        for_waves = sorted({*by_kind[_INNER].tolist(), *self._spread})
        return np.array(for_waves + by_kind[_OUTER].tolist(), np.int64), len(for_waves)

    @cached_property
    def _gaps(self) -> list[Array]:
        """The distance from each of this rank's nodes to the next, along each axis."""
        layout = self._space.solved
        return [axis.gap(layout.node_numbers(k)) for k, axis in enumerate(layout.axes)]

    def _rays(self, frozen: FrozenStencils) -> Array:
        """Return wave vectors (points, directions, _WAVES, axes) that shorten along each ray.

        They run from half a wave over the domain to the shortest that the cells at the point hold.
        Mixed derivatives add their principal directions.
        """
        nodes = np.unravel_index(frozen.points, self._space.solved.shape)[::-1]
        spacings = np.array([gaps[n] for gaps, n in zip(self._gaps, nodes, strict=True)]).T
        directions = self._directions[None]
        if self._is_mixed:
            principal = _principal_directions(frozen.diffusion_tensors(spacings), spacings)
            directions = np.concatenate([directions.repeat(len(spacings), axis=0), principal], 1)
        cells_along = np.abs(directions * (self._lengths / spacings)[:, None]).max(axis=-1)
        wavenumbers = np.pi * cells_along[..., None] ** _PROGRESSION
        return np.asarray(wavenumbers[..., None] * directions[:, :, None])

    def _fastest(self, frozen: FrozenStencils, for_waves: int, sector: float) -> float:
        """Return the largest modulus of a growing mu on any rank, or zero."""
        uniform_state = np.zeros((len(frozen.points), 1, 1, len(self._lengths)))
        fastest, _ = frozen.survey(uniform_state, sector)
        if for_waves and self._space.model.differentiates:
            frozen = frozen._replace(points=frozen.points[:for_waves])
            fastest = max(fastest, _fastest_on_rays(frozen, self._rays(frozen), sector))
        return float(self._comm.max(fastest))

    def over_block(self, table: BandTable, part_sizes: Array, alpha: float) -> float:
        """Estimate the rate of the fastest growing wave, times the block's length.

        `part_sizes` are those of `GraphEquations`, and `alpha` is the highest order in time. The
        result is zero if no wave grows.

        A wave's rate is mu^(1/order). If the unknowns differ in order, the wave's own order shows
        in how mu falls when the block is halved.
        """
        if self._is_mixed is None:
            self._is_mixed = self._comm.any((np.count_nonzero(table.offsets, axis=1) > 1).any())
        sector = _WITHIN_SECTOR * min(alpha, 2) * np.pi / 2
        points, for_waves = self._points_to_examine(table, part_sizes)
        frozen = FrozenStencils(table, part_sizes, np.ones(self._space.count), points)
        mu, order = self._fastest(frozen, for_waves, sector), alpha
        orders = [own or alpha for own in self._space.model.order_of]
        if mu > 1 and min(orders) < alpha:  # below 1, the highest order gives the highest rate
            on_half = frozen._replace(mass_factors=2.0 ** np.array(orders))
            if halved := self._fastest(on_half, for_waves, sector):
                order = np.clip(np.log2(mu / halved), min(orders), alpha)
        return float(np.float64(mu) ** (1 / order))
