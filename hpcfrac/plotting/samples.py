"""The parts of a result file that a picture needs, read without the rest."""

from __future__ import annotations

from bisect import bisect_left
from typing import Any

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.errors import shown_time

_POINTS = {1: 800, 2: 250}  # a side, by the sample's axes; up to twice as many are taken


def even_indices(count: int, most: int) -> Array:
    """Return at most `most` evenly spaced indices below `count`, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def _slices(size: int, points: int) -> tuple[slice, slice]:
    """Return two slices that take about `points` of `size` indices: a strided one, and the last."""
    return slice(0, size - 1, max(size // points, 1)), slice(size - 1, size)


def axes_of(dataset: Any) -> str:
    """Return the axes in space of an unknown's dataset: "x", "xy" or "xyz"."""
    return "xyz"[: dataset.ndim - 1]


def middle(points: Any) -> int:
    """Return the index of the point nearest to the centre of an axis, which may be uneven."""
    centre = (points[0] + points[len(points) - 1]) / 2
    after = max(bisect_left(points, centre), 1)
    before = after - 1
    return before if centre - points[before] < points[after] - centre else after


class Section:
    """An unknown on the line or the plane `along` some axes, through the middle of the others."""

    def __init__(self, file: Any, name: str, along: str) -> None:
        self.name = name
        self.along = along
        self._dataset = file[name]
        self._axes = axes_of(self._dataset)
        self._fixed = {c: middle(file[c]) for c in self._axes if c not in along}
        self._points = _POINTS[len(along)]
        self.coordinates = [
            np.concatenate([file[c][part] for part in _slices(len(file[c]), self._points)])
            for c in along
        ]
        #: The coordinates that are held fixed, as "y = 0.5".
        self.where = [f"{c} = {file[c][i]:.3g}" for c, i in self._fixed.items()]
        #: The level function of the result's shape, which is positive within it, or else None.
        self.inside = None
        if "inside" in file and file["inside"].ndim == len(self._axes) > 1:
            self.inside = self._read(file["inside"], ())

    def at(self, row: int) -> Array:
        """Return the values at one output time, with the axes in reverse order."""
        return self._read(self._dataset, (int(row),))

    def within_shape(self, values: Array) -> Array:
        """Return values with NaN at the nodes outside the shape, where they only continue it."""
        return values if self.inside is None else np.where(self.inside > 0, values, np.nan)

    def _read(self, dataset: Any, place: tuple[int | slice, ...]) -> Array:
        """Read the sample, given the indices of a dataset's first dimensions, by recursion."""
        if len(place) == dataset.ndim:
            return np.asarray(dataset[place])
        name = self._axes[dataset.ndim - 1 - len(place)]
        if name in self._fixed:
            return self._read(dataset, (*place, self._fixed[name]))
        parts = _slices(dataset.shape[len(place)], self._points)
        axis = sum(isinstance(part, slice) for part in place)
        return np.concatenate([self._read(dataset, (*place, part)) for part in parts], axis)


def time_labels(t: Array, drawn: Array) -> list[str]:
    """Return labels for the times `t[drawn]`, with enough digits to tell neighbours apart."""
    span = min([t[-1] - t[0] or abs(t[0]), *(1e4 * np.diff(t[drawn]))])
    return [f"t = {shown_time(t[k], span)}" for k in drawn]
