"""What a result holds, whether it goes to a file or to xarray. See docs/formats.md."""

from __future__ import annotations

import json
import platform
import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcfrac.arrays import Array, tensor_grid
from hpcfrac.grid.layout import Share
from hpcfrac.version import __version__

if TYPE_CHECKING:
    from hpcfrac.march.sampling import Frames
    from hpcfrac.refinement.run import CheckedRun

FORMAT_VERSION = 2
RESIDUALS = {
    "conservation_local": "largest local residual since the time before",
    "conservation_local_relative": "the local residual over its terms",
    "conservation_global": "largest drift of the global balance since the time before",
    "conservation_global_relative": "the drift over its terms",
}


@dataclass(frozen=True)
class Variable:
    """A NetCDF variable without its values. `meaning` becomes its `long_name`."""

    name: str
    dimensions: tuple[str, ...]
    meaning: str


class Contents:
    """The variables, dimensions and attributes of one run's result."""

    def __init__(self, run: CheckedRun) -> None:
        model = run.plan.model
        space = run.plan.space
        self._model = model
        self._space = space
        self._problem = run.problem
        #: This rank's box of the grid's points that the stride keeps.
        self.share = space.layout.kept_share(model.stride)
        #: The names of the dimensions in space, with x last.
        self.grid = tuple(axis.name for axis in reversed(model.axes))
        self.sizes = {**dict(zip(self.grid, self.share.shape, strict=True)), "law": len(space.laws)}
        #: The variables over time and the grid, of which each rank has a part.
        self.fields = [Variable(name, ("t", *self.grid), "solution") for name in model.unknowns]
        #: The other variables over time, which every rank knows whole.
        self.series = [
            Variable("t", ("t",), "time"),
            *(Variable(name, ("t", "law"), text) for name, text in RESIDUALS.items()),
            *(Variable(name, ("t",), "probe") for name in model.probes),
        ]

    @property
    def version(self) -> int:
        """The lowest format version that can hold this result, so older readers may open it."""
        is_u_on_a_line = self._model.unknowns == ("u",) and self.grid == ("x",)
        return 1 if is_u_on_a_line and not self._law_prefix else 2

    @property
    def _law_prefix(self) -> str:
        """The prefix of the laws' variables j and k, needed if the user has taken those names."""
        taken = {*self._model.unknowns, *self._model.probes}
        return "law_" if taken & {"j", "k"} else ""

    @staticmethod
    def series_of(frames: Frames) -> list[Array]:
        """Return the values that some frames hold of each variable in `series`, in that order."""
        return [frames.t, *frames.conservation.transpose(1, 0, 2), *frames.probes.T]

    def laws(self) -> dict[Variable, Array]:
        """Return the variables that say which conservation law each index of `law` is."""
        table = np.array(
            [(law.j, law.k, law.equation, law.axis) for law in self._space.laws], np.int32
        )
        meanings = {self._law_prefix + n: f"{n} in the law's weight t^j x^k" for n in "jk"}
        if self.version > 1:
            meanings["law_equation"] = "the law's equation, by its place among the unknowns"
            meanings["law_axis"] = "the coordinate in the law's weight: 0 for x, 1 for y, 2 for z"
        pairs = zip(meanings.items(), table.T, strict=False)
        return {Variable(name, ("law",), text): column for (name, text), column in pairs}

    def in_space(self) -> dict[Variable, tuple[Array, Share]]:
        """Return the coordinates, the quadrature weights and any shape's level function, each as
        this rank's values and share."""
        layout = self._space.layout
        stride = self._model.stride
        variables = {}
        for k, axis in enumerate(layout.axes):
            held = self.share.held[-1 - k]
            # Of the ranks that hold the same coordinates, the first along the other axes owns them.
            is_owner = not any(layout.place[:k] + layout.place[k + 1 :])
            owned = held if is_owner else slice(held.start, held.start)
            share = Share((self.sizes[axis.name],), (held,), (owned,))
            x = axis.position(layout.kept(k, stride) + layout.nodes[k].start)
            variables[Variable(axis.name, (axis.name,), "position")] = x, share
        if stride == 1:
            meaning = "quadrature weight under which mass is conserved"
            variables[Variable("weight", self.grid, meaning)] = self._space.weights(), self.share
        if shape := self._model.shape:
            meaning = "positive within the shape, and zero on its walls"
            along = [values for values, _ in list(variables.values())[: len(layout.axes)]]
            variables[Variable("inside", self.grid, meaning)] = (
                shape.level(tensor_grid(along)),
                self.share,
            )
        return variables

    def attributes(self, summary: dict[str, Any]) -> dict[str, Any]:
        """Return the global attributes of a result whose run has this summary."""
        from hpcfrac.problem.reader import as_toml

        libraries = ("numpy", "scipy", "numba", "sympy", "h5py", "h5netcdf", "petsc4py", "mpi4py")
        versions = {
            name: sys.modules[name].__version__ for name in libraries if name in sys.modules
        }
        return {
            "format_version": self.version,
            "title": "hpcfrac result",
            "status": summary["status"],
            "alpha": self._model.alpha,
            "unknowns": " ".join(self._model.unknowns),
            **({"probes": " ".join(self._model.probes)} if self._model.probes else {}),
            "problem": as_toml(self._problem),
            "summary": json.dumps(summary),
            "versions": json.dumps(
                {"hpcfrac": __version__, "python": platform.python_version(), **versions}
            ),
        }
