"""A problem in the trial's own variables, before it is given units, names and an order of axes.

Formulas are text. They hold the coordinates X, Y and Z, the time T from 0, the unknowns U0, U1, ...
with derivatives such as U0_X and U0_TT, the numbers c0, c1, ... and the profiles P0, P1, ...
A condition on a wall may hold the components NX, NY and NZ of the outward normal.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import sympy

COORDINATES = "XYZ"


def substituted(text: str, meanings: Mapping[str, str]) -> str:
    """Replace whole names, all at once."""
    return re.sub(r"\b[A-Za-z]\w*", lambda name: meanings.get(name[0], name[0]), text)


class Dice:
    """The random choices of one seed. Numbers become parameters, so that kernels are shared."""

    def __init__(self, seed: int):
        self.rng = np.random.default_rng(seed)
        self.numbers: dict[str, float] = {}

    def chance(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)

    def pick(self, choices, weights=None):
        shares = None if weights is None else np.divide(weights, sum(weights))
        return choices[self.rng.choice(len(choices), p=shares)]

    def between(self, low: float, high: float) -> float:
        return float(f"{self.rng.uniform(low, high):.5g}")

    def spread(self, low: float, high: float) -> float:
        """Evenly in the logarithm."""
        return float(f"{low * (high / low) ** self.rng.random():.3g}")

    def named(self, value: float) -> str:
        name = f"c{len(self.numbers)}"
        self.numbers[name] = value
        return name

    def number(self, low: float, high: float) -> str:
        return self.named(self.between(low, high))


@dataclass(frozen=True)
class Axis:
    """One direction and its grid. `dimension` is above 1 for a radius."""

    M: int
    start: float = 0.0
    length: float = 1.0
    periodic: bool = False
    stretch: float = 0.0
    dimension: float = 1.0

    @property
    def radial(self) -> bool:
        return self.dimension != 1

    @property
    def sides(self) -> tuple[int, ...]:
        """The ends that take conditions: 0 is the lower, and 1 the upper."""
        if self.periodic:
            return ()
        return (1,) if self.radial and self.start == 0 else (0, 1)

    def end(self, side: int) -> float:
        return self.start + side * self.length

    def wave(self, coordinate: str) -> str:
        """A smooth formula of a size up to about 1, with the axis's own symmetry."""
        if self.periodic:
            return f"sin(2*pi*{coordinate} + 1)/4"
        return f"{coordinate}^2/2" if self.radial else coordinate


@dataclass(frozen=True)
class TimeTerm:
    """`capacity` times a term in time of `U + square*U^2`.

    In `text`, F is that operand, TAU the unit of time, and LAG a kernel's argument.
    """

    text: str
    order: float  # the highest
    of_power: Callable[[float], str]  # the term's value for T^p, from p
    capacity: str = "1"
    square: str | None = None
    feels_start: bool = False  # whether a constant operand gives anything but zero


@dataclass(frozen=True)
class Condition:
    """The value, the slope or the flux on one face. On a wall the last two are outward."""

    kind: str
    text: str


@dataclass
class Equation:
    """`sum(terms) = outer(div(vector) + laplace(potential)) + source`, or a constraint.

    A constraint has no terms, and its unknown stands on the left.
    """

    terms: list[TimeTerm]
    vector: list[str] = field(default_factory=list)
    potential: str | None = None
    outer: TimeTerm | None = None
    source: str = "0"
    initial: list[str] = field(default_factory=list)  # the value, and perhaps the rate
    conditions: dict[tuple[int, int], Condition] = field(default_factory=dict)  # by axis and side
    on_walls: dict[str, Condition] = field(default_factory=dict)  # by the wall's name

    @property
    def order(self) -> float:
        return max((term.order for term in self.terms), default=0.0)

    @property
    def has_flux(self) -> bool:
        return bool(self.vector or self.potential)


@dataclass(frozen=True)
class Profile:
    """Data with jumps or kinks, which a formula and a table state equally exactly."""

    variable: str
    formula: str
    points: tuple[float, ...]
    values: tuple[float, ...]
    interpolation: str


@dataclass(frozen=True)
class Probe:
    """A value or a slope at `point`, an integral, or the flux through the face `axis`, `side`."""

    kind: str
    unknown: int
    point: tuple[float, ...] = ()
    axis: int = 0
    side: int = 0
    wall: str | None = None  # through which a flux is taken instead


@dataclass
class Model:
    """The equations, with their domain and data. Equation i belongs to the unknown Ui."""

    family: str
    axes: list[Axis]
    numbers: dict[str, float]
    equations: list[Equation] = field(default_factory=list)
    profiles: dict[str, Profile] = field(default_factory=dict)
    probes: list[Probe] = field(default_factory=list)
    end: float = 1.0
    walls: dict[str, str] = field(
        default_factory=dict
    )  # by name: a formula that is positive within

    def is_inside(self, nodes: list[np.ndarray]) -> np.ndarray:
        """Mark the nodes of a grid, with the dimensions X, Y, Z, that are well within the shape."""
        grids = np.meshgrid(*nodes, indexing="ij")
        inside = np.ones([len(x) for x in nodes], bool)
        for text in self.walls.values():
            inside &= (
                sympy.lambdify(list(COORDINATES[: len(nodes)]), sympy.sympify(text))(*grids) > 1e-7
            )
        return inside
