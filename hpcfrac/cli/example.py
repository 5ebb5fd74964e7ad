"""``hpcfrac example`` lists the bundled problems, or prints one."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from hpcfrac import examples
from hpcfrac.cli import console


def _write_data(data: Path) -> None:
    """Copy an example's data to the current folder, but never over a file that is there."""
    try:
        with open(data.name, "xb") as file:
            file.write(data.read_bytes())
        console.note(f"wrote its data to {data.name}")
    except OSError as error:
        instead = (
            f"hpcfrac example {data.name} prints it" if data.suffix == ".csv" else f"copy {data}"
        )
        console.note(f"{data.name} was not written ({error.strerror}); {instead}")


def main(options: Namespace) -> int:
    if not options.name:
        for name in examples.names():
            title = examples.text(name).splitlines()[0].lstrip("# ")
            console.show(f"{name:<20} {title}")
        return 0
    console.show(examples.text(options.name).rstrip())
    data = examples.data_file(options.name)
    if data and options.name.lower() != data.name and console.is_root():
        _write_data(data)
    return 0
