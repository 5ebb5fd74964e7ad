"""``hpcfrac example``"""

from __future__ import annotations

from argparse import Namespace

from hpcfrac import examples
from hpcfrac.cli import console


def main(options: Namespace) -> int:
    if options.name:
        console.show(examples.text(options.name).rstrip())
        return 0
    for name in examples.names():
        console.show(f"{name:<20} {examples.text(name).splitlines()[0].lstrip('# ')}")
    return 0
