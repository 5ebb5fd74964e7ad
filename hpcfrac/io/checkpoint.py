"""Checkpoints: the state of a run and its output so far. See docs/formats.md."""

from __future__ import annotations

import json
import math
import re
import zlib
from contextlib import ExitStack, suppress
from dataclasses import asdict
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.errors import InputError, OutputError, located
from hpcfrac.grid.layout import Share
from hpcfrac.io.archive import Archive, archive_of, is_ours
from hpcfrac.io.collective import StoredArray, checksum, is_shared, read_arrays, write_arrays
from hpcfrac.io.results import ResultWriter, refuse_newer
from hpcfrac.io.staging import StagedFile, check_writable
from hpcfrac.io.transfer import copy_rows, distribute, shape_of
from hpcfrac.problem.axes import Axis
from hpcfrac.problem.fingerprint import fingerprint
from hpcfrac.problem.model import Model
from hpcfrac.refinement.run import CheckedRun
from hpcfrac.runtime.comm import Comm

FORMAT_VERSION = 2
_HEADER = 512  # HDF5's user block, which it leaves to us
_LEFT_ALONE = "it was left as it is. Remove it, or give another --checkpoint"
#: What a message calls a part of the problem's fingerprint, where that is not its key.
_PART_NAMES = {
    "caputo": "derivative",
    "ends": "boundary",
    "time": "[time] settings",
    "times": "output times",
}


def _header(version: int, size: int, crc32: int) -> bytes:
    """Return the text that opens a checkpoint. It has a checksum, as HDF5 misses most damage."""
    text = f"hpcfrac checkpoint\nformat_version {version}\nbytes {size}\ncrc32 {crc32:08x}\n"
    return text.encode().ljust(_HEADER, b"\0")


def _plain_checksum(file: IO[bytes]) -> tuple[int, int]:
    """Return the size and the CRC-32 of the rest of a file, which is the checksum of format 1."""
    crc32 = size = 0
    while block := file.read(1 << 20):
        crc32 = zlib.crc32(block, crc32)
        size += len(block)
    return size, crc32


def _share(run: CheckedRun, name: str) -> Share:
    """Return this rank's box of the saved array `name`.

    An array has a column for each row of the equations, or else for each point of a term in time.
    """
    space = run.plan.space
    on_rows = name in ("end", "last_slab", "iterate", "samples")
    return space.row_share if on_rows else space.term_share


def _reserve(file: Any, name: str, shape: tuple[int, ...]) -> int:
    """Allocate an array of doubles in an HDF5 file, and return its offset there in bytes."""
    settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    settings.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    return int(file.create_dataset(name, shape, float, dcpl=settings).id.get_offset() or 0)


def _copy_output(file: Any, writer: ResultWriter, archive: Archive) -> None:
    """Copy into the checkpoint the output so far, less the times that the archive has."""
    for name, dataset in writer.datasets.items():
        count = len(dataset)
        if dataset in writer.fields:
            count -= archive.times
        copy = file.create_dataset(f"output/{name}", (count, *dataset.shape[1:]), float)
        copy_rows(dataset, copy, count)


def _write_all_but_arrays(
    staged: StagedFile,
    state: dict[str, Any],
    shapes: dict[str, tuple[int, ...]],
    writer: ResultWriter | None,
    archive: Archive,
) -> dict[str, int]:
    """Write a checkpoint with gaps for its arrays, and return their offsets. Root rank only."""
    offsets = {}
    with ExitStack() as stack, staged.writing():
        file = h5py.File(staged, "w", userblock_size=_HEADER)
        stack.callback(_close, file)
        if writer:
            with writer.reading():
                archive.extend(archive_of(staged.target), writer.fields)
                _copy_output(file, writer, archive)
        file["state"] = json.dumps(state | {"archive": asdict(archive)})
        for name, shape in shapes.items():
            offsets[name] = _reserve(file, f"arrays/{name}", shape)
        file.close()
    staged.sync()
    return offsets


def save(path: Path, run: CheckedRun, writer: ResultWriter | None, archive: Archive) -> None:
    """Replace the checkpoint in one step, so that a kill or a full disk leaves a whole one.

    The root rank writes all but the arrays, and the ranks then fill those in. The checksum comes
    from memory, and the file takes its name only if it reads back with the same. Collective.
    """
    comm = run.comm
    scalars, arrays = run.state()
    shares = {name: _share(run, name) for name in arrays}
    staged = None
    offsets = {}
    with ExitStack() as stack:
        with comm.shared_errors():
            if comm.is_root:
                staged = StagedFile(path, exclusive=True)
                stack.callback(staged.discard)
                state = {"problem": fingerprint(run.problem._model), "run": scalars}
                shapes = {name: (len(arrays[name]), *shares[name].shape) for name in arrays}
                offsets = _write_all_but_arrays(staged, state, shapes, writer, archive)
        hidden, offsets = comm.broadcast((staged.path if staged else path, offsets))
        stored = [StoredArray(offsets[name], arrays[name], shares[name]) for name in offsets]
        try:
            crc32 = write_arrays(comm, hidden, stored, _HEADER)
        except OutputError as cause:
            raise OutputError(f"cannot write {path}: {cause}") from None
        size, crc32_on_disk = checksum(comm, hidden, _HEADER)
        if size < 0 or crc32_on_disk != crc32:
            raise OutputError(f"cannot write {path}: it does not read back as it was written")
        with comm.shared_errors():
            if staged:
                staged.seek(0)
                staged.write(_header(FORMAT_VERSION, size, crc32))
                staged.commit()


def check_place(path: Path) -> None:
    """Refuse a path at which a checkpoint or its archive cannot be written."""
    check_writable(path)
    if archive_of(path).exists() and not is_ours(archive_of(path)):
        raise InputError(
            f"{archive_of(path)} is in the way of the checkpoint; give another --checkpoint"
        )


def remove(path: Path) -> None:
    """Remove a finished run's checkpoint, its archive, and any half-written successor."""
    with suppress(OSError):
        StagedFile(path, exclusive=True).discard()
        path.unlink(missing_ok=True)
        archive_of(path).unlink()


def _close(file: Any) -> None:
    with suppress(Exception):
        file.close()


def _version_in(header: bytes) -> int:
    """Return the format version in a header. Refuse a newer one, and a file of any other kind."""
    match = re.match(rb"hpcfrac checkpoint\nformat_version (\d{1,9})\n", header)
    if not match:
        raise InputError(f"this is not a checkpoint of hpcfrac, or it is damaged; {_LEFT_ALONE}")
    version = int(match[1])
    refuse_newer(version, FORMAT_VERSION)
    return version


def _open(path: Path, comm: Comm, stack: ExitStack) -> Any:
    """Verify a checkpoint, and return its HDF5 file on the root rank and None on the others.

    `stack` closes the file. Collective.
    """
    version = 0
    with comm.shared_errors(), located(path):
        if comm.is_root:
            try:
                raw = stack.enter_context(path.open("rb"))
                header = raw.read(_HEADER)
                version = _version_in(header)
                if version == 1:
                    size, crc32 = _plain_checksum(raw)
            except OSError as error:
                reason = error.strerror or error
                raise InputError(f"the checkpoint cannot be read: {reason}") from None
    version = comm.broadcast(version)
    if version != 1:
        size, crc32 = checksum(comm, path, _HEADER)
    with comm.shared_errors(), located(path):
        if comm.is_root and header != _header(version, size, crc32):
            raise InputError(f"the checkpoint is damaged: its checksum is wrong; {_LEFT_ALONE}")
    return stack.enter_context(h5py.File(raw, "r")) if comm.is_root else None


def saved_axes(path: Path, model: Model, comm: Comm) -> list[Axis] | None:
    """Return the grid that was chosen for this very model, if a checkpoint has it. Collective."""
    exists = comm.broadcast(path.exists())
    if not exists:
        return None
    points = None
    with ExitStack() as stack:
        file = _open(path, comm, stack)
        if comm.is_root:
            state = json.loads(file["state"][()])
            if state["problem"] == fingerprint(model):
                points = state["run"].get("points")
    points = comm.broadcast(points)
    if not points:
        return None
    return [axis.with_points(np.array(x)) for axis, x in zip(model.axes, points, strict=True)]


def _refuse_another(file: Any, state: dict[str, Any], model: Model, has_output: bool) -> None:
    """Raise `InputError` if a checkpoint is of another problem, or differs in having output."""
    ours = fingerprint(model)
    theirs = state["problem"]
    differs = [_PART_NAMES.get(k, k) for k in ours | theirs if ours.get(k) != theirs.get(k)]
    if differs:
        raise InputError(
            f"the checkpoint belongs to another problem, which differs in {', '.join(differs)}; "
            f"{_LEFT_ALONE}"
        )
    if has_output and "output" not in file and state["run"]["emitted"]:
        raise InputError(
            f"the checkpoint's run had --no-output, so this one must too; {_LEFT_ALONE}"
        )
    if not has_output and "output" in file:
        raise InputError(
            f"the checkpoint holds output, which --no-output would lose; {_LEFT_ALONE}"
        )


def _read_arrays(path: Path, run: CheckedRun, file: Any) -> dict[str, Array]:
    """Return this rank's parts of the saved arrays. Only the root has `file`. Collective."""
    comm = run.comm
    datasets = dict(file["arrays"]) if file else {}
    places = comm.broadcast({name: (d.id.get_offset(), len(d)) for name, d in datasets.items()})
    # The ranks copy bytes, so they cannot read a file that has the other byte order.
    is_native = comm.broadcast(all(d.dtype == float for d in datasets.values()))
    if not (is_native and is_shared(comm, path)):
        return {
            name: distribute(comm, datasets.get(name), height, _share(run, name))
            for name, (_, height) in places.items()
        }
    stored = {}
    for name, (offset, height) in places.items():
        share = _share(run, name)
        local = np.empty((height, math.prod(shape_of(share.held))))
        stored[name] = StoredArray(offset or 0, local, share)  # an empty array has no offset
    try:
        read_arrays(comm, path, list(stored.values()))
    except OutputError as cause:
        raise InputError(f"{path}: the checkpoint cannot be read: {cause}") from None
    return {name: array.local for name, array in stored.items()}


def resume(path: Path, run: CheckedRun, writer: ResultWriter | None) -> Archive:
    """Restore a started run and its output from a checkpoint, and return the archive's record.

    The ranks and the engine need not be those that saved it. Collective.
    """
    comm = run.comm
    state = {}
    with ExitStack() as stack:
        file = _open(path, comm, stack)
        with comm.shared_errors(), located(path):
            if file:
                state = json.loads(file["state"][()])
                _refuse_another(file, state, run.problem._model, writer is not None)
        state = comm.broadcast(state)
        run.restore(state["run"], _read_arrays(path, run, file))
        archive = Archive(**state.get("archive", {}))

        def fill() -> None:
            assert writer
            with located(path):
                archive.copy_to(archive_of(path), writer.fields)
            for name, dataset in writer.datasets.items():
                copy_rows(file["output"][name], dataset, len(file["output"][name]))

        if writer and state["run"]["emitted"]:
            writer.take_over(state["run"]["emitted"], fill)
    return archive
