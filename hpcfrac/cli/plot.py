"""``hpcfrac plot``"""

from __future__ import annotations

from argparse import Namespace

from hpcfrac.cli import console
from hpcfrac.io.figures import save_figure
from hpcfrac.io.plots import result_figure


def main(options: Namespace) -> int:
    if console.leads():
        figure = result_figure(options.result)
        picture = options.output or options.result.with_suffix(".png")
        save_figure(figure, picture)
        console.show(str(picture))
    return 0
