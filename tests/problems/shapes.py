"""Shapes whose answers are known: manufactured solutions, and the values of the literature."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import sympy
from scipy.ndimage import gaussian_filter

from hpcfrac import Problem, Slabs, Table, solve

#: Each is about the point (a, b, c), which is off the nodes unless a test moves it.
_RADIUS = "sqrt((x - a)^2 + (y - b)^2)"
SHAPES = {
    "disc": f"{_RADIUS} < 0.875",
    "annulus": f"0.3 < {_RADIUS} < 0.875",
    "flower": f"{_RADIUS} < 0.7 + 0.15*cos(5*atan2(y - b, x - a))",
    "ball": "(x - a)^2 + (y - b)^2 + (z - c)^2 < 0.8",
}
#: The bundled examples, each with the least space.M that resolves its shape.
EXAMPLES = {"tablet": 15, "well-field": 47, "porous-sample": 17}
WALLS = ("value", "outflow", "slope", "Robin", "nonlinear Robin")
FLUXES = ("plain", "nonlinear", "tensor")
_TENSOR = sympy.Matrix([[2, 0.7, 0.3], [0.7, 1, -0.2], [0.3, -0.2, 1.5]])
_END = 0.5
_CENTRE = 0.013, -0.021, 0.017


def _integral(shape: str, integrand: sympy.Expr, axes: tuple[sympy.Symbol, ...]) -> float:
    """Over one of the shapes, by the rules of Gauss and of the trapezoid in polar coordinates."""
    s, weights = np.polynomial.legendre.leggauss(20)
    angle = 2 * np.pi * np.arange(64) / 64
    outer = {"flower": 0.7 + 0.15 * np.cos(5 * angle), "ball": 0.8**0.5}.get(shape, 0.875)
    inner = 0.3 * (shape == "annulus")
    r = inner + (outer - inner) * (1 + s[:, None]) / 2
    measure = r * (outer - inner) * weights[:, None] * np.pi / 64 + 0 * angle
    offsets = [r * np.cos(angle), r * np.sin(angle)]
    if shape == "ball":
        height = s[:, None, None]
        offsets = [*(np.sqrt(1 - height**2) * each for each in offsets), r * height]
        measure = measure * r * weights[:, None, None]
    values = sympy.lambdify(axes, integrand)(*map(np.add, offsets, _CENTRE))
    return float((measure * values).sum())


def manufactured(shape: str, wall: str, flux: str, M: int, **changes) -> Problem:
    """Its solution is linear in time, so that all its error is in space.

    At the end, the probe `lost` is the outflow less the exact one. Gauss's theorem gives that.
    """
    x, y, z, t = sympy.symbols("x y z t")
    axes = (x, y, z) if shape == "ball" else (x, y)
    across = sympy.exp(z / 2) if z in axes else 1
    u = (1 + t) * (2 + sympy.sin(1.3 * x + 0.4) * sympy.cos(1.7 * y - 0.3) * across) / 2
    slopes = [u.diff(axis) for axis in axes]
    tensor = _TENSOR[: len(axes), : len(axes)]
    stated, K = {
        "plain": ("grad(u)", slopes),
        "nonlinear": ("(1 + u^2)*grad(u)", [(1 + u**2) * slope for slope in slopes]),
        "tensor": (f"{tensor.tolist()}*grad(u)", list(tensor * sympy.Matrix(slopes))),
    }[flux]
    divergence = sum(each.diff(axis) for each, axis in zip(K, axes, strict=True))
    outflow, slope = f"-dot({K}, normal)", f"dot({slopes}, normal)"
    condition = {
        "value": {"u": str(u)},
        "outflow": {"outflow": outflow},
        "slope": {"u_n": slope},
        "Robin": {"outflow": f"{outflow} + 2*(u - ({u}))"},
        "nonlinear Robin": {"u_n": f"{slope} - (u^2 - ({u})^2)"},
    }[wall]
    arguments = {
        "equations": {"u": f"u_t = div({stated}) + {u.diff(t) - divergence}"},
        **dict.fromkeys(map(str, axes), (-1, 1)),
        "inside": SHAPES[shape],
        "parameters": dict(zip("abc", _CENTRE, strict=True)),
        "walls": {"wall": condition},
        "initial": {"u": str(u.subs(t, 0))},
        "exact": str(u),
        "probes": {
            "lost": f"outflow(u, wall) + {_integral(shape, divergence.subs(t, _END), axes)}"
        },
    }
    settings = {"t": (0, _END), "times": 2, "time": Slabs(rtol=1e-6), "M": M, "check": False}
    return Problem(**arguments | settings | changes)


def errors(problem: Problem) -> tuple[float, float]:
    """The largest error at the nodes within the shape, and that of the wall's flux at the end."""
    solution = solve(problem, engine="serial", dense=False)
    return solution.summary["error"], abs(solution["lost"][-1])


def orders(shape: str, wall: str, flux: str, sizes: tuple[int, ...]) -> tuple[float, float]:
    """The orders of those two errors, as slopes of straight lines through their logarithms.

    A flux's error changes its sign with how the cells are cut, and on one grid it may be tiny by
    chance. So each error is the worst of four, with the grid moved by fractions of a cell.
    """

    def worst(M: int) -> np.ndarray:
        moves = np.random.default_rng(M).uniform(-0.4, 0.4, (4, 3 if shape == "ball" else 2))
        problem = manufactured(shape, wall, flux, M)
        boxes = (
            {name: (d - 1, d + 1) for name, d in zip("xyz", move * 2 / (M + 1), strict=False)}
            for move in moves
        )
        return np.max([errors(replace(problem, **box)) for box in boxes], axis=0)

    found = np.log([worst(M) for M in sizes])
    of_values, of_flux = -np.polyfit(np.log(np.add(sizes, 1)), found, 1)[0]
    return float(of_values), float(of_flux)


def errors_when_moved(wall: str, count: int, M: int = 31) -> list[float]:
    """The disc's largest errors, with its centre moved by fractions of a cell.

    The first four moves put the wall through nodes, cell faces and cell corners.
    """
    problem, cell = manufactured("disc", wall, "plain", M), 2 / (M + 1)
    moves = [(0, 0), (0.5, 0), (0.5, 0.5), (1e-9, 0), *np.random.default_rng(0).random((count, 2))]
    return [
        solve(problem, parameters={"a": a * cell, "b": b * cell}, engine="serial").summary["error"]
        for a, b in moves[:count]
    ]


_DISC = {"x": (-1.2, 1.2), "y": (-1.2, 1.2), "inside": "x^2 + y^2 < 1", "t": (0, 1), "times": 5}
_FACES = ("wall", "left", "right", "bottom", "top")

#: By name: a problem on the default grid, and the values of its probes at the end.
KNOWN = {
    # 1/2 - sum of 4 E_0.7(-j^2) / (j^2 J0(j)), over the zeros j of J1.
    "sealed disc": (
        Problem(
            equations={"u": "caputo(u, 0.7) = laplace(u)"},
            **_DISC,
            initial={"u": "1 - x^2 - y^2"},
            all={"flux": 0},
            probes={"centre": "u(0, 0)", "mass": "integral(u)"},
            time=Slabs(rtol=1e-5),
        ),
        {"centre": 0.514760, "mass": np.pi / 2},
    ),
    # The Fourier-Bessel series, with Mittag-Leffler factors.
    "cold disc": (
        Problem(
            equations={"u": "caputo(u, 0.5) = laplace(u)"},
            **_DISC,
            initial={"u": "(1 - x^2 - y^2)*(1 + x)"},
            all={"u": 0},
            probes={"centre": "u(0, 0)", "aside": "u(0.5, 0)"},
            time=Slabs(rtol=1e-5),
        ),
        {"centre": 0.104238, "aside": 0.087081},
    ),
    # The conductivity of a square array of insulating cylinders: Perrins, McKenzie and McPhedran.
    "square with a hole": (
        Problem(
            equations={"u": "u_t = laplace(u)"},
            x=(0, 1),
            y=(0, 1),
            t=(0, 5),
            inside="(x - 0.5)^2 + (y - 0.5)^2 > 0.5/pi",
            left={"u": 1},
            right={"u": 0},
            all={"flux": 0},
            probes={"through": "outflow(u, right)"},
            time=Slabs(rtol=1e-5),
            times=5,
        ),
        {"through": 0.32465},
    ),
    # The lowest eigenvalue, of Fox, Henrici and Moler, is the rate at which mass leaves in the end.
    "L": (
        Problem(
            equations={"u": "u_t = laplace(u)"},
            x=(-1, 1),
            y=(-1, 1),
            t=(0, 1.5),
            inside="x < 0 or y < 0",
            initial={"u": 1},
            all={"u": 0},
            probes={"rate": f"({' + '.join(f'outflow(u, {f})' for f in _FACES)})/integral(u)"},
            time=Slabs(rtol=1e-6, atol=1e-16),
            times=[1.25, 1.5],
        ),
        {"rate": 9.6397238440},
    ),
}


def porous_sample(axes: int, points: int, alpha: float, **changes) -> Problem:
    """Diffusion from one face to the opposite one, through 60% of pores in a random medium.

    The scan is the same on every grid. Its grains are about a tenth of the side across.
    """
    pixels = 256 if axes == 2 else 64
    noise = np.random.default_rng(1).normal(size=(pixels,) * axes)
    grey = gaussian_filter(noise, pixels / 24, mode="wrap")
    box = dict.fromkeys("xyz"[:axes], (0, 1))
    arguments = {
        "equations": {"u": f"caputo(u, {alpha}) = laplace(u)"},
        "tables": {"scan": Table(grey - np.quantile(grey, 0.4), **box)},
        "inside": f"scan({', '.join(box)}) > 0",
        "left": {"u": 1},
        "right": {"u": 0},
        "all": {"flux": 0},
    }
    settings = {"t": (0, 1), "M": points - 2, "time": Slabs(rtol=1e-6), "times": 3, "check": False}
    return Problem(**arguments | box | settings | changes)
