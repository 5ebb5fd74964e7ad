"""Checkpoints: the state of a run and its output so far, in one file. See docs/formats.md."""

from __future__ import annotations

import json
import re
import zlib
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from hpcfrac.errors import InputError, located
from hpcfrac.io.results import ResultWriter, refuse_newer
from hpcfrac.io.staging import StagedFile
from hpcfrac.io.transfer import collect, copy_dataset, distribute
from hpcfrac.problem.axes import Axis
from hpcfrac.problem.fingerprint import fingerprint
from hpcfrac.problem.model import Model
from hpcfrac.refinement.run import CheckedRun
from hpcfrac.runtime.team import Team
from hpcfrac.spatial.layout import Share

FORMAT_VERSION = 2
_HEADER = 512  # HDF5's user block, which it leaves to us
_LEFT_ALONE = "it was left as it is. Remove it, or give another --checkpoint"
_KEYS = {
    "caputo": "derivative",
    "ends": "boundary",
    "time": "[time] settings",
    "times": "output times",
}


def _header(file: IO[bytes] | StagedFile, version: int = FORMAT_VERSION) -> bytes:
    """The header that the rest of the file calls for. HDF5 itself would miss most damage."""
    file.seek(_HEADER)
    checksum = size = 0
    while block := file.read(1 << 20):
        checksum, size = zlib.crc32(block, checksum), size + len(block)
    text = f"hpcfrac checkpoint\nformat_version {version}\nbytes {size}\ncrc32 {checksum:08x}\n"
    return text.encode().ljust(_HEADER, b"\0")


def _share(run: CheckedRun, name: str) -> Share:
    space = run.plan.space
    return space.row_share if name in ("end", "iterate", "samples") else space.term_share


def save(path: Path, run: CheckedRun, writer: ResultWriter | None) -> None:
    """Replace the checkpoint in one step, so that a kill at any moment leaves a whole one."""
    team, (scalars, arrays) = run.team, run.state()
    with ExitStack() as stack:
        with team.together():
            if team.leads:
                staged = StagedFile(path, exclusive=True)
                stack.callback(staged.discard)
                file = h5py.File(staged, "w", userblock_size=_HEADER)
                stack.callback(_close, file)
        for name, local in arrays.items():
            share = _share(run, name)
            if team.leads:
                dataset = file.create_dataset(f"arrays/{name}", (len(local), *share.shape), float)
            for place, block in collect(team, local, share):
                with staged.writing():
                    dataset[place] = block
        with team.together():
            if team.leads:
                with staged.writing():
                    for name, series in writer.series.items() if writer else ():
                        copy_dataset(
                            series, file.create_dataset(f"output/{name}", series.shape, float)
                        )
                    file["state"] = json.dumps(
                        {"problem": fingerprint(run.problem._model), "run": scalars}
                    )
                    file.close()
                header = _header(staged)
                staged.seek(0)
                staged.write(header)
                staged.commit()


def remove(path: Path) -> None:
    """Of a run that has ended, with any half-written successor that a kill left."""
    with suppress(OSError):
        StagedFile(path, exclusive=True).discard()
        path.unlink()


def _close(file: Any) -> None:
    with suppress(Exception):
        file.close()


def _open(path: Path, stack: ExitStack) -> Any:
    try:
        raw = stack.enter_context(path.open("rb"))
        header = raw.read(_HEADER)
        version = re.match(rb"hpcfrac checkpoint\nformat_version (\d{1,9})\n", header)
        if not version:
            raise InputError(
                f"this is not a checkpoint of hpcfrac, or it is damaged; {_LEFT_ALONE}"
            )
        refuse_newer(int(version[1]), FORMAT_VERSION)
        if header != _header(raw, int(version[1])):
            raise InputError(f"the checkpoint is damaged: its checksum is wrong; {_LEFT_ALONE}")
        return stack.enter_context(h5py.File(raw, "r"))
    except OSError as error:
        raise InputError(f"the checkpoint cannot be read: {error.strerror or error}") from None


def saved_axes(path: Path, model: Model, team: Team) -> list[Axis] | None:
    """The grid that was chosen for this very problem, if a checkpoint holds one."""
    points = None
    with ExitStack() as stack, team.together(), located(path):
        if team.leads and path.exists():
            state = json.loads(_open(path, stack)["state"][()])
            points = state["run"].get("points") if state["problem"] == fingerprint(model) else None
    points = team.share(points)
    return points and [a.with_points(np.array(x)) for a, x in zip(model.axes, points, strict=True)]


def resume(path: Path, run: CheckedRun, writer: ResultWriter | None) -> None:
    """On any number of ranks, and with either engine."""
    team, file, found = run.team, None, None
    with ExitStack() as stack:
        with team.together(), located(path):
            if team.leads:
                file = _open(path, stack)
                state = json.loads(file["state"][()])
                ours = fingerprint(run.problem._model)
                theirs = state["problem"]
                if differs := [
                    _KEYS.get(k, k) for k in ours | theirs if ours.get(k) != theirs.get(k)
                ]:
                    raise InputError(
                        f"the checkpoint belongs to another problem, which differs in "
                        f"{', '.join(differs)}; {_LEFT_ALONE}"
                    )
                if writer and "output" not in file and state["run"]["emitted"]:
                    raise InputError(
                        f"the checkpoint's run had --no-output, so this one must too; {_LEFT_ALONE}"
                    )
                if not writer and "output" in file:
                    raise InputError(
                        f"the checkpoint holds output, which --no-output would lose; {_LEFT_ALONE}"
                    )
                found = (
                    state["run"],
                    {name: len(dataset) for name, dataset in file["arrays"].items()},
                )
        scalars, heights = team.share(found) or ({}, {})
        arrays = {
            name: distribute(team, file and file["arrays"][name], height, _share(run, name))
            for name, height in heights.items()
        }
        run.restore(scalars, arrays)
        if writer and scalars["emitted"]:
            writer.take_over(scalars["emitted"], file and file["output"])
