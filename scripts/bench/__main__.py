"""Run the parts, print their tables, and save them with their plots."""

from __future__ import annotations

import argparse
import warnings
from contextlib import nullcontext
from pathlib import Path

from bench import (
    accuracy,
    basis,
    box_model,
    boxes,
    check,
    direct,
    equations,
    fits,
    gallery,
    general,
    grammar,
    machine,
    many_ranks,
    media,
    model,
    precision,
    ranks,
    rectangle,
    releases,
    scaling,
    shapes,
    slab,
    small,
    trial,
    unresolved,
)
from bench.common import Bench
from hpcfrac.cli.console import show_records
from hpcfrac.io.records import as_csv, make_folder, write_text
from tests.solvers import as_on_a_large_grid

PARTS = {
    "linear": direct.linear,
    "nonlinear": direct.nonlinear,
    "precision": precision.work_against_precision,
    "lsoda": small.cubic,
    "brusselator": small.reaction,
    "stretched": general.stretched,
    "allen-cahn": general.allen_cahn,
    "release": releases.rough_data,
    "release-small": releases.small_problems,
    "release-richards": releases.richards,
    "release-box": releases.nonlinear_box,
    "release-patterns": releases.patterns,
    "stefan": releases.stefan,
    "slab": slab.one_slab,
    "cycle": slab.cycles,
    "rectangle": rectangle.uniform_medium,
    "rectangle-rough": rectangle.rough_medium,
    "heat": rectangle.without_memory,
    "packages": rectangle.packages,
    "cubes": scaling.box_size,
    "bandwidth": machine.bandwidth,
    "ranks": ranks.two_ranks,
    "rank-memory": many_ranks.memory_of_a_rank,
    "size": scaling.size,
    "long": scaling.long_run,
    "start": scaling.start_up,
    "model": model.predict,
    "box-model": box_model.predict,
    "tolerance": accuracy.tolerance,
    "trial": trial.trial,
    "trial-space": trial.trial_in_space,
    "grammar": grammar.trial,
    "estimates": trial.estimates,
    "probes": trial.estimates_with_probes,
    "chosen": unresolved.chosen_grids,
    "check": check.cost_of_the_check,
    "memories": equations.memories,
    "systems": equations.systems,
    "retyped": equations.retyped,
    "modes": boxes.modes,
    "media": media.media,
    "waves": media.waves,
    "basis": basis.against_krylov,
    "basis-release": basis.against_the_release,
    "basis-cube": basis.cube,
    "basis-size": basis.size,
    "basis-trial": basis.trial,
    "shape-orders": shapes.orders,
    "shape-values": shapes.known_values,
    "shape-moves": shapes.moved,
    "shape-steps": shapes.krylov_steps,
    "shape-cost": shapes.against_the_box,
    "shape-elements": shapes.against_elements,
    "phases": boxes.phases,
    "examples": boxes.examples,
    "gallery": gallery.gallery,
    "tritium": fits.tritium,
    "recovery": fits.recovery,
    "coverage": fits.coverage,
    "fit-speed": fits.against_scipy,
    "grids": accuracy.finest_grids,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark")
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--quick", action="store_true", help="tiny sizes, only to see that it runs")
    parser.add_argument("-o", "--output", type=Path, default=Path("benchmark"), metavar="DIR")
    parser.add_argument("--first-seed", type=int, default=0, metavar="N", help="of grammar")
    parser.add_argument("--count", type=int, default=1000, metavar="N", help="of grammar's seeds")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()}; the parts are {', '.join(PARTS)}")
    make_folder(options.output)
    seeds = range(options.first_seed, options.first_seed + options.count)
    bench = Bench(options.output, options.quick, seeds)
    warnings.simplefilter("ignore")
    for name in options.parts or PARTS:
        print(f"\n{name}: {PARTS[name].__doc__}", flush=True)
        with as_on_a_large_grid() if options.quick else nullcontext():
            records = PARTS[name](bench)
        formats = {
            key: ".3g" if isinstance(value, float) else ""
            for record in records
            for key, value in record.items()
            if value is not None
        }
        show_records(records, formats)
        write_text(options.output / f"{name}.csv", as_csv(records))


main()
