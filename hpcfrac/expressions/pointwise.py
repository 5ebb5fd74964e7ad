"""An expression of several inputs and its slopes by each, as one compiled loop.

Every part that is free of the inputs becomes a coefficient, which the caller evaluates. The loop
names its arguments by number, so it holds no user's text and no parameter's value.
"""

from __future__ import annotations

from collections.abc import Sequence

import sympy
from sympy import Expr

from hpcfrac.arrays import Array
from hpcfrac.expressions.code import emit, hoist
from hpcfrac.expressions.evaluate import Numeric
from hpcfrac.expressions.functions import Call, continued, where
from hpcfrac.expressions.symbols import COORDINATES, T, holds_u, unknown, unknown_of
from hpcfrac.runtime.jit import Kernel, generated

_TEMPLATE = """\
import math

import numpy as np


def evaluate(with_slopes, {arguments}):
    for i in range(out0.shape[0]):
        for n in range(out0.shape[1]):
{value}
            if with_slopes:
{slopes}
"""


def is_affine(expression: Expr) -> bool:
    """In the unknowns."""
    moving = [arg for arg in expression.args if holds_u(arg)]
    if not moving or unknown_of(expression):
        return True
    linear = expression.is_Add or (expression.is_Mul and len(moving) == 1)
    linear = linear or (expression.func == where and not holds_u(expression.args[0]))
    return linear and all(map(is_affine, moving))


class Pointwise:
    """Arrays are (points, lanes). A coefficient has one point, or one lane, if it is free of
    them."""

    def __init__(self, value: Expr, slopes: Sequence[Expr], inputs: int, compiled: bool) -> None:
        hoisted: dict[Expr, sympy.Symbol] = {}
        self._cores = [hoist(each, hoisted) for each in (value, *slopes)]
        self.coefficients = list(hoisted)
        self._symbols = [*map(unknown, range(inputs)), *hoisted.values()]
        calls = sympy.Tuple(*self._cores).atoms(Call)
        compiled = compiled and all(call.code or call.func == continued for call in calls)
        self.kernel = self._generate(inputs) if compiled else None
        self._numerics = [] if compiled else [Numeric(core, {}) for core in self._cores]

    def _generate(self, inputs: int) -> Kernel:
        indices = ["i, n"] * inputs
        indices += [
            f"{'i' if c.has(*COORDINATES) else 0}, {'n' if c.has(T) else 0}"
            for c in self.coefficients
        ]
        names = {
            s: f"in{k}[{index}]"
            for k, (s, index) in enumerate(zip(self._symbols, indices, strict=True))
        }
        lines: list[str] = []
        ends = []
        for k, core in enumerate(self._cores):
            lines.append(f"out{k}[i, n] = {emit(core, names, lines)}")
            ends.append(len(lines))
        outs, ins = len(self._cores), len(self._symbols)
        source = _TEMPLATE.format(
            arguments=", ".join(
                [*(f"out{k}" for k in range(outs)), *(f"in{k}" for k in range(ins))]
            ),
            value="\n".join(" " * 12 + line for line in lines[: ends[0]]),
            slopes="\n".join(" " * 16 + line for line in lines[ends[0] :] or ["pass"]),
        )
        return generated(source, "i" + " out2" * outs + " in2" * ins)

    def __call__(self, outs: Sequence[Array], arguments: Sequence[Array]) -> None:
        """`outs` takes the value alone, or the slopes too. The coefficients follow the inputs."""
        if self.kernel:
            missing = [outs[0]] * (len(self._cores) - len(outs))
            self.kernel(int(not missing), *outs, *missing, *arguments)
            return
        named = {s.name: values for s, values in zip(self._symbols, arguments, strict=True)}
        for out, numeric in zip(outs, self._numerics, strict=False):
            out[...] = numeric(**named)
