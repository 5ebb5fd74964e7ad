"""``hpcfrac example``"""

from __future__ import annotations

from argparse import Namespace

from hpcfrac import examples
from hpcfrac.cli import console


def main(options: Namespace) -> int:
    if options.name:
        console.show(examples.text(options.name).rstrip())
        data = examples.data_file(options.name)
        if data and options.name.lower() != data.name and console.leads():
            try:
                with open(data.name, "xb") as file:
                    file.write(data.read_bytes())
                console.note(f"wrote its data to {data.name}")
            except OSError as error:
                console.note(
                    f"{data.name} was not written ({error.strerror}); "
                    f"hpcfrac example {data.name} prints it"
                )
        return 0
    for name in examples.names():
        console.show(f"{name:<20} {examples.text(name).splitlines()[0].lstrip('# ')}")
    return 0
