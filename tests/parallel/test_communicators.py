"""Solves on parts of the world. What goes wrong here is a hang, often at exit."""

import pytest

from hpcfrac import InputError, solve
from tests.processes import example, hpcfrac, python, succeed
from tests.reference import paper

pytestmark = pytest.mark.mpi
OPENING = """
import numpy as np
from mpi4py import MPI
from hpcfrac import solve
from tests.reference import eigenvalue, heat

world, rank = MPI.COMM_WORLD, MPI.COMM_WORLD.rank

def check(comm, options=None):
    solution = solve(heat(1, rtol=1e-6, t=(0, 0.1), M=9), comm, options)
    exact = np.exp(-0.1 * eigenvalue(9)) * np.sin(np.pi * solution.x)
    assert np.abs(solution.u[-1] - exact).max() < 1e-5
    assert (solution.summary["engine"], solution.summary["ranks"]) == ("petsc", comm.size)
    print("solved", flush=True)

def check_on(*members, options=None):
    if rank in members:
        comm = world.Create_group(world.group.Incl(members))
        check(comm, options)
        comm.Free()
"""


@pytest.fixture(scope="module", autouse=True)
def compiled():
    """So that the time-outs need not allow for compiling."""
    succeed(python("-c", OPENING + "check(world)"))


def solves(script, ranks):
    """How many ended, counted once for each rank. An assertion on one rank ends them all."""
    command = python("-m", "mpi4py", "-c", OPENING + script, ranks=ranks)
    ended = succeed(command, timeout=60)
    assert ended.err == ""
    return ended.out.count("solved")


@pytest.mark.parametrize("counts", [(2, 1), (0, 3), (3, 0, 1)], ids=str)
def test_a_task_farm_with_uneven_shares(counts):
    script = f"for _ in range({counts}[rank]): check(MPI.COMM_SELF)"
    assert solves(script, len(counts)) == sum(counts)


@pytest.mark.parametrize(("members", "ranks"), [((1,), 2), ((0, 2), 3)], ids=str)
def test_a_communicator_that_the_other_ranks_never_join(members, ranks):
    assert solves(f"check_on(*{members})", ranks) == len(members)


@pytest.mark.parametrize("ranks", [2, 3])
def test_larger_and_overlapping_communicators_after_a_smaller_one(ranks):
    script = """
check_on(0)
check_on(0, 1, options="-ksp_converged_reason -snes_monitor")
check_on(world.size - 1, world.size - 2, options="-pc_type asm -sub_pc_type lu")
check(world, "-snes_monitor")
"""
    assert solves(script, ranks) == 5 + ranks


def test_the_world_after_a_farm_that_left_a_rank_idle_and_a_farm_after_it():
    assert solves("check_on(1); check(world); check_on(0); check_on(0)", 2) == 5


def test_a_farm_under_the_callers_own_petsc():
    script = """
from petsc4py import PETSc
for _ in range(rank + 1): check(PETSc.COMM_SELF)
assert PETSc.COMM_WORLD.size == 2
"""
    assert solves(script, 2) == 3


def test_a_log_covers_all_the_ranks_of_a_run(folder):
    ended = succeed(hpcfrac("run", example("subdiffusion"), "-log_view", ranks=2), timeout=120)
    assert ended.out.count("PETSc Performance Summary") == 1 and "with 2 process" in ended.out


def test_a_rank_outside_the_communicator_is_told_so():
    from mpi4py import MPI

    with pytest.raises(InputError, match="COMM_NULL"):
        solve(paper(), MPI.COMM_NULL)


@pytest.mark.parametrize(
    ("before", "level"),
    [("", "FUNNELED"), ("import mpi4py; mpi4py.rc.thread_level = 'serialized'", "SERIALIZED")],
)
def test_mpi_is_asked_for_no_more_thread_support_than_is_needed(before, level):
    script = f"""{before}
from hpcfrac.engines.startup import choose
choose("petsc")
from mpi4py import MPI
assert MPI.Query_thread() == MPI.THREAD_{level}
"""
    succeed(python("-c", script), timeout=60)
