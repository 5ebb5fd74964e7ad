"""The history for any kernels. It remembers a derivative of f, so only its weights differ by order.

Here f is the function under a derivative in time, such as u. On a slab of width h, where it has the
values F, f' is the polynomial ``D (F - f_start) / h``, with D the inverse of Radau IIA's matrix. A
term in time is the projection of the convolution ``kernel * f'`` on the polynomials of degree N -
1. Orders above 1 do the same with f''. The last slab is kept as it is, and all before it as one
amplitude per exponential. The package's docstring compares this with `single_history`.

Times are in units of the run's length.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.block import Term
from hpcfrac.temporal.exponentials import ExponentialQuadrature
from hpcfrac.temporal.polynomials import decay_moments, gauss, legendre_values
from hpcfrac.temporal.radau import RadauSlab, radau_slab
from hpcfrac.temporal.single_history import FORGOTTEN, age_amplitudes

_INSTANT = 1e17  # rate times width, from which an exponential acts at once
_STRIP_WEIGHTS = 1 << 19  # weights that are held at a time, where they differ from point to point
_NOMINAL_RATES = 256  # the weights that each order is taken to have, in sizing such a strip
_KEPT_WIDTHS = 256  # whose matrices are kept, since the controller makes widths recur

Weights = Callable[[Array, int], tuple[Array, Array]]
"""A function of the orders, (points or 1, N or 1), and of a number of rates. It returns the weights
of those rates along a further axis, and the instant part."""


@dataclass(frozen=True, eq=False)
class MemoryKernel:
    """A convolution kernel, as a sum of exponentials and an instant part.

    This is a kernel in the mathematical sense, not a compiled one.
    """

    level: int  # 1 if it acts on f', and 2 if on f''
    quadrature: ExponentialQuadrature | None  # None if it is all instant
    weights: Weights
    #: For an order that varies: its values, (points or 1, times or 1), at given offsets from t0.
    orders: Callable[[Array], Array] | None = None
    #: For an order that varies: a few constant orders that span its range.
    references: Array | None = None
    may_be_bounded: bool = False  # then f may jump where its equation's data do


@cache
def _correlations(N: int) -> Array:
    """Return the (2N, N, N) array that takes a kernel's Legendre moments to its convolution matrix.

    Summed against the first 2N moments on [0, 1], it gives the matrix from a polynomial's values at
    the nodes to those of the L2 projection of its convolution with the kernel.
    """
    slab = RadauSlab(1.0, N)
    lags, outer = gauss(2 * N)
    points, inner = gauss(N)
    x = lags[:, None] + (1 - lags[:, None]) * points
    later = legendre_values(x, N)
    earlier = legendre_values(x - lags[:, None], N)
    overlap = np.einsum("q,qp,qpm,qpn->qmn", 1 - lags, np.tile(inner, (2 * N, 1)), later, earlier)
    series = legendre_values(lags, 2 * N) * outer[:, None] * (2 * np.arange(2 * N) + 1)
    modes = np.einsum("ql,qmn->lmn", series, overlap) * (2 * np.arange(N) + 1)[:, None]
    return np.asarray(slab.from_legendre @ modes @ slab.to_legendre)


class _Exponentials(NamedTuple):
    """What the exponentials that act on a slab of one width do there. Each has a row."""

    #: Their first 2N Legendre moments.
    moments: Array
    #: From the slab's series to their amplitudes at its end, and from those at its start to what
    #: they add at its nodes. Both are (rates, N).
    absorbed: Array
    released: Array
    #: The factors by which they fall, for those that outlast the slab.
    decay: Array


@lru_cache(_KEPT_WIDTHS)
def _exponentials(quadrature: ExponentialQuadrature, N: int, width: float) -> _Exponentials:
    z = quadrature.rates(quadrature.count(_INSTANT / width)) * width
    moments = decay_moments(z, 2 * N)
    absorbed = moments[:, :N] * width
    absorbed[:, 1::2] *= -1  # the decay runs to the slab's end, which mirrors the polynomials
    released = moments[:, :N] @ (radau_slab(1.0, N).from_legendre * np.arange(1, 2 * N, 2)).T
    outlasting = quadrature.count(min(quadrature.forgotten, FORGOTTEN) / width)
    return _Exponentials(moments, absorbed, released, np.exp(-z[:outlasting]))


class _ConstantParts(NamedTuple):
    """What a term of constant orders has on any slab of one width."""

    C: Array
    #: What a unit slope at the slab's start adds at its nodes, if any kernel acts on f''.
    of_slope: Array | None
    #: The weights of each kernel's rates.
    weights: list[Array]
    symbol: _Symbol


class GeneralHistory:
    """The past of one function f at each of its points, for all the `kernels` that act on it.

    `slab` is the `RadauSlab` of order 1. `value` and `slope` are f and f' at t0, (points,), and a
    `slope` of None is zero. A checkpoint holds the `state` and `last_width`.
    """

    def __init__(
        self, slab: RadauSlab, kernels: Sequence[MemoryKernel], value: Array, slope: Array | None
    ) -> None:
        self._slab = slab
        self.last_width = 0.0
        levels = max(kernel.level for kernel in kernels)
        #: The present value of f, and that of f' if some kernel acts on f''.
        self.start = np.zeros((levels, len(value)))
        self.start[0] = value
        if slope is not None:
            self.start[1:] = slope
        #: By level and set of rates, an array with a column for each point. Its rows are the last
        #: slab's N Legendre coefficients of that derivative, then the amplitudes.
        self.modes = {
            (k.level, k.quadrature): np.zeros((slab.N, len(value))) for k in kernels if k.quadrature
        }
        self._parts_by_width: dict[Hashable, _ConstantParts] = {}

    def state(self, number: int) -> dict[str, Array]:
        """Return the arrays that a checkpoint holds, under keys with the function's `number`."""
        arrays = {f"start-{number}": self.start}
        for k, amplitudes in enumerate(self.modes.values()):
            arrays[f"memory-{number}-{k}"] = amplitudes
        return arrays

    def restore(self, number: int, arrays: Mapping[str, Array], last_width: float) -> None:
        """Resume from the `state` that was saved under `number`. Other keys are ignored."""
        self.start = arrays[f"start-{number}"]
        self.last_width = last_width
        for k, key in enumerate(self.modes):
            self.modes[key] = arrays[f"memory-{number}-{k}"]

    def _local(self, kernel: MemoryKernel, orders: Array, width: float) -> tuple[Array, Array]:
        """Return the local part of a kernel's convolution on the next slab, and the rates' weights.

        That part is a matrix, (points or 1, N, N), on the derivative's values at the slab's nodes.
        """
        N = self._slab.N
        quadrature = kernel.quadrature
        if quadrature is None:
            weights, instant = kernel.weights(orders, 0)
            return instant[..., None] * np.eye(N), weights
        moments = _exponentials(quadrature, N, width).moments
        weights, instant = kernel.weights(orders, len(moments))
        by_node = weights @ moments
        if by_node.shape[1] == 1:
            local = (by_node[:, 0] @ _correlations(N).reshape(2 * N, -1)).reshape(-1, N, N)
        else:
            local = np.einsum("pml,lmn->pmn", by_node, _correlations(N))
        local = width * local + instant[..., None] * np.eye(N)
        if kernel.may_be_bounded:
            # The part that is constant over the slab gives f's own change, jump and all.
            constant = weights[0, 0] @ np.exp(-quadrature.rates(len(moments)) * width)
            local = local + constant * width * (np.linalg.inv(self._slab.C) - _correlations(N)[0])
        return local, weights

    def _past(
        self, kernel: MemoryKernel, weights: Array, width: float, strip: slice
    ) -> Array | None:
        """Return what the earlier slabs add at the next slab's nodes, for a strip of points.

        `weights` are the kernel's. The result is (points, N), or None if they add nothing.
        """
        quadrature = kernel.quadrature
        if quadrature is None or not self.last_width:
            return None
        N = self._slab.N
        state = self.modes[kernel.level, quadrature][:, strip]
        absorbed = _exponentials(quadrature, N, self.last_width).absorbed
        released = _exponentials(quadrature, N, width).released
        # These count the rates by which the last slab, and those before it, reach the next one.
        shared = min(len(absorbed), len(released))
        old = min(len(state) - N, len(released))
        if len(weights) == 1:  # all points have the same weights, so one small matrix serves
            released = released * weights[0].T
            matrix = np.concatenate([absorbed[:shared].T @ released[:shared], released[:old]])
            return np.asarray(state[: N + old].T @ matrix)
        amplitudes = state[:N].T @ absorbed[:shared].T
        amplitudes[:, :old] += state[N : N + old].T
        terms = weights[..., :shared] * amplitudes[:, None]
        if terms.shape[1] == 1:  # all nodes have the same weights
            return np.asarray(terms[:, 0] @ released[:shared])
        return np.asarray(np.einsum("pnj,jn->pn", terms, released[:shared]))

    def _varying_term(self, kernel: MemoryKernel, width: float, times: Array, span: float) -> Term:
        """Return the `term` of a kernel whose order varies.

        If each point has weights of its own, they are taken in strips of points.
        """
        assert kernel.orders and kernel.references is not None
        orders = kernel.orders(times)
        strips = [slice(None)]
        if len(orders) > 1:
            size = max(_STRIP_WEIGHTS // (orders.shape[1] * _NOMINAL_RATES), 1)
            strips = [slice(first, first + size) for first in range(0, len(orders), size)]
        matrices, pasts = [], []
        for strip in strips:
            local, weights = self._local(kernel, orders[strip], width)
            matrices.append(local)
            if (past := self._past(kernel, weights, width, strip)) is not None:
                pasts.append(past)
        C, of_slope = self._on_values(np.concatenate(matrices), kernel.level, width)
        history = np.concatenate(pasts) if pasts else None
        if of_slope is not None:
            history = _accumulated(history, self.start[1][:, None] * of_slope)
        references = mean_orders = orders.mean(axis=1)
        profiles: tuple[Array, ...] = ()
        if len(orders) > 1:
            references = kernel.references
            profiles = _profiles(mean_orders, references, self._slab.N / (width * span))
        symbol = _Symbol([kernel], references, width, span)
        return Term(C[0] if len(C) == 1 else C, self._known(), history, symbol, profiles)

    def _on_values(self, local: Array, level: int, width: float) -> tuple[Array, Array | None]:
        """Turn a `_local` part into the matrix on f less its start, (points or 1, N, N).

        At level 2, return also what a unit slope at the start adds, since f'' is D (f' - that).
        """
        D = self._slab.C / width
        local = local @ D
        return (local, None) if level == 1 else (local @ D, -local.sum(axis=2))

    def _known(self) -> Array:
        return self.start[0][:, None].copy()

    def _constant_parts(
        self, kernels: tuple[MemoryKernel, ...], width: float, span: float
    ) -> _ConstantParts:
        C = np.zeros((self._slab.N, self._slab.N))
        of_slope, all_weights = None, []
        for kernel in kernels:
            local, weights = self._local(kernel, np.zeros((1, 1)), width)
            matrix, by_slope = self._on_values(local, kernel.level, width)
            C += matrix[0]
            all_weights.append(weights)
            if by_slope is not None:
                of_slope = _accumulated(of_slope, by_slope)
        return _ConstantParts(C, of_slope, all_weights, _Symbol(kernels, np.zeros(1), width, span))

    def term(
        self, kernels: Sequence[MemoryKernel], width: float, times: Array, span: float
    ) -> Term:
        """Return the term in time that is the sum of `kernels`, on the next slab.

        `times` are the slab's nodes as offsets from t0, and `span` is the run's length, both in
        the problem's unit of time. A kernel whose order varies must be the only one.
        """
        if kernels[0].orders:
            return self._varying_term(kernels[0], width, times, span)
        key = tuple(kernels), width, span
        if key not in self._parts_by_width:
            if len(self._parts_by_width) == _KEPT_WIDTHS:
                self._parts_by_width.clear()
            self._parts_by_width[key] = self._constant_parts(*key)
        parts = self._parts_by_width[key]
        history = None if parts.of_slope is None else self.start[1][:, None] * parts.of_slope
        for kernel, weights in zip(kernels, parts.weights, strict=True):
            if (past := self._past(kernel, weights, width, slice(None))) is not None:
                history = _accumulated(history, past)
        return Term(parts.C, self._known(), history, parts.symbol)

    def advance(self, width: float, change: Array) -> None:
        """Add the slab just solved to the history. `change` is f less its start, (points, N)."""
        D = self._slab.C.T / width
        N = self._slab.N
        derivatives = []  # f' at the nodes, and then f'', as far as they are needed
        if self.modes or len(self.start) > 1:
            derivatives.append(change @ D)
        if len(self.start) > 1:
            derivatives.append((derivatives[0] - self.start[1][:, None]) @ D)
            self.start[1] = derivatives[0][:, -1]
        self.start[0] += change[:, -1]
        for (level, quadrature), state in self.modes.items():
            if self.last_width:
                absorbed = _exponentials(quadrature, N, self.last_width).absorbed
                decay = _exponentials(quadrature, N, width).decay
                age_amplitudes(state, slice(0, N), absorbed, decay)
            np.matmul(self._slab.to_legendre, derivatives[level - 1].T, out=state[:N])
        self.last_width = width


def _accumulated(total: Array | None, part: Array) -> Array:
    """Add `part` to `total` in place and return it. A `total` of None stands for zero."""
    if total is None:
        return part
    total += part
    return total


def _profiles(orders: Array, references: Array, rate: float) -> tuple[Array, ...]:
    """Return, for each reference order, its weight at each point in an interpolation of s^order.

    The preconditioner needs a symbol that is a short sum of functions of s times functions of the
    point. So s^order is interpolated between the `references`, in a way that is exact at s =
    `rate`.
    """
    return tuple(
        np.interp(orders, references, unit) * rate ** (orders - reference)
        for unit, reference in zip(np.eye(len(references)), references, strict=True)
    )


class _Symbol:
    """A `Term`'s symbol: what the sum of `kernels` multiplies exp(s t) by, for each of `orders`.

    `s` is in the inverse of the problem's unit of time, in which the run has the length `span`.
    """

    def __init__(
        self, kernels: Sequence[MemoryKernel], orders: Array, width: float, span: float
    ) -> None:
        self._span = span
        self._values: dict[Hashable, Array] = {}  # slabs of one width ask for the same few rates
        self._parts = []
        for kernel in kernels:
            rates: Array = np.zeros(0)
            if kernel.quadrature:
                rates = kernel.quadrature.rates(kernel.quadrature.count(_INSTANT / width))
            weights, instant = kernel.weights(orders[:, None], len(rates))
            self._parts.append((kernel.level, rates[:, None], weights[:, 0], instant))

    def __call__(self, s: Array) -> Array:
        """Return the values at the rates `s`, as an array (orders, len(s)) that callers share."""
        key = s.dtype, s.tobytes()
        if key not in self._values:
            self._values[key] = self._evaluate(s * self._span)
        return self._values[key]

    def _evaluate(self, s: Array) -> Array:
        total = None
        for level, rates, weights, instant in self._parts:
            transform = weights @ (1 / (s + rates)) + instant if len(rates) else instant
            total = _accumulated(total, s**level * transform)
        assert total is not None
        return total
