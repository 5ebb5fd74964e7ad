"""Solutions that are spread over the ranks, compared at the nodes of another grid.

Run as a module under mpiexec, it makes the comparisons.
"""

import numpy as np
import pytest

from hpcfrac.grid.layout import Layout
from hpcfrac.grid.partition import partition
from hpcfrac.problem.axes import Axis
from hpcfrac.problem.unresolvable import SingularPoint
from hpcfrac.refinement.comparison import Difference, GridSolution
from hpcfrac.refinement.patches import Patches, no_nodes, ranks_for
from hpcfrac.runtime.comm import Comm
from tests.processes import python, succeed


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_grids_are_compared_wherever_their_nodes_are(ranks):
    ended = succeed(python("-m", "tests.parallel.test_patches", ranks=ranks), timeout=120)
    assert ended.out.count("agreed") == ranks


def test_a_small_grid_occupies_few_of_many_ranks():
    assert ranks_for([Axis(name, (0, 1), 29) for name in "xyz"], 4096) == 27
    assert ranks_for([Axis(name, (0, 1), 29) for name in "xy"], 7) == 6
    assert ranks_for([Axis("x", (0, 1), 399)], 64) == 1


def grid(x, y):
    return Axis("x", (0, 1), x, periodic=True), Axis("y", (0, 1), y).with_points(
        np.linspace(0, 1, y + 2) ** 1.5
    )


def smooth(x, y):
    return np.cos(2 * np.pi * x + 1) + y**3


def sampled(function, axes, comm, ranks):
    """Return the function's values on a grid that the first so many ranks share."""
    held = no_nodes(axes)
    with comm.first_ranks(ranks) as members:
        if members:
            assert members.sum(1) == ranks
            cuts = partition([axis.M + 2 for axis in axes], 1, ranks)
            held = Layout(axes, cuts, members.rank).nodes
    x, y = (axis.all_points()[nodes] for axis, nodes in zip(axes, held, strict=True))
    values = function(x, y[:, None])[None, None]
    return GridSolution(axes, held, comm, values, np.zeros((1, 0)), 2, [np.zeros(0)] * 2, None)


def compare(comm):
    fine = sampled(smooth, grid(199, 20), comm, comm.size)
    for sizes in (39, 9), (19, 9), (4, 29), (6, 5):  # on three ranks, two, three and one
        patches = Patches(grid(*sizes), comm)
        expected = smooth(patches.points(0), patches.points(1)[:, None])
        assert fine.on(patches)[0, 0] == pytest.approx(expected, abs=1e-7)

    def with_two_peaks(x, y):
        return smooth(x, y) + (y == 1) * (2 * np.isclose(x, 0.9) + np.isclose(x, 0.1))

    coarse = sampled(with_two_peaks, grid(39, 9), comm, max(comm.size - 1, 1))
    for avoided, size, x in ([], 2, 0.9), ([SingularPoint({0: 0.9}, "")], 1, 0.1):
        difference = Difference.of(fine, coarse, coarse.axes, avoided)
        assert difference.sizes == pytest.approx(size)
        assert difference.worst_place(0, 0) == pytest.approx((x, 1))
        assert difference.is_jagged(np.zeros(1))


if __name__ == "__main__":
    from mpi4py import MPI

    world = Comm(MPI.COMM_WORLD)
    with world.abort_on_lone_failure():
        compare(world)
    print("agreed")
