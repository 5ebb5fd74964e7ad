"""The estimate in space of a run that goes on from checkpoints."""

import copy

import numpy as np
import pytest

from hpcfrac import Problem, Slabs
from hpcfrac.march.run import Settings
from hpcfrac.refinement.run import CheckedRun
from hpcfrac.runtime.clock import Clock
from hpcfrac.runtime.comm import Comm
from tests.reference import eigenvalue

ENDS = {"left": {"u": 0}, "right": {"u": 0}}
SLABS = Slabs(breakpoints=[0.025, 0.055])  # at which the run can be stopped
HEAT = Problem(
    alpha=1, x=(0, 1), t=(0, 0.1), M=31, initial="sin(pi*x)", times=11, time=SLABS, **ENDS
)


def marched(state, until):
    """Go on from a state, or from t0, past the time `until`. Return the state and the summary."""
    run = CheckedRun(HEAT, Comm(), Settings("serial", checkpoints=True), Clock())
    with run.started():
        if state:
            run.restore(*state)
        run.march(lambda step: None, lambda frames: None, False, lambda: run.scheme.elapsed > until)
        return copy.deepcopy(run.state()), run.summary("converged")


@pytest.mark.parametrize("first_has_samples", [True, False])
def test_the_estimate_survives_two_checkpoints(first_has_samples):
    """A checkpoint of format 1 has no samples, so the next one has only the later ones."""
    first, _ = marched(None, until=0.024)
    if not first_has_samples:
        del first[1]["samples"]
    second, _ = marched(first, until=0.054)
    assert len(second[1]["samples"]) == (5 if first_has_samples else 3)
    _, summary = marched(second, until=np.inf)
    error = np.exp(-eigenvalue(31) * 0.1) - np.exp(-(np.pi**2) * 0.1)
    assert summary["space_error_estimate"] == pytest.approx(error, rel=0.1)
