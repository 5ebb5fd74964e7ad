"""The residuals of the conservation laws for a solution in a basis, measured on the grid.

A law's imbalance is the sum of the cells' residuals with its weight. That weight is in the basis,
so only rounding is left. The residual of a single cell is the basis's own error, and is larger.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.march.plan import Plan
from hpcfrac.reduction.basis import Basis
from hpcfrac.reduction.small_march import SmallSlab
from hpcfrac.reduction.suitability import free_rows
from hpcfrac.runtime.comm import Comm
from hpcfrac.system.diagnostics import Residuals
from hpcfrac.system.law_sizes import sizes_of_terms
from hpcfrac.system.linear_form import LinearForm

_BATCH = 24  # slabs that are measured in one pass over the basis


class Laws:
    """A space's laws, with the sizes of their terms. Building and measuring are collective."""

    def __init__(
        self, plan: Plan, form: LinearForm, basis: Basis, shapes: Array, comm: Comm
    ) -> None:
        model, space = plan.model, plan.space
        self._t0 = model.t[0]
        self._powers = 1 + max(law.j for law in space.laws)
        self._basis = basis
        # A times the vectors. The search is over, so there is now room to keep them.
        self._images = np.empty_like(basis.vectors)
        for vectors, images in basis.images():
            self._images[vectors] = images.T
        self._shapes = shapes
        self._capacities = form.capacities
        self._comm = comm
        self._free = free_rows(plan)
        axes = [(model.axes[law.axis], law.k) for law in space.laws if law.j == 0]
        posed = form.volumes * self._free
        self._weights = np.array([posed * space.coordinates[axis.name] ** k for axis, k in axes])
        self._largest_weights = np.array([[max(map(abs, axis.interval)) ** k] for axis, k in axes])
        self._volume = float(comm.sum(form.volumes.sum()))
        self._cells = max(axis.M + 1 for axis in model.axes)
        self._largest_stiffness = float(comm.max(form.stiffness.max()))
        self._largest_capacities = comm.max(form.capacities.max(axis=1))
        self._largest_shapes = comm.max(np.abs(shapes * self._free).max(axis=1))

    def _terms_on(self, tile: slice) -> Array:
        """Return the vectors whose sum is a residual, on some rows. Dirichlet rows have none."""
        vectors = self._basis.vectors[:, tile]
        stored = (vectors * capacity[tile] for capacity in self._capacities)
        terms = np.vstack([self._images[:, tile], *stored, -self._shapes[:, tile]])
        return np.asarray(terms * self._free[tile])

    def _sums(self, slabs: Sequence[SmallSlab]) -> tuple[Array, Array]:
        """Return the largest residual of a cell, and each law's imbalance, at all these nodes."""
        factors = np.hstack([np.vstack([*each.coefficients, each.amplitudes]) for each in slabs])
        local = np.zeros(factors.shape[1])
        moments = np.zeros((len(self._weights), len(factors)))
        for tile in self._basis.tiles():
            terms = self._terms_on(tile)
            moments += self._weights[:, tile] @ terms.T
            residuals = factors.T @ terms
            np.maximum(local, np.abs(residuals, out=residuals).max(axis=1), out=local)
        return self._comm.max(local), self._comm.sum(moments) @ factors

    def _table(self, slab: SmallSlab, local: Array, imbalance: Array) -> Residuals:
        """Set a slab's residuals against the sizes of their terms, as the full march does."""
        in_stencils = self._largest_stiffness * slab.size
        pointwise = (slab.norms @ self._largest_capacities) * slab.size
        pointwise += (self._largest_shapes @ np.abs(slab.amplitudes)).max()
        weights = self._largest_weights
        local_sizes, global_sizes = sizes_of_terms(
            weights, weights * self._volume, self._cells, in_stencils, pointwise
        )
        return Residuals.of(
            (weights * local, local_sizes),
            (imbalance, global_sizes),
            self._powers,
            self._t0 + slab.times,
        )

    def residuals(self, slabs: Sequence[SmallSlab]) -> Iterator[Residuals]:
        """Yield the residuals of each slab in turn."""
        for first in range(0, len(slabs), _BATCH):
            batch = slabs[first : first + _BATCH]
            local, imbalance = (np.split(a, len(batch), axis=-1) for a in self._sums(batch))
            yield from map(self._table, batch, local, imbalance)
