"""Small problems, where Python's share counts most: beside LSODA, and beside the first release.

Run as a script, it times the rough problems with whichever hpcfrac is on the path.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.integrate import odeint, solve_ivp

from hpcfrac import Problem, Slabs, solve
from hpcfrac.arrays import Array

if TYPE_CHECKING:
    from bench.common import Bench, Record

_RELEASE = "94954eae7af98674f9ebbc4c497dc850c0736897"
_ROOT = Path(__file__).resolve().parents[2]
_M, _END, _TARGET = 199, 0.1, 1e-8
_START = np.sin(np.pi * np.arange(1, _M + 1) / (_M + 1))


def _rate(t: float, u: Array) -> Array:
    K = u + u * u * u
    change = -2 * K
    change[1:] += K[:-1]
    change[:-1] += K[1:]
    return change * (_M + 1) ** 2


def _bands(t: float, u: Array) -> Array:
    slope = (1 + 3 * u * u) * (_M + 1) ** 2
    return np.array([slope, -2 * slope, slope])


def _by_ivp(rtol: float) -> Array:
    bands = {"jac": _bands, "lband": 1, "uband": 1}
    return solve_ivp(_rate, (0, _END), _START, "LSODA", rtol=rtol, atol=rtol / 10, **bands).y[:, -1]


def _by_odeint(rtol: float) -> Array:
    bands = {"Dfun": _bands, "ml": 1, "mu": 1, "tfirst": True, "mxstep": 10**5}
    return odeint(_rate, _START, [0, _END], rtol=rtol, atol=rtol / 10, **bands)[-1]


def _cubic(rtol: float, check: bool) -> Problem:
    stated: Any = {"x": (0, 1), "t": (0, _END), "M": _M, "all": {"u": 0}, "times": 1}
    return Problem(
        alpha=1, K="u + u^3", initial="sin(pi*x)", time=Slabs(rtol=rtol), check=check, **stated
    )


def against_lsoda(bench: Bench) -> list[Record]:
    """K = u + u^3, alpha = 1, M = 199, to t = 0.1. Each has its loosest setting that meets 1e-8."""
    from bench.common import best_time

    def ours(engine: str, check: bool, rtol: float) -> Any:
        problem = _cubic(rtol, check)
        return lambda: solve(problem, engine=engine, dense=False).u[-1, 1:-1]

    solvers = {
        "LSODA by solve_ivp": partial(partial, _by_ivp),
        "LSODA by odeint": partial(partial, _by_odeint),
        "hpcfrac, serial": partial(ours, "serial", False),
        "hpcfrac, petsc": partial(ours, "petsc", False),
        "hpcfrac, serial, with the check": partial(ours, "serial", True),
    }
    exact, records, calls = _by_odeint(1e-13), [], []
    for name, make in solvers.items():
        for rtol in 10 ** -np.arange(1, 11, 0.5):
            if (error := float(np.abs((call := make(rtol))() - exact).max())) <= _TARGET:
                break
        records.append({"solver": name, "rtol": rtol, "error": error})
        calls.append(call)
    times = np.min(
        [[best_time(call, 3) for call in calls] for _ in range(bench.repeats(30))], axis=0
    )
    return [
        r | {"seconds": s, "speed": times[0] / s}
        for r, s in zip(records, times.tolist(), strict=True)
    ]


def _rough(share: float) -> dict[str, Problem]:
    """With the default tolerance and output times, over that share of their length."""
    t = np.linspace(0, 1, 2000)
    noisy = np.column_stack(
        [t, np.sin(6 * t) + 0.05 * np.random.default_rng(0).normal(size=len(t))]
    )
    both: Any = {"x": (0, 1)} | {f.name: False for f in fields(Problem) if f.name == "check"}
    stefan: Any = {
        "K": "min(u, 0) + max(u - 1, 0)",
        "initial": -0.5,
        "left": {"u": 2},
        "right": {"u": -0.5},
    }
    return {
        "table": Problem(
            alpha=0.5, t=(0, share), tables={"g": noisy}, left={"u": "g(t)"}, right={"u": 0}, **both
        ),
        "Stefan": Problem(alpha=1, t=(0, 0.2 * share**2), **stefan, **both),
    }


def _time_the_rough(share: float) -> Record:
    found = {}
    for (name, problem), brief in zip(_rough(share).items(), _rough(0.002).values(), strict=True):
        solve(brief, engine="serial", dense=False)
        start = time.perf_counter()
        solution = solve(problem, engine="serial", dense=False)
        found[name] = time.perf_counter() - start, solution.summary["slabs"], solution.u.tolist()
    return found


def against_the_release(bench: Bench) -> list[Record]:
    """A boundary table of 2,000 noisy rows, and a Stefan problem. It needs the git history."""
    with tempfile.TemporaryDirectory() as folder:
        if bench.quick:
            runs = [_time_the_rough(0.002)] * 2
        else:
            archive = subprocess.check_output(["git", "-C", _ROOT, "archive", _RELEASE, "hpcfrac"])
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
            runs = [
                json.loads(
                    subprocess.check_output(
                        [sys.executable, "-P", __file__], env=os.environ | {"PYTHONPATH": path}
                    )
                )
                for path in (folder, str(_ROOT)) * 2
            ]
    records = []
    for name in runs[0]:
        (before, their_slabs, theirs), (now, slabs, ours) = (
            min(run[name] for run in runs[k::2]) for k in (0, 1)
        )
        records.append(
            {
                "problem": name,
                "release_slabs": their_slabs,
                "slabs": slabs,
                "release_seconds": before,
                "seconds": now,
            }
            | {"ratio": before / now, "difference": float(np.abs(np.subtract(ours, theirs)).max())}
        )
    return records


if __name__ == "__main__":
    print(json.dumps(_time_the_rough(1.0)))
