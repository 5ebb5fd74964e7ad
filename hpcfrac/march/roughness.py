"""The error from data that are rough inside a slab. The rate of u shows it; u does not."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.engines.newton import EPS
from hpcfrac.linear.vectors import largest
from hpcfrac.march.block_solver import BlockSolver
from hpcfrac.march.candidate import Candidate
from hpcfrac.temporal.radau import RadauSlab

_QUADRATURE = 4.0  # the integral of a singularity is missed by more than its tail shows


def _forcing_alone(solver: BlockSolver, U: Array) -> Array:
    """The right side with u held at its last value, so that only the data vary."""
    system, block = solver.system, solver.system.block
    held, out = np.repeat(solver.V[:, -1:], system.N, axis=1), np.empty_like(U)
    system.block = replace(block, known=np.repeat(U[:, -1:], system.N, axis=1))
    system.residual(held, out)
    system.block = block
    return out


def _hidden_share(solver: BlockSolver, slab: RadauSlab, forcing: Array) -> float:
    """Data like t^-p have 1/(1 - p) times as much before the first node as the nodes suggest."""
    first, second = solver.system.team.max(np.abs(forcing[:, :2]).max(axis=0))
    if not first > second > 0:
        return 1.0
    p = np.log(first / second) / np.log(slab.nodes[1] / slab.nodes[0])
    return _QUADRATURE / max(1 - float(p), 1e-3)


def unseen_error(solver: BlockSolver, slab: RadauSlab, candidate: Candidate) -> float:
    """A switch before the first node is a jump from the last slab's rate; any other roughness, a
    tail that does not fall. What rounding could explain is taken off.
    """
    system, U, before = solver.system, candidate.U, candidate.previous_rate
    rate = _forcing_alone(solver, U) if before is None else solver.rate(U, polish=True)
    before_last, last, start = (rate @ slab.probes).T
    forcing = np.empty_like(U)
    forcing[:] = np.where(abs(last) > abs(before_last), last, before_last)[:, None] / slab.N
    if before is None:
        forcing *= _hidden_share(solver, slab, rate)
    else:
        forcing[:, 0] += (start - before) / 2
    felt = min(solver.stiffness_over_time_term(), 1.0) * largest(U)
    rounding = 1e3 * (EPS + solver.newton.noise) * (felt + largest(U - system.block.known))
    return max(largest(solver.respond(forcing)) - float(system.team.max(rounding)), 0.0)
