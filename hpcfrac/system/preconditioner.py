"""The fast and the exact preconditioner, and the choice between them. Ranks change neither."""

from __future__ import annotations

from importlib import import_module

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.linear import sweeps
from hpcfrac.linear.banded import PartitionedBand
from hpcfrac.linear.modes import Modes, decompose
from hpcfrac.linear.vectors import take_step
from hpcfrac.runtime import resources
from hpcfrac.runtime.jit import Kernel
from hpcfrac.spatial.line.bands import jacobian_diagonals, spatial_bands
from hpcfrac.spatial.line.boundary import EndSlopes
from hpcfrac.spatial.line.jacobian import Coefficients, Jacobian
from hpcfrac.spatial.line.kernels import BLOCK, NOTHING
from hpcfrac.spatial.line.operator import Scratch, Slope
from hpcfrac.spatial.line.pairs import WELL_CONDITIONED, ShiftedPairs, may_need_pairs
from hpcfrac.spatial.line.shifted import Pencil, ShiftedBands, ShiftedTridiagonals

ILL_CONDITIONED = 1e14
_SAMPLED_ROWS = 512

Shifted = ShiftedTridiagonals | ShiftedBands | ShiftedPairs


class Fast:
    """The Jacobian with each coefficient replaced by a product b(x) a(t).

    The factors in t fold into C, whose modes then decouple into N/2 complex band systems in
    space: O(M N^2) work and O(M N) memory. For coefficients that are free of t, it is exact.
    """

    def __init__(self, jacobian: Jacobian) -> None:
        self._jacobian, self._system = jacobian, jacobian.system
        self._solvers: list[Shifted] = []
        self._buffers = Scratch()
        self._pencil: Pencil | None = None
        self._shape = np.empty(0)

    def _time_profiles(self, *coefficients: Slope) -> Array:
        """a(t) for each, from rows that are the same on any number of ranks."""
        system, grid = self._system, self._system.grid
        profiles = np.ones((len(coefficients), system.N))
        if system.autonomous:
            return profiles
        stride = max(grid.total_rows // _SAMPLED_ROWS, 1)
        for profile, values in zip(profiles, coefficients, strict=True):
            if not isinstance(values, float):
                sampled = values[(len(values) - grid.rows) // 2 :][: grid.rows]
                profile[:] = np.abs(sampled[-grid.start % stride :: stride]).sum(axis=0)
        profiles = system.team.sum(profiles)
        largest = profiles.max(axis=1, keepdims=True)
        return np.where(
            (largest > 0) & (largest < np.inf), np.maximum(profiles / largest, 1e-8), 1.0
        )

    def _mean_pencil(self, in_K: Array, in_mass: Array) -> Pencil:
        c, rows = self._jacobian.coefficients, self._system.grid.rows

        def mean(values: Slope, profile: Array) -> Slope:
            weights = 1 / (profile * len(profile))
            return (
                values * float(weights.sum())
                if isinstance(values, float)
                else (values @ weights)[:, None]
            )

        def at_rows(values: Slope) -> Array:
            return np.full(rows, values) if isinstance(values, float) else values[:, 0]

        ends = {}
        for side, end in c.ends.items():
            # A flux stands beside K, so it shares K's profile; a derivative of u has none.
            slopes = end.slopes.copy()
            slopes[len(slopes) - end.has_flux :] /= in_K
            ends[side] = EndSlopes(slopes.mean(axis=1, keepdims=True), end.has_flux)
        slopes_of_k = {d: mean(slope, in_K) for d, slope in c.slopes.items()}
        operator, means = self._system.operator, Coefficients(slopes_of_k, 1.0, 0.0, ends)
        bands = spatial_bands(operator, means, 1)[..., 0]
        return Pencil(bands, at_rows(mean(c.mass, in_mass)), at_rows(mean(c.reaction, in_K)), means)

    def _kind(self, pencil: Pencil, groups: list[Modes]) -> type[Shifted]:
        if self._system.grid.bandwidth == 1:
            return ShiftedTridiagonals
        if not may_need_pairs(self._system.grid):
            return ShiftedBands
        of_bands, of_mass = self._system.team.max([np.abs(pencil.bands).max(), pencil.mass.max()])
        least = min(np.abs(modes.shifts).min() for modes in groups) * of_mass
        return ShiftedPairs if of_bands > WELL_CONDITIONED * least > 0 else ShiftedBands

    def _modes(self, B: Array) -> list[Modes]:
        """From slab to slab, a linear problem's block changes by a factor alone."""
        size = np.abs(B).max()
        if self._shape.shape != B.shape or np.abs(B / size - self._shape).max() > 1e-15:
            self._shape, self._unit_modes = B / size, decompose(B / size)
        return [Modes(m.shifts * size, m.into_lanes, m.out_of_lanes) for m in self._unit_modes]

    def factor(self) -> None:
        system, c = self._system, self._jacobian.coefficients
        in_K, in_mass = self._time_profiles(c.slopes[max(c.slopes)], c.mass)
        if self._pencil is None or not system.autonomous:
            self._pencil = self._mean_pencil(in_K, in_mass)
        self._coupling = (system.block.C * in_mass).T.copy()
        groups = self._modes(self._coupling.T / in_K)
        kind = self._kind(self._pencil, groups)
        self._solvers = [solver for solver in self._solvers[: len(groups)] if type(solver) is kind]
        self._solvers += [kind(system) for _ in groups[len(self._solvers) :]]
        for solver, m in zip(self._solvers, groups, strict=True):
            solver.factor(Modes(m.shifts, m.into_lanes, m.out_of_lanes / in_K), self._pencil)

    def solve(self, right: Array, out: Array) -> None:
        assert self._pencil
        self._solvers[0].solve(right, out)
        for solver in self._solvers[1:]:
            rest, more = self._buffers("rest", *out.shape), self._buffers("more", *out.shape)
            weighted = out
            if self._system.mass:
                weighted = np.multiply(out, self._pencil.mass[:, None], out=more)
            scratch = self._buffers("block", BLOCK * self._system.N + 8)
            self._system.balance(
                rest, weighted, NOTHING, NOTHING, self._coupling, NOTHING, 0.0, right, scratch
            )
            solver.solve(rest, more)
            take_step(out, more, scratch)


class Exact:
    """Block-banded elimination of the Jacobian itself: O(M N^3) work and O(M N^2) memory."""

    def __init__(self, jacobian: Jacobian) -> None:
        self._jacobian, self._system = jacobian, jacobian.system
        self._band: PartitionedBand | None = None

    @property
    def bytes_needed(self) -> int:
        grid, N = self._system.grid, self._system.N
        return 8 * grid.rows * N * (N * (3 * grid.bandwidth + 2 * grid.scheme.halo + 2) + 16)

    def factor(self) -> None:
        system, grid = self._system, self._system.grid
        self._band = None  # free the old factors first
        diagonals = jacobian_diagonals(system.operator, self._jacobian.coefficients, system.block.C)
        batch = {offset: diagonal[None] for offset, diagonal in diagonals.items()}
        self._band = PartitionedBand(batch, grid.scheme.halo * system.N, system.team, grid.periodic)

    def solve(self, right: Array, out: Array) -> None:
        assert self._band
        out[...] = self._band.solve(right.reshape(1, -1).copy()).reshape(out.shape)


class Preconditioner:
    """Starts fast, and turns exact when the Krylov method stalls."""

    def __init__(self, jacobian: Jacobian) -> None:
        self._jacobian, self._system = jacobian, jacobian.system
        self._active: Fast | Exact = Fast(jacobian)
        self._factored: Array | None = None  # the C of the factors
        #: Whether an exact inverse may do without a Krylov method around it.
        self.trusted = True

    @property
    def direct(self) -> bool:
        """Whether a solve inverts the Jacobian."""
        grid = self._system.grid
        accurate = self.exact and grid.condition(grid.scheme.derivatives) < WELL_CONDITIONED
        return self.trusted and (self._system.autonomous or accurate)

    def kernels(self) -> list[Kernel]:
        tridiagonal = self._system.grid.bandwidth == 1
        return sweeps.kernels(self._system.lanes) + sweeps.kernels(0) if tridiagonal else []

    def load_libraries(self) -> None:
        """What would otherwise be imported on first use, and be timed as part of the solve."""
        import_module("numpy.ma")  # by Numba
        if self.exact or self._system.grid.bandwidth > 1 or self._system.N > 14:
            import_module("scipy.linalg")

    @property
    def exact(self) -> bool:
        return isinstance(self._active, Exact)

    def choose(self, exact: bool) -> None:
        if exact != self.exact:
            self._active = (Exact if exact else Fast)(self._jacobian)
            self._factored = None

    def release(self) -> None:
        self._active, self._factored = type(self._active)(self._jacobian), None

    def rounding(self, exact: bool, in_time: float = 0.0) -> float:
        """eps times the condition number of the band solves. Past 1 they have no digit left.

        `in_time` is the least that the inverse of the time block is taken to be. The fast solves
        are exempt if tridiagonal, and else lose digits only in the rows beside the ends.
        """
        system, grid, order = self._system, self._system.grid, self._system.grid.scheme.derivatives
        if (grid.bandwidth == 1 and not exact) or grid.condition(order) < ILL_CONDITIONED:
            return 0.0
        in_time = max(np.abs(np.linalg.inv(system.block.C)).sum(axis=1).max(), in_time)
        condition = float(system.team.max(self._jacobian.stiffness()) * in_time)
        if any(closure.kind.value for closure in grid.closures):  # which bounds the slowest mode
            condition = min(condition, grid.condition(order))
        relief = grid.condition(1) if may_need_pairs(grid) and not exact else 1.0
        # A condition on a d-th derivative is itself known to eps/dx^d only.
        highest = max((d for end in grid.closures for d in end.kind.derivatives), default=0)
        return float(np.finfo(float).eps * max(condition / relief, 1e4 * (grid.M + 1.0) ** highest))

    def exact_fits(self) -> bool:
        return not resources.shortfall(self._system.team, Exact(self._jacobian).bytes_needed)

    def turn_exact(self) -> bool:
        """Do so if the factors fit in memory and would be of use, and say whether it is exact."""
        if not self.exact and self.rounding(True) < 0.1 and self.exact_fits():
            self.choose(exact=True)
        return self.exact

    def update(self) -> None:
        """Follow the Jacobian, which has just been linearised."""
        system = self._system
        if not (system.autonomous and np.array_equal(self._factored, system.block.C)):  # type: ignore[arg-type]
            with system.clock.event("Factor"):
                self._active.factor()
            self._factored = system.block.C

    def apply(self, right: Array, out: Array) -> None:
        with self._system.clock.event("Precondition"):
            self._active.solve(right, out)
