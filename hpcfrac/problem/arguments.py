"""The arguments of a problem as the user gives them, before anything is checked."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    from numpy.typing import ArrayLike
    from sympy import Expr

    Number = float | str
    Formula: TypeAlias = float | str | Expr | Callable[..., Any]
    Datum: TypeAlias = Formula | ArrayLike


class Default(float):
    """A default value, whose type tells it from the same number stated by the user."""


class DefaultCount(int):
    """A default count, whose type tells it from the same count stated by the user."""


@dataclass(frozen=True, kw_only=True)
class Slabs:
    """March on graded slabs until the error in time is at most ``atol + rtol * max|u|``.

    If `atol` is not stated, it shrinks with data that are smaller than 1.
    """

    rtol: Number = 1e-8
    atol: Number = Default(1e-10)
    breakpoints: Sequence[Number] = ()


@dataclass(frozen=True, kw_only=True)
class Global:
    """Solve one dense block of `N` nodes over the whole interval, with no error control.

    This is the scheme of Cardone and Frasca-Caccia (2022). `N` is 10 by default, or the number of
    `nodes` if those are listed.
    """

    N: int | None = None
    nodes: str | Sequence[Number] = "chebyshev-lobatto"
    basis: str = "jacobi"


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """The fields of `Problem`, which `interpret` turns into a `Model`.

    Each is a key of a problem file. A new key needs a field here and an entry in `reader._KEYS`.
    """

    equations: Mapping[str, str] | None = None
    alpha: Number | None = None
    x: Sequence[Number] | None = None
    y: Sequence[Number] | None = None
    z: Sequence[Number] | None = None
    t: Sequence[Number]
    geometry: Number = "cartesian"
    inside: Formula | Mapping[str, Formula] | None = None
    M: Number | Sequence[Number] = DefaultCount(199)
    points: Mapping[str, Formula | Sequence[Number]] | None = None
    rtol: Number | None = None
    check: bool = True
    K: Formula | Sequence[Formula] = "u"
    source: Formula = 0
    q: int = 2
    derivative: str = "caputo"
    initial: Datum | Sequence[Datum] | Mapping[str, Datum] | None = None
    left: Mapping[str, Formula] | None = None
    right: Mapping[str, Formula] | None = None
    bottom: Mapping[str, Formula] | None = None
    top: Mapping[str, Formula] | None = None
    back: Mapping[str, Formula] | None = None
    front: Mapping[str, Formula] | None = None
    all: Mapping[str, Formula] | None = None
    walls: Mapping[str, Mapping[str, Formula]] | None = None  # in a file, keys of [boundary]
    periodic: bool | Sequence[str] = False
    order: int = 2
    time: Slabs | Global = Slabs()
    times: int | Sequence[Number] | None = None
    stride: int = 1
    probes: Mapping[str, str] = field(default_factory=dict)
    exact: Formula | Mapping[str, Formula] | None = None
    parameters: Mapping[str, Number] = field(default_factory=dict)
    tables: Mapping[str, Any] = field(default_factory=dict)
    fit: Mapping[str, Any] = field(default_factory=dict)
