"""The bulk of a checkpoint's output, in a file beside it that only grows. See docs/formats.md."""

from __future__ import annotations

import os
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hpcfrac.errors import InputError, OutputError
from hpcfrac.io.transfer import Box, pieces, shape_of

_MAGIC = b"hpcfrac frames\n\0"
_WORTH_IT = 2_000_000  # bytes: less is copied into the checkpoint, which then stands alone


def archive_of(checkpoint: Path) -> Path:
    return checkpoint.with_name(f"{checkpoint.name}.frames")


def is_ours(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return _MAGIC.startswith(file.read(len(_MAGIC)))
    return False


def _places(fields: Sequence[Any], first: int, count: int) -> Iterator[tuple[Any, Box]]:
    for dataset in fields:
        for rows, *rest in pieces((count, *dataset.shape[1:])):
            yield dataset, (slice(first + rows.start, first + rows.stop), *rest)


@dataclass
class Archive:
    """What a checkpoint says of it. Whatever the file holds beyond that is left from a kill."""

    counts: list[int] = field(default_factory=list)  # of the output times, in each addition
    size: int = len(_MAGIC)
    crc32: int = 0

    @property
    def times(self) -> int:
        return sum(self.counts)

    def extend(self, path: Path, fields: Sequence[Any]) -> None:
        """By the result's times that it lacks, if they are many bytes."""
        count, crc32 = len(fields[0]) - self.times, self.crc32
        if 8 * count * len(fields) * np.prod(fields[0].shape[1:]) < _WORTH_IT:
            return
        try:
            with path.open("r+b" if self.counts else "wb") as file:
                file.write(_MAGIC)
                file.seek(self.size)
                for dataset, place in _places(fields, self.times, count):
                    file.write(data := dataset[place].astype("<f8", copy=False).data)
                    crc32 = zlib.crc32(data, crc32)
                file.flush()
                os.fsync(file.fileno())
                self.counts, self.size, self.crc32 = [*self.counts, count], file.tell(), crc32
        except OSError as error:
            raise OutputError(f"cannot write {path}: {error.strerror or error}") from None

    def copy_to(self, path: Path, fields: Sequence[Any]) -> None:
        if not self.counts:
            return
        first = crc32 = 0
        try:
            with path.open("rb") as file:
                file.seek(len(_MAGIC))
                for count in self.counts:
                    for dataset, place in _places(fields, first, count):
                        file.readinto((block := np.zeros(shape_of(place), "<f8")).data)
                        dataset[place], crc32 = block, zlib.crc32(block.data, crc32)
                    first += count
        except OSError as error:
            raise InputError(
                f"its output so far is in {path}, which cannot be read "
                f"({error.strerror or error}); "
                "keep the two files together"
            ) from None
        if crc32 != self.crc32:
            raise InputError(f"its output so far, in {path}, is damaged or is another run's")
