"""Shapes on any number of ranks, and from checkpoints."""

import pickle
from functools import cache

import numpy as np
import pytest

from hpcfrac.problem.reader import as_toml
from tests.parallel.worker import outcome
from tests.processes import hpcfrac, launch, python, read, succeed
from tests.shapes.worker import CASES, CORNER

pytestmark = pytest.mark.mpi


@cache
def serial(name):
    return outcome(CASES[name], {"engine": "serial"})


@pytest.mark.parametrize("ranks", [1, 2, 3, pytest.param(4, marks=pytest.mark.costly)])
def test_ranks_agree_with_the_serial_engine_in_shapes(folder, ranks):
    succeed(python("-m", "tests.shapes.worker", "found", ranks=ranks), timeout=400)
    results = pickle.loads((folder / "found").read_bytes())
    for name, found in results.items():
        expected = serial(name)
        assert (found["engine"], found["ranks"]) == ("petsc", ranks)
        assert found["u"] == pytest.approx(expected["u"], abs=2e-6, rel=2e-6, nan_ok=True), name
        assert len(found["warnings"]) == len(expected["warnings"])
        estimates = (each["space_error_estimate"] or 0 for each in (found, expected))
        assert next(estimates) == pytest.approx(next(estimates), 0.05)
    assert results["bands"]["warnings"] == serial("bands")["warnings"]
    assert "thinner than a cell near x = 0.9, y = 0.63" in results["bands"]["warnings"][0]
    upper = results["bands"]["u"][-3:]
    assert upper == pytest.approx(upper[0], rel=1e-12, abs=0)


def test_a_shape_goes_on_from_a_checkpoint_on_other_ranks(folder):
    (folder / "p.toml").write_text(as_toml(CORNER))
    unchecked = "run", "p.toml", "--set=space.check=false", "--json"
    for ranks in (4, 3):
        assert launch(hpcfrac(*unchecked, "--walltime=0", ranks=ranks)).code == 75
    moved = launch(hpcfrac(*unchecked, "--walltime=9:00", "--set=domain.inside.rim=x < 0.9"))
    assert moved.code == 2 and "inside" in moved.errors[0]
    assert succeed(hpcfrac(*unchecked, "--walltime=9:00", ranks=2)).summary["resumed"]
    found = np.concatenate([read("p.nc", name).ravel() for name in ("u", "v", *CORNER.probes)])
    assert found == pytest.approx(serial("corner")["u"], abs=2e-6, rel=2e-6, nan_ok=True)
