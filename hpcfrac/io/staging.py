"""Files that take their name only once they are complete."""

from __future__ import annotations

import io
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hpcfrac.errors import InputError, OutputError
from hpcfrac.runtime.resources import readable


def _alive(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    except (OSError, OverflowError):
        pass
    return True


def check_writable(path: Path, size: int = 0) -> None:
    """Refuse, before any work, a path that cannot take a file of this size."""
    try:
        if path.exists() and not path.is_file():
            raise OSError(0, "it is a folder or a device, not a file")
        StagedFile(path).discard()
        free = shutil.disk_usage(path.resolve().parent).free
    except OSError as error:
        cause = error.__cause__ or error
        raise InputError(
            f"cannot write {path}: {getattr(cause, 'strerror', cause)}; choose another place"
        ) from None
    if size > free:
        raise InputError(
            f"cannot write {path}: no space left for its {readable(size)}, as {readable(free)} are "
            "free; choose another place, fewer output.times or a larger output.stride"
        )


class StagedFile(io.FileIO):
    """A hidden file beside its target, for HDF5 to write through.

    HDF5 takes no lock on it, which Lustre and NFS may refuse. Nor does HDF5 ever see a write
    fail, since it cannot close a file after that: the failure is kept for `check`.
    """

    def __init__(self, target: Path, exclusive: bool = False) -> None:
        """An `exclusive` target has one writer at a time, so a killed one's file can be reused."""
        self.target = target
        self._failure: OutputError | None = None
        real = target.resolve()
        prefix = f".{real.name[:120]}.{os.uname().nodename[:60]}-"
        self.path = real.with_name(
            f".{real.name[:120]}.tmp" if exclusive else f"{prefix}{os.getpid()}.tmp"
        )
        try:
            for stale in os.listdir(real.parent):
                owner = re.fullmatch(re.escape(prefix) + r"(\d+)\.tmp", stale)
                if owner and not _alive(int(owner[1])):
                    real.with_name(stale).unlink(missing_ok=True)
            self.path.unlink(missing_ok=True)
            super().__init__(self.path, "x+")
        except OSError as error:
            raise self._error(error) from error

    def _error(self, error: OSError) -> OutputError:
        return OutputError(f"cannot write {self.target}: {error.strerror or error}")

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        rest = view
        try:
            while len(rest) and not self._failure:
                rest = rest[super().write(rest) or 0 :]
        except OSError as error:
            self._failure = self._error(error)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = self._failure or self._error(error)
            return 0

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Once a write is lost, HDF5 may trip over what it reads back. The loss is what counts."""
        try:
            yield
        except Exception:
            if not self._failure:
                raise

    def check(self) -> None:
        if self._failure:
            raise self._failure

    def commit(self, name: Path | None = None) -> None:
        self.check()
        try:
            os.fsync(self.fileno())
            self.close()
            os.replace(self.path, (name or self.target).resolve())
        except OSError as error:
            raise self._error(error) from error

    def discard(self) -> None:
        with suppress(OSError):
            self.close()
        with suppress(OSError):
            self.path.unlink()
