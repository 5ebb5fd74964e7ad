"""A slab's error, against what the tolerance allows it.

The error is estimated from the last Legendre coefficients of the slab's polynomial and from its
jump at the slab's start. That bounds the error anywhere inside; at the right end it is far less.

Only the output times are held to the tolerance. Just after t0 or a breakpoint, where the solution
is singular, slabs are far shorter than the time d to the next output, and an error that lasts a
time h is felt there as h/d of itself. Without that allowance no width would do for small alpha.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.linear.vectors import EPS, largest
from hpcfrac.march.candidate import Candidate, Place
from hpcfrac.march.initial import zero_may_grow
from hpcfrac.march.plan import Plan
from hpcfrac.problem.model import SlabSettings
from hpcfrac.spatial.space import System
from hpcfrac.temporal.polynomials import lagrange
from hpcfrac.temporal.radau import RadauSlab

_SAFETY = 0.25  # the share of the tolerance that one slab may take
_CAUTION = 30.0  # on the estimate of how an error is felt later
_HIDDEN = 100.0
_ROUNDINGS = 60.0  # in units of eps: what rounding alone puts into the last coefficients
_NOISE = 30.0  # likewise, in units of Newton's last steps where they no longer shrink
_WIDEN = 0.04  # a ratio at which the controller widens the slabs gently
_CRUDE = 1e-2  # of the solution: with a larger error the polynomial does not follow it
_VANISHED = 1e-100  # of the data's size: a u below this is given up as a seed


@dataclass(frozen=True)
class Context:
    """What the estimate needs beside the slab itself. The arrays are by unknown."""

    atol: Array
    peaks: Array  # the largest values so far
    unseen: Array  # the error from rough data, which the polynomial cannot show
    noise: float  # Newton's, relative to u
    growth_time: float  # within which an error may turn into a growing mode, and so last


@dataclass(frozen=True)
class Estimate:
    ratio: float  # of the error to what is allowed; above 1 the slab is rejected
    share: float  # of the user's tolerance that the error takes at the output times
    crude: bool  # the slab does not follow the solution at all
    allowed: float  # the largest of the user's tolerances on this slab
    sizes: Array  # of the unknowns
    rounding_sizes: Array  # whose rounding they get from one another


class Tolerance:
    """Each unknown is held to the tolerance in its own units."""

    def __init__(self, plan: Plan, system: System, slab: RadauSlab) -> None:
        model, space = plan.model, plan.space
        assert isinstance(model.time, SlabSettings)
        self._system, self._slab, self._settings = system, slab, model.time
        self._persistence = _CAUTION * plan.persistence
        self._hollow = model.starts_without_capacity
        self._remembers, self._unbounded, self._alpha = (
            model.remembers,
            model.unbounded,
            model.alpha,
        )
        self._continuous = np.array(model.order_of) > 0  # a constraint may make its unknown jump
        self.follows_data = model.time.atol_follows_data and model.time.rtol > 0
        seeds = [self.follows_data and zero_may_grow(plan, k) for k in range(space.count)]
        self._atol = np.where(seeds, _VANISHED, model.time.atol)

    def atol(self, data_sizes: Array, peaks: Array) -> Array:
        """The default is meant for a u of about 1. It shrinks with a smaller one, and vanishes
        where a tiny u could grow again."""
        if not self.follows_data:
            return self._atol
        return np.asarray(
            self._atol * np.minimum(np.maximum(data_sizes, peaks * (not self._unbounded)), 1.0)
        )

    def _measured(self, candidate: Candidate, unseen: Array) -> Array:
        """By measure and unknown, over all ranks."""
        space, U, place = self._system.space, candidate.U, candidate.place
        probes = self._slab.probes.T @ U.T
        probes[2] = 0.0 if candidate.previous is None else probes[2] - candidate.previous
        if space.free is not None:
            probes *= space.free
        points = np.append(place.outputs[:: max(len(place.outputs) // 32, 1)], 1.0)
        sampled = lagrange(self._slab.nodes, points) @ U.T
        tails, values = (
            np.abs(a, out=a).reshape(len(a), -1, space.count).max(axis=1) for a in (probes, sampled)
        )
        initial, known = candidate.initial_part, self._system.block.known
        moved = 0 * unseen if initial is None else space.sizes(U - initial)
        of_known = 0 * unseen + (largest(known) if space.count == 1 and known is not None else 0.0)
        return self._system.team.max([*tails, unseen, space.sizes(U), of_known, moved, *values])

    def _weight(self, place: Place, growth_time: float) -> tuple[float, float]:
        """How much of an error on this slab is felt at the next output, and how much of an impulse.

        A misplaced switch is an impulse, felt a time d later as (h/d)^(1 - alpha) of itself.
        """
        later = 0.0 if len(place.outputs) else min(place.distance, growth_time)
        weight = min(self._persistence * (place.reach + place.width) / later, 1.0) if later else 1.0
        if self._hollow:  # nothing is forgotten, and most of the rate precedes the first node
            weight = 1.0 if place.elapsed else _HIDDEN
        felt_over = 1.0 if self._alpha > 1 else max(later, place.width)
        return weight, (place.width / felt_over) ** (1 - self._alpha)

    def estimate(self, candidate: Candidate, context: Context) -> Estimate:
        system, measured = self._system, self._measured(candidate, context.unseen)
        before_last, last, jump, unseen, size, of_known, moved = measured[:7]
        error = np.maximum(np.maximum(last, before_last / 8), jump / 2 * self._continuous)
        # The end alone may fall on a zero of an oscillation, which no tolerance is meant for.
        scale = np.minimum(
            np.maximum(measured[-1], size / 4), measured[7:-1].min(axis=0, initial=np.inf)
        )
        weight, lasting = self._weight(candidate.place, context.growth_time)
        if self._unbounded and size[0]:
            # What lasts of an unbounded start is its integral, which the projection keeps. The
            # error is in how far the equation has moved u, and for a linear one, in its square.
            weight = max(weight, min(moved[0] / size[0], 1.0) ** (2 if system.autonomous else 1))

        terms = from_others = system.rounding_sizes(size)
        if self._remembers:  # rounding in the memory is damped by the slab's solve as it is itself
            damping = np.minimum(size / of_known, 1.0) if of_known[0] else 1.0
            terms = terms + damping * (
                candidate.initial_size + context.peaks * (not self._unbounded)
            )
        floor = _ROUNDINGS * EPS * (size + terms) + _NOISE * context.noise * np.maximum(
            size, from_others
        )
        allowed = context.atol + self._settings.rtol * scale + 1e-300
        allowed += _ROUNDINGS * EPS / _SAFETY * from_others * (size < 1e3 * EPS * from_others)
        if system.roots:  # u may end in finite time, and no digits of it are left just before
            allowed += _ROUNDINGS * EPS * context.peaks / _SAFETY
        ratios = error / np.maximum(_SAFETY * allowed / weight, floor)
        # Narrower slabs would not lessen rounding, so let them widen.
        ratios = np.where(error < floor, np.minimum(ratios, _WIDEN), ratios)
        return Estimate(
            ratio=float(np.maximum(ratios, lasting * unseen / (_SAFETY * allowed)).max()),
            share=float(
                (
                    np.maximum(weight * np.maximum(error, EPS * size), lasting * unseen) / allowed
                ).max()
            ),
            crude=bool(np.any(error > np.maximum(np.maximum(_CRUDE * size, allowed), floor))),
            allowed=float(allowed.max()),
            sizes=size,
            rounding_sizes=from_others,
        )
