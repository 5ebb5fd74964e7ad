"""Newton's steps near the zero of a fractional power of u, such as ``sqrt(u)`` or ``(1 - u)^0.3``.

The tangent of such a root overshoots zero from above, and from close to zero it hardly moves.
Newton's method in the transformed variable ``w = sign(z) |z|^m``, where z is the distance to the
zero, has neither fault. It takes the same step to first order, so it keeps its rate.
"""

from __future__ import annotations

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.expressions.functions import NEAR_ZERO
from hpcfrac.system.equations import Equations

_JUST_PAST = 1e-3  # of its overshoot: how far past a one-sided root's zero a step may end
_LINEAR = 1e-9  # a relative step up to which the two steps differ by less than rounding


def _relative_step(in_root: Array, exponent: float) -> Array:
    """Return the step in z over z, from that in its root w over w."""
    return np.where(
        in_root < 1,
        -np.expm1(np.log1p(-np.minimum(in_root, 1.0)) / exponent),
        1 + np.abs(in_root - 1) ** (1 / exponent),
    )


def transformed_step(equations: Equations, V: Array, step: Array) -> Array:
    """Return the step in u that Newton's step in each root amounts to. It is collective.

    Both steps are to be subtracted from V.
    """
    space = equations.space
    step = step.copy()
    longest = equations.comm.max(space.sizes(step))
    for root in equations.roots:
        z = space.by_unknown(V)[root.unknown] - root.zero
        z[z == 0] = NEAR_ZERO + 1e-16 * abs(root.zero)
        plain = space.by_unknown(step)[root.unknown]  # a view, through which `step` is written
        relative = root.exponent * plain / z  # the step in w, over w
        transformed = plain.copy()
        matters = ~(np.abs(relative) < _LINEAR)
        transformed[matters] = z[matters] * _relative_step(relative[matters], root.exponent)
        # Far past zero, or far out, the rest of the equation outweighs the root.
        limit = np.where(relative > 0, np.abs(plain), longest[root.unknown])
        if root.side:  # from the smooth side a step is as it is, but ends just past the zero
            landing = z - plain
            from_smooth_side = np.where(landing * z < 0, z - _JUST_PAST * landing, plain)
            transformed = np.where(z * root.side > 0, transformed, from_smooth_side)
        np.clip(transformed, -limit, limit, out=plain)
    return step
