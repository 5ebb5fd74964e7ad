"""The result file: NetCDF-4, written by one rank as the march goes. See docs/formats.md."""

from __future__ import annotations

import json
import platform
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np

from hpcfrac import __version__
from hpcfrac.arrays import Array
from hpcfrac.errors import InputError, located
from hpcfrac.io.staging import StagedFile
from hpcfrac.io.transfer import PIECE_VALUES, collect, copy_dataset

if TYPE_CHECKING:
    from hpcfrac.march.run import Run
    from hpcfrac.march.sampling import Frames

FORMAT_VERSION = 1
RESIDUALS = {
    "conservation_local": "largest local residual since the time before",
    "conservation_local_relative": "the local residual over its terms",
    "conservation_global": "largest drift of the global balance since the time before",
    "conservation_global_relative": "the drift over its terms",
}
SERIES = ("t", "u", *RESIDUALS)


def attributes(run: Run, summary: dict[str, Any]) -> dict[str, Any]:
    from hpcfrac.problem.reader import as_toml

    libraries = ("numpy", "scipy", "numba", "sympy", "h5py", "h5netcdf", "petsc4py", "mpi4py")
    versions = {name: sys.modules[name].__version__ for name in libraries if name in sys.modules}
    return {
        "format_version": FORMAT_VERSION,
        "title": "hpcfrac result",
        "status": summary["status"],
        "alpha": run.plan.model.alpha,
        "problem": as_toml(run.problem),
        "summary": json.dumps(summary),
        "versions": json.dumps(
            {"hpcfrac": __version__, "python": platform.python_version(), **versions}
        ),
    }


class ResultWriter:
    """Every rank calls every method. Only the leader has the file."""

    def __init__(self, path: Path, run: Run, exclusive: bool = False) -> None:
        self.path, self._run, self._team = path, run, run.team
        self._staged: StagedFile | None = None
        self._file: Any = None
        self.count = 0
        try:
            with self._team.together():
                if self._team.leads:
                    self._staged = StagedFile(path, exclusive)
                    self._create()
            kept = run.sampler.kept
            for name, values in (("x", run.sampler.x), ("weight", run.plan.grid.weights())):
                if name == "x" or run.plan.model.stride == 1:
                    for (_, columns), block in collect(self._team, values[None, kept]):
                        self._write(name, columns, block[0])
        except BaseException:
            self.discard()
            raise

    def _create(self) -> None:
        import h5netcdf

        assert self._staged
        plan, laws = self._run.plan, np.array(self._run.ledger.laws, np.int32)
        points, times = plan.output_points, len(plan.output[0])
        width = -(-points // -(-points // PIECE_VALUES))
        height = min(max(PIECE_VALUES // 4 // points, 1), times)
        with self._staged.writing(), h5netcdf.File(self._staged, "w") as file:
            file.dimensions = {"t": None, "x": points, "law": len(laws)}

            def variable(name: str, axes: tuple[str, ...], meaning: str, **more: Any) -> None:
                more = {"dtype": float, **more}
                file.create_variable(name, axes, **more).attrs["long_name"] = meaning

            variable("t", ("t",), "time", chunks=(min(times, 1024),))
            variable("x", ("x",), "position")
            variable("u", ("t", "x"), "solution", chunks=(height, width))
            if plan.model.stride == 1:
                variable("weight", ("x",), "quadrature weight under which mass is conserved")
            for name, column in zip("jk", laws.T, strict=True):
                variable(
                    name,
                    ("law",),
                    f"{name} in the law's weight t^j x^k",
                    data=column,
                    dtype=np.int32,
                )
            for name, meaning in RESIDUALS.items():
                variable(name, ("t", "law"), meaning, chunks=(min(times, 256), len(laws)))
        self._staged.check()
        self._file = h5py.File(self._staged, "r+")
        self.series = {name: self._file[name] for name in SERIES}

    @contextmanager
    def _checked(self) -> Iterator[None]:
        """After the block, all ranks learn whether the leader's writes went through."""
        yield
        with self._team.together():
            if self._staged:
                self._staged.check()

    def _grow(self, count: int) -> slice:
        self.count += count
        if self._file:
            with self._tolerant():
                for dataset in self.series.values():
                    dataset.resize(self.count, axis=0)
        return slice(self.count - count, self.count)

    def append(self, frames: Frames) -> None:
        with self._checked():
            rows = self._grow(len(frames.t))
            for place, block in collect(self._team, frames.u, rows.start):
                self._write("u", place, block)
            if self._file:
                self._write("t", rows, frames.t)
                for kind, name in enumerate(RESIDUALS):
                    self._write(name, rows, frames.conservation[:, kind])

    def _write(self, name: str, place: object, values: Array) -> None:
        with self._tolerant():
            (self.series[name] if name in SERIES else self._file[name])[place] = values

    def _tolerant(self) -> AbstractContextManager[None]:
        return self._staged.writing() if self._staged else nullcontext()

    def take_over(self, count: int, earlier: Any) -> None:
        """Begin with the output that a checkpoint holds."""
        with self._checked(), self._tolerant():
            self._grow(count)
            if self._file:
                for name, dataset in self.series.items():
                    copy_dataset(earlier[name], dataset)

    def finish(self, summary: dict[str, Any], path: Path | None = None) -> None:
        with self._team.together():
            if self._staged:
                with self._tolerant():
                    self._file.attrs.update(attributes(self._run, summary))
                    self._file.close()
                self._staged.commit(path)

    def unlink(self) -> None:
        """`discard` for a process about to die, which may be inside a call of HDF5."""
        if self._staged:
            with suppress(OSError):
                self._staged.path.unlink()

    def discard(self) -> None:
        """Drop the file, unless it is finished."""
        if self._file:
            with suppress(Exception):
                self._file.close()
        if self._staged:
            self._staged.discard()


def refuse_newer(version: int, known: int) -> None:
    if version > known:
        raise InputError(
            f"it has format version {version}, and hpcfrac {__version__} reads up to version "
            f"{known}; upgrade hpcfrac"
        )


@contextmanager
def open_result(path: Path) -> Iterator[Any]:
    try:
        raw = path.open("rb")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    with raw:
        try:
            file = h5py.File(raw, "r", rdcc_nbytes=0)  # a sample must not read whole chunks
            version = int(np.ravel(file.attrs["format_version"])[0])
        except (OSError, KeyError, ValueError):
            raise InputError(
                f"{path}: this is not a result file of hpcfrac, or it is damaged"
            ) from None
        with file, located(path):
            refuse_newer(version, FORMAT_VERSION)
            yield file


def text_attribute(file: Any, name: str) -> str:
    """Tools that copy a NetCDF file may turn its strings into bytes."""
    value = np.ravel(file.attrs[name])[0]
    return value.decode() if isinstance(value, bytes) else str(value)


def read_summary(path: Path) -> dict[str, Any]:
    with open_result(path) as file:
        return dict(json.loads(text_attribute(file, "summary")))
