"""The true error against the tolerance, and the finest grids on which a solve still converges."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from pymittagleffler import mittag_leffler
from scipy.fft import dst

from bench.common import Bench, Record
from hpcfrac import Global, InputError, Problem, Slabs, SolverError, solve

_ALPHAS = (0.05, 0.3, 0.5, 0.9, 0.999, 1, 1.001, 1.5, 1.9, 2)
_STARTS = {"sine": "sin(pi*x)", "step": "where(x < 0.5, 1, 0)"}
_MOST_POINTS = 2 * 10**6


def _heat(alpha: float, start: str, rtol: float) -> tuple[float, float]:
    """The error over the tolerance, and the estimate over the error."""
    ends: Any = {"left": {"u": 0}, "right": {"u": 0}}
    initial = [start, *["0"] * (math.ceil(alpha) - 1)]
    time = Slabs(rtol=rtol, atol=rtol / 100)
    solution = solve(
        Problem(alpha=alpha, x=(0, 1), t=(0, 2), M=99, initial=initial, time=time, **ends)
    )
    rates = (200 * np.sin(np.arange(1, 100) * np.pi / 200)) ** 2
    decay = np.real(mittag_leffler(-np.outer(solution.t**alpha, rates) + 0j, float(alpha), 1.0))
    exact = dst(decay * dst(solution.u[0, 1:-1], 1), 1) / 200
    errors = np.abs(solution.u[:, 1:-1] - exact).max(axis=1)
    allowed = rtol / 100 + rtol * np.abs(exact).max(axis=1)
    return float((errors / allowed).max()), solution.summary["error_estimate"] / errors.max()


def tolerance(bench: Bench) -> list[Record]:
    """The true error over the tolerance, by start and rtol. A step needs alpha <= 1.5."""
    records = []
    for alpha in _ALPHAS[: 1 if bench.quick else None]:
        found = {
            f"{name} {rtol:.0e}": _heat(alpha, start, rtol)
            for name, start in _STARTS.items()
            for rtol in (1e-4, 1e-8, 1e-12)
            if name == "sine" or alpha <= 1.5
        }
        shares = {key: share for key, (share, _) in found.items()}
        least = float(min(ratio for _, ratio in found.values()))
        records.append({"alpha": str(alpha), **shares, "least_estimate_over_error": least})
    return records


def _manufactured(q: int, order: int, ends: Any, M: int) -> Problem:
    """Its solution is t sin(2 pi x), so that only space and round-off count."""
    sign = 1 if q % 4 == 2 else -1

    def derivative(d: int) -> str:
        return f"t*(2*pi)^{d}*sin(2*pi*x + {d}*pi/2)"

    data = {"u": derivative(0), "flux": f"{-sign}*{derivative(q - 1)}"}
    data |= {"u_" + "x" * d: derivative(d) for d in (1, 2, 3)}
    stated: Any = {"periodic": True}
    if ends:
        stated = {
            side: {key: data[key] for key in keys}
            for side, keys in zip(("left", "right"), ends, strict=True)
        }
    source = f"sqrt(t)/gamma(1.5)*sin(2*pi*x) - {sign}*{derivative(q)}"
    return Problem(
        alpha=0.5,
        q=q,
        K=f"{sign}*u",
        source=source,
        exact=data["u"],
        x=(0, 1),
        t=(0, 1),
        M=M,
        order=order,
        time=Global(N=6),
        **stated,
    )


def finest_grids(bench: Bench) -> list[Record]:
    """M grows by 1, 2, 5 until the solve is refused or M = 2e6. alpha = 0.5, N = 6."""
    cases: list[tuple[int, int, Any]] = [
        (1, 2, (["u"], [])),
        (2, 4, (["u"], ["u"])),
        (3, 2, (["u"], ["u", "u_x"])),
        (3, 2, None),
        (4, 2, (["u", "u_x"],) * 2),
        (4, 2, (["u_x", "flux"],) * 2),
        (4, 2, None),
        (4, 2, (["u_x", "u_xxx"], ["u", "u_x"])),
        (6, 2, None),
    ]
    grids = [
        m * 10**e for e in range(2, 7) for m in (1, 2, 5) if m * 10**e <= bench.grid(_MOST_POINTS)
    ]
    records = []
    for q, order, ends in cases:
        record: Record = {"q": q, "order": order, "ends": " ".join(ends[0]) if ends else "periodic"}
        for M in grids:
            try:
                summary = solve(_manufactured(q, order, ends, M), dense=False).summary
            except (SolverError, InputError) as error:
                record["then"] = str(error).split(":")[0]
                break
            record.setdefault("krylov_at_100", summary["krylov_iterations"])
            record |= {"M": M, "krylov": summary["krylov_iterations"], "error": summary["error"]}
        records.append(record)
    return records
