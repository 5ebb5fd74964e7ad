"""What the residuals of the conservation laws are relative to, on the grid and in a basis."""

from __future__ import annotations

from hpcfrac.arrays import Array


def sizes_of_terms(
    weights: Array,
    integrals: Array,
    cells: int,
    in_stencils: Array | float,
    pointwise: Array | float,
) -> tuple[Array, Array]:
    """Return the sizes of the terms that cancel in each law's local and in its global residual.

    `weights` has the largest value of each law's weight, and `integrals` that times the domain's
    volume. `cells` is the most along any axis. The last two are the sizes of an equation's terms in
    one cell: the entries of its stencils, and what remains when those are summed.
    """
    # In the sum over the cells, the stencils leave only a layer one cell thick.
    return weights * (in_stencils + pointwise), integrals * (in_stencils / cells + pointwise)
