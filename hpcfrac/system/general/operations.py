"""The operations that compute each kind of node in a space's graph.

An operation has a value, a tangent (its Jacobian's action) and entries (that Jacobian written out).
Tangents and entries are carried through the graph as in the forward mode of algorithmic
differentiation; see Griewank and Walther (2008). Values and tangents are arrays (slots, N), and
`entries.py` describes the entries.

All arithmetic goes through a `Tape`. So whatever changes from one evaluation to the next, such as
data, slopes and terms in time, is kept in arrays that are overwritten and never replaced.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
from sympy import Expr, S

from hpcfrac.arrays import Array
from hpcfrac.block import Term
from hpcfrac.expressions.functions import derivative
from hpcfrac.expressions.pointwise import Pointwise, is_affine
from hpcfrac.expressions.symbols import COORDINATES, T, holds_u, unknown
from hpcfrac.grid.graph import AxisStencil, Formula, GraphSpace, Patched
from hpcfrac.grid.sampling import SamplePoints, sample_finite
from hpcfrac.runtime.broadcast import clear, copy
from hpcfrac.runtime.tape import Tape
from hpcfrac.system.general import kernels
from hpcfrac.system.general.data_at_start import sample_at_start
from hpcfrac.system.general.entries import Entries, Piece, collected, pieces_of, summed

_IN_CACHE = 4096  # slots that are summed at a time, so that the partial sum stays in the cache
_ROUNDING = 1e-14  # of their size: weights whose sum is below this are meant to sum to zero


class Operation(ABC):
    """The computation of one node of a graph from its inputs."""

    def __init__(self, lanes: int = 0) -> None:
        #: The N for which its kernels are compiled, or 0 for kernels that take any N.
        self.lanes = lanes

    @abstractmethod
    def value(self, tape: Tape, inputs: Sequence[Array], out: Array, linearise: bool) -> None:
        """Write the node's value into `out`. With `linearise`, also keep what `tangent` and
        `entries` need of this state."""

    def tangent(self, tape: Tape, inputs: Sequence[Array], out: Array) -> None:
        """Write the Jacobian's action on the inputs' tangents into `out`. By default the operation
        is linear, and so its own Jacobian."""
        self.value(tape, inputs, out, False)

    @abstractmethod
    def entries(self, tape: Tape, inputs: Sequence[Entries], averaged: bool) -> Entries:
        """Return the entries of the node's Jacobian from those of its inputs, by the chain rule."""


class StencilOperation(Operation):
    """The application of an `AxisStencil` to arrays over a padded box of the given shape."""

    def __init__(self, node: AxisStencil, shape: tuple[int, ...], lanes: int = 0) -> None:
        super().__init__(lanes)
        self._node = node
        self._shape = shape
        self._dim = len(shape) - 1 - node.axis  # the axis's index in an array (z, y, x)
        # The shape that joins the indices before that one, and those after it.
        self._folded = math.prod(shape[: self._dim]), shape[self._dim], -1

    @cached_property
    def _weights(self) -> dict[int, Array]:
        return self._node.weights()

    @cached_property
    def _sparse(self) -> tuple[Array, ...]:
        """The stencil as `kernels.axis_stencil` takes it: starts, offsets, weights and sums."""
        others = np.array([offset for offset in self._weights if offset], np.int64)
        table = np.array([self._weights[offset] for offset in others]).T
        slot, k = np.nonzero(table)
        sums = sum(self._weights.values(), np.zeros(len(table)))
        sums[np.abs(sums) < _ROUNDING * np.abs(table).sum(axis=1)] = 0.0
        return np.searchsorted(slot, np.arange(len(table) + 1)), others[k], table[slot, k], sums

    @cached_property
    def _pieces(self) -> dict[int, Piece]:
        """The weights of each offset, from the first slot where they are not zero to the last."""
        pieces = {}
        for offset, weights in self._weights.items():
            shape = [1] * (len(self._shape) + 2)
            shape[self._dim] = -1
            whole = Piece(tuple(map(range, self._shape)), weights.reshape(shape))
            used = np.flatnonzero(weights)
            if len(used):
                pieces[offset] = whole.cropped(self._dim, range(used[0], used[-1] + 1)) or whole
        return pieces

    def value(self, tape: Tape, inputs: Sequence[Array], out: Array, linearise: bool) -> None:
        arrays = out.reshape(self._folded), inputs[0].reshape(self._folded)
        tape.call(kernels.axis_stencil.for_lanes(self.lanes), *arrays, *self._sparse)

    def entries(self, tape: Tape, inputs: Sequence[Entries], averaged: bool) -> Entries:
        terms = (
            (key.moved(self._node.axis, offset), piece.shifted(self._dim, -offset), weights)
            for offset, weights in self._pieces.items()
            for key, piece in pieces_of(inputs[0])
        )
        return summed(tape, terms)


class FormulaOperation(Operation):
    """The evaluation of a `Formula` of `count` inputs over a box of slots of the given shape.

    A formula that is affine in its inputs is a weighted sum, and needs no kernel of its own. Any
    other is evaluated by a `Pointwise`. The tangent is always a weighted sum, with the `slopes`.
    """

    def __init__(
        self,
        node: Formula,
        space: GraphSpace,
        count: int,
        shape: tuple[int, ...],
        N: int,
        lanes: int = 0,
    ) -> None:
        super().__init__(lanes)
        self._node = node
        self._model = space.model
        self._shape = shape
        self._N = N
        symbols = [unknown(k) for k in range(count)]
        self.slope_formulas = [derivative(node.expression, symbol) for symbol in symbols]
        # The inputs whose slopes depend on the state, and so must be stored.
        self._nonlinear = [k for k, slope in enumerate(self.slope_formulas) if holds_u(slope)]
        self.pointwise: Pointwise | None = None
        self._constant = S.Zero
        if is_affine(node.expression):
            self._constant = node.expression.xreplace(dict.fromkeys(symbols, S.Zero))
            needed = [self._constant] if self._constant != 0 else []
        else:
            nonlinear = [self.slope_formulas[k] for k in self._nonlinear]
            self.pointwise = Pointwise(
                node.expression, nonlinear, count, compiled=not isinstance(node, Patched)
            )
            needed = self.pointwise.coefficients
        fixed = [slope for slope in self.slope_formulas if not holds_u(slope)]
        self._data = {part: space.model.numeric(part) for part in (*needed, *fixed)}
        self._arrays: dict[Expr, Array] = {}
        #: The parts of the data that the next `bind` must evaluate.
        self.unbound = list(self._data)

    @property
    def stores_slopes(self) -> bool:
        """Whether its Jacobian depends on the state."""
        return bool(self._nonlinear)

    @cached_property
    def slopes(self) -> list[Array]:
        """The derivative with respect to each input, (slots or 1, N or 1)."""
        return [
            np.zeros((math.prod(self._shape), self._N)) if holds_u(slope) else self._arrays[slope]
            for slope in self.slope_formulas
        ]

    @cached_property
    def _place(self) -> SamplePoints:
        return self._node.place()

    def vectors(self) -> float:
        """Return the memory of the stored slopes and data, in arrays of the size (slots, N)."""
        sizes = (1 if part.has(T) else 1 / self._N for part in self._data if part.has(*COORDINATES))
        return len(self._nonlinear) + sum(sizes)

    def _array_of(self, part: Expr) -> Array:
        """Return the array that holds a part of the data, (slots or 1, N or 1)."""
        if part not in self._arrays:
            slots = math.prod(self._shape) if part.has(*COORDINATES) else 1
            self._arrays[part] = np.empty((slots, self._N if part.has(T) else 1))
        return self._arrays[part]

    def bind(self, times: Array) -> None:
        """Evaluate the formula's data at a block's times. Those free of t are evaluated only
        once. Times that are all zero stand for t0, where `sample_at_start` gives the data."""
        model, key = self._model, self._node.key
        for part in self.unbound:
            array = self._array_of(part)
            if part.is_Number and part.is_finite:
                array.fill(float(part))
                continue
            if times.any():
                values = sample_finite(self._data[part], key, self._place, times, model.t[0])
            else:
                values = sample_at_start(model, part, key, self._place, len(times))
            box = self._shape if len(array) > 1 else values.shape[:-1]
            array.reshape(*box, -1)[...] = values[..., : array.shape[1]]
        self.unbound = [part for part in self.unbound if "t" in self._data[part].variables]

    def release(self) -> None:
        """Free the stored slopes. No tape that has seen them may be replayed afterwards."""
        vars(self).pop("slopes", None)

    def value(self, tape: Tape, inputs: Sequence[Array], out: Array, linearise: bool) -> None:
        if not self.pointwise:
            offset = None if self._constant == 0 else self._arrays[self._constant]
            return self._combine(tape, inputs, out, offset)
        stored = [self.slopes[k] for k in self._nonlinear] if linearise else []
        coefficients = [self._arrays[part] for part in self.pointwise.coefficients]
        self.pointwise(tape, [out, *stored], [*inputs, *coefficients])

    def _combine(
        self, tape: Tape, inputs: Sequence[Array], out: Array, offset: Array | None
    ) -> None:
        """Write into `out` the sum of the inputs times their slopes, plus `offset` if there is
        one."""
        if offset is not None:
            copy(tape, out, offset)
        elif not inputs:
            clear(tape, out)
        weigh = kernels.weigh.for_lanes(self.lanes)
        for first in range(0, len(out), _IN_CACHE):
            chunk = slice(first, first + _IN_CACHE)
            for k, (values, slope) in enumerate(zip(inputs, self.slopes, strict=True)):
                factors = slope[chunk] if len(slope) > 1 else slope
                adds = int(k > 0 or offset is not None)
                tape.call(weigh, out[chunk], values[chunk], factors, adds)

    def tangent(self, tape: Tape, inputs: Sequence[Array], out: Array) -> None:
        self._combine(tape, inputs, out, None)

    def _factor(self, tape: Tape, k: int, averaged: bool) -> Piece:
        """Return what the chain rule multiplies the entries of input k by."""
        slope = self.slopes[k]
        if slope.shape[1] > 1 or k in self._nonlinear:
            usable = np.empty((len(slope), 1 if averaged else slope.shape[1]))
            tape.call(kernels.finite_means, usable, slope)
            slope = usable
        return Piece.everywhere(self._shape, slope[..., None])

    def entries(self, tape: Tape, inputs: Sequence[Entries], averaged: bool) -> Entries:
        terms = []
        for k, entries in enumerate(inputs):
            if entries and self.slope_formulas[k] != 0:
                factor = self._factor(tape, k, averaged)
                terms += [(key, piece, factor) for key, piece in pieces_of(entries)]
        return summed(tape, terms)


class PatchOperation(Operation):
    """The evaluation of a `Patched` node: a copy of the last input, with one plane overwritten."""

    def __init__(self, node: Patched, space: GraphSpace, N: int, lanes: int = 0) -> None:
        super().__init__(lanes)
        self._node = node
        shape = space.mesh.shape
        self._dim = dim = len(shape) - 1 - node.axis  # the axis's index in an array (z, y, x)
        self._folded = math.prod(shape[:dim]), shape[dim], math.prod(shape[dim + 1 :]) * N
        #: The formula on the one plane. That is small, so it uses the kernels that take any N.
        self.formula = FormulaOperation(
            node, space, len(node.shifts), (*shape[:dim], 1, *shape[dim + 1 :]), N
        )

    def _apply(
        self,
        tape: Tape,
        compute: Callable[[Sequence[Array], Array], None],
        inputs: Sequence[Array],
        out: Array,
    ) -> None:
        """Copy the last input to `out`, and fill the plane by ``compute(input_planes, patch)``."""
        slot, shifts = self._node.slot, self._node.shifts
        outer, _, inner = self._folded
        if slot is not None:
            N = out.shape[1]
            patch, *planes = np.empty((1 + len(shifts), outer * inner // N, N))
            for plane, values, shift in zip(planes, inputs, shifts, strict=False):
                copy(tape, plane.reshape(outer, -1), values.reshape(self._folded)[:, slot + shift])
            compute(planes, patch)
        # The planes were read first, because `out` may be one of the inputs.
        if out is not inputs[-1]:
            copy(tape, out.ravel(), inputs[-1].ravel())
        if slot is not None:
            copy(tape, out.reshape(self._folded)[:, slot], patch.reshape(outer, -1))

    def value(self, tape: Tape, inputs: Sequence[Array], out: Array, linearise: bool) -> None:
        def compute(planes: Sequence[Array], patch: Array) -> None:
            self.formula.value(tape, planes, patch, linearise)

        self._apply(tape, compute, inputs, out)

    def tangent(self, tape: Tape, inputs: Sequence[Array], out: Array) -> None:
        self._apply(tape, partial(self.formula.tangent, tape), inputs, out)

    def entries(self, tape: Tape, inputs: Sequence[Entries], averaged: bool) -> Entries:
        node, dim = self._node, self._dim
        slot = node.slot
        if slot is None:
            return inputs[-1]
        # The formula's box has the one plane 0.
        planes = [
            collected(
                (key.moved(node.axis, shift), piece.shifted(dim, -slot - shift))
                for key, piece in pieces_of(entries)
            )
            for entries, shift in zip(inputs, node.shifts, strict=False)
        ]
        patch = self.formula.entries(tape, planes, averaged)
        pieces = [
            (key, piece.cropped(dim, side))
            for key, piece in pieces_of(inputs[-1])
            for side in (range(slot), range(slot + 1, self._folded[1]))
        ]
        pieces += [(key, piece.shifted(dim, slot)) for key, piece in pieces_of(patch)]
        return collected(pieces)


class TimeOperation(Operation):
    """The evaluation of a `Timed` node by one `Term` of the time block, over a box of slots.

    If it `copies`, it keeps the term in arrays of its own, so that tapes outlast the block.
    """

    def __init__(self, shape: tuple[int, ...], copies: bool, lanes: int = 0) -> None:
        super().__init__(lanes)
        self._shape = shape
        self._copies = copies
        # C is kept transposed. The other keys are "known", "history" and the profiles' numbers.
        self._held: dict[str | int, Array] = {}
        #: The numbers of its parts among the averaged entries.
        self.parts = range(0)
        self._has_profiles = False

    def _hold(self, name: str | int, values: Array | None) -> bool:
        """Keep a part of the term, where None is zero. Return whether it is in a new array."""
        held = self._held.get(name)
        if self._copies and held is not None and (values is None or values.size <= held.size):
            held[...] = 0.0 if values is None else values
            return False
        if values is None:
            self._held.pop(name, None)
            return False
        self._held[name] = values.copy() if self._copies else np.ascontiguousarray(values)
        return True

    def bind(self, term: Term, first_part: int) -> bool:
        """Take this term on a new time block. Return whether earlier tapes are out of date."""
        self.parts = range(first_part, first_part + (len(term.profiles) or 1))
        self._has_profiles = bool(term.profiles)
        changed = self._hold("C", term.C.swapaxes(-1, -2))
        changed |= self._hold("known", term.known)
        changed |= self._hold("history", term.history)
        for number, profile in enumerate(term.profiles):
            changed |= self._hold(number, profile)
        return changed

    def value(self, tape: Tape, inputs: Sequence[Array], out: Array, linearise: bool) -> None:
        known, history = (self._held.get(name, kernels.ABSENT) for name in ("known", "history"))
        self._act(tape, inputs[0], out, known, history)

    def tangent(self, tape: Tape, inputs: Sequence[Array], out: Array) -> None:
        self._act(tape, inputs[0], out, kernels.ABSENT, kernels.ABSENT)

    def _act(self, tape: Tape, values: Array, out: Array, known: Array, history: Array) -> None:
        """Compute ``out = (values - known) @ C.T + history``, where an empty array is zero."""
        CT = self._held["C"]
        if CT.ndim == 2:
            scratch = np.empty(kernels.BLOCK * len(CT))
            tape.call(kernels.timed.for_lanes(self.lanes), out, values, known, CT, history, scratch)
        else:
            tape.call(_timed_by_slot, out, values, known, CT, history)

    def entries(self, tape: Tape, inputs: Sequence[Entries], averaged: bool) -> Entries:
        if not averaged:
            CT = self._held["C"]
            factors = {1: CT.reshape(-1, *CT.shape[-2:]).swapaxes(-1, -2)}
        elif self._has_profiles:
            factors = {part: self._held[k][:, None, None] for k, part in enumerate(self.parts)}
        else:
            return collected(
                (key._replace(part=self.parts[0]), piece) for key, piece in pieces_of(inputs[0])
            )
        # No derivative in time stands within another, so the input's entries are diagonals.
        terms = (
            (
                key._replace(part=part),
                Piece(piece.box, piece.values.swapaxes(-1, -2)),
                Piece.everywhere(self._shape, factor),
            )
            for part, factor in factors.items()
            for key, piece in pieces_of(inputs[0])
        )
        return summed(tape, terms)


def _timed_by_slot(out: Array, values: Array, known: Array, CT: Array, history: Array) -> None:
    """Do what `kernels.timed` does, with one matrix for each slot."""
    np.einsum("pnm,pn->pm", CT, values - known if known.size else values, out=out)
    if history.size:
        out += history
