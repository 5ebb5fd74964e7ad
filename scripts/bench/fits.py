"""Fits: of measured data, of exact and of noisy synthetic data, and beside SciPy's differences."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from bench.common import Bench, Record, best_time
from bench.kinds_in_time import ml
from hpcfrac import Problem, Slabs, fit, load, solve
from hpcfrac.arrays import Array
from hpcfrac.examples import FOLDER

FREE, POSITIVE = (-np.inf, np.inf), (0, np.inf)
TIMES = np.geomspace(0.02, 2, 15)
_M = 31
_RATE = (2 * (_M + 1) * np.sin(np.pi / 2 / (_M + 1))) ** 2


def column(model: str) -> tuple[Problem, dict[str, Any]]:
    """The tritium column under one of three models, and what varies."""
    problem, right = load(FOLDER / "tritium.toml"), "c_xx/P - c_x"
    equations, start, vary = {
        "two regions": (
            {"c": f"beta*c_t + (1 - beta)*m_t = {right}", "m": "(1 - beta)*m_t = omega*(c - m)"},
            {"D": 2, "beta": 0.9, "omega": 10},
            {"D": POSITIVE, "beta": (0, 1), "omega": POSITIVE},
        ),
        "fractional": (problem.equations, problem.parameters, problem.fit["vary"]),
        "both": (
            {"c": f"a*c_t + b*caputo(c, g) = {right}"},
            {"D": 15, "a": 0.8, "b": 0.2, "g": 0.6},
            {"D": POSITIVE, "a": FREE, "b": FREE, "g": (0.05, 1)},
        ),
    }[model]
    return replace(problem, equations=equations, parameters={"P": "1125/D", **start}), vary


def tritium(bench: Bench) -> list[Record]:
    """The measured breakthrough curve, with standard errors in brackets."""
    records = []
    for model in ("fractional",) if bench.quick else ("two regions", "fractional", "both"):
        start, found = time.perf_counter(), fit(*column(model), engine="serial")
        values = (
            f"{k} {p['value']:.5g} ({p['standard_error']:.4g})" for k, p in found.parameters.items()
        )
        records.append(
            {
                "fit": ", ".join(values),
                "squares": f"{found.sum_of_squares:.6f}",
                "seconds": time.perf_counter() - start,
                "warnings": len(found.warnings),
            }
        )
    return records


def mode(alpha: float, D: float) -> tuple[Problem, Array]:
    """A decaying sine, and its space-discrete values in the middle at `TIMES`."""
    problem = Problem(
        equations={"u": "caputo(u, alpha) = D*u_xx"},
        parameters={"alpha": alpha, "D": D},
        x=(0, 1),
        t=(0, 2),
        M=_M,
        initial={"u": "sin(pi*x)"},
        all={"u": 0},
        probes={"middle": "u(0.5)"},
        check=False,
    )
    return problem, ml(-D * _RATE * TIMES**alpha, alpha)


def recovered(alpha: float) -> float:
    """The largest relative error, from a start that is off by a factor of 5 in both."""
    start, _ = mode(alpha / 5 if alpha > 0.3 else alpha * 5, 1.5)
    data = {"middle": (TIMES, mode(alpha, 0.3)[1])}
    found = fit(start, {"alpha": (0.01, 2), "D": POSITIVE}, data, engine="serial").parameters
    return max(
        abs((found[k]["value"] or 0) / true - 1) for k, true in (("alpha", alpha), ("D", 0.3))
    )


def recovery(bench: Bench) -> list[Record]:
    """From exact data."""
    return [
        {"alpha": a, "error": recovered(a)} for a in (0.2, 0.6, 1.0, 1.6)[: 1 if bench.quick else 4]
    ]


def coverage(bench: Bench) -> list[Record]:
    """The share of seeded noisy data sets whose 95% limits hold the truth."""
    (problem, exact), count = mode(0.6, 0.3), 1 if bench.quick else 200
    problem, hits = replace(problem, time=Slabs(rtol=1e-4)), {"alpha": 0, "D": 0}
    for seed in range(count):
        data = {"middle": (TIMES, exact + np.random.default_rng(seed).normal(0, 0.01, len(TIMES)))}
        found: Any = fit(
            problem, {"alpha": (0.1, 1), "D": POSITIVE}, data, engine="serial"
        ).parameters
        for name in hits:
            hits[name] += found[name]["low"] <= problem.parameters[name] <= found[name]["high"]
    return [{"parameter": name, "covered": hit / count} for name, hit in hits.items()]


def against_scipy(bench: Bench) -> list[Record]:
    """least_squares with its own differences around `solve`, unchecked in space, over `fit`.
    `gap` is the largest relative difference of their answers."""
    measured = np.loadtxt(FOLDER / "tritium.csv", delimiter=",", skiprows=4, unpack=True)
    cases: dict[str, Any] = {
        "a mode": (mode(0.9, 1.5)[0], {"alpha": (0.1, 1), "D": POSITIVE}, TIMES, mode(0.6, 0.3)[1]),
        **{name: (*column(name), *measured) for name in ("fractional", "two regions")},
    }
    return [
        _race(name, bench.repeats(2), *cases[name])
        for name in list(cases)[: 1 if bench.quick else 3]
    ]


def _race(name: str, repeats: int, problem: Problem, vary: Any, t: Array, values: Array) -> Record:
    problem, (probe,), ends = replace(problem, check=False, times=t.tolist()), problem.probes, {}

    def residuals(p: Array) -> Array:
        stated = replace(
            problem, parameters={**problem.parameters, **dict(zip(vary, p, strict=True))}
        )
        return solve(stated, engine="serial", dense=False)[probe] - values

    def theirs() -> None:
        start, bounds = [problem.parameters[k] for k in vary], np.transpose(list(vary.values()))
        ends["theirs"] = least_squares(residuals, start, bounds=bounds, x_scale="jac").x

    def ours() -> None:
        found = fit(problem, vary, {probe: (t, values)}, engine="serial").parameters
        ends["ours"] = np.array([p["value"] for p in found.values()])

    seconds = best_time(ours, repeats)
    ratio = best_time(theirs, repeats) / seconds
    gap = float(abs(ends["ours"] / ends["theirs"] - 1).max())
    return {"problem": name, "seconds": seconds, "ratio": ratio, "gap": gap}
