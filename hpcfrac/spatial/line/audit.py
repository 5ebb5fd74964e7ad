"""The residuals of the line's conservation laws on one slab, reduced over all ranks."""

from __future__ import annotations

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.linear.vectors import largest
from hpcfrac.problem.model import LineModel
from hpcfrac.runtime.jit import Kernel
from hpcfrac.runtime.simd import WIDTH
from hpcfrac.spatial.line.jacobian import Jacobian
from hpcfrac.spatial.line.law_kernels import local_terms, three_point_terms
from hpcfrac.spatial.line.laws import first_face, flux_from, moments, rate_on
from hpcfrac.spatial.line.operator import Scratch, Tile
from hpcfrac.spatial.line.slab import rows_of
from hpcfrac.spatial.space import Residuals


class Audit:
    def __init__(self, model: LineModel, jacobian: Jacobian) -> None:
        self._model, self._jacobian, self._system = model, jacobian, jacobian.system
        self._fused = self._system.operator.three_point and self._system.N >= WIDTH
        self._laws = [(j, k) for j in range(model.p) for k in range(model.q)]

    def kernels(self) -> list[Kernel]:
        return [three_point_terms if self._fused else local_terms]

    def _through_ends(self, K: Array, factor: float, tile: Tile, scratch: Scratch) -> Array:
        """(k, node): the flux out through those ends of the domain that the tile touches."""
        grid, q = self._system.grid, self._model.q
        total = np.zeros((q, self._system.N))
        for face, row, sign in ((0, 0, -1), (tile[1] - tile[0], grid.total_rows, 1)):
            if grid.start + tile[0] + face == row:
                carried = moments(grid, K[face:][: grid.scheme.extra_points], factor, q, scratch)
                x = first_face(grid, tile) + face * grid.dx
                total += [sign * flux_from(carried[:, 0], x, k) for k in range(q)]
        return total

    def _tile_sums(self, V: Array, rate: Array | None) -> tuple[Array, Array, Array]:
        """Over this rank: the local residuals and the imbalances by (k, node), and four sizes."""
        system, grid, q, N = self._system, self._system.grid, self._model.q, self._system.N
        ends, place = system.end_data(V), {tile: k for k, tile in enumerate(system.tiles)}
        sums = np.zeros((len(place), max(q, 2) + 1, 2, N + -N % WIDTH))
        sizes, outflow = np.zeros((len(place), 4)), np.zeros((q, N))

        def work(window: Array, tile: Tile, scratch: Scratch) -> None:
            source = system.row_values(system.source, V, tile, scratch)
            if rate is None:
                net = rate_on(system, V, tile, source, scratch)
            else:
                net = scratch("rate", tile[1] - tile[0], N)
                np.subtract(rows_of(rate, tile), source if len(source) else 0.0, out=net)
            K, factor = system.K_values(window, tile, ends, scratch)
            out, x_face = sums[place[tile]], first_face(grid, tile)
            if self._fused:
                three_point_terms(out, net, K, factor, x_face, grid.dx)
                of_net, of_k = out[2].max(axis=1)
            else:
                local_terms(out, net, moments(grid, K, factor, q, scratch), x_face, grid.dx)
                of_net, of_k = largest(net), largest(K)
            of_u = of_k if K is window else largest(window)
            sizes[place[tile]] = of_u, abs(factor) * of_k, of_net, largest(source)
            if place[tile] in (0, len(place) - 1):
                outflow[...] += self._through_ends(K, factor, tile, scratch)

        system.sweep(V, ends, work)
        local, totals = sums[:, :q, 0, :N].max(axis=0), sums[:, :q, 1, :N].sum(axis=0)
        return local, totals * grid.dx + outflow, sizes.max(axis=0)

    def measure(self, V: Array, rate: Array | None, rounding: float) -> Residuals:
        """On the slab that the system is bound to. `rate` is D^alpha u, if it is at hand. A u
        below `rounding` is only what is left of a larger one."""
        system, grid, model = self._system, self._system.grid, self._model
        with system.clock.event("Conservation"):
            local, imbalance, (of_u, of_k, of_rate, of_source) = self._tile_sums(V, rate)
            in_stencil = of_k * np.abs(grid.scheme.outer.floats).sum() * system.operator.scale
            if grid.scheme.r:
                in_stencil += self._jacobian.stiffness() * of_u
            # D^alpha u is a sum over the nodes, whose terms are |C| |C^-1| times its own size.
            C = system.block.C
            in_time = (of_rate + of_source) * (
                np.abs(C) @ np.abs(np.linalg.inv(C)).sum(axis=1)
            ).max()
            pointwise = in_time + of_source + largest(self._jacobian.coefficients.reaction) * of_u
            if of_u < rounding:
                pointwise += (np.abs(C).max() * rounding + of_source) / np.finfo(float).eps
            reduced = system.team.max([*local.ravel(), in_stencil, pointwise])
            local, (in_stencil, pointwise) = reduced[:-2].reshape(local.shape), reduced[-2:]
            imbalance = system.team.sum(imbalance)

        j, k = np.array(self._laws).T
        in_t = (model.t[0] + system.block.times) ** j[:, None]
        weight = np.abs(in_t).max(axis=1, keepdims=True) * max(map(abs, model.x)) ** k[:, None]
        length, tiny = model.x[1] - model.x[0], 1e-120  # far below this, Newton's norms underflow
        return Residuals(
            local[k] * np.abs(in_t),
            weight * (in_stencil + pointwise) + tiny,
            imbalance[k] * in_t,
            weight * (in_stencil * grid.dx + pointwise * length) + tiny,
        )
