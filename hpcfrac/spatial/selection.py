"""The one place that knows the kinds of space, and chooses among them.

There are three. `Line` is the paper's class on a uniform line, with tuned kernels of its own.
`Differences` has the same stencils for any other equation of one unknown on such a line, and
`Volumes` has finite volumes for all else. Those two state their equations as a graph, and share
the general path. `CutVolumes` is `Volumes` with the rows that a shape changes.
"""

from __future__ import annotations

from hpcfrac.grid.graph import GraphSpace
from hpcfrac.grid.space import Space
from hpcfrac.problem.model import LineModel, Model
from hpcfrac.spatial.box.cut_volumes import CutVolumes
from hpcfrac.spatial.box.volumes import Volumes
from hpcfrac.spatial.line.differences import Differences
from hpcfrac.spatial.line.space import Line
from hpcfrac.spatial.line.system import line_system
from hpcfrac.system.equations import Resources
from hpcfrac.system.general.assembly import graph_system
from hpcfrac.system.parts import System


def make_space(model: Model, rank: int = 0, ranks: int = 1) -> Space:
    """Discretise a model in space, for one rank among `ranks`. It allocates nothing large."""
    if model.shape:
        return CutVolumes(model, rank, ranks)
    if not isinstance(model, LineModel):
        return Volumes(model, rank, ranks)
    if model.operator:
        return Line(model, rank, ranks)
    return Differences(model, rank, ranks)


def make_system(space: Space, N: int, resources: Resources) -> System:
    """Build a space's system for blocks with N nodes in time. It allocates nothing large."""
    if isinstance(space, Line):
        return line_system(space, N, resources)
    assert isinstance(space, GraphSpace)
    return graph_system(space, N, resources)
