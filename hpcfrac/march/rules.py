"""Every reason to reject a slab, as two lists of named rules.

A rule is a function that returns a `Rejection`, or None if it has no objection. Those in
`BEFORE_SOLVE` get a `Proposal`, and those in `AFTER_SOLVE` a `Trial`. They are asked in order, and
the first objection counts. The march then tries a shorter slab.

To add a rule, write such a function and put it in a list, after the rules that are cheaper. A new
measurement belongs in `march.trial`, and must be reduced over the ranks, since all of them have to
decide alike. The run stops if a slab that is already `shortest` is rejected, so let such a slab
pass unless its answer would be wrong. Add a problem that goes wrong without the rule to
``tests/march/test_rules.py``.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import TypeVar

from hpcfrac.engines.newton import NewtonResult
from hpcfrac.errors import InputError
from hpcfrac.march.trial import Proposal, Trial

_LEEWAY = 1.5  # on the limit for growth, which was set before the slab's own rate was known
_KINK_RANGE = 0.1, 0.9  # of the width: a kink nearer an end is not placed well enough to stop at

TOO_ABRUPT = "the solution changes too abruptly for even the shortest slab"

_Subject = TypeVar("_Subject")


class Cause(Enum):
    """The kind of a rejection. A new rule needs a new one only if it needs other advice.

    `march.diagnosis` picks its advice by the last cause when the march stops, and by the commonest
    when slabs crawl. It gives up on a run that NEWTON and STATE_EVENT have all but stopped. Only
    ERROR and GROWTH may cut a slab below the rounding of t (`SlabMarch._may_retry`).
    """

    ERROR = auto()
    MISSED_DATA = auto()
    BAD_DATA = auto()
    NEWTON = auto()
    GROWTH = auto()
    STATE_EVENT = auto()


@dataclass(frozen=True)
class Rejection:
    """An objection to a slab. With neither `ratio` nor `width`, the next is a quarter as wide."""

    cause: Cause
    #: What the user is told, should no shorter slab do either. `march.diagnosis` adds the remedy.
    reason: str
    #: The error over what is allowed, where there is an estimate.
    ratio: float | None = None
    #: A width that would do, in units of the run's length, where one is known.
    width: float | None = None


def first_objection(
    rules: Sequence[Callable[[_Subject], Rejection | None]], subject: _Subject
) -> Rejection | None:
    """Ask the rules in order, and return the first rejection."""
    for rule in rules:
        if rejection := rule(subject):
            return rejection
    return None


def reaches_pole_of_data(proposal: Proposal) -> Rejection | None:
    """Reject a slab that reaches a time at which the data have no finite integral."""
    if proposal.start + proposal.length > proposal.instruments.plan.timeline.pole * (1 - 1e-9):
        return Rejection(Cause.BAD_DATA, "the data have a pole there")
    return None


def misses_data(proposal: Proposal) -> Rejection | None:
    """Reject a slab whose nodes would not see something that the data do, such as a brief pulse."""
    instruments, interval = proposal.instruments, proposal.interval
    if interval.shortest:
        return None
    if instruments.plan.timeline.misses_data(
        instruments.slab, proposal.start, proposal.length, interval.times, interval.offset > 0
    ):
        return Rejection(Cause.MISSED_DATA, "the data vary too fast")
    return None


BEFORE_SOLVE = (reaches_pole_of_data, misses_data)


def data_not_finite(error: InputError) -> Rejection:
    """Reject a slab at one of whose nodes the data cannot be evaluated.

    This one is in no list, since it shows between them, as the equations are bound to the slab.
    """
    return Rejection(Cause.BAD_DATA, str(error))


def unsolved(result: NewtonResult) -> Rejection | None:
    """Return the rejection that a solve's result calls for, unless it converged."""
    if result.converged:
        return None
    return Rejection(Cause.NEWTON, f"{result.explanation}, however short the slab")


def newton_fails(trial: Trial) -> Rejection | None:
    """Reject a slab on which Newton's method did not converge. The later rules rely on this."""
    return unsolved(trial.newton)


def outruns_growth(trial: Trial) -> Rejection | None:
    """Reject a slab so long that it would damp a mode that should grow. See `GrowthLimit`."""
    instruments = trial.instruments
    alpha = instruments.plan.model.alpha
    longest = trial.record.growth.longest(trial.growth_rate, alpha, instruments.slab.N)
    if trial.interval.width > _LEEWAY * longest and not trial.excused:
        return Rejection(Cause.GROWTH, "the solution grows too fast", width=longest)
    return None


def _is_held_to_tolerance(trial: Trial) -> bool:
    return not trial.excused or trial.surges


def misses_tolerance(trial: Trial) -> Rejection | None:
    """Reject a slab whose estimated error is too large. If a kink is to blame, aim to end there."""
    ratio = trial.estimate.ratio
    if ratio <= 1 or not _is_held_to_tolerance(trial):
        return None
    width = None
    if trial.has_few_kinks:
        nearest, farthest = _KINK_RANGE
        width = trial.interval.width * min(max(trial.switching.first, nearest), farthest)
    known_ratio = ratio if math.isfinite(ratio) else None
    return Rejection(Cause.ERROR, TOO_ABRUPT, known_ratio, width)


def does_not_follow_solution(trial: Trial) -> Rejection | None:
    """Reject a slab whose polynomial is nowhere near the solution, though its error counts little.

    An error long before the next output time is forgiven most of its size. That is safe only
    while the slab still resolves the solution, or else it could step over a blow-up.
    """
    if trial.estimate.crude and not trial.interval.starting and _is_held_to_tolerance(trial):
        return Rejection(Cause.ERROR, TOO_ABRUPT)
    return None


def crosses_threshold_between_nodes(trial: Trial) -> Rejection | None:
    """Reject a slab on which u crosses a threshold and returns, and no node lies in between."""
    shallow = max(trial.instruments.plan.slab_settings.rtol / 100, 1e-13)
    if trial.switching.dip > shallow and not trial.interval.shortest:
        return Rejection(Cause.STATE_EVENT, "it crosses a threshold between the nodes")
    return None


def steps_over_singularity(trial: Trial) -> Rejection | None:
    """Reject a slab on which u passes a pole or a narrow feature of the equation unresolved."""
    instruments = trial.instruments
    where = instruments.events.stepped_over(trial.tracks, instruments.slab, trial.estimate.sizes)
    if where:
        return Rejection(Cause.STATE_EVENT, f"no slab is short enough to follow it past {where}")
    return None


def crosses_stability_boundary(trial: Trial) -> Rejection | None:
    """Reject a slab whose own small error may have turned a decay into a runaway."""
    instruments = trial.instruments
    if not trial.growth_rate > 1 or trial.interval.shortest:
        return None
    if instruments.events.crosses_stability_boundary(trial.candidate, instruments.slab):
        return Rejection(Cause.STATE_EVENT, "the solution is on the brink of an instability")
    return None


def breaks_conservation(trial: Trial) -> Rejection | None:
    """Reject a slab on which Newton's steps became small while the residual did not."""
    if trial.residuals is None:
        return Rejection(Cause.NEWTON, "the solver stopped, but the equation is not met")
    return None


AFTER_SOLVE = (
    newton_fails,
    outruns_growth,
    misses_tolerance,
    does_not_follow_solution,
    crosses_threshold_between_nodes,
    steps_over_singularity,
    crosses_stability_boundary,
    breaks_conservation,
)
