"""A scaling study: a folder with its plan and one record for each run that has ended well."""

from __future__ import annotations

import json
import math
import shlex
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from sympy import factorint

from hpcfrac.errors import InputError, suggestion
from hpcfrac.io.records import make_folder, write_text
from hpcfrac.march.plan import make_plan
from hpcfrac.problem.model import Model
from hpcfrac.runtime.launcher import launcher_command, launcher_environment

KINDS = ("strong", "weak", "fine-dx")
_COMPARED_INTERVALS = {1: 2000, 2: 128, 3: 32}  # a side, by the number of axes
_FINER = {1: (1, 4, 16, 64), 2: (1, 2, 4, 8), 3: (1, 2, 4)}  # each ends at 64 times the cells

Point = tuple[int, ...]
"""Ranks, then M along each axis."""


def grid_name(point: Point) -> str:
    return "x".join(map(str, point[1:]))


def grid_setting(point: Point) -> str:
    return f"space.M={point[1] if len(point) == 2 else list(point[1:])}"


def _for_each_axis(grid: Sequence[int], count: int) -> list[int]:
    if len(grid) not in (1, count):
        raise InputError(
            f"--M: {'x'.join(map(str, grid))} has {len(grid)} numbers; give one"
            + f", or one for each of the {count} axes" * (count > 1)
        )
    return list(grid) * (count // len(grid))


def _multiplied(grid: Sequence[int], ranks: int) -> list[int]:
    """With `ranks` times the cells. Whole factors keep the first grid's points in every other."""
    factors = [1] * len(grid)
    for prime in reversed(factorint(ranks, multiple=True)):
        factors[factors.index(min(factors))] *= prime
    return [(M + 1) * factor - 1 for M, factor in zip(grid, factors, strict=True)]


def plan_points(
    kind: str, model: Model, ranks: Sequence[int] | None, grids: Sequence[Sequence[int]] | None
) -> list[Point]:
    if kind not in KINDS:
        raise InputError(f"unknown study '{kind}'; {suggestion(kind, (*KINDS, 'collect'))}")
    own = [axis.M for axis in model.axes]
    grids = [_for_each_axis(grid, len(own)) for grid in grids or ()]
    if kind == "fine-dx":
        if ranks and len(ranks) > 1:
            raise InputError("--ranks: a fine-dx study keeps one number of ranks")
        grids = grids or [[(M + 1) * factor - 1 for M in own] for factor in _FINER[len(own)]]
        points = [(ranks[0] if ranks else 1, *grid) for grid in grids]
    else:
        if len(grids) > 1:
            raise InputError(
                f"--M: a {kind} study starts from one grid"
                + f"; join its axes with x, as {'x'.join(map(str, own))}" * (len(own) > 1)
            )
        first = grids[0] if grids else own
        points = [(n, *_multiplied(first, n if kind == "weak" else 1)) for n in ranks or (1, 2)]
    for count, *grid in points:
        make_plan(model.on([a.resized(M) for a, M in zip(model.axes, grid, strict=True)]), 0, count)
    return sorted(set(points), key=lambda point: (point[0], math.prod(point[1:]), point))


@dataclass(frozen=True)
class Study:
    folder: Path
    kind: str
    problem: str
    fingerprint: dict[str, str]
    arguments: list[str]  # of every run
    launcher: str | None
    points: list[Point]

    @classmethod
    def read(cls, folder: Path) -> Study:
        try:
            stored = json.loads((folder / "study.json").read_text())
            return cls(
                **stored | {"folder": folder, "points": [tuple(p) for p in stored["points"]]}
            )
        except (OSError, ValueError, TypeError, KeyError):
            raise InputError(
                f"{folder} holds no scaling study, or its study.json is damaged"
            ) from None

    def begin(self) -> None:
        """A folder's runs are kept for the same problem, so more ranks may be added later."""
        if (self.folder / "study.json").exists():
            earlier = Study.read(self.folder)
            same = ("kind", "fingerprint", "arguments")
            if any(getattr(earlier, key) != getattr(self, key) for key in same):
                raise InputError(
                    f"{self.folder} holds another study, which was left as it is; give another -o"
                )
        make_folder(self.folder / "runs")
        stored = {key: value for key, value in asdict(self).items() if key != "folder"}
        write_text(self.folder / "study.json", json.dumps(stored, indent=2))

    @property
    def threads(self) -> int:
        given = (word.partition("=") for word in self.arguments)
        return next((int(value) for name, _, value in given if name == "--threads"), 1)

    def file(self, point: Point, suffix: str) -> Path:
        return self.folder / "runs" / f"ranks{point[0]}-M{grid_name(point)}{suffix}"

    def summary(self, point: Point) -> dict[str, Any] | None:
        try:
            return dict(json.loads(self.file(point, ".json").read_text()))
        except (OSError, ValueError):
            return None

    def _stride(self, point: Point) -> int:
        """Each run keeps the points that all the grids share, or the same part of them."""
        shared = [math.gcd(*(M + 1 for M in axis)) for axis in zip(*self.points, strict=True)][1:]
        if min(shared) == 1:  # there is no inner point to compare
            return max(point[1:]) + 1
        step = math.gcd(*((M + 1) // n for M, n in zip(point[1:], shared, strict=True)))
        return step * min(-(-max(shared) // _COMPARED_INTERVALS[len(shared)]), min(shared) // 2)

    def run(self, point: Point) -> str | None:
        """Solve one point in processes of its own. Says what went wrong, if anything did."""
        from hpcfrac.io.results import read_summary

        ranks, result, log = point[0], self.file(point, ".nc"), self.file(point, ".log")
        sizes = [
            "--set=space.check=false",
            "--set",
            grid_setting(point),
            "--set",
            f"output.stride={self._stride(point)}",
        ]
        command = [sys.executable, "-m", "hpcfrac", "run", self.problem, "-o", str(result)]
        command = [*launcher_command(self.launcher, ranks), *command, *self.arguments, *sizes]
        try:
            with log.open("w") as file:
                print(shlex.join(command), file=file, flush=True)
                ended = subprocess.run(
                    command,
                    stdin=subprocess.DEVNULL,
                    stdout=file,
                    stderr=file,
                    env=launcher_environment(self.threads),
                )
        except OSError as error:
            raise InputError(
                f"cannot start {command[0]}: {error.strerror}; see --launcher"
            ) from None
        if ended.returncode:
            said = [
                line for line in log.read_text(errors="replace").splitlines() if "error" in line
            ]
            return f"exit code {ended.returncode}{': ' + said[0] if said else ''} (see {log})"
        summary = read_summary(result)
        if summary["ranks"] != ranks:
            return f"the launcher started {summary['ranks']} rank(s), not {ranks}"
        write_text(self.file(point, ".json"), json.dumps(summary, indent=2))
        return None
