"""Growth, rounding and conservation on the general path."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.expressions.symbols import T, holds_u
from hpcfrac.problem.shape import Boundary
from hpcfrac.runtime.jit import Kernel
from hpcfrac.system.diagnostics import Diagnostics, Residuals
from hpcfrac.system.general import dispersion, kernels
from hpcfrac.system.general.balances import Balances
from hpcfrac.system.general.equations import GraphEquations
from hpcfrac.system.general.stability import GrowthEstimator

_KEPT_RATES = 1000  # the controller makes a few dozen lengths recur


class GraphDiagnostics(Diagnostics):
    """Measurements that read the Jacobian's stencils, or the nodes of the graph."""

    def __init__(self, equations: GraphEquations) -> None:
        self._equations = equations
        self._balances = Balances(equations)
        space = equations.space
        self._is_differential = np.array(space.model.order_of)[:, None] != 0
        sources = [equation.source for equation in space.powers.equations]
        conditions = [condition.value for condition in space.powers.all_conditions]
        coupled_or_high_order = space.count > 1 or (space.halo > 1 and not space.cut)
        orders_vary = any(node.call.has(T) for node in space.timed)
        self._rate_follows_length = equations.autonomous and not orders_vary
        # The rates of growth so far, by a block's length and alpha.
        self._rates: dict[tuple[float, float], float] = {}
        self.may_grow = coupled_or_high_order or any(map(holds_u, sources + conditions))

    def kernels(self) -> list[Kernel]:
        of_balances = [kernels.add_weighted_sums, kernels.raise_to_maxima]
        of_growth = dispersion.kernels(self._equations.space.count) if self.may_grow else []
        return [*of_balances, *of_growth]

    @cached_property
    def _growth(self) -> GrowthEstimator:
        return GrowthEstimator(self._equations.space, self._equations.comm)

    def growth_rate(self, alpha: float) -> float:
        equations = self._equations
        length = equations.block.length
        if (length, alpha) in self._rates:
            return self._rates[length, alpha]
        over_block = self._growth.over_block(equations.bands.table, equations.part_sizes, alpha)
        if self._rate_follows_length and len(self._rates) < _KEPT_RATES:
            self._rates[length, alpha] = float(over_block / length)
        return float(over_block / length)

    def rounding_sizes(self, sizes: Array) -> Array:
        equations = self._equations
        if equations.space.count == 1:
            return super().rounding_sizes(sizes)
        # A constraint feels the rounding of the others' differences in space too. In a differential
        # equation that rounding cancels or is damped, so only the pointwise terms count.
        terms = equations.term_sizes
        coupling = np.where(self._is_differential, terms.coupling_pointwise, terms.coupling)
        return equations.comm.max(coupling @ sizes)

    def change_over_block(self, U: Array, previous: Array | None) -> Array:
        return U if previous is None else U - previous[:, None]

    def conservation(self, V: Array, rate: Array | None, negligible: float) -> Residuals:
        with self._equations.clock.event("Conservation"):
            return self._balances.residuals(V, negligible)

    def face_flux(self, V: Array, equation: int, face: Boundary, balanced: bool = True) -> Array:
        return self._balances.face_flux(V, equation, face, balanced)
