"""Newton's steps near a root of u in the equation, such as ``sqrt(u)`` or ``(1 - u)^0.3``.

The tangent of a root overshoots zero from above, and from close to zero it hardly moves. A step
in the root itself, ``w = sign(z) |z|^m``, has neither fault. It is the same step to first order,
so Newton's method keeps its rate.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpcfrac.arrays import Array

NEAR_ZERO = 1e-100  # where the slope of a root at zero is taken


def bend_step(V: Array, step: Array, roots: Sequence[tuple[float, float]], reach: float) -> Array:
    """`step` is to be subtracted from V. `roots` holds pairs of a zero and an exponent, and
    `reach` is as far as a step may be stretched."""
    for zero, m in roots:
        z = V - zero
        z[z == 0] = NEAR_ZERO
        share = m * step / z
        bent = np.where(
            share < 1,
            -z * np.expm1(np.log1p(-np.minimum(share, 1.0)) / m),
            z * (1 + np.abs(share - 1) ** (1 / m)),
        )
        # Far past zero, or far out, the rest of the equation outweighs the root.
        limit = np.where(share > 0, np.abs(step), np.maximum(np.abs(step), reach))
        step = np.clip(bent, -limit, limit)
    return step
