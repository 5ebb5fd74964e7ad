"""A problem once it is checked: numbers are numbers, and formulas are SymPy expressions.

Times are offsets from t0, in the expressions too. A run that starts at t0 = 1e6 would otherwise
lose its short first slabs to rounding.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
import sympy
from sympy import Expr

from hpcfrac.arrays import Array
from hpcfrac.expressions.evaluate import Numeric
from hpcfrac.expressions.symbols import T, jet

SIDES = ("left", "right")
_FAR = 16  # runs' lengths: from a t0 this large, its rounding is felt in the data


@dataclass(frozen=True)
class End:
    """The conditions at one end. All but the value may depend on u there."""

    value: Expr | None
    derivatives: Mapping[int, Expr]
    flux: Expr | None

    def conditions(self) -> dict[str, Expr]:
        named = {"u": self.value, **{jet(d).name: g for d, g in self.derivatives.items()}}
        return {key: g for key, g in {**named, "flux": self.flux}.items() if g is not None}


@dataclass(frozen=True)
class SlabSettings:
    rtol: float
    atol: float
    breakpoints: tuple[float, ...]
    atol_follows_data: bool


@dataclass(frozen=True)
class GlobalSettings:
    N: int
    nodes: str | tuple[float, ...]
    basis: str


@dataclass(frozen=True, eq=False)
class Model:
    alpha: float
    caputo: bool
    q: int
    K: Expr
    source: Expr
    exact: Expr | None
    x: tuple[float, float]
    t: tuple[float, float]  # as stated, not as offsets
    initial: tuple[Expr, ...]
    ends: tuple[End, ...]  # left and right, or none if periodic
    M: int
    order: int
    time: SlabSettings | GlobalSettings
    times: Array | None  # of the output, as stated; None for the global scheme's nodes
    stride: int
    parameters: Mapping[str, float]  # alpha among them

    @property
    def p(self) -> int:
        return math.ceil(self.alpha)

    @property
    def span(self) -> float:
        return self.t[1] - self.t[0]

    @cached_property
    def initial_terms(self) -> dict[float, Numeric]:
        """By exponent e, the data whose part of u is ``datum * (t - t0)^e / Gamma(e + 1)``."""
        exponents = [k if self.caputo else self.alpha - k - 1 for k in range(self.p)]
        probe = np.linspace(*self.x, 5)
        data = {float(e): self.numeric(g) for e, g in zip(exponents, self.initial, strict=True)}
        return {e: g for e, g in data.items() if g.variables or np.any(g(x=probe) != 0)}

    @property
    def unbounded(self) -> bool:
        """Whether u is infinite at t0."""
        return any(exponent < 0 for exponent in self.initial_terms)

    def numeric(self, expression: Expr) -> Numeric:
        far = abs(self.t[0]) > _FAR * self.span
        return Numeric(expression, self.parameters, precise=far and expression.has(T))

    def formulas(self) -> Iterator[tuple[str, Expr]]:
        """Everything that drives the solution, under its key in a problem file."""
        yield "equation.K", self.K
        yield "equation.source", self.source
        for datum in self.initial:
            yield "initial.values", datum
        for side, end in zip(SIDES, self.ends, strict=False):
            for key, condition in end.conditions().items():
                yield f"boundary.{side}.{key}", condition

    def fingerprint(self) -> dict[str, str]:
        """A digest of each part, so that a difference can be named."""

        def digest(value: object) -> str:
            text = value.tobytes() if isinstance(value, np.ndarray) else _spelled(value).encode()
            return hashlib.sha256(text).hexdigest()[:16]

        return {part.name: digest(getattr(self, part.name)) for part in fields(self)}


def _spelled(value: object) -> str:
    """A spelling that no version of SymPy changes: checkpoints outlive environments."""
    if isinstance(value, sympy.Basic):
        if not value.args:
            return repr(float(value)) if value.is_Number else str(value)
        parts = [_spelled(arg) for arg in value.args]
        commutes = value.is_Add or value.is_Mul
        return f"{type(value).__name__}({','.join(sorted(parts) if commutes else parts)})"
    if isinstance(value, End):
        return _spelled(value.conditions())
    if isinstance(value, SlabSettings | GlobalSettings):
        return _spelled({k: v for k, v in vars(value).items() if k != "atol_follows_data"})
    if isinstance(value, Mapping):
        return _spelled(tuple(sorted(value.items())))
    if isinstance(value, tuple):
        return f"({','.join(map(_spelled, value))})"
    return repr(value)
