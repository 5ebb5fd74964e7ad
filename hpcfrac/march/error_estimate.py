"""The estimate of a slab's error in time, and its ratio to what the tolerance allows.

The error is estimated from the last Legendre coefficients of the slab's polynomial and from its
jump at the slab's start. That bounds the error anywhere inside; at the right end it is far less.

Only the output times are held to the tolerance. Just after t0 or a breakpoint, where the solution
is singular, slabs are far shorter than the time d to the next output, and an error that lasts a
time h is felt there as h/d of itself. Without that allowance no width would do for small alpha.
An error in the integral of data that bend in t is not forgiven so. It is about the square of the
polynomial's own, and matters on the wide slabs that follow a singular start.

The factor by which an error counts is called its *weight* here. The estimate and its weights are
our own heuristics, not a published method.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.expressions.calculus import jets_in
from hpcfrac.linear.vectors import EPS, extremes, largest
from hpcfrac.march.candidate import Candidate, SlabInterval
from hpcfrac.march.initial_data import zero_may_grow
from hpcfrac.march.plan import Plan
from hpcfrac.problem.model import Model
from hpcfrac.runtime.simd import WIDTH
from hpcfrac.system.diagnostics import Diagnostics
from hpcfrac.system.equations import Equations
from hpcfrac.temporal.controller import persistence
from hpcfrac.temporal.polynomials import lagrange
from hpcfrac.temporal.radau import RadauSlab

_SAFETY = 0.35  # the share of the tolerance that one slab may take
_CAUTION = 30.0  # a factor on the weight of an error that is made before the next output
_QUADRATURE = 300.0  # a factor on the error in the integral of data, which lasts as an impulse does
_SLOWER = 1.35  # near a singularity, later coefficients fall more slowly than the last ones
_FIRST_WITHOUT_CAPACITY = 100.0  # the weight of the first slab, if the capacity vanishes at t0
_ROUNDINGS = 60.0  # in units of eps: what rounding alone puts into the last coefficients
_NOISE = 30.0  # likewise, in units of Newton's last steps where they no longer shrink
_ONLY_ROUNDING = 1e3  # in units of eps: an unknown this small beside the others' terms is noise
_WIDEN = 0.06  # a ratio at which the controller widens the slabs gently
_CRUDE = 1e-2  # of the solution: with a larger error the polynomial does not follow it
_VANISHED = 1e-100  # the default atol where a tiny u could grow again, relative to the data's size
_SAMPLED_OUTPUTS = 32  # a slab with more output times is measured at this many, or up to twice that

# The columns of the matrix of functionals. The kernel `extremes` relies on the first three.
_BEFORE_LAST, _LAST, _JUMP, _AT_END = range(4)


@dataclass(frozen=True)
class Context:
    """What the estimate needs beside the slab itself. The lists have an entry for each unknown."""

    #: The absolute tolerances, from `ErrorEstimator.atol`.
    atol: list[float]
    #: The largest absolute values on the slabs so far.
    peaks: list[float]
    #: The errors from rough forcing, which the polynomial cannot show. They are of this rank only.
    unseen: list[float]
    #: The size of Newton's last steps where they no longer shrank, relative to u.
    noise: float
    #: The time, in lengths of the run, within which an error may turn into a growing mode and last.
    growth_time: float
    #: The noise from the rounding of data that are differentiated in time. It does not last.
    data_noise: list[float]


@dataclass(frozen=True)
class Estimate:
    """The verdict on a slab's error. It is the same on all ranks."""

    #: The weighted error over what one slab is allowed, for the worst unknown. The controller sets
    #: the next width from it, and above 1 the slab is rejected.
    ratio: float
    #: The share of the user's tolerance that the error takes at the output times. Unlike `ratio`,
    #: it has no safety factor and does not forgive rounding.
    share: float
    #: Whether the unweighted error is so large that the polynomial does not follow the solution.
    crude: bool
    #: The absolute error that the user's tolerance allows on this slab, for the unknown that is
    #: allowed the most.
    allowed: float
    #: Each unknown's largest absolute value at the slab's nodes.
    sizes: list[float]
    #: For each unknown, the size of the other unknowns' terms, whose rounding it suffers.
    rounding_sizes: list[float]


class Measures(NamedTuple):
    """What is measured of one unknown on a slab. Each is a largest absolute value over the grid."""

    unseen: float  # the error from rough forcing
    size: float  # its values at the nodes
    known_size: float  # the known part of its term in time; 0 if there are several unknowns
    departure: float  # its difference from its initial part, if that is unbounded; else 0
    before_last: float  # its Legendre coefficient of degree N - 2
    last: float  # that of degree N - 1
    jump: float  # its polynomial at the slab's start, less the last slab's end
    at_end: float  # its value at the slab's end
    at_outputs: float  # its value at the output time where that is least; infinite if there is none

    @property
    def finite(self) -> bool:
        """Whether all are finite, leaving aside `at_outputs`."""
        return sum(self[:-1]) < math.inf


class ErrorEstimator:
    """The estimator of the slabs' errors. It holds each unknown to the tolerance in its own units.

    `estimate` is collective. It remembers nothing from one slab to the next.
    """

    def __init__(
        self, plan: Plan, equations: Equations, diagnostics: Diagnostics, slab: RadauSlab
    ) -> None:
        model, settings = plan.model, plan.slab_settings
        self._equations = equations
        self._diagnostics = diagnostics
        self._slab = slab
        self._rtol = settings.rtol
        self._orders_of_errors = _orders_of_errors(model)
        self._persistences = [
            _CAUTION * persistence(order, plan.space.dispersive) for order in self._orders_of_errors
        ]
        self._data_bend = plan.timeline.data_bend
        self._starts_without_capacity = model.starts_without_capacity
        self._remembers = model.remembers
        self._unbounded = model.unbounded
        # An unknown that a constraint determines may jump.
        self._continuous = [order > 0 for order in model.order_of]
        #: Whether atol is the default, which is scaled to the size of the data.
        self.follows_data = settings.atol_follows_data and settings.rtol > 0
        self._unscaled_atol = [
            _VANISHED if self.follows_data and zero_may_grow(plan, index) else settings.atol
            for index in range(plan.space.count)
        ]
        # This takes the values at the N nodes, and then the last slab's end, to four `Measures`.
        self._functionals = np.zeros((slab.N + 1, WIDTH))
        self._functionals[: slab.N, [_BEFORE_LAST, _LAST, _JUMP]] = slab.smoothness_functionals
        self._functionals[slab.N, _JUMP] = -1.0
        self._functionals[slab.N - 1, _AT_END] = 1.0

    def atol(self, data_sizes: list[float], peaks: list[float]) -> list[float]:
        """Return each unknown's absolute tolerance. The arguments are those of the `Record`.

        A stated atol is used as it is. The default is meant for a u of about 1, so it shrinks with
        a smaller one, and it all but vanishes where a tiny u could grow again.
        """
        if not self.follows_data:
            return self._unscaled_atol
        sizes = data_sizes or [0.0] * len(peaks)
        if not self._unbounded:  # the peak of an unbounded start is no measure of u
            sizes = [max(size, peak) for size, peak in zip(sizes, peaks, strict=True)]
        return [
            atol * min(size, 1.0) for atol, size in zip(self._unscaled_atol, sizes, strict=True)
        ]

    def estimate(self, candidate: Candidate, context: Context) -> Estimate:
        """Estimate the error of the slab that has just been solved, and weigh it. Collective."""
        interval = candidate.interval
        measured = self._measure(candidate, context.unseen)
        sizes = [measures.size for measures in measured]
        if not all(measures.finite for measures in measured):
            return Estimate(
                math.inf, math.inf, crude=True, allowed=0.0, sizes=sizes, rounding_sizes=sizes
            )
        # This is how long an error has to die away in, before it matters.
        delay = 0.0 if len(interval.outputs) else min(interval.distance, context.growth_time)
        rounding_sizes = self._diagnostics.rounding_sizes(np.array(sizes)).tolist()

        ratio = share = most_allowed = 0.0
        crude = False
        for k, (measures, peak) in enumerate(zip(measured, context.peaks, strict=True)):
            error = _polynomial_error(measures, self._continuous[k])
            history_size = candidate.initial_size + (0.0 if self._unbounded else peak)
            floor = self._rounding_floor(measures, rounding_sizes[k], history_size, context.noise)
            floor += context.data_noise[k]
            allowed = self._allowed(measures, context.atol[k], peak, rounding_sizes[k])
            impulse_weight = _impulse_weight(interval, delay, self._orders_of_errors[k])
            weight = self._slab_weight(interval, delay, self._persistences[k], measured[0])
            is_data_noise = context.data_noise[k] > 0 and error < floor
            if self._data_bend and interval.offset and not is_data_noise:
                weight = max(weight, self._quadrature_weight(measures, impulse_weight))
            unseen_share = impulse_weight * measures.unseen / allowed

            ratio = max(ratio, _ratio(error, weight, allowed, floor), unseen_share / _SAFETY)
            share = max(share, weight * max(error, EPS * measures.size) / allowed, unseen_share)
            most_allowed = max(most_allowed, allowed)
            if error > max(_CRUDE * measures.size, allowed, floor):
                crude = True
        return Estimate(ratio, share, crude, most_allowed, sizes, rounding_sizes)

    # What is measured

    def _functionals_with_outputs(self, outputs: Array) -> Array:
        """Return the functionals, with further columns that interpolate at a slab's `outputs`."""
        if len(outputs) == 0:
            return self._functionals
        points = outputs[:: max(len(outputs) // _SAMPLED_OUTPUTS, 1)]
        padding = -len(points) % WIDTH  # the kernel takes whole vectors of columns
        points = np.append(points, points[-1:].repeat(padding))
        matrix = np.zeros((self._slab.N + 1, WIDTH + len(points)))
        matrix[:, :WIDTH] = self._functionals
        matrix[:-1, WIDTH:] = lagrange(self._slab.nodes, points).T
        return matrix

    def _functional_maxima(self, candidate: Candidate) -> Array:
        """Return each functional's largest absolute value on this rank, (unknowns, functionals)."""
        space = self._equations.space
        matrix = self._functionals_with_outputs(candidate.interval.outputs)
        previous = np.empty(0) if candidate.previous is None else candidate.previous
        free = np.empty(0, bool) if space.free is None else space.free
        maxima = np.empty((space.count, matrix.shape[1]))
        extremes(maxima, candidate.U, matrix, previous, free, np.empty(WIDTH))
        if candidate.previous is None:
            maxima[:, _JUMP] = 0.0
        return maxima

    def _measure(self, candidate: Candidate, unseen: list[float]) -> list[Measures]:
        """Return the measures of each unknown, in a single reduction over the ranks."""
        equations, U = self._equations, candidate.U
        space, known = equations.space, equations.block.known
        known_size = largest(known) if space.count == 1 and known is not None else 0.0
        departure = 0.0 if candidate.initial_part is None else largest(U - candidate.initial_part)
        sizes = space.sizes(U).tolist()
        maxima = self._functional_maxima(candidate).tolist()
        on_this_rank = [
            [unseen[k], sizes[k], known_size, departure, *maxima[k]] for k in range(space.count)
        ]
        first_output = len(Measures._fields) - 1
        return [
            Measures._make((*row[:first_output], min(row[first_output:], default=math.inf)))
            for row in equations.comm.max(on_this_rank).tolist()
        ]

    # How much an error counts

    def _slab_weight(
        self, interval: SlabInterval, delay: float, lasting: float, first_unknown: Measures
    ) -> float:
        """Return how much of an error on this slab is left after the time `delay`.

        `lasting` is the unknown's `persistence`, with our caution.
        """
        if self._starts_without_capacity:
            # Nothing is forgotten, and most of the first slab's change precedes its first node.
            weight = 1.0 if interval.elapsed else _FIRST_WITHOUT_CAPACITY
        elif delay:
            weight = min(lasting * (interval.reach + interval.width) / delay, 1.0)
        else:
            weight = 1.0
        if self._unbounded and first_unknown.size:
            # What lasts of an unbounded start is its integral, which the projection keeps. The
            # error is in how far the equation has moved u, and for a linear one, in its square.
            moved = min(first_unknown.departure / first_unknown.size, 1.0)
            weight = max(weight, moved**2 if self._equations.autonomous else moved)
        return weight

    def _quadrature_weight(self, measures: Measures, impulse_weight: float) -> float:
        """Return the weight that stands for the error in the integral of data that bend in t.

        Radau's rule is exact to about twice the polynomial's degree. So its error is smaller than
        the polynomial's by the decay of the coefficients over N more degrees.
        """
        decay = min(_SLOWER * measures.last / (measures.before_last or math.inf), 1.0)
        return min(_QUADRATURE * decay**self._slab.N * impulse_weight, 1.0)

    # How much error is allowed

    def _rounding_floor(
        self, measures: Measures, rounding_size: float, history_size: float, noise: float
    ) -> float:
        """Return the estimate that rounding and Newton's `noise` would give on their own.

        `rounding_size` is that of the other unknowns' terms, and `history_size` that of the values
        which the history sums.
        """
        size = measures.size
        terms = rounding_size
        if self._remembers:  # the solve damps the history's rounding as it does the known part
            damping = min(size / measures.known_size, 1.0) if measures.known_size else 1.0
            terms += history_size * damping
        return _ROUNDINGS * EPS * (size + terms) + _NOISE * noise * max(size, rounding_size)

    def _allowed(self, measures: Measures, atol: float, peak: float, rounding_size: float) -> float:
        """Return the absolute error that the tolerance allows an unknown on this slab."""
        # The end alone may fall on a zero of an oscillation, which no tolerance is meant for.
        size = min(max(measures.at_end, measures.size / 4), measures.at_outputs)
        allowed = atol + self._rtol * size + 1e-300
        if measures.size < _ONLY_ROUNDING * EPS * rounding_size:
            allowed += _ROUNDINGS * EPS / _SAFETY * rounding_size
        if self._equations.roots:
            # u may end in finite time, and no digits of it are left just before.
            allowed += _ROUNDINGS * EPS / _SAFETY * peak
        return allowed


def _orders_of_errors(model: Model) -> list[float]:
    """Return the order in time by which the errors of each unknown are weighed.

    That is the model's highest. But an error rings on, and an impulse grows, only where there is
    inertia. So above 1, only the terms in time of the unknown itself and of its equation count. One
    that has neither counts as of order 1.
    """
    if model.alpha <= 1:
        return [model.alpha] * len(model.unknowns)
    orders = [0.0] * len(model.unknowns)
    for call, (_, most) in model.time_calls.items():
        under_it = [index for index, _ in jets_in(call.args[0]).values()]
        with_it = [k for k, e in enumerate(model.equations) if any(p.has(call) for p in e.parts)]
        for index in (*under_it, *with_it):
            orders[index] = max(orders[index], most)
    return [order or 1.0 for order in orders]


def _impulse_weight(interval: SlabInterval, delay: float, alpha: float) -> float:
    """Return how much of an impulse on this slab, such as a misplaced switch, is left later.

    On a slab of width h, it is (h/d)^(1 - alpha) after a time d. Above alpha = 1 that grows, so
    d is then the whole run.
    """
    duration = 1.0 if alpha > 1 else max(delay, interval.width)
    return float((interval.width / duration) ** (1 - alpha))


def _polynomial_error(measures: Measures, continuous: bool) -> float:
    """Estimate an unknown's error anywhere on the slab. A jump counts only if it should have none.

    The coefficient before the last counts too, since the last one may vanish by chance.
    """
    jump = measures.jump if continuous else 0.0
    return max(measures.last, measures.before_last / 8, jump / 2)


def _ratio(error: float, weight: float, allowed: float, floor: float) -> float:
    """Return the weighted error over one slab's share of what is `allowed`.

    `floor` is the error that rounding explains, and no less than that is asked for.
    """
    ratio = error * weight / max(_SAFETY * allowed, floor * weight)
    if error < floor:  # narrower slabs would not lessen rounding, so let them widen
        return min(ratio, _WIDEN)
    return ratio
