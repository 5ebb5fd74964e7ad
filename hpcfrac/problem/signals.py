"""What the data do in time, found before the march: their jumps and kinks, and their pulses."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import sympy
from sympy import Expr

from hpcfrac.arrays import Array
from hpcfrac.problem.evaluate import Numeric
from hpcfrac.problem.functions import Call, T, X, define, mittag_leffler
from hpcfrac.problem.model import SIDES, Model, holds_u
from hpcfrac.problem.tables import TableCall

_SAMPLES = 8192
_POSITIONS = 33


@dataclass(frozen=True)
class Break:
    """The data have their old form up to `before`, and their new one from `after`."""

    before: float
    after: float


def _parts_in_time(expression: Expr) -> Iterator[Expr]:
    """The pieces of an expression that depend on t but not on u, split as far as they go."""
    if not expression.has(T) or expression == T:
        return
    splits = holds_u(expression) or (expression.has(X) and (expression.is_Add or expression.is_Mul))
    if splits:
        for arg in expression.args:
            yield from _parts_in_time(arg)
    elif not expression.has(mittag_leffler):  # smooth, and slow to evaluate
        yield expression


def _switch(call: Call) -> Expr | None:
    """A piecewise constant expression that changes wherever the call is not smooth."""
    if isinstance(call, TableCall):
        piece = define(
            f"piece_of_{type(call).__name__}",
            lambda z: np.searchsorted(call.rough, z, "right") * 1.0,
        )
        return piece(*call.args)
    return call.switch(*call.args) if call.switch else None


class Signals:
    """The data's dependence on time, sampled evenly and, towards t0, geometrically."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._x = np.linspace(*model.x, _POSITIONS)[:, None]
        formulas = [self._at_its_end(key, formula) for key, formula in model.formulas()]
        parts = {part for formula in formulas for part in _parts_in_time(formula)}
        self._parts = [model.numeric(part) for part in sorted(parts, key=sympy.default_sort_key)]
        calls = {call for formula in formulas for call in formula.atoms(Call)}
        switches = {switch for call in calls if (switch := _switch(call)) is not None}
        self._switches = [
            model.numeric(s) for s in switches if s.has(T) and not s.has(X) and not holds_u(s)
        ]
        self._opaque = [
            part for part in self._parts if any(c.opaque for c in part.expression.atoms(Call))
        ]
        #: Whether the data may be rough at times that `breaks` cannot list.
        self.hidden_roughness = any(call.opaque for call in calls) or any(
            holds_u(s) or (s.has(T) and s.has(X)) for s in switches
        )
        even = np.linspace(0, model.span, _SAMPLES + 1)
        self.times = np.union1d(even, model.span * np.geomspace(1e-12, 0.02, 600))
        self.samples = self.values(self.times)  # (signals, times)
        self.sizes = np.abs(self.samples).max(axis=1, initial=0.0)

    def _at_its_end(self, key: str, formula: Expr) -> Expr:
        for x, side in zip(self._model.x, SIDES, strict=True):
            if f".{side}." in key:
                return formula.xreplace({X: sympy.Float(x)})
        return formula

    def values(self, times: Array, parts: list[Numeric] | None = None) -> Array:
        rows = [np.atleast_2d(part(x=self._x, t=times)) for part in parts or self._parts]
        values = np.concatenate([np.empty((0, len(times))), *rows])
        return np.where(np.isfinite(values), values, 0.0)

    def breaks(self, declared: tuple[float, ...]) -> list[Break]:
        """The declared breakpoints and those found, in order, with neighbours merged."""
        found: list[tuple[float, float]] = []
        for _ in range(3):  # a switch may hide between samples until another one is known
            times = np.union1d(self.times, np.array([*declared, *np.ravel(found)]))
            found = [pair for switch in self._switches for pair in _changes(switch, times)]
        found += self._jumps()

        close = resolution(self._model)
        located = np.sort([after for _, after in found])
        for time in declared:
            if not np.any(np.abs(located - time) <= close(time)):
                found.append((time - close(time) / 4, time))
        merged: list[Break] = []
        for before, after in sorted(found):
            if merged and before - merged[-1].after <= close(after):
                merged[-1] = Break(merged[-1].before, max(after, merged[-1].after))
            elif after > self.times[1] * 1e-3:
                merged.append(Break(before, after))
        return merged

    def _jumps(self) -> list[tuple[float, float]]:
        """Jumps of Python functions: steps between samples that bisection does not shrink."""
        if not self._opaque:
            return []
        times = np.linspace(0, self._model.span, _SAMPLES + 1)
        steps = np.abs(np.diff(self.values(times, self._opaque)))
        padded = np.pad(steps, ((0, 0), (1, 1)), mode="reflect")
        stands_out = steps > 2 * np.minimum(padded[:, :-2], padded[:, 2:])
        (index,) = np.nonzero(stands_out.any(axis=0))
        low, high = times[index], times[index + 1]

        def step(start: Array, end: Array) -> Array:
            change = self.values(end, self._opaque) - self.values(start, self._opaque)
            return np.asarray(np.abs(change).max(axis=0))

        if len(index) == 0:
            return []
        first = step(low, high)
        for _ in range(60):
            middle = (low + high) / 2
            left = step(low, middle) >= step(middle, high)
            low, high = np.where(left, low, middle), np.where(left, middle, high)
        jumps = step(low, high) > 0.1 * first
        return list(zip(low[jumps].tolist(), high[jumps].tolist(), strict=True))


def resolution(model: Model) -> np.vectorize:
    """By offset, the distance within which two times are the same but for rounding."""
    return np.vectorize(lambda offset: 8 * np.spacing(abs(model.t[0]) + offset), otypes=[float])


def _changes(switch: Numeric, times: Array) -> list[tuple[float, float]]:
    """The pairs of neighbouring floats between which a piecewise constant function changes."""

    def value(t: Array) -> Array:
        return np.nan_to_num(np.broadcast_to(switch(t=t), t.shape))

    low, high = times[:-1], times[1:]
    pairs: list[tuple[float, float]] = []
    for _ in range(120):
        changing = value(low) != value(high)
        low, high = low[changing], high[changing]
        middle = (low + high) / 2
        done = (middle <= low) | (middle >= high)
        pairs += zip(low[done].tolist(), high[done].tolist(), strict=True)
        low, middle, high = low[~done], middle[~done], high[~done]
        if not 0 < len(low) < 1_000_000:
            break
        low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
    return pairs
