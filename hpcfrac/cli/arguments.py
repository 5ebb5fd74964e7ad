"""The command line. Nothing here imports NumPy, so that help is immediate."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from hpcfrac import __version__
from hpcfrac.errors import InputError, suggestion

_PETSC_OPTION = re.compile(r"-[A-Za-z]\w+")
_COMMANDS = {
    "run": "solve a problem file",
    "example": "list the bundled problems, or print one",
    "plot": "draw a result: surfaces or maps, profiles and conservation; or a film",
    "fit": "fit a problem's parameters to measured data",
    "converge": "refine in space and in time, and give the observed orders",
    "scale": "run a strong, weak or fine-dx scaling study, here or on SLURM",
    "gather": "collect the summaries of result files into one CSV table",
    "paper": "compute the paper's tables and figures beside the published values",
    "doctor": "check the installation: versions, MPI, threads, integer size",
}
_RUN_EPILOG = """\
PETSc's options are passed on as they are: -snes_monitor, -ksp_type bcgs, -pc_type lu, -log_view.

exit codes: 0 solved; 2 wrong input, or the run cannot fit; 3 the solver failed, or the output
could not be written; 75 stopped with a checkpoint saved, from which the same command goes on."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=formatter, **settings)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def _count(text: str) -> int:
    try:
        if float(text).is_integer() and float(text) >= 1:
            return int(float(text))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a whole number from 1 up, not '{text}'")


def _counts(text: str) -> list[int]:
    return [_count(part) for part in text.replace(",", " ").split() or [text]]


def _grids(text: str) -> list[list[int]]:
    grids = text.lower().replace(",", " ").split() or [text]
    return [[_count(part) for part in grid.split("x")] for grid in grids]


def _solving(parser: _Parser) -> None:
    add = parser.add_argument
    add("--set", action="append", default=[], metavar="SECTION.KEY=VALUE", help="override a key")
    add("--engine", type=str.lower, metavar="serial|petsc", help="default: petsc, if installed")
    add("--threads", type=_count, default=1, metavar="N", help="within each rank (default: 1)")
    add("--json", action="store_true", help="print one JSON object, and nothing else")
    add("--quiet", "-q", action="store_true", help="print only warnings and errors")


def _run(parser: _Parser) -> None:
    parser.epilog, add = _RUN_EPILOG, parser.add_argument
    add("problem", type=Path, metavar="PROBLEM.toml")
    where = parser.add_mutually_exclusive_group().add_argument
    where("-o", "--output", type=Path, metavar="OUT.nc", help="default: the problem's stem + .nc")
    where("--no-output", action="store_true", help="write no result file")
    _solving(parser)
    add("--preconditioner", type=str.lower, default="auto", metavar="auto|fast|exact")
    add("--checkpoint", type=Path, metavar="FILE", help="save there, and resume from it")
    add("--checkpoint-interval", type=float, metavar="SECONDS", help="default: grows to 600")
    add("--walltime", metavar="HH:MM:SS", help="stop with a checkpoint before this runs out")
    add("--dry-run", action="store_true", help="check the file and estimate memory; solve nothing")
    add("--ranks", type=_count, metavar="N", help="with --dry-run: the ranks to size the job for")


def _fit(parser: _Parser) -> None:
    parser.epilog = "The exit code is 3 if the search does not converge."
    add = parser.add_argument
    add("problem", type=Path, metavar="PROBLEM.toml")
    add("-o", "--output", type=Path, metavar="DIR", help="default: the problem's stem + -fit")
    add("--starts", type=_count, default=1, metavar="N", help="starting points (default: 1)")
    _solving(parser)


def _converge(parser: _Parser) -> None:
    add = parser.add_argument
    add("problem", type=Path, metavar="PROBLEM.toml")
    add("--space", action="store_true", help="halve every interval (default: both studies)")
    add("--time", action="store_true", help="double N, or tighten the tolerance")
    add("--levels", type=_count, default=4, metavar="N", help="runs in each study (default: 4)")
    add("-o", "--output", type=Path, metavar="DIR", help="default: the problem's stem + -converge")
    _solving(parser)


def _scale(parser: _Parser) -> None:
    parser.epilog = (
        "strong keeps M, weak multiplies the cells by the ranks, and fine-dx keeps the ranks.\n"
        "The same command goes on with an interrupted study. collect DIR redraws one.\n"
        "PETSc's options are passed on to every run."
    )
    add = parser.add_argument
    add("kind", type=str.lower, metavar="strong|weak|fine-dx|collect")
    add("problem", type=Path, metavar="PROBLEM.toml")
    add("--ranks", type=_counts, metavar="1,2,4", help="default: 1,2; for fine-dx, 1")
    add(
        "--M",
        type=_grids,
        metavar="M,...",
        help="99, or 63x31 by axis; default: the file's, and for fine-dx finer ones too",
    )
    add("-o", "--output", type=Path, metavar="DIR", help="default: the problem's stem + -KIND")
    add("--launcher", metavar="COMMAND", help="default: $HPCFRAC_LAUNCHER, else srun or mpiexec")
    add("--submit", action="store_true", help="submit one SLURM job for each run, with sbatch")
    add("--sbatch", action="append", default=[], metavar="OPTION", help="as --sbatch=--time=30")
    add("--only", type=_counts, help=argparse.SUPPRESS)  # what a submitted job calls
    _solving(parser)


def _parser() -> tuple[_Parser, dict[str, _Parser]]:
    parser = _Parser(
        prog="hpcfrac",
        description="Solve D_t^alpha u = d^q/dx^q K(u, u_x, ...) + source.",
        epilog="To begin: hpcfrac example subdiffusion > p.toml; hpcfrac run p.toml",
    )
    parser.add_argument("--version", action="version", version=f"hpcfrac {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    own = {
        name: commands.add_parser(name, help=text, description=text)
        for name, text in _COMMANDS.items()
    }
    _run(own["run"])
    _fit(own["fit"])
    _converge(own["converge"])
    _scale(own["scale"])
    own["example"].add_argument("name", nargs="?", metavar="NAME")
    add = own["plot"].add_argument
    add("result", type=Path, metavar="OUT.nc")
    add(
        "-o",
        "--output",
        type=Path,
        metavar="PICTURE",
        help=".png, .pdf, .svg, or .gif for a film; default: OUT.png",
    )
    add = own["gather"].add_argument
    add("results", type=Path, nargs="+", metavar="OUT.nc")
    add("-o", "--output", type=Path, metavar="TABLE.csv", help="default: standard output")
    add = own["paper"].add_argument
    add("-o", "--output", type=Path, default=Path("paper"), metavar="DIR", help="default: paper")
    add("--engine", type=str.lower, metavar="serial|petsc", help="default: petsc, if installed")
    own["doctor"].add_argument("--json", action="store_true", help="print one JSON object")
    return parser, own


def _set_aside_petsc(words: Sequence[str]) -> tuple[list[str], list[str]]:
    """Ours, and PETSc's: each single-dash word with the value after it, if it has one."""
    ours: list[str] = []
    theirs: list[str] = []
    for before, word in zip(["", *words], words, strict=False):
        is_option = bool(re.match(r"-[-A-Za-z]", word))
        # PETSc would take the problem in `-snes_monitor p.toml` as a file to overwrite.
        is_value = _PETSC_OPTION.fullmatch(before) and not is_option
        is_value = is_value and not word.lower().endswith(".toml")
        (theirs if _PETSC_OPTION.fullmatch(word) or is_value else ours).append(word)
    return ours, theirs


def parse(words: Sequence[str]) -> argparse.Namespace:
    parser, own = _parser()
    if not words:
        raise InputError(f"give a command: {', '.join(own)}; see hpcfrac --help")
    if words[0] not in own and not words[0].startswith("-"):
        hint = f"did you mean hpcfrac run {words[0]}?" if words[0].endswith(".toml") else ""
        raise InputError(f"unknown command '{words[0]}'; {hint or suggestion(words[0], own)}")
    solves = words[0] in ("run", "fit", "converge", "scale")
    ours, theirs = _set_aside_petsc(words) if solves else (list(words), [])
    options, unknown = parser.parse_known_args(ours)
    if unknown:
        flags = own[options.command]._option_string_actions
        hint = suggestion(unknown[0].split("=")[0], flags)
        if not unknown[0].startswith("-"):
            hint = "a value with spaces needs quotes"
        raise InputError(f"unexpected argument '{unknown[0]}'; {hint}")
    options.petsc = theirs
    return options
