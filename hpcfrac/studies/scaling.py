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

from hpcfrac.errors import InputError, suggestion
from hpcfrac.io.records import make_folder, write_text
from hpcfrac.march.plan import make_plan
from hpcfrac.problem.model import Model
from hpcfrac.runtime.launcher import launcher_command, launcher_environment

KINDS = ("strong", "weak", "fine-dx")
_COMPARED_INTERVALS = 2000

Point = tuple[int, int]
"""Ranks and M."""


def plan_points(
    kind: str, model: Model, ranks: Sequence[int] | None, grids: Sequence[int] | None
) -> list[Point]:
    if kind not in KINDS:
        raise InputError(f"unknown study '{kind}'; {suggestion(kind, (*KINDS, 'collect'))}")
    if kind == "fine-dx":
        if ranks and len(ranks) > 1:
            raise InputError("--ranks: a fine-dx study keeps one number of ranks")
        grids = grids or [(model.M + 1) * 4**level - 1 for level in range(4)]
        points = [(ranks[0] if ranks else 1, M) for M in grids]
    else:
        if grids and len(grids) > 1:
            raise InputError(f"--M: a {kind} study starts from one grid")
        M = grids[0] if grids else model.M
        points = [(n, M if kind == "strong" else (M + 1) * n - 1) for n in ranks or (1, 2)]
    for count, M in points:
        make_plan(model.on([axis.resized(M) for axis in model.axes]), 0, count)
    return sorted(set(points))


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
        return self.folder / "runs" / f"ranks{point[0]}-M{point[1]}{suffix}"

    def summary(self, point: Point) -> dict[str, Any] | None:
        try:
            return dict(json.loads(self.file(point, ".json").read_text()))
        except (OSError, ValueError):
            return None

    def _stride(self, M: int) -> int:
        """Each run keeps the points that all the grids share, or a part of them."""
        shared = math.gcd(*(grid + 1 for _, grid in self.points))
        kept = max(n for n in range(1, _COMPARED_INTERVALS + 1) if shared % n == 0)
        return (M + 1) // kept

    def run(self, point: Point) -> str | None:
        """Solve one point in processes of its own. Says what went wrong, if anything did."""
        from hpcfrac.io.results import read_summary

        (ranks, M), result, log = point, self.file(point, ".nc"), self.file(point, ".log")
        sizes = [
            "--set=space.check=false",
            "--set",
            f"space.M={M}",
            "--set",
            f"output.stride={self._stride(M)}",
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
