"""The errors in space of the unknowns and the probes, from solutions on two or three nested grids.

The estimate of a finished run and the choice of a grid both use this. With two grids the order of
convergence is assumed. With three it is observed, and in two senses, which differ at a singularity.
The order *at a fixed point* turns a difference into an error. The order *of the largest error*
carries that error to a finer grid: beside a corner where two values meet, every fixed point
converges at second order, yet the node next to the corner is as wrong on any grid.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.grid.interpolation import Interpolation, nodes_that_may_read
from hpcfrac.problem.axes import Axis
from hpcfrac.problem.shape import Shape
from hpcfrac.problem.unresolvable import SingularPoint, away_from
from hpcfrac.refinement import richardson
from hpcfrac.refinement.measures import TINY, Extremes, sizes_of
from hpcfrac.refinement.patches import Patches
from hpcfrac.runtime.comm import Comm

_JAGGED = 0.25  # of a difference: a second difference of it that shows the scale of the grid


@dataclass(frozen=True)
class GridSolution:
    """A solution on one grid at the compared times, spread over the ranks. All is collective."""

    axes: tuple[Axis, ...]
    #: The nodes of each axis that this rank has, which may be none. Every node is on one rank.
    held: Sequence[range]
    comm: Comm
    values: Array  # (times, unknowns, z, y, x)
    probes: Array  # (the probes' own compared times, probes)
    #: The scheme's order in space, and for each axis the places where the solution has a kink.
    order: int
    kinks: Sequence[Array]
    #: The model's shape. The values are NaN in the cells outside it.
    shape: Shape | None

    def on(self, patches: Patches) -> Array:
        """Return the values on this rank's patch of a grid, which may be another one.

        Beside a wall they are interpolated linearly, and are NaN if even that lacks a value.
        """
        if [axis.label for axis in patches.axes] == [axis.label for axis in self.axes]:
            return patches.summed([np.arange(r.start, r.stop) for r in self.held], self.values)
        values = self._interpolated(patches, self.order)
        if self.shape:
            return np.where(np.isnan(values), self._interpolated(patches, 0), values)
        return values

    def _interpolated(self, patches: Patches, order: int) -> Array:
        by_axis = zip(patches.axes, self.axes, self.held, strict=True)
        nodes = [nodes_that_may_read(*each, order) for each in by_axis]
        terms = self.values
        if all(self.held):
            points = [axis.position(n) for axis, n in zip(patches.axes, nodes, strict=True)]
            weights = Interpolation(self.axes, self.held, points, order, cuts=self.kinks)
            terms = weights.on_grid(self.values, skips_gaps=self.shape is not None)
        return patches.summed(nodes, terms)

    def extremes(self, avoided: Sequence[SingularPoint] = ()) -> Extremes:
        """Return the extremes in space, away from some singular points."""
        return Extremes.of(
            self.values, away_from(avoided, self.axes, self.held, self.shape), self.comm
        )


@dataclass(frozen=True)
class Difference:
    """One solution less another, at the nodes of some grid. It is zero at those left out.

    Each rank has the values on its patch, and all the methods are collective.
    """

    patches: Patches
    values: Array  # (times, unknowns, z, y, x)
    probes: Array  # (times, probes); zero where a probe is not finite

    @classmethod
    def of(
        cls,
        first: GridSolution,
        second: GridSolution,
        at: Sequence[Axis],
        avoided: Sequence[SingularPoint] = (),
    ) -> Difference:
        """Subtract the second from the first at the nodes of `at`, away from singular points."""
        patches = Patches(at, first.comm)
        values = first.on(patches) - second.on(patches)
        counted = away_from(avoided, at, patches.held, first.shape)
        if first.shape:  # a thin part may be on one grid alone, which has a warning of its own
            counted = counted & ~np.isnan(values)
        values = np.where(counted, values, 0.0)
        values = np.nan_to_num(values, copy=False, nan=np.inf, posinf=np.inf, neginf=-np.inf)
        probes = np.nan_to_num(first.probes - second.probes, posinf=0.0, neginf=0.0)
        return cls(patches, values, probes)

    @cached_property
    def sizes(self) -> Array:
        """The largest magnitude of each unknown's difference at each time."""
        return sizes_of(self.values, self.patches.comm)

    def over_range(self, ranges: Array) -> float:
        """Return how far the two differ in shape, over the solution's `ranges`, at most.

        A difference that is the same everywhere does not count.
        """
        extremes = Extremes.of(self.values, True, self.patches.comm)
        return float((np.minimum(extremes.high - extremes.low, extremes.sizes) / ranges).max())

    def is_jagged(self, noise: Array) -> bool:
        """Say whether it changes from node to node by much of itself, as at a singularity.

        An unknown whose difference is below its `noise` at some time does not count then.
        """
        sizes = self.sizes
        bends = (
            sizes_of(np.diff(self.values, 2, axis=-1 - k), self.patches.comm)
            for k in range(len(self.patches.axes))
        )
        return any(np.any((bend > _JAGGED * sizes) & (sizes > noise)) for bend in bends)

    def worst_place(self, time: int, unknown: int) -> tuple[float, ...]:
        """Return the coordinates of the first node where an unknown differs most at one time."""
        axes = self.patches.axes
        shape = [axis.M + 2 for axis in axes[::-1]]
        at_worst = np.argwhere(np.abs(self.values[time, unknown]) == self.sizes[time, unknown])
        nodes = at_worst[:1] + [held.start for held in self.patches.held[::-1]]
        numbers = np.ravel_multi_index(tuple(nodes.T), shape).astype(float)
        first = -self.patches.comm.max((-numbers).max(initial=-np.inf))
        node = np.unravel_index(int(first), shape)[::-1]
        return tuple(float(axis.position(np.array(i))) for axis, i in zip(axes, node, strict=True))


@dataclass(frozen=True)
class Convergence:
    """What a comparison says of some quantities: the unknowns, or the probes.

    Each array is (times, quantities). Of the grids, `fine` and `middle` are always there.
    """

    #: The largest difference between those two.
    gap: Array
    error_of_middle: Array
    error_of_fine: Array
    #: The order at which the largest error falls.
    order: Array

    @classmethod
    def at_order(cls, gap: Array, ratio: float, order: Array | float) -> Convergence:
        """Extrapolate with one order. The middle grid has `ratio` times the fine one's spacing."""
        orders = np.broadcast_to(order, gap.shape)
        error = gap * richardson.extrapolation_factor(ratio, orders)
        return cls(gap, error, error * ratio**-orders, orders)


@dataclass(frozen=True)
class ThirdGrid:
    """What a grid of twice the middle one's spacing adds. Both differences are at its nodes."""

    fine_less_middle: Difference
    middle_less_coarse: Difference

    def order_at_a_point(self, ratio: float, formal: float, noise: Array) -> Array:
        """Return the observed order of each unknown at each time.

        The middle grid has `ratio` times the fine one's spacing. Where their difference is below
        `noise`, no order can be observed, and the scheme's `formal` one is taken.
        """
        fine_gap = self.fine_less_middle.sizes
        coarse_gap = self.middle_less_coarse.sizes
        observed = richardson.order_of_three_grids(fine_gap, coarse_gap, ratio, formal)
        return np.where(fine_gap > noise, observed, formal)


def of_unknowns(
    difference: Difference, third: ThirdGrid, ratio: float, formal: float, noise: Array
) -> Convergence:
    """Estimate the unknowns' errors at the observed orders, for each time by itself.

    `difference` is the fine solution less the middle one, whose grid has `ratio` times the spacing.
    """
    gap = difference.sizes
    coarse_gap = third.middle_less_coarse.sizes
    at_a_point = third.order_at_a_point(ratio, formal, noise)
    if richardson.is_near(ratio):  # then the solution is smooth, and the two orders are one
        return Convergence.at_order(gap, ratio, at_a_point)
    error = gap * richardson.extrapolation_factor(ratio, at_a_point)
    coarse_error = coarse_gap * richardson.extrapolation_factor(2.0, at_a_point)
    of_largest = np.clip(np.log2((coarse_error + TINY) / (error + TINY)), 0.0, at_a_point)
    of_largest = np.where(gap > noise, np.nan_to_num(of_largest), formal)
    return Convergence(gap, error, error * ratio**-of_largest, of_largest)


def of_probes(
    difference: Difference,
    third: ThirdGrid,
    ratio: float,
    formal: float,
    noise: Array,
    least: float,
) -> Convergence:
    """Estimate the probes' errors, as `of_unknowns` does the unknowns'.

    A probe's error may pass through zero at some time, so one order serves all its times.
    It is taken to be no lower than `least`.
    """
    fine, coarse = difference.probes, third.middle_less_coarse.probes
    fine_gap = np.abs(fine).max(axis=0, initial=0.0)
    coarse_gap = np.abs(coarse).max(axis=0, initial=0.0)
    order = np.maximum(richardson.order_of_three_grids(fine_gap, coarse_gap, ratio, formal), least)
    # Differences that alternate in sign bracket the limit, and are no slow approach to it.
    alternates = (fine * coarse).sum(axis=0) < 0
    order = np.where(alternates, np.maximum(order, richardson.FIRST_ORDER), order)
    return Convergence.at_order(np.abs(fine), ratio, np.where(fine_gap > noise, order, formal))


def converge(
    fine: GridSolution,
    middle: GridSolution,
    coarse: GridSolution | None,
    difference: Difference,
    ratio: float,
    order: float,
    noise: tuple[Array, Array],
    avoided: Sequence[SingularPoint] = (),
) -> tuple[Convergence, Convergence]:
    """Return what two or three grids say of the unknowns, and of the probes. It is collective.

    `difference` is `fine` less `middle`. Without a `coarse` solution `order` is assumed, and with
    one it is the highest that is believed. `noise` is that of the unknowns and of the probes.
    """
    if coarse is None:
        return (
            Convergence.at_order(difference.sizes, ratio, order),
            Convergence.at_order(np.abs(difference.probes), ratio, order),
        )
    third = ThirdGrid(
        Difference.of(fine, middle, coarse.axes, avoided),
        Difference.of(middle, coarse, coarse.axes, avoided),
    )
    # A probe that takes a derivative may lose one order against the unknowns, but no more.
    least = float(third.order_at_a_point(ratio, order, noise[0]).min()) - 1
    return (
        of_unknowns(difference, third, ratio, order, noise[0]),
        of_probes(difference, third, ratio, order, noise[1], least),
    )
