"""The error in space from the difference between solutions on two grids.

If the error is C h^p, then solutions with the spacings h and h / r differ by (1 - r^-p) times the
error of the first: Richardson (1911). Errors or differences on successive grids give the order p
that is observed: Roache (1997). We only estimate errors. No result is extrapolated, and only a
shape's estimate has a factor of safety, as Roache's grid convergence index does.
"""

from __future__ import annotations

import math
from typing import TypeVar

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.refinement.measures import TINY

#: What is assumed where the grids are too coarse, or the data too rough, for the scheme's order.
FIRST_ORDER = 1.0
#: No lower order is used, since the error then hardly depends on the differences any more. Between
#: the blocks of a checkerboard with a contrast of 100, the order is about this.
LOWEST_ORDER = 0.25
_ORDER_SLACK = 0.25  # an observed order that is this near the scheme's counts as the scheme's
_ORDER_SLACK_IF_NEAR = 0.5  # two grids that differ by less than a halving show it less sharply
_ORDERS = np.linspace(LOWEST_ORDER, 6, 116)

_Order = TypeVar("_Order", float, Array)


def is_near(ratio: float) -> bool:
    """Say whether spacings in this ratio are those of a run and of its near grid."""
    return ratio < 2


def extrapolation_factor(refinement: float, order: _Order) -> _Order:
    """Return F such that u + F (v - u) is the limit of ever finer grids.

    v is the solution on a grid with `refinement` times the intervals of u's. If that is below 1,
    v is the coarser one, and F is negative.
    """
    return 1 / (1 - refinement**-order)


def observed_order(coarse_error: float, fine_error: float, refinement: float) -> float:
    """Return the order p at which an error falls between two grids.

    The fine grid has `refinement` times the intervals. `fine_error` must be positive.
    """
    reduction = coarse_error / fine_error
    if reduction == 0:
        return -math.inf
    return math.log(reduction) / math.log(refinement)


def order_of_three_grids(fine_gap: Array, coarse_gap: Array, ratio: float, formal: float) -> Array:
    """Return the order to extrapolate with, between `LOWEST_ORDER` and the scheme's.

    The grids have the spacings h, ``ratio * h`` and ``2 * ratio * h``. The gaps are the differences
    between the first two solutions, and between the last two.
    """
    quotients = (2**_ORDERS - 1) * extrapolation_factor(ratio, _ORDERS)
    observed = np.interp(coarse_gap / np.maximum(fine_gap, TINY), quotients, _ORDERS)
    slack = _ORDER_SLACK_IF_NEAR if is_near(ratio) else _ORDER_SLACK
    return np.where(observed > formal - slack, formal, observed)
