"""The data at t0 itself, where they may be singular or may switch.

They are taken just after t0, so that ``sin(t)/t`` has its limit and ``t^-0.5`` is finite. But a
switch is read at t0 exactly. So ``where(t > 0, 1, 0)`` starts from 0, and is a step as it would be
at any later time.
"""

from __future__ import annotations

import numpy as np
from sympy import Expr, S

from hpcfrac.arrays import Array
from hpcfrac.expressions import functions as f
from hpcfrac.expressions.symbols import T
from hpcfrac.grid.sampling import SamplePoints, sample_finite
from hpcfrac.problem.model import Model

_JUST_AFTER = 1e-100  # of the run's length
_SWITCHES = f.positive, f.nonnegative, f.nonzero, f.sign, f.floor

_at_t0 = f.define("at_t0", np.zeros_like, slope=lambda z, dz: S.Zero)


def sample_at_start(model: Model, data: Expr, key: str, points: SamplePoints, N: int) -> Array:
    """Evaluate data as `sample_finite` does, at N times that are all t0.

    A Python function may hide a switch, so it too is read at t0 exactly, where it is finite there.
    """
    times = np.full(N, _JUST_AFTER * model.span)
    after = sample_finite(model.numeric(data), key, points, times, model.t[0])
    switches = [call for call in data.atoms(f.Call) if call.func in _SWITCHES or call.opaque]
    held = data.xreplace({call: call.xreplace({T: _at_t0(T)}) for call in switches})
    if held == data:
        return after
    exact = points.evaluate(model.numeric(held), times)
    return np.where(np.isfinite(exact), exact, after)
