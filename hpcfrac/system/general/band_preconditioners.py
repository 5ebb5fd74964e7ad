"""The general path's preconditioners by band elimination, for lines and for small boxes."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from hpcfrac.arrays import Array
from hpcfrac.linear import band_modes, sparse_band
from hpcfrac.linear.band_modes import BandPattern, ModeBands
from hpcfrac.linear.sparse_band import SparseBand
from hpcfrac.linear.spike import Joint
from hpcfrac.runtime.broadcast import clear
from hpcfrac.runtime.jit import Kernel
from hpcfrac.runtime.tape import Tape
from hpcfrac.system.general.equations import GraphEquations
from hpcfrac.system.general.ordering import band_pattern
from hpcfrac.system.general.preconditioners import GraphModes
from hpcfrac.system.general.stencils import BandTable, add_piece, diagonal_of, jacobian_pieces
from hpcfrac.system.preconditioners.band_lu import EquilibratedBand
from hpcfrac.system.preconditioners.base import Preconditioner
from hpcfrac.system.preconditioners.time_modes import ComplexSolve


class BandModes(GraphModes):
    """One complex band LU for each mode. On a line, the ranks' own are joined by SPIKE."""

    exact_in_space = True

    def __init__(self, equations: GraphEquations) -> None:
        super().__init__(equations)
        self.needs_lapack = equations.comm.size > 1
        self._pattern: BandPattern | None = None
        self._keys: list[Any] = []  # of the table that the pattern is for
        self._factors: list[ModeBands] = []  # of each group of modes, whose arrays are used again
        self._spare: list[ModeBands] = []

    def factor(self) -> None:
        table = self._equations.bands.table
        self._spare, self._factors = self._factors, []
        if table.keys != self._keys:
            self._keys = table.keys
            self._pattern = band_pattern(self._equations.space, table)
            self._spare = []
        super().factor()

    def _factor_in_space(self, coefficients: Array) -> ComplexSolve:
        equations = self._equations
        table = equations.bands.table
        assert self._pattern
        modes = coefficients.shape[1]
        fits = self._spare and self._spare[0].modes == modes
        factors = self._spare.pop(0) if fits else ModeBands(self._pattern, modes)
        self._factors.append(factors)
        factors.factor(table.values, coefficients, equations.coarse_scales)
        if equations.comm.size == 1:
            return factors.solve

        spikes = self._couplings(table, coefficients)
        # At an end of the line, the columns of the missing neighbour are zero.
        near_ends = np.r_[: len(spikes), -len(spikes) : 0] % spikes.shape[1]
        coupled = np.flatnonzero(spikes[:, near_ends].any(axis=(1, 2)))
        for k in coupled:
            factors.solve(spikes[k])
        joint = Joint(spikes.swapaxes(1, 2), equations.comm)

        def solve(right: Array) -> Array:
            beside = joint.beside(factors.solve(right).T).T.copy().view(float)
            for k in coupled:
                band_modes.subtract_spike(right.view(float), spikes[k].view(float), beside[k])
            return right

        return solve

    def _couplings(self, table: BandTable, coefficients: Array) -> Array:
        """Return the columns, (columns, rows, modes), of the unknowns in the halo of a line."""
        space = self._equations.space
        halo, count, points = space.halo, space.count, space.solved.size
        columns = np.zeros((2 * halo, count, points, count, coefficients.shape[1]), complex)
        for (e, j, (offset,)), parts in zip(table.keys, table.values, strict=True):
            for slot, outside in enumerate([*range(-halo, 0), *range(points, points + halo)]):
                if 0 <= outside - offset < points:
                    point = outside - offset
                    columns[slot, j, point, e] = parts[:, point] @ coefficients
        return columns.reshape(2 * halo * count, space.rows, -1)

    def kernels(self) -> list[Kernel]:
        N = self._equations.N
        of_band = band_modes.kernels(self._equations.space.rows, modes=(N + -N % 4) // 2)
        return [*of_band, band_modes.subtract_spike] if self._equations.comm.size > 1 else of_band

    def memory(self) -> float:
        equations = self._equations
        space = equations.space
        width = equations.structure.bandwidth or 0
        reach = (2 * space.halo + 1) * len(space.model.axes) * space.count
        stencils = 3 * reach * (1 + len(space.timed)) / equations.N
        factors = 3 * width * (1 + equations.structure.periodic) + 3
        if space.solved.parts[0] > 1:
            factors += 2 * space.halo * space.count  # the spikes
        padded = 1 + -equations.N % 4 / equations.N  # as the number of modes is made even
        return (stencils + padded * factors) * self._vector_bytes


class WholeBandLU(Preconditioner):
    """The exact inverse on a line. It takes O(M N^3) work and O(M N^2) memory on M points.

    The time nodes are the fastest index. A line that is periodic or that ranks share is left to
    LAPACK and SPIKE.
    """

    def __init__(self, equations: GraphEquations) -> None:
        super().__init__(equations)
        self._equations = equations
        space = equations.space
        self._overlap = (space.halo + 1) * space.count * equations.N - 1
        self.needs_lapack = equations.comm.size > 1 or equations.structure.periodic
        self._own: SparseBand | None = None
        self._joined: EquilibratedBand | None = None
        self._tape_name: Hashable = None

    def release(self) -> None:
        self._equations.program.forget(self._tape_name)

    def _assemble(self, tape: Tape) -> SparseBand:
        """Write the Jacobian into a band. Its columns outside this rank's are those of the halo."""
        equations = self._equations
        space, N, count = equations.space, equations.N, equations.space.count
        pieces, _ = jacobian_pieces(tape, space, equations.program, False, equations.held)
        shifts = [(key.offset[0] * count + key.unknown - e) * N for e, key, _ in pieces]
        width = max(
            abs(shift) + (N - 1 if key.part else 0)
            for shift, (_, key, _) in zip(shifts, pieces, strict=True)
        )
        band = np.empty((space.rows * N, 3 * width + 1))
        clear(tape, band)
        by_point = band.reshape(space.solved.size, count, -1)
        strides = by_point.strides[0], band.strides[0] - band.itemsize, band.itemsize
        for shift, (e, key, piece) in zip(shifts, pieces, strict=True):
            blocks = as_strided(by_point[:, e, width + shift :], (len(by_point), N, N), strides)
            add_piece(tape, space, blocks if key.part else diagonal_of(blocks), piece)
        return SparseBand(band)

    def factor(self) -> None:
        equations = self._equations
        name = "whole band", *equations.held
        if name != self._tape_name:
            equations.program.forget(self._tape_name)
            self._tape_name = name
        self._own = self._joined = None  # so that the new factors can have their room
        band = equations.program.taped(name, self._assemble)
        units = equations.coarse_scales.repeat(equations.N)
        if not self.needs_lapack:
            band.factor(units)
            self._own = band
            return
        width = band.band.shape[1] // 3
        diagonals = dict(enumerate(band.band.T[: 2 * width + 1, None], -width))
        periodic = equations.structure.periodic
        self._joined = EquilibratedBand(diagonals, units, self._overlap, equations.comm, periodic)

    def solve(self, right: Array, out: Array) -> None:
        if self._own:
            self._own.solve(right, out)
        else:
            assert self._joined
            out[...] = self._joined.solve(right.reshape(1, -1).copy()).reshape(out.shape)
        self._equations.unscale(out)

    def kernels(self) -> list[Kernel]:
        return [] if self.needs_lapack else list(sparse_band.KERNELS)

    def memory(self) -> float:
        return (12 if self.needs_lapack else 5) * (self._overlap + 1) * self._vector_bytes
