"""Tell which discretisation a problem gets, so that a test can assert the path that it means."""

from hpcfrac.spatial.box.cut_volumes import CutVolumes
from hpcfrac.spatial.box.volumes import Volumes
from hpcfrac.spatial.line.differences import Differences
from hpcfrac.spatial.line.space import Line
from hpcfrac.spatial.selection import make_space

#: The paper's stencils, with kernels of their own.
TUNED_LINE = "tuned line"
#: The same stencils through the graph: for an order of accuracy or of derivative above 2.
GRAPH_DIFFERENCES = "finite differences through the graph"
#: Every other problem, on a line or in a box.
GRAPH_VOLUMES = "finite volumes through the graph"

_PATHS = {
    Line: TUNED_LINE,
    Differences: GRAPH_DIFFERENCES,
    Volumes: GRAPH_VOLUMES,
    CutVolumes: GRAPH_VOLUMES,
}


def path_of(problem):
    """Return the one of the three paths on which `problem` is solved."""
    return _PATHS[type(make_space(problem._model))]
