"""The parameters that a fit varies: their bounds, their sizes, and the problem at other values."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from hpcfrac.arrays import Array
from hpcfrac.data.values import as_list, is_list
from hpcfrac.errors import InitialValueError, InputError, located, shown, suggestion
from hpcfrac.expressions.symbols import parameter
from hpcfrac.problem.gridded import initial_entries
from hpcfrac.problem.model import Model
from hpcfrac.problem.statement import Problem

_SCATTER = 10.0  # the factor around its start within which an unbounded parameter is tried
_LEAST_SIZE = 1e-2  # of its scale: a parameter nearer to zero still counts as this large
_ON_BOUND = 1e-6  # of its size: a parameter this near to a bound is on it


def _bounds(stated: object, start: float) -> tuple[float, float]:
    """Read ``[low, high]``, which must hold the starting value."""
    try:
        low, high = map(float, as_list(stated))
    except (TypeError, ValueError):
        raise InputError(f"expected [low, high], such as [0, inf], not {shown(stated)}") from None
    if not low < high:
        raise InputError(f"the bounds [{low:g}, {high:g}] are empty or reversed")
    if not low <= start <= high:
        raise InputError(f"the starting value {start:g} lies outside [{low:g}, {high:g}]")
    return low, high


class FreeParameters:
    """The parameters under ``fit.vary``. Every array has an entry for each of `names`.

    They are stated as a list of names, or as a mapping from names to bounds. Each starts from its
    value in the problem.
    """

    def __init__(self, problem: Problem, stated: Any) -> None:
        if is_list(stated):
            stated = dict.fromkeys(map(str, stated), (-math.inf, math.inf))
        if not isinstance(stated, Mapping) or not stated:
            raise InputError("fit.vary: name what varies under [fit], as vary = { D = [0, inf] }")
        self.problem = problem
        self.names = list(stated)
        known = list(problem.parameters)
        if problem.equations is None:
            known.append("alpha")
        rows = []
        for name, bounds in stated.items():
            with located(f"fit.vary.{name}"):
                if name not in known:
                    raise InputError(f"this is no parameter; {suggestion(str(name), known)}")
                start = problem._model.parameters[parameter(name).name]
                rows.append((start, *_bounds(bounds, start)))
        self.start, self.low, self.high = np.array(rows).T
        widths = np.where(np.isfinite(self.high - self.low), self.high - self.low, 1.0)
        #: The unit in which each is searched.
        self.scale = np.where(self.start != 0, abs(self.start), widths)

    @cached_property
    def move_a_wall(self) -> Array:
        """A mask of the parameters that move a shape's wall, or the grid under it."""
        model = self.problem._model
        if model.shape is None:
            return np.zeros(len(self.names), bool)

        def geometry(of: Model) -> list[object]:
            assert of.shape
            symbols = sympy.Tuple(*of.shape.conditions.values()).free_symbols
            values = [of.parameters.get(name) for name in sorted(s.name for s in symbols)]
            return [*values, *(axis.interval for axis in of.axes)]

        # One parameter may be defined by another, so each is tried.
        steps = _ON_BOUND * self.sizes(self.start) * np.where(self.start < self.high, 1, -1)
        moved = (self.restated(self.start + step)._model for step in np.diag(steps))
        return np.array([geometry(other) != geometry(model) for other in moved])

    def sizes(self, values: Array) -> Array:
        """Return the size against which a change in each value is measured. It is never zero."""
        return np.asarray(np.maximum(abs(values), _LEAST_SIZE * self.scale))

    def learn_units(self, reaches: Array) -> bool:
        """Set the scale of the parameters that start at zero, and return whether any was set.

        Such a start says nothing of a parameter's size. `reaches` is the change in each that would
        matter to the fit, and is used where it is finite and positive.
        """
        unknown = (self.start == 0) & np.isfinite(reaches) & (reaches > 0)
        self.scale = np.where(unknown, np.minimum(reaches, self.high - self.low), self.scale)
        return bool(unknown.any())

    def on_bounds(self, values: Array) -> Array:
        """Return a mask of the values that lie on one of their bounds."""
        return np.asarray(
            np.minimum(values - self.low, self.high - values) < _ON_BOUND * self.sizes(values)
        )

    def starts(self, count: int) -> list[Array]:
        """Return `count` starting points: the stated one, and then a seeded Latin hypercube.

        The design is after McKay et al. (1979), but with the midpoint of each stratum. A parameter
        that lacks a bound is scattered around its start.
        """
        ranks = np.random.default_rng(0).random((count - 1, len(self.names))).argsort(axis=0)
        shares = (ranks + 0.5) / max(count - 1, 1)
        near = np.where(self.start != 0, self.start * _SCATTER ** (2 * shares - 1), 2 * shares - 1)
        with np.errstate(invalid="ignore"):
            spread = self.low + shares * (self.high - self.low)
        points = np.where(np.isfinite(spread), spread, near)
        return [self.start, *np.clip(points, self.low, self.high)]

    def _other_initials(self) -> Iterator[Any]:
        """Yield the initial values to try when an order in time has crossed a whole number.

        An initial slope is then no longer needed, or is newly needed and taken as 0.
        """
        initial = self.problem.initial
        model = self.problem._model
        if isinstance(initial, Mapping):
            yield {key: value for key, value in initial.items() if key in model.unknowns}
        elif initial is not None and model.caputo:
            entries = list(initial_entries(initial, model.p, len(model.axes)))
            yield entries[:-1]
            yield [*entries, 0]

    def restated(self, values: Array) -> Problem:
        """Return the problem at these values of the parameters, or raise `InputError`."""
        named = dict(zip(self.names, values.tolist(), strict=True))
        short = self.problem.equations is None and "alpha" in named
        changes: dict[str, Any] = {"alpha": named.pop("alpha")} if short else {}
        changes["parameters"] = {**self.problem.parameters, **named}
        try:
            return replace(self.problem, **changes)
        except InitialValueError:
            for initial in self._other_initials():
                try:
                    return replace(self.problem, **changes, initial=initial)
                except InputError:
                    continue
            raise
