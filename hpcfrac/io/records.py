"""Small files of a study: CSV tables and JSON records, each written in one step."""

from __future__ import annotations

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path

from hpcfrac.errors import InputError
from hpcfrac.io.staging import StagedFile, check_writable


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    check_writable(folder / "probe")


def write_bytes(path: Path, data: bytes) -> None:
    file = StagedFile(path)
    try:
        file.write(data)
        file.commit()
    finally:
        file.discard()


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def as_csv(records: Sequence[Mapping[str, object]]) -> str:
    text = io.StringIO()
    keys = list(dict.fromkeys(key for record in records for key in record))
    writer = csv.DictWriter(text, keys, lineterminator="\n")
    writer.writeheader()
    writer.writerows(records)
    return text.getvalue()
