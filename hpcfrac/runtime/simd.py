"""Vectors of four doubles for Numba kernels.

The time index is the fast one, and holds only ten or so values. LLVM's vectoriser leaves loops
that short scalar, so the kernels spell their vectors out. LLVM lowers them to what the processor
has. A row is covered by vectors that start at 0, 4, 8, ..., and the last one overlaps its
neighbour instead of running past the row's end.

Complex numbers lie as (real, imaginary) pairs, two to a vector.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 4
ROWS = 4  # of a tile: with three vectors each, they fill the 16 registers of AVX2
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDICES = ir.VectorType(ir.IntType(32), WIDTH)
_POINTER = types.CPointer(types.float64)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, front: Any) -> None:
        super().__init__(manager, front, _VECTOR)


def _instruction(signature: Any, emit: Callable[..., Any]) -> Any:
    """A function of kernels that `emit` writes as LLVM instructions."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return emit(builder, *args)

    typers = {
        1: lambda context, a: (signature, lower),
        2: lambda context, a, b: (signature, lower),
        3: lambda context, a, b, c: (signature, lower),
        8: lambda context, a, b, c, d, e, f, g, h: (signature, lower),
    }
    return intrinsic(typers[len(signature.args)])


def _at(builder: Any, base: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(base, [index]), _VECTOR.as_pointer())


def _store(builder: Any, base: Any, index: Any, value: Any) -> Any:
    builder.store(value, _at(builder, base, index), align=8)
    return index


def _shuffle(builder: Any, value: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.Constant(_INDICES, order))


def _splat(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(ir.Constant(_VECTOR, None), scalar, ir.IntType(32)(0))
    return _shuffle(builder, first, [0] * WIDTH)


def _llvm(builder: Any, name: str, *args: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(args))
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v4f64"), args
    )


def _product(builder: Any, a: Any, b: Any) -> Any:
    """The work on `b` is off the critical path, so pass the value of a recurrence as `a`."""
    imaginary = builder.fmul(
        _shuffle(builder, b, [1, 1, 3, 3]), ir.Constant(_VECTOR, [-1.0, 1.0] * 2)
    )
    crossed = builder.fmul(_shuffle(builder, a, [1, 0, 3, 2]), imaginary)
    return _llvm(builder, "fmuladd", a, _shuffle(builder, b, [0, 0, 2, 2]), crossed)


def _reciprocal(builder: Any, a: Any) -> Any:
    squares = builder.fmul(a, a)
    size = builder.fadd(squares, _shuffle(builder, squares, [1, 0, 3, 2]))
    return builder.fdiv(builder.fmul(a, ir.Constant(_VECTOR, [1.0, -1.0] * 2)), size)


def _real(builder: Any, scalar: Any) -> Any:
    return builder.fmul(_splat(builder, scalar), ir.Constant(_VECTOR, [1.0, 0.0] * 2))


def _larger(builder: Any, a: Any, b: Any) -> Any:
    size = _llvm(builder, "fabs", b)
    return builder.select(builder.fcmp_ordered(">", a, size), a, size)


def _prefetch(builder: Any, base: Any, index: Any) -> Any:
    byte, word = ir.IntType(8).as_pointer(), ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(
        function, [builder.bitcast(builder.gep(base, [index]), byte), *map(word, (0, 3, 1))]
    )
    return index


def _tile(vectors: int) -> Any:
    """ROWS rows by `vectors` vectors of a matrix product, summed in registers.

    Its arguments are those of `product`, then the first column. Each step along the
    depth also prefetches its share of ROWS rows from the two `coming` pointers.
    """

    def emit(b: Any, out: Any, a: Any, matrix: Any, depth: Any, width: Any, *rest: Any) -> Any:
        (*coming, first), number = rest, depth.type
        last = b.sub(width, number(WIDTH))
        starts = [b.add(first, number(WIDTH * v)) for v in range(vectors)]
        starts = [b.select(b.icmp_signed("<", n, last), n, last) for n in starts]
        zero = ir.Constant(_VECTOR, None)
        sums = [[cgutils.alloca_once_value(b, zero) for _ in starts] for _ in range(ROWS)]
        with cgutils.for_range(b, depth) as loop:
            row = b.gep(matrix, [b.mul(loop.index, width)])
            entries = [b.load(_at(b, row, n), align=8) for n in starts]
            for stream in coming:
                _prefetch(b, stream, b.mul(loop.index, number(ROWS)))
            for i, totals in enumerate(sums):
                factor = _splat(b, b.load(b.gep(a, [b.add(b.mul(number(i), depth), loop.index)])))
                for entry, total in zip(entries, totals, strict=True):
                    b.store(_llvm(b, "fmuladd", factor, entry, b.load(total)), total)
        for i, totals in enumerate(sums):
            for n, total in zip(starts, totals, strict=True):
                _store(b, out, b.add(b.mul(number(i), width), n), b.load(total))
        return first

    whole = types.int64
    return _instruction(whole(*[_POINTER] * 3, whole, whole, _POINTER, _POINTER, whole), emit)


tile_of_two, tile_of_three = _tile(2), _tile(3)
prefetch = _instruction(types.int64(_POINTER, types.int64), _prefetch)
load = _instruction(_LANES(_POINTER, types.int64), lambda b, p, i: b.load(_at(b, p, i), align=8))
store = _instruction(types.int64(_POINTER, types.int64, _LANES), _store)
splat = _instruction(_LANES(types.float64), _splat)
fma = _instruction(_LANES(_LANES, _LANES, _LANES), lambda b, *args: _llvm(b, "fmuladd", *args))
larger = _instruction(_LANES(_LANES, _LANES), _larger)  # max(a, |b|)
complex_product = _instruction(_LANES(_LANES, _LANES), _product)
complex_reciprocal = _instruction(_LANES(_LANES), _reciprocal)
complex_from_real = _instruction(_LANES(types.float64), _real)
moved = _instruction(_POINTER(_POINTER, types.int64), lambda b, p, i: b.gep(p, [i]))


def _pointer(context: Any, array: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(signature.args[0])(context, builder, args[0]).data

    return _POINTER(array), lower


#: The start of a contiguous array. Indexing it has no check for negative indices to slow it.
pointer: Any = intrinsic(_pointer)


def _arithmetic(operation: Callable[..., Any], name: str) -> None:
    type_callable(operation)(lambda context: lambda a, b: a if a == b == _LANES else None)
    lower_builtin(operation, _Lanes, _Lanes)(
        lambda c, builder, s, args: getattr(builder, name)(*args)
    )


_arithmetic(operator.add, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.mul, "fmul")
