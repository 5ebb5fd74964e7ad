"""The bundled problem files."""

from __future__ import annotations

from pathlib import Path

from hpcfrac.errors import InputError, shown, suggestion

FOLDER = Path(__file__).parent


def names() -> list[str]:
    """Return the names of the examples, in alphabetical order."""
    return sorted(path.stem for path in FOLDER.glob("*.toml"))


def data_file(name: str) -> Path | None:
    """Return the file of data that an example needs beside it, if it has one."""
    stem = Path(name).stem.lower().replace("_", "-")
    files = (path for path in FOLDER.iterdir() if path.suffix in (".csv", ".tif"))
    return next((path for path in files if path.stem == stem), None)


def text(name: str) -> str:
    """Return an example's problem file, or its measurements if the name ends in .csv."""
    if name.lower().endswith(".csv") and (data := data_file(name)) and data.suffix == ".csv":
        return data.read_text(encoding="utf-8")
    spelled = name.lower().removesuffix(".toml").replace("_", "-")
    if spelled not in names():
        raise InputError(f"unknown example {shown(name)}; {suggestion(name, names())}")
    return (FOLDER / f"{spelled}.toml").read_text(encoding="utf-8")
