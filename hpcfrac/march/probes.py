"""The values of the user's probes at the output times.

A probe is an expression in t and in readings of the solution. A reading is a value or a derivative
at a point, an integral over the domain, or the flux through a face. Each rank computes its part of
every reading, and the parts are summed.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import sympy
from sympy import Expr

from hpcfrac.arrays import Array
from hpcfrac.block import DenseOutput
from hpcfrac.errors import InputError
from hpcfrac.expressions.operators import TimeCall
from hpcfrac.expressions.symbols import AXES, COORDINATES, jets_in, unknown_of
from hpcfrac.grid.interpolation import Interpolation
from hpcfrac.grid.near_walls import interpolation_to
from hpcfrac.grid.quadrature import CellQuadrature
from hpcfrac.march.plan import Plan
from hpcfrac.problem.discontinuities import coefficient_cuts, jumps_of
from hpcfrac.problem.probes import Reading, at_point, integral, through_face
from hpcfrac.system.parts import System

_JUST_AFTER = 1e-100  # of the first block: by then even t^0.1 has not left its value at t0
_UNBOUNDED = 1e6  # a flux that is then so many times its size on the block has no limit at t0


def _subject(reading: Expr) -> tuple[int, str]:
    """Return the index of the unknown that a point or a flux reads, and its derivative, as "xy"."""
    subject = unknown_of(reading.args[0])
    assert subject
    return subject


def _interpolation_to(reading: Expr, plan: Plan) -> Interpolation:
    """Return the interpolation from this rank's nodes to the point of a reading.

    Along each axis it stays on the point's own side of any interface.
    """
    model, layout = plan.model, plan.space.layout
    _, derivative = _subject(reading)
    point = [model.value(x) for x in reading.args[1:]]
    cuts = []
    for k in range(len(point)):
        others = {COORDINATES[j]: sympy.Float(x) for j, x in enumerate(point) if j != k}
        cuts.append(coefficient_cuts(model, k, others))
    derivatives = [derivative.count(axis.name) for axis in layout.axes]
    return interpolation_to(np.array(point)[:, None], model, layout, derivatives, cuts)


def _quadrature_for(reading: Expr, plan: Plan) -> CellQuadrature:
    model = plan.model
    jumps = [jumps_of(model, [reading.args[0]], k) for k in range(len(model.axes))]
    return CellQuadrature(plan.space.layout, plan.space.weights(), jumps, plan.space.cut)


class Probes:
    """Evaluates a model's probes. Call `take` after each block, and then the object itself."""

    def __init__(self, plan: Plan, system: System) -> None:
        model = plan.model
        self._space = plan.space
        self._diagnostics = system.diagnostics
        self._equations = system.equations
        self._comm = system.equations.comm
        readings = sorted(sympy.Tuple(*model.probes.values()).atoms(Reading), key=str)
        #: The symbol that stands for each reading in the probes' formulas.
        self._symbols = {reading: sympy.Symbol(f"#{k}") for k, reading in enumerate(readings)}
        self._formulas = [
            model.numeric(probe.xreplace(self._symbols)) for probe in model.probes.values()
        ]
        self._points = {r: _interpolation_to(r, plan) for r in readings if r.func == at_point}
        self._integrals = {
            r: partial(_quadrature_for(r, plan), model.numeric(r.args[0]))
            for r in readings
            if r.func == integral
        }
        fluxes = [model.equations[_subject(r)[0]].K for r in readings if r.func == through_face]
        self._reads_fluxes_of_state = bool(fluxes) and not sympy.Tuple(*fluxes).has(TimeCall)
        #: Each flux at the time nodes of the latest block, and the weights from those to any time.
        self._fluxes: dict[Expr, Array] = {}
        self._weights_in_time: Callable[[Array], Array] = np.zeros_like

    def take(self, dense_output: DenseOutput, V: Array) -> None:
        """Record the fluxes through faces at the time nodes of the block that was just solved.

        `V` is that block's solution, and the system must still be bound to the block.
        """
        self._weights_in_time = dense_output.interpolation
        self._fluxes = self._fluxes_at(V, balanced=True)

    def _fluxes_at(self, V: Array, balanced: bool) -> dict[Expr, Array]:
        """Return each flux at the nodes in time. That of a constraint can always be `balanced`."""
        model, fluxes = self._space.model, {}
        for reading in (r for r in self._symbols if r.func == through_face):
            (index, _), face = _subject(reading), model.boundary(int(reading.args[1]))
            is_constraint = not sympy.Tuple(*model.equations[index].parts).has(TimeCall)
            fluxes[reading] = self._diagnostics.face_flux(V, index, face, balanced or is_constraint)
        return fluxes

    def take_start(self, start: DenseOutput, first: DenseOutput, V: Array) -> None:
        """Record the fluxes at t0, from the `start` and the `first` block, as for `take`.

        The solution is singular there, so its fluxes cannot be extrapolated back. They are those of
        the initial values, with the data just after t0. The exceptions are a flux with a term in
        time, and one whose data are unbounded at t0.
        """
        self.take(first, V)
        if not self._reads_fluxes_of_state:
            return
        equations, block = self._equations, self._equations.block
        held = equations.to_iterate(np.repeat(start.at(np.zeros(1)).T, V.shape[1], axis=1))
        on_block = self._fluxes_at(held, balanced=False)
        with suppress(InputError):  # the data have no value so early
            equations.bind(replace(block, times=_JUST_AFTER * block.times))
            at_start = self._fluxes_at(held, balanced=False)
            sizes = [[np.abs(each[r]).max() for r in at_start] for each in (at_start, on_block)]
            early, later = self._comm.max(sizes)
            if np.all(early <= _UNBOUNDED * later):
                self._fluxes = at_start
                self._weights_in_time = lambda t: np.eye(equations.N)[[0] * len(t)]
        equations.bind(block)

    def __call__(self, values: Array, offsets: Array) -> Array:
        """Return the probes, (times, probes), at offsets from t0 in the latest block. Collective.

        `values` is the solution at those times on this rank's nodes, (times, unknowns, z, y, x).
        """
        results = np.zeros((len(offsets), len(self._formulas)))
        if not self._formulas:
            return results
        totals = self._comm.sum([self._read(reading, values, offsets) for reading in self._symbols])
        names = (symbol.name for symbol in self._symbols.values())
        readings = dict(zip(names, totals, strict=True))
        for k, formula in enumerate(self._formulas):
            results[:, k] = formula(**readings, t=offsets)
        return results

    def _read(self, reading: Expr, values: Array, offsets: Array) -> Array:
        """Return this rank's part of a reading, (times,)."""
        if reading.func == through_face:
            return self._flux(reading, offsets)
        if reading.func == at_point:
            unknown, _ = _subject(reading)
            return self._points[reading].at_points(values[:, unknown], np.arange(len(values)))
        return self._integral(reading, values, offsets)

    def _flux(self, reading: Expr, offsets: Array) -> Array:
        if reading not in self._fluxes:  # a resumed run has failed on its first slab
            return np.full(len(offsets), np.nan)
        return np.asarray(self._weights_in_time(offsets) @ self._fluxes[reading])

    def _integral(self, reading: Expr, values: Array, offsets: Array) -> Array:
        """Integrate over this rank's nodes. Collective, if the integrand has a derivative."""
        layout = self._space.layout
        fields = {}
        for symbol, (unknown, derivative) in jets_in(reading.args[0]).items():
            field = values[:, unknown]
            for name in derivative:
                field = layout.derivative(self._comm, field, AXES.index(name))
            fields[symbol.name] = field
        return self._integrals[reading](fields, offsets)
