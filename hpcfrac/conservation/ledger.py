"""Residuals of the conservation laws, reduced over all ranks and kept over the run.

The local residual is the paper's Err: the largest ``|D_t G + D_x F - source|``. The global one
is the change of the total, less what crossed the ends and what the source added. Each is also
given relative to the terms that cancel in it, since rounding alone leaves eps times those.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.conservation.laws import first_face, flux_from, moments, rate_on
from hpcfrac.problem.model import Model
from hpcfrac.runtime.jit import kernel
from hpcfrac.system.jacobian import Jacobian
from hpcfrac.system.kernels import largest
from hpcfrac.system.operator import Scratch, Tile
from hpcfrac.system.simd import WIDTH, fma, larger, load, moved, pointer, splat, store
from hpcfrac.system.slab import rows_of

KINDS = ("local", "local_relative", "global", "global_relative")


@kernel("out3 in2 in3 f f")
def local_terms(out: Array, rate: Array, moments: Array, x_face: float, dx: float) -> None:
    """For each k, into ``out[k]``: the largest local residual, and the sum of x^k rate.

    The last vector of a row overruns into the next, so the arrays need slack, and the rows of
    `out` are padded to whole vectors.
    """
    rows, N = rate.shape
    padded, layer, inverse = out.shape[2], (rows + 1) * N, splat(1 / dx)
    for k in range(len(moments)):
        for n in range(0, N, WIDTH):
            worst = total = before = splat(0.0)
            for i in range(rows + 1):
                x, at_face = x_face + i * dx, moved(pointer(moments), i * N + n)
                flux, weight, binomial = load(at_face, 0), 1.0, 1
                for m in range(1, k + 1):
                    binomial = k if m == 1 else binomial * (k - m + 1) // m
                    flux = fma(flux, splat(x), load(at_face, m * layer) * splat(binomial))
                    weight *= x - dx / 2
                if i:
                    growth = splat(weight) * load(pointer(rate), (i - 1) * N + n)
                    worst = larger(worst, fma(flux - before, inverse, growth))
                    total = total + growth
                before = flux
            store(pointer(out), 2 * k * padded + n, worst)
            store(pointer(out), (2 * k + 1) * padded + n, total)


@dataclass(frozen=True)
class Residuals:
    """Of one slab, by law and node."""

    local: Array
    local_terms: Array
    imbalance: Array  # the rate at which the global balance drifts
    global_terms: Array

    @property
    def worst_relative(self) -> float:
        return float((self.local / self.local_terms).max())


class Ledger:
    def __init__(self, model: Model, jacobian: Jacobian) -> None:
        self._model, self._jacobian, self._system = model, jacobian, jacobian.system
        self.laws = [(j, k) for j in range(model.p) for k in range(model.q)]
        self.balance = np.zeros((2, len(self.laws)))  # the drift so far, and its terms
        self.worst = np.zeros((len(KINDS), len(self.laws)))

    def _tile_sums(self, V: Array, rate: Array | None) -> tuple[Array, Array, Array]:
        """Over this rank: the local residuals and the imbalances by (k, node), and four sizes."""
        system, grid, q, N = self._system, self._system.grid, self._model.q, self._system.N
        ends, found = system.end_data(V), {}

        def work(window: Array, tile: Tile, scratch: Scratch) -> None:
            source = system.row_values(system.source, V, tile, scratch)
            if rate is None:
                net = rate_on(system, V, tile, source, scratch)
            else:
                net = scratch("rate", tile[1] - tile[0], N)
                np.subtract(rows_of(rate, tile), source if len(source) else 0.0, out=net)
            K, factor = system.K_values(window, tile, ends, scratch)
            carried, x_face = moments(grid, K, factor, q, scratch), first_face(grid, tile)
            out = np.empty((q, 2, N + -N % WIDTH))
            local_terms(out, net, carried, x_face, grid.dx)
            local, imbalance = out[:, 0, :N], out[:, 1, :N] * grid.dx
            for face, row, sign in ((0, 0, -1), (len(net), grid.total_rows, 1)):
                if grid.start + tile[0] + face == row:
                    for k in range(q):
                        imbalance[k] += sign * flux_from(
                            carried[:, face], x_face + face * grid.dx, k
                        )
            of_u = largest(window)
            of_k = abs(factor) * (of_u if K is window else largest(K))
            found[tile] = local, imbalance, (of_u, of_k, largest(net), largest(source))

        system.sweep(V, ends, work)
        local, imbalance, sizes = zip(*(found[tile] for tile in system.tiles), strict=True)
        return np.max(local, axis=0), np.sum(imbalance, axis=0), np.max(sizes, axis=0)

    def measure(self, V: Array, rate: Array | None) -> Residuals:
        """On the slab that the system is bound to. `rate` is D^alpha u, if it is at hand."""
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
            reduced = system.team.max([*local.ravel(), in_stencil, pointwise])
            local, (in_stencil, pointwise) = reduced[:-2].reshape(local.shape), reduced[-2:]
            imbalance = system.team.sum(imbalance)

        j, k = np.array(self.laws).T
        in_t = (model.t[0] + system.block.times) ** j[:, None]
        weight = np.abs(in_t).max(axis=1, keepdims=True) * max(map(abs, model.x)) ** k[:, None]
        length, tiny = model.x[1] - model.x[0], 1e-120  # far below this, Newton's norms underflow
        return Residuals(
            local[k] * np.abs(in_t),
            weight * (in_stencil + pointwise) + tiny,
            imbalance[k] * in_t,
            weight * (in_stencil * grid.dx + pointwise * length) + tiny,
        )

    def enter(self, residuals: Residuals, steps: Array) -> Array:
        """Add an accepted slab. Gives its residuals, by kind, law and node."""
        drift = self.balance[0][:, None] + np.cumsum(residuals.imbalance * steps, axis=1)
        terms = self.balance[1][:, None] + np.cumsum(residuals.global_terms * steps, axis=1)
        self.balance = np.array([drift[:, -1], terms[:, -1]])
        local, drift = residuals.local, np.abs(drift)
        entries = np.array([local, local / residuals.local_terms, drift, drift / (terms + 1e-300)])
        self.worst = np.maximum(self.worst, entries.max(axis=2))
        return entries

    def report(self) -> list[dict[str, Any]]:
        return [
            {"j": j, "k": k, **dict(zip(KINDS, worst.tolist(), strict=True))}
            for (j, k), worst in zip(self.laws, self.worst.T, strict=True)
        ]
