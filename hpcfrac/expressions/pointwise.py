"""Expressions of the unknowns, compiled to Numba loops that evaluate them point by point.

Every part that is free of the unknowns is first hoisted out as a coefficient, which the caller
evaluates with NumPy. The loop names its coefficients by number, so it holds no user's text and no
parameter's value.

One generator, `_generate`, writes the code. It is given one of two shapes of loop:

- `flat_kernel`, for the tuned line, has one index over arrays of one shape, so that it vectorises.
- `Pointwise`, for a graph, loops over points and time nodes. Its coefficients broadcast, and it can
  compute the expression's partial derivatives in the same pass.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import sympy
from sympy import Expr

from hpcfrac.arrays import Array
from hpcfrac.expressions.code import emit, hoist, with_powers_of
from hpcfrac.expressions.evaluate import Numeric
from hpcfrac.expressions.functions import Call, continued, where
from hpcfrac.expressions.symbols import COORDINATES, T, holds_u, unknown, unknown_of
from hpcfrac.runtime.jit import Kernel, generated
from hpcfrac.runtime.tape import Tape

_IMPORTS = "import math\n\nimport numpy as np\n\n\n"
_INDENT = "    "


def is_affine(expression: Expr) -> bool:
    """Return whether the form of an expression shows it to be affine in the unknowns."""
    dependent = [arg for arg in expression.args if holds_u(arg)]
    if not dependent or unknown_of(expression):
        return True
    is_linear_operation = (
        expression.is_Add
        or (expression.is_Mul and len(dependent) == 1)
        or (expression.func == where and not holds_u(expression.args[0]))
    )
    return is_linear_operation and all(map(is_affine, dependent))


@dataclass(frozen=True)
class _Loop:
    """The shape of a generated kernel: all of its source code but the arithmetic."""

    parameters: dict[str, str]  # in order, each with its type as `runtime.jit.kernel` spells it
    prologue: list[str]  # statements before the loops
    loops: list[str]  # the `for` lines, outermost first
    reads: dict[Expr, str]  # for each symbol, the code that gives its value at one point
    writes: list[str]  # for each expression, the element that takes its value


def _generate(expressions: Sequence[Expr], loop: _Loop) -> Kernel | None:
    """Return a kernel that evaluates hoisted expressions, or None if they call a function that
    has no code for Numba.

    The expressions after the first are its slopes. They reuse its common subexpressions, and
    are computed only if the kernel's parameter `with_slopes` is set.
    """
    calls = sympy.Tuple(*expressions).atoms(Call)
    if not all(call.code or call.func == continued for call in calls):
        return None

    names = dict(loop.reads)
    statements: list[str] = []
    ends = []
    for expression, target in zip(expressions, loop.writes, strict=True):
        result = emit(expression, names, statements)
        statements.append(f"{target} = {result}")
        ends.append(len(statements))
    body, for_slopes = statements[: ends[0]], statements[ends[0] :]
    if for_slopes:
        body += _block("if with_slopes:", for_slopes)
    for header in reversed(loop.loops):
        body = _block(header, body)
    function = _block(f"def evaluate({', '.join(loop.parameters)}):", [*loop.prologue, *body])
    return generated(_IMPORTS + "\n".join(function) + "\n", " ".join(loop.parameters.values()))


def _block(header: str, body: Sequence[str]) -> list[str]:
    return [header, *(_INDENT + line for line in body)]


def flat_kernel(expression: Expr, arrays: Sequence[str], scalars: Sequence[str]) -> Kernel | None:
    """Return ``kernel(out, scalar_values, *array_values)`` for a hoisted expression, or None if
    it cannot be compiled.

    `arrays` and `scalars` name the expression's symbols, in the order of the kernel's arguments.
    Every array has the shape of `out`, and the scalars come together in one vector.
    """
    prologue = [f"{name} = scalars[{k}]" for k, name in enumerate(scalars)]
    prologue += [f"{name} = {name}.flat" for name in (*arrays, "out")]
    reads = {sympy.Symbol(name): f"{name}[i]" for name in arrays}
    reads |= {sympy.Symbol(name): name for name in scalars}
    loop = _Loop(
        parameters={"out": "out2", "scalars": "in1"} | dict.fromkeys(arrays, "in2"),
        prologue=prologue,
        loops=["for i in range(len(out)):"],
        reads=reads,
        writes=["out[i]"],
    )
    return _generate([expression], loop)


class Pointwise:
    """An expression of several inputs and some of its slopes, evaluated in one pass.

    The k-th unknown in the expressions stands for the k-th input. Arrays are (points, time nodes).
    A coefficient has a single point if it is free of space, and a single node if it is free of
    time. NumPy does the work if `compiled` is false, or if no kernel can be generated.
    """

    def __init__(self, value: Expr, slopes: Sequence[Expr], inputs: int, compiled: bool) -> None:
        hoisted: dict[Expr, sympy.Symbol] = {}
        slopes = [with_powers_of(value, slope) for slope in slopes]
        self._expressions = [hoist(each, hoisted) for each in (value, *slopes)]
        #: The parts that are free of the inputs, which the caller evaluates.
        self.coefficients = list(hoisted)
        self._symbols = [*map(unknown, range(inputs)), *hoisted.values()]
        self.kernel = _generate(self._expressions, self._loop(inputs)) if compiled else None
        self._numerics = [] if self.kernel else [Numeric(each, {}) for each in self._expressions]

    def _loop(self, inputs: int) -> _Loop:
        """Choose the loops. One flat loop vectorises, but no coefficient can broadcast in it."""
        varies = [(True, True)] * inputs
        varies += [(part.has(*COORDINATES), part.has(T)) for part in self.coefficients]
        outs = [f"out{k}" for k in range(len(self._expressions))]
        ins = [f"in{k}" for k in range(len(self._symbols))]
        prologue, reads = [], {}
        if all(in_space == in_time for in_space, in_time in varies):
            prologue += [f"{name} = {name}.flat" for name in outs]
            loops, everywhere = ["for i in range(len(out0)):"], "i"
        else:
            loops = ["for i in range(out0.shape[0]):", "for n in range(out0.shape[1]):"]
            everywhere = "i, n"
        for symbol, name, (in_space, in_time) in zip(self._symbols, ins, varies, strict=True):
            if not (in_space or in_time):
                prologue.append(f"{name} = {name}[0, 0]")
                reads[symbol] = name
            elif everywhere == "i":
                prologue.append(f"{name} = {name}.flat")
                reads[symbol] = f"{name}[i]"
            else:
                reads[symbol] = f"{name}[{'i' if in_space else 0}, {'n' if in_time else 0}]"
        parameters = {"with_slopes": "i"} | dict.fromkeys(outs, "out2") | dict.fromkeys(ins, "in2")
        return _Loop(parameters, prologue, loops, reads, [f"{name}[{everywhere}]" for name in outs])

    def __call__(self, tape: Tape, outs: Sequence[Array], arguments: Sequence[Array]) -> None:
        """Write the value into ``outs[0]``, and the slopes into the rest of `outs` if there is any.

        `arguments` holds the inputs, followed by the values of `coefficients`.
        """
        if self.kernel:
            # The kernel has one signature, so it needs arrays even for slopes that it leaves out.
            placeholders = [outs[0]] * (len(self._expressions) - len(outs))
            with_slopes = int(not placeholders)
            tape.call(self.kernel, with_slopes, *outs, *placeholders, *arguments)
        else:
            tape.call(self._by_numpy, outs, arguments)

    def _by_numpy(self, outs: Sequence[Array], arguments: Sequence[Array]) -> None:
        named = {s.name: values for s, values in zip(self._symbols, arguments, strict=True)}
        for out, numeric in zip(outs, self._numerics, strict=False):
            out[...] = numeric(**named)
