"""Boxes on any number of ranks, and on both engines."""

import pickle
from functools import cache

import numpy as np
import pytest

from hpcfrac.problem.reader import as_toml
from tests.boxes.box_worker import CASES, SEALED
from tests.parallel.worker import outcome
from tests.processes import hpcfrac, launch, python, read, succeed

pytestmark = pytest.mark.mpi


@cache
def serial(name):
    problem, arguments = CASES[name]
    return outcome(problem, arguments | {"engine": "serial", "petsc_options": None})


@pytest.mark.parametrize(
    "ranks", [1, 2, 3, *(pytest.param(n, marks=pytest.mark.costly) for n in (4, 8))]
)
def test_ranks_agree_with_the_serial_engine_in_boxes(folder, ranks):
    names = list(CASES)[: {4: 3, 8: 2}.get(ranks)]
    succeed(python("-m", "tests.boxes.box_worker", "found", *names, ranks=ranks), timeout=400)
    results = pickle.loads((folder / "found").read_bytes())
    for name in names:
        found, expected = results[name], serial(name)
        assert (found["engine"], found["ranks"]) == ("petsc", ranks)
        assert np.abs(found["u"] - expected["u"]).max() < 1e-6 * np.abs(expected["u"]).max(), name
        estimates = (each["space_error_estimate"] or 0 for each in (found, expected))
        assert next(estimates) == pytest.approx(next(estimates), 0.05)
        if name in ("sealed", "medium", "uniform"):
            assert found["krylov_iterations"] < 1.6 * expected["krylov_iterations"]
    mass = results["sealed"]["u"][-9:-6]
    assert mass == pytest.approx(mass[0], rel=1e-12, abs=0)


def test_a_box_goes_on_from_a_checkpoint_on_other_ranks(folder):
    (folder / "p.toml").write_text(as_toml(SEALED))
    succeed(hpcfrac("run", "p.toml", "-o", "whole.nc"))
    for ranks in (4, 3):
        assert launch(hpcfrac("run", "p.toml", "--walltime=0", ranks=ranks)).code == 75
    assert succeed(hpcfrac("run", "p.toml", "--walltime=9:00", "--json", ranks=2)).summary[
        "resumed"
    ]
    for name in ("u", "v", "out"):
        assert np.abs(read("p.nc", name) - read("whole.nc", name)).max() < 1e-6
