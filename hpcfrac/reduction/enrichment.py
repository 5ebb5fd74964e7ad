"""The growth of a basis, by solves on the grid at complex frequencies.

At the frequency s, the Laplace transform of the equation is a shifted system in space. Its Galerkin
solution in the basis leaves a true residual on the grid. The solve with that residual is the error
at this frequency. It measures the basis, and its real and imaginary parts are the next vectors.
They span a rational Krylov space, after Ruhe (1984). The choice of the frequencies is our own.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.linear.gmres import Gmres
from hpcfrac.march.plan import Plan
from hpcfrac.reduction.basis import Basis
from hpcfrac.reduction.data import Data
from hpcfrac.reduction.suitability import Unsuitable, free_rows
from hpcfrac.runtime.comm import Comm
from hpcfrac.runtime.heap import trim_heap
from hpcfrac.system.linear_form import SHIFTS, LinearForm
from hpcfrac.system.linear_strategy import LinearStrategy

_MOST_PARTS = 16  # of a shape, since each takes a vector
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples fill an interval evenly, however many are taken
# Relative tolerances of GMRES on a shifted system.
_LOOSEST_RTOL = 0.03  # every solve goes this far, so that it does measure the error
_TIGHTEST_RTOL = 1e-11  # rounding lets none go further
_MOST_STEPS = 100  # of a solve. Where multigrid needs more, the full march has better remedies
_DEPENDENT = 1e-14  # of the data in a row: a smaller difference there is rounding

Symbols = Callable[[Array], Array]
"""From complex frequencies to the Laplace symbols of the terms in time, (terms, frequencies)."""


@dataclass(frozen=True)
class _Drive:
    """One thing that drives the solution: a constant right side, from some initial values."""

    forcing: Array
    start: Array | None = None


def _independent(forcings: Sequence[Array], sizes: Array, comm: Comm) -> list[Array]:
    """Leave out each forcing that is a sum of those before, but for the rounding of `sizes`.

    The test is row by row, since the rows of Dirichlet values have other units than the rest.
    """
    kept = []
    directions: list[Array] = []
    for forcing in forcings:
        remainder = forcing
        for direction in directions:
            remainder = remainder - comm.sum(direction @ remainder) * direction
        if comm.any(np.any(np.abs(remainder) > _DEPENDENT * sizes)):
            remainder = remainder / comm.max(np.abs(remainder).max())
            directions.append(remainder / np.sqrt(comm.sum(remainder @ remainder)))
            kept.append(forcing)
    return kept


def _drives(form: LinearForm, data: Data, initial: dict[float, Array], comm: Comm) -> list[_Drive]:
    """List drives such that, at every frequency, u is a sum of the responses to them.

    The amplitudes of the shapes sum to 1. So the first shape counts as constant, and goes with the
    initial values, while the others count by their differences from it. An initial slope acts
    through each term in time.
    """
    drives = []
    forcings = list(data.shapes)
    if 0.0 in initial:
        drives.append(_Drive(data.shapes[0], initial[0.0]))
        forcings = list(data.shapes[1:] - data.shapes[0])
    drives += map(_Drive, _independent(forcings, np.abs(data.shapes).max(axis=0), comm))
    if 1.0 in initial:
        stored = form.capacities * initial[1.0]
        drives += map(_Drive, _independent(list(stored), np.abs(stored).max(axis=0), comm))
    return drives


def _masses(plan: Plan, comm: Comm) -> list[Array]:
    """Return the weight of each mass that is conserved: one, or one for each part of a shape."""
    if plan.space.cut is None:
        return [np.ones(plan.space.rows)]
    count, parts = plan.space.cut.parts(comm)
    if count > _MOST_PARTS:
        raise Unsuitable("the shape has too many parts")
    return [1.0 * (parts == part) for part in range(count)]


def _first_vectors(
    plan: Plan, data: Data, initial: dict[float, Array], comm: Comm
) -> Sequence[Array]:
    """Return the Dirichlet values, and then the laws' weights and the initial data elsewhere.

    No vector is nonzero on both kinds of row, so the Dirichlet conditions hold exactly.
    """
    space = plan.space
    free = free_rows(plan)
    on_faces = np.array([*data.shapes, *initial.values()]) * ~free
    weights = _masses(plan, comm)
    for axis in sorted({law.axis for law in space.laws if law.k}):
        weights.append(space.coordinates[plan.model.axes[axis].name])
    return on_faces, np.array([*weights, *initial.values()]) * free


class Enrichment:
    """A basis, and the rounds of solves that add to it. Its methods are collective."""

    def __init__(
        self,
        plan: Plan,
        form: LinearForm,
        data: Data,
        initial: dict[float, Array],
        symbols: Symbols,
        band: tuple[float, float],
        linear: LinearStrategy,
        comm: Comm,
    ) -> None:
        """`band` has the lowest and the highest frequency. The solves are counted in `linear`."""
        self._form = form
        self._symbols = symbols
        self._band = band
        self._linear = linear
        self._comm = comm
        self._total_rows = plan.space.total_rows
        self._fixed = np.flatnonzero(~free_rows(plan))
        # On this ray no symbol has a negative real part, which multigrid could not take.
        self._direction = np.exp(0.5j * np.pi / max(plan.model.alpha, 1.0))
        self._drives = _drives(form, data, initial, comm)
        self._solves = 0
        self.basis = Basis(form, data.shapes, comm)
        on_faces, elsewhere = _first_vectors(plan, data, initial, comm)
        self.basis.add(on_faces)
        #: How many of the first vectors hold the Dirichlet values.
        self.fixed_vectors = len(self.basis)
        self.basis.add(elsewhere)

    def _next_frequencies(self) -> Array:
        """Return a new frequency in each of `SHIFTS` equal parts of the band's logarithm."""
        lowest, highest = self._band
        within = (0.5 + self._solves * _GOLDEN) % 1
        self._solves += 1
        shares = (np.arange(SHIFTS) + within) / SHIFTS
        return np.asarray(self._direction * lowest * (highest / lowest) ** shares)

    def enrich(self, accuracy: float) -> float:
        """Solve once for each drive, and return the largest relative error that the basis had.

        `accuracy` is the relative error that the solves may leave.
        """
        return max((self._solve_for(drive, accuracy) for drive in self._drives), default=0.0)

    def _galerkin(self, right: Array, symbols: Array) -> Array:
        """Solve the shifted systems in the basis. Both sides are lanes, (rows, 2 `SHIFTS`)."""
        stiffness, *masses = self.basis.projection.matrices
        matrices = stiffness + np.einsum("ps,pij->sij", symbols, masses)
        projected = np.ascontiguousarray(self.basis.coefficients(right.T).T).view(complex)
        try:
            solved = np.linalg.solve(matrices, projected.T[..., None])[..., 0]
        except np.linalg.LinAlgError:
            solved = np.full(projected.T.shape, np.nan, complex)
        return np.asarray(self.basis.vectors.T @ np.ascontiguousarray(solved.T).view(float))

    def _sizes(self, lanes: Array) -> Array:
        """Return the largest real or imaginary part for each shift."""
        by_lane = [max(lane.max(), -lane.min()) for lane in lanes.T]
        return self._comm.max(np.reshape(by_lane, (SHIFTS, 2)).max(axis=1))

    def _solve_for(self, drive: _Drive, accuracy: float) -> float:
        """Solve for the basis's error under one drive, at new frequencies, and add it to the basis.

        Return its size, relative to the solution's.
        """
        symbols = self._symbols(self._next_frequencies())
        right = np.empty((len(drive.forcing), SHIFTS), complex)
        for k, of_shift in enumerate(symbols.T):
            right[:, k] = drive.forcing
            if drive.start is not None:
                right[:, k] += (of_shift @ self._form.capacities) * drive.start
        residual = right.view(float)
        solution = self._galerkin(residual, symbols)
        error = np.empty_like(solution)
        self._form.shifted(symbols)(solution, error)
        residual -= error
        residual[self._fixed] = 0.0
        sizes = self._sizes(solution)
        if not np.isfinite(sizes).all():
            raise Unsuitable("the projected equations are singular")
        if not sizes.all():  # the basis has nothing of this drive yet
            self._form.shifted_inverse(symbols)(residual, error)
            sizes = self._sizes(error) + 1e-300
        del solution
        right /= sizes  # `residual` is a view of it, so the error comes out relative
        self._solve(symbols, residual, error, accuracy)
        error[self._fixed] = 0.0
        self.basis.add(np.ascontiguousarray(error.T))
        return float(self._sizes(error).max())

    def _solve(self, symbols: Array, right: Array, out: Array, accuracy: float) -> None:
        """Solve the shifted systems, until the root mean square of the error is `accuracy`."""
        form, linear = self._form, self._linear
        gmres = Gmres(form.shifted(symbols), form.shifted_inverse(symbols), out.shape, self._comm)
        if linear.short_of_memory:
            trim_heap()
        limits = _MOST_STEPS, linear.restart
        atol = accuracy * math.sqrt(self._total_rows)
        steps, converged = gmres.solve(right, out, _TIGHTEST_RTOL, atol, *limits)
        if not steps:  # it began within its goal, and so has not seen the error
            steps, converged = gmres.solve(right, out, _LOOSEST_RTOL, 0.0, *limits)
        linear.counts.newton += 1
        linear.counts.krylov += steps
        if not converged:
            raise Unsuitable("a shifted solve does not converge")
