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

from hpcfrac.engines.newton import EPS
from hpcfrac.linear.vectors import largest
from hpcfrac.march.candidate import Candidate
from hpcfrac.march.initial import zero_may_grow
from hpcfrac.march.plan import Plan
from hpcfrac.problem.model import SlabSettings
from hpcfrac.spatial.line.slab import SlabSystem
from hpcfrac.temporal.polynomials import lagrange
from hpcfrac.temporal.radau import RadauSlab

_SAFETY = 0.25  # the share of the tolerance that one slab may take
_CAUTION = 30.0  # on the estimate of how an error is felt later
_ROUNDINGS = 60.0  # in units of eps: what rounding alone puts into the last coefficients
_NOISE = 30.0  # likewise, in units of Newton's last steps where they no longer shrink
_WIDEN = 0.04  # a ratio at which the controller widens the slabs gently
_CRUDE = 1e-2  # of the solution: with a larger error the polynomial does not follow it
_VANISHED = 1e-100  # of the data's size: a u below this is given up as a seed


@dataclass(frozen=True)
class Context:
    """What the estimate needs beside the slab itself."""

    atol: float
    peak: float  # the largest u so far
    unseen: float  # the error from rough data, which the polynomial cannot show
    noise: float  # Newton's, relative to u
    growth_time: float  # within which an error may turn into a growing mode, and so last


@dataclass(frozen=True)
class Estimate:
    ratio: float  # of the error to what is allowed; above 1 the slab is rejected
    share: float  # of the user's tolerance that the error takes at the output times
    size: float  # of the solution
    allowed: float  # the user's tolerance on this slab
    crude: bool  # the slab does not follow the solution at all


class Tolerance:
    def __init__(self, plan: Plan, system: SlabSystem, slab: RadauSlab) -> None:
        model = plan.model
        assert isinstance(model.time, SlabSettings)
        self._system, self._slab, self._settings = system, slab, model.time
        self._persistence = _CAUTION * plan.persistence
        self._remembers = not model.alpha.is_integer()
        self._unbounded, self._alpha = model.unbounded, model.alpha
        self.follows_data = model.time.atol_follows_data and model.time.rtol > 0
        self._keeps_seeds = self.follows_data and zero_may_grow(plan)

    def atol(self, data_size: float, peak: float) -> float:
        """The default is meant for a u of about 1. It shrinks with a smaller one, and vanishes
        where a tiny u could grow again."""
        if not self.follows_data:
            return self._settings.atol
        size = min(max(data_size, 0.0 if self._unbounded else peak), 1.0)
        return size * (_VANISHED if self._keeps_seeds else self._settings.atol)

    def estimate(self, candidate: Candidate, context: Context) -> Estimate:
        system, U, place, initial = (
            self._system,
            candidate.U,
            candidate.place,
            candidate.initial_part,
        )
        known = system.block.known
        assert known is not None
        probes = self._slab.probes.T @ U.T
        probes[2] = 0.0 if candidate.previous is None else probes[2] - candidate.previous
        points = np.append(place.outputs[:: max(len(place.outputs) // 32, 1)], 1.0)
        sampled = np.abs(lagrange(self._slab.nodes, points) @ U.T).max(axis=1)
        moved = 0.0 if initial is None else largest(U - initial)
        local = [*np.abs(probes).max(axis=1), context.unseen, largest(U), largest(known), moved]
        reduced = system.team.max([*local, *sampled])
        before_last, last, jump, unseen, size, of_known, moved = reduced[:7].tolist()
        error = max(last, before_last / 8, jump / 2)

        # The end alone may fall on a zero of an oscillation, which no tolerance is meant for.
        scale = min(max(float(reduced[-1]), size / 4), float(reduced[7:-1].min(initial=np.inf)))
        weight = 1.0
        if len(place.outputs) == 0 and place.distance > 0:
            felt_after = min(place.distance, context.growth_time)
            weight = min(self._persistence * (place.reach + place.width) / felt_after, 1.0)
        if self._unbounded and size:
            # What lasts of an unbounded start is its integral, which the projection keeps. The
            # error is in how far the equation has moved u, and for a linear one, in its square.
            departure = min(moved / size, 1.0) ** (2 if system.autonomous else 1)
            weight = max(weight, departure)

        # Rounding in the memory is damped by the slab's solve as the memory itself is.
        terms = (
            candidate.initial_size + (0.0 if self._unbounded else context.peak)
            if self._remembers
            else 0.0
        )
        damping = min(size / of_known, 1.0) if of_known else 1.0
        floor = _ROUNDINGS * EPS * (size + terms * damping) + _NOISE * context.noise * size
        allowed = context.atol + self._settings.rtol * scale + 1e-300
        if system.roots:  # u may end in finite time, and no digits of it are left just before
            allowed += _ROUNDINGS * EPS * context.peak / _SAFETY
        # A misplaced switch is an impulse, felt a time d later as (h/d)^(1 - alpha) of itself.
        near = 0.0 if len(place.outputs) else min(place.distance, context.growth_time)
        lasting = (place.width / (1.0 if self._alpha > 1 else max(near, place.width))) ** (
            1 - self._alpha
        )
        ratio = error / max(_SAFETY * allowed / weight, floor)
        if error < floor:  # narrower slabs would not lessen rounding, so let them widen
            ratio = min(ratio, _WIDEN)
        return Estimate(
            ratio=max(ratio, lasting * unseen / (_SAFETY * allowed)),
            share=max(weight * max(error, EPS * size), lasting * unseen) / allowed,
            size=size,
            allowed=allowed,
            crude=error > max(_CRUDE * size, allowed),
        )
