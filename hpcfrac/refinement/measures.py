"""The sizes that errors in space are measured against, and the curvature of a solution.

`values` always has the shape (times, unknowns, z, y, x), and a size has (times, unknowns). A mask
marks the nodes that count, and broadcasts to (z, y, x).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.runtime.comm import Comm

TINY = 1e-300  # keeps a divisor from being zero
#: Where an unknown is below this share of its peak in time, errors count against that share.
SHARE_OF_PEAK = 1e-2
#: A range below this share of the unknown's size is lost in the error of a rough solve.
_FLAT = 1e-4
#: A range as small as this share of the size still shows where a layer begins.
FAINT = 1e-8
#: An unknown that varies by less than this share of its size is taken to vary by that much.
_CONSTANT = 1e-7
# A probe's size, over its sensitivity to the unknowns.
_SMALL_PROBE = 1e-3  # below this it is in a tail of the solution, or is meant to be zero
_ROUNDED_PROBE = 1e-14  # below this it may be rounding alone
_TAIL = 10.0  # times its own size: the sensitivity that a probe in a tail is taken to have


def sizes_of(values: Array, comm: Comm) -> Array:
    """Return the largest magnitude in space of each unknown at each time. Collective."""
    return comm.max(np.abs(values).max(axis=tuple(range(2, values.ndim)), initial=0.0))


def scales_of(sizes: Array, floor: Array | float = 0.0) -> Array:
    """Return the divisors of relative errors, from the unknowns' sizes or ranges.

    None is below a hundredth of that unknown's peak in time, or below `floor`.
    """
    floor = np.maximum(SHARE_OF_PEAK * sizes.max(axis=0), floor)
    return np.asarray(np.maximum(sizes, floor) + TINY)


@dataclass(frozen=True)
class Extremes:
    """The least and the largest value in space of each unknown at each time."""

    low: Array
    high: Array

    @classmethod
    def of(cls, values: Array, mask: Array | bool, comm: Comm) -> Extremes:
        """Find them among the masked nodes of all the ranks. This is collective."""
        in_space = tuple(range(2, values.ndim))
        high = np.fmax.reduce(values, axis=in_space, where=mask, initial=-np.inf)
        low = np.fmin.reduce(values, axis=in_space, where=mask, initial=np.inf)
        high, minus_low = comm.max([high, -low])
        return cls(-minus_low, high)

    def joined(self, other: Extremes) -> Extremes:
        return Extremes(np.minimum(self.low, other.low), np.maximum(self.high, other.high))

    @property
    def sizes(self) -> Array:
        return np.asarray(np.maximum(self.high, -self.low))

    def ranges(self, least: float = _FLAT) -> Array:
        """Return the maximum less the minimum, but at least the share `least` of the size.

        Whether a layer is resolved is judged against this. On a large background the layer would
        look small, though it may grow as the grid is refined.
        """
        return np.asarray(np.maximum(self.high - self.low, least * self.sizes))

    def error_scales(self, start: Extremes | None, floor: Array | float = 0.0) -> Array:
        """Return what each unknown's error is judged against at each time.

        That is its size, or its variation over space and time if that is less, as from 295 K to
        300 K. `start` holds the extremes at t0, if the solution is bounded there.
        """
        overall = self.joined(start) if start else self
        variation = overall.high.max(axis=0) - overall.low.min(axis=0)
        variation = np.maximum(variation, _CONSTANT * self.sizes.max(axis=0))
        return np.asarray(
            np.minimum(scales_of(self.sizes, floor), np.maximum(variation, floor)) + TINY
        )


def varies_more_when_refined(fine: Array, coarse: Array, noise: Array) -> Array:
    """Mark the probes, (times, probes), that vary in time at least twice as much on a finer grid.

    What a constant probe seems to vary is its error, which would fall.
    """
    on_fine, on_coarse = (np.ptp(each, axis=0) if len(each) else 0.0 for each in (fine, coarse))
    return np.asarray(on_fine > 2 * on_coarse + noise)


def probe_scales(
    extremes: Extremes, start: Array | None, errors: Array, known_to_vary: Array | bool = False
) -> Array:
    """Return what each probe's error is judged against.

    That is its largest size after t0, from its `extremes` in time, or its variation from its value
    at t0 on, if that is less. A probe that varies by little more than its own estimated `errors`
    is constant, as a conserved mass is, and keeps its size, unless it is `known_to_vary`.
    """
    if start is not None:
        overall = Extremes(np.fmin(extremes.low, start), np.fmax(extremes.high, start))
    else:
        overall = extremes
    variation = overall.high - overall.low
    varies = (variation > 2 * errors) | known_to_vary
    varies &= variation > _CONSTANT * extremes.sizes
    return np.asarray(np.where(varies, np.fmin(variation, extremes.sizes), extremes.sizes) + TINY)


def probe_noise(
    share: float, sensitivities: Array, probes: Array, errors: Array, everywhere: float = 0.0
) -> Array:
    """Return, for each probe, the difference between grids that says nothing of its error.

    `share` of the unknowns' sizes is error in time. `probes` and their estimated `errors` are
    (times, probes). A small probe that is mostly error is taken to be zero, as a sealed wall's
    slope is, and no difference counts. One on which the grids roughly agree is in a tail, where
    the errors in time are small too. But the share `everywhere` is left even there, by solves that
    stop short of rounding, and a probe below that is zero.
    """
    sizes = np.abs(np.nan_to_num(probes)).max(axis=0, initial=0.0)
    largest = errors.max(axis=0, initial=0.0)
    is_zero = (largest > sizes / 2) | (sizes < max(_ROUNDED_PROBE, everywhere) * sensitivities)
    of_small = np.where(is_zero, np.inf, share * _TAIL * sizes)
    return np.where(sizes < _SMALL_PROBE * sensitivities, of_small, share * sensitivities)


def second_differences(values: Array, x: Array, axis: int, mask: Array | bool = True) -> Array:
    """Return the magnitude of the second derivative along an axis whose nodes are at `x`.

    `axis` is 0 for x. It is the last dimension of the result, and has only its inner nodes. The
    result is zero outside the mask, and where it would read a NaN.
    """
    counts = np.moveaxis(np.broadcast_to(mask, values.shape), -1 - axis, -1)[..., 1:-1]
    slopes = np.diff(np.moveaxis(values, -1 - axis, -1)) / np.diff(x)
    second = np.abs(np.diff(slopes)) * 2 / (x[2:] - x[:-2])
    return np.where(counts & ~np.isnan(second), second, 0.0)
