"""The global balances, made exact after a solve that stopped short of rounding.

Each unknown is moved by one constant for each node in time, so that its equation's residual sums to
zero over the cells. The move is smaller than the error that the solve left.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.linear.vectors import EPS

if TYPE_CHECKING:
    from hpcfrac.system.assembled import GraphSystem

_ROUNDS = 3


def _responses(system: GraphSystem, weights: Array, free: Array) -> Array:
    """(equations, N, unknowns, N): of the sums to the moves."""
    space, mesh, N = system.graph, system.graph.mesh, system.N
    padded = mesh.padded(system.team, free)
    sums = np.zeros((space.count, space.count, len(system.gains)))
    for (e, j, offset), values in system.bands.stencils.items():
        moved = weights[:, e] * mesh.beside(padded, offset)[..., j].ravel()
        sums[e, j] += moved @ system.bands.flat(values[..., 0, :])
    matrices = [np.eye(N), *(term.C for term in system.block.terms)]
    return np.asarray(np.einsum("ejp,pmn->emjn", system.team.sum(sums), matrices))


def restore_balances(system: GraphSystem, V: Array, work: Array) -> None:
    space, N = system.graph, system.N
    evolving = np.flatnonzero(np.array(space.model.order_of))
    volumes = np.broadcast_to(space.across(None), space.solved.shape).ravel()
    weights = np.stack([volumes * (space.closing_face(e) < 0) for e in range(space.count)], 1)
    free = (np.ones(space.rows) if space.free is None else space.free).reshape(-1, space.count)
    matrix = _responses(system, weights, free)[evolving][:, :, evolving]
    matrix = (matrix * system.scales[evolving, None]).reshape(len(evolving) * N, -1)
    size = float(system.team.max(space.sizes(V).max()))
    for _ in range(1 if system.autonomous else _ROUNDS):
        system.residual(V, work)
        sums = system.team.sum([weights[:, e] @ space.by_unknown(work)[e] for e in evolving])
        try:
            moves = np.linalg.solve(matrix, sums.ravel()).reshape(-1, N)
        except np.linalg.LinAlgError:
            return
        if not abs(moves).max() < 1e-4 * size:  # a singular sum, which the audit will show
            return
        for j, move in zip(evolving, moves, strict=True):
            space.by_unknown(V)[j] -= free[:, j, None] * move
        if abs(moves).max() < 1e3 * EPS * size:
            return
