"""The warnings on the error in space: what is wrong, where, and what to do about it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from hpcfrac.arrays import Array
from hpcfrac.errors import shown_time
from hpcfrac.problem.checks import masked_shapes
from hpcfrac.problem.model import Model
from hpcfrac.problem.unresolvable import REACH, SingularPoint, travelling_jumps
from hpcfrac.refinement.estimator import SpatialErrorEstimate, WorstError

WARNED_ERROR = 0.01
"""The relative error in space that is warned of, unless space.rtol is set."""

_LISTED = 3  # singular points, or probes, that one message names
_CLEARLY_WORSE = 1.1  # times the error elsewhere: one beside a singular point that is worth naming


def _percent(share: float) -> str:
    return format(share, ".1%" if share > 1e-3 else ".1e")


def _listed(model: Model, points: Sequence[SingularPoint]) -> str:
    places = dict.fromkeys(f"at {point.spelled(model.axes)} {point.cause}" for point in points)
    more = ", and likewise elsewhere" if len(places) > _LISTED else ""
    return "; ".join(list(places)[:_LISTED]) + more


def before_choosing(model: Model, points: Sequence[SingularPoint]) -> str:
    """Return the warning that no grid can meet space.rtol beside these singular points."""
    return (
        f"space.rtol cannot be met everywhere, since {_listed(model, points)}. The grid is chosen "
        f"to meet it in the probes, and further than {REACH:.0%} of each axis from there"
    )


def _remedy(model: Model) -> str:
    if jumps := travelling_jumps(model):
        remedy = "smooth the jump over several cells"
        if model.order_of[jumps[0]] == 1 and not model.space_rtol and model.takes_space_rtol:
            remedy += ", or set space.rtol = 1e-2 to have it upwinded on a finer grid"
        name = model.unknowns[jumps[0]]
        return f"{name} carries a jump in its data along, and no grid resolves that; {remedy}"
    if masked_shapes(model):
        return "state the shape with domain.inside, and not by a diffusivity of zero"
    if model.space_rtol:
        return "raise space.rtol, or give a larger space.M, which allows as many points"
    if not model.takes_space_rtol:
        return "raise space.M"
    return "set space.rtol = 1e-3 to have a grid chosen, or raise space.M"


def _share_of(name: str, worst: WorstError) -> str:
    whole = f"the variation of {name}" if worst.of_variation else name
    return f"{_percent(worst.relative)} of {whole}"


def _when(model: Model, worst: WorstError, offsets: Array) -> str:
    return f"t = {shown_time(model.t[0] + offsets[worst.time], offsets[worst.time])}"


def _of_unknowns(model: Model, estimate: SpatialErrorEstimate, offsets: Array) -> str:
    worst = estimate.of_unknowns
    place = ", ".join(
        f"{axis.name} = {shown_time(x, 100 * axis.length)}"
        for axis, x in zip(model.axes, estimate.place, strict=True)
    )
    return (
        f"the error in space is about {_share_of(model.unknowns[worst.index], worst)}, "
        f"most of all near {place} at {_when(model, worst, offsets)}"
    )


def _of_probes(model: Model, estimate: SpatialErrorEstimate, offsets: Array, limit: float) -> str:
    """Name the probes whose errors are above the limit, the worst first, if there are any."""
    pairs = zip(model.probes, estimate.of_probes, strict=True)
    wrong = sorted(pairs, key=lambda pair: -pair[1].relative)
    clauses = [
        f"{_share_of(f'the probe {name}', worst)} at {_when(model, worst, offsets)}"
        for name, worst in wrong
        if worst.relative > limit
    ]
    if len(clauses) > _LISTED:
        clauses[_LISTED:] = [f"too large in {len(clauses) - _LISTED} more (see probe_errors)"]
    return f"the error in space is about {', and '.join(clauses)}" if clauses else ""


def after_estimating(
    model: Model,
    everywhere: SpatialErrorEstimate,
    away: SpatialErrorEstimate,
    points: Sequence[SingularPoint],
    offsets: Array,
    probe_offsets: Array,
) -> Iterator[str]:
    """Yield the warnings that a run's estimates call for.

    `away` leaves out the nodes beside the singular `points`. The offsets are the compared
    times of the unknowns and of the probes.
    """
    limit = model.space_rtol or WARNED_ERROR
    unmet = ""
    if model.space_rtol:
        grid = " by ".join(f"{axis.M + 2:,}" for axis in model.axes)
        unmet = f"space.rtol cannot be met on {grid} points: "
    if away.of_unknowns.relative > limit:
        yield f"{unmet}{_of_unknowns(model, away, offsets)}; {_remedy(model)}"
    elif away.unresolved:
        yield (
            "the data or the solution have a part that is thinner than a cell, so the error "
            f"in space may be far above its estimate; {_remedy(model)}"
        )
    clearly_worse = _CLEARLY_WORSE * away.of_unknowns.relative
    worse_beside = everywhere.of_unknowns.relative > max(limit, clearly_worse)
    if points and worse_beside and not model.space_rtol:
        yield (
            f"{_of_unknowns(model, everywhere, offsets)}. No grid lowers that, since "
            f"{_listed(model, points)}. Further than {REACH:.0%} of each axis from there it is "
            f"about {_percent(away.of_unknowns.relative)}"
        )
    if of_probes := _of_probes(model, away, probe_offsets, limit):
        yield f"{unmet}{of_probes}; {_remedy(model)}"
