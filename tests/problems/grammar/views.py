"""State a model as a `Problem`, and read the solution back in the model's own variables."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy import ndarray as Array

from hpcfrac import Problem, Slabs, Solution, Table
from tests.problems.grammar.model import COORDINATES, Equation, Model, Probe, TimeTerm, substituted

_NAMES = "uvwpqr"
_FACES = {"x": ("left", "right"), "y": ("bottom", "top"), "z": ("back", "front")}


@dataclass(frozen=True)
class View:
    """All that may change without changing the model's solution."""

    rtol: float
    times: tuple[float, ...]  # as shares of the run
    check: bool
    letters: str = "xyz"  # the names of the model's axes
    mirrored: tuple[int, ...] = ()
    t0: float = 0.0  # in units of `tau`
    tau: float = 1.0
    length: float = 1.0
    units: dict[int, float] = field(default_factory=dict)
    offsets: dict[int, float] = field(default_factory=dict)  # in each unknown's unit
    listed: tuple[int, ...] | None = None  # the order of the equations
    tables: bool = False
    outwards: bool = False  # whether slopes and fluxes on faces are stated along the normal
    basis: bool = False  # whether a small basis is tried, however small the grid


@dataclass(frozen=True)
class Statement:
    """A model in one view."""

    model: Model
    view: View

    def problem(self) -> Problem:
        arguments = self.arguments()
        tables = {name: Table(**table) for name, table in arguments.pop("tables", {}).items()}
        return Problem(**arguments | {"time": Slabs(**arguments["time"])}, tables=tables)

    def as_python(self) -> str:
        """The source of a call that makes the same problem."""
        arguments = self.arguments()
        shown = {key: repr(value) for key, value in arguments.items()}
        shown["time"] = f"Slabs(rtol={self.view.rtol!r})"
        if tables := arguments.get("tables"):
            entries = (f"{name!r}: Table(**{table!r})" for name, table in tables.items())
            shown["tables"] = "{" + ", ".join(entries) + "}"
        return "Problem(\n" + "".join(f"    {key}={text},\n" for key, text in shown.items()) + ")"

    def arguments(self) -> dict[str, Any]:
        """The arguments of `Problem` as plain data."""
        model, view = self.model, self.view
        listed = view.listed or range(len(model.equations))
        start, span = view.t0 * view.tau, model.end * view.tau
        stated = {
            "equations": {_NAMES[i]: self._equation(i) for i in listed},
            "initial": {key: text for i in listed for key, text in self._initial(i).items()},
            **self._conditions(),
            "inside": {name: self._written(f"{text} > 0") for name, text in model.walls.items()},
            "walls": {name: self._on_wall(name) for name in model.walls},
            "probes": {f"probe{n}": self._probe(probe) for n, probe in enumerate(model.probes)},
        }
        numbers = model.numbers | {"t0": start, "tau": view.tau, "L": view.length}
        for i in listed:
            numbers |= {f"unit{i}": self.unit(i), f"base{i}": self.unit(i) * view.offsets.get(i, 0)}
        used = set(re.findall(r"\w+", str(stated)))
        stated["parameters"] = {name: value for name, value in numbers.items() if name in used}
        if view.tables:
            stated["tables"] = {
                name: {
                    "data": list(zip(p.points, p.values, strict=True)),
                    "interpolation": p.interpolation,
                }
                for name, p in model.profiles.items()
                if name in used
            }
        stated |= self._grid() | {"t": (start, start + span), "time": {"rtol": view.rtol}}
        stated["times"] = [start + span * share for share in view.times]
        return {key: value for key, value in stated.items() if value} | {"check": view.check}

    def unit(self, i: int) -> float:
        return self.view.units.get(i, 1.0)

    def unknown(self, solution: Solution, i: int) -> Array:
        """Return Ui at the output times, with the dimensions T, X, Y, Z. See `within`."""
        return self.within(solution, self._read(solution[_NAMES[i]], i))

    def unknown_at_start(self, solution: Solution, i: int) -> Array:
        return self.within(
            solution, self._read(solution([self.view.t0 * self.view.tau], _NAMES[i]), i)
        )

    def within(self, solution: Solution, values: Array) -> Array:
        """With a shape, keep only the nodes within it, as one dimension."""
        if not self.model.walls:
            return values
        nodes = [self.nodes(solution, k) for k in range(len(self.model.axes))]
        return values[:, self.model.is_inside(nodes)]

    def _read(self, values: Array, i: int) -> Array:
        values = values / self.unit(i) - self.view.offsets.get(i, 0)
        letters = self.view.letters[: len(self.model.axes)]
        if not letters:
            return values[:, 0]
        stored = sorted(letters, reverse=True)
        values = values.transpose(0, *(1 + stored.index(letter) for letter in letters))
        return np.flip(values, [1 + k for k in self.view.mirrored])

    def nodes(self, solution: Solution, k: int) -> Array:
        nodes = getattr(solution, self.view.letters[k]) / self.view.length
        return self.model.axes[k].length - nodes[::-1] if k in self.view.mirrored else nodes

    def _stretch(self, k: int) -> str:
        """The factor that turns a derivative along the problem's axis into the model's."""
        return ("-" if k in self.view.mirrored else "") + ("L" if self.view.length != 1 else "1")

    def _to_model(self, i: int, text: str, derivative: bool = False) -> str:
        if i in self.view.offsets and not derivative:
            text = f"({text} - base{i})"
        return f"({text}/unit{i})" if i in self.view.units else text

    def _from_model(self, i: int, text: str, derivative: bool = False) -> str:
        text = f"unit{i}*({text})" if i in self.view.units else text
        return f"base{i} + {text}" if i in self.view.offsets and not derivative else text

    def _written(self, text: str) -> str:
        model, view = self.model, self.view
        profiles = {
            name: f"{name}({profile.variable})" if view.tables else profile.formula
            for name, profile in model.profiles.items()
        }
        time = "(t - t0)" if view.t0 else "t"
        meanings = {"TAU": "1", "T": time, "LAG": "t"}
        if view.tau != 1:
            meanings = {"TAU": "tau", "T": f"({time}/tau)", "LAG": "(t/tau)"}
        for k, axis in enumerate(model.axes):
            x = f"({view.letters[k]}/L)" if view.length != 1 else view.letters[k]
            meanings[COORDINATES[k]] = f"({axis.length} - {x})" if k in view.mirrored else x
            direction = [0] * len(model.axes)
            direction[k] = -1 if k in view.mirrored else 1
            meanings[f"N{COORDINATES[k]}"] = f"dot(normal, {self._in_order(direction)})"
        for i, name in enumerate(_NAMES[: len(model.equations)]):
            meanings[f"U{i}"] = self._to_model(i, name)
            meanings[f"U{i}_TT"] = f"{meanings['TAU']}^2*{self._to_model(i, name + '_tt', True)}"
            for k in range(len(model.axes)):
                slope = self._to_model(i, f"{name}_{view.letters[k]}", True)
                meanings[f"U{i}_{COORDINATES[k]}"] = _times(self._stretch(k), slope)
        written = substituted(substituted(text, profiles), meanings)
        return re.sub(r"(?<![\w.^/])1(\^\w+)?\*", "", written)  # factors of 1 only clutter it

    def _in_order(self, items: list) -> list:
        """From the order of the model's axes to that of the problem's."""
        return [items[k] for k in np.argsort(list(self.view.letters[: len(items)]))]

    def _equation(self, i: int) -> str:
        equation = self.model.equations[i]
        left = " + ".join(_term(term, f"U{i}") for term in equation.terms) or f"U{i}"
        return self._written(
            f"{left} = {' + '.join([*self._transport(equation), equation.source])}"
        )

    def _transport(self, equation: Equation) -> list[str]:
        parts = []
        if equation.vector:
            vector = [_times(self._stretch(k), text) for k, text in enumerate(equation.vector)]
            listed = ", ".join(self._in_order(vector))
            parts.append(f"div([{listed}])" if len(vector) > 1 else f"div({listed})")
        if equation.potential:
            factor = "L^2*" if self.view.length != 1 else ""
            parts.append(f"laplace({factor}{equation.potential})")
        return [_term(equation.outer, part) for part in parts] if equation.outer else parts

    def _initial(self, i: int) -> dict[str, str]:
        initial, name = self.model.equations[i].initial, _NAMES[i]
        stated = {name: self._from_model(i, initial[0])} if initial else {}
        if len(initial) > 1:
            stated[f"{name}_t"] = self._from_model(i, f"({initial[1]})/TAU", True)
        return {key: self._written(text) for key, text in stated.items()}

    def _face(self, k: int, side: int) -> str:
        return _FACES[self.view.letters[k]][1 - side if k in self.view.mirrored else side]

    def _outward(self, k: int, side: int) -> str:
        return "1" if bool(side) != (k in self.view.mirrored) else "(-1)"

    def _conditions(self) -> dict[str, dict[str, str]]:
        faces: dict[str, dict[str, str]] = {}
        for i, equation in enumerate(self.model.equations):
            for (k, side), condition in equation.conditions.items():
                key, text, stretch = _NAMES[i], condition.text, self._stretch(k)
                if self.view.outwards and condition.kind != "value":
                    text = _times(self._outward(k, side), text)
                if condition.kind == "value":
                    text = self._from_model(i, text)
                elif condition.kind == "slope":
                    key = f"{key}_{'n' if self.view.outwards else self.view.letters[k]}"
                    text = self._from_model(i, _over(text, stretch), True)
                else:
                    key = f"{'outflow' if self.view.outwards else 'flux'}_{key}"
                    text = _times(stretch, text)
                faces.setdefault(self._face(k, side), {})[key] = self._written(text)
        return faces

    def _on_wall(self, wall: str) -> dict[str, str]:
        """One wall's conditions. All the equations that it seals share the key `flux`."""
        length, table = "L" if self.view.length != 1 else "1", {}
        for i, equation in enumerate(self.model.equations):
            if condition := equation.on_walls.get(wall):
                key, text = {
                    "value": ("{}", self._from_model(i, condition.text)),
                    "slope": ("{}_n", self._from_model(i, _over(condition.text, length), True)),
                    "flux": ("outflow_{}", _times(length, condition.text)),
                }[condition.kind]
                if (condition.kind, condition.text) == ("flux", "0"):
                    key, text = "flux", "0"
                table[key.format(_NAMES[i])] = self._written(text)
        return table

    def _probe(self, probe: Probe) -> str:
        """Its value is the model's, whatever the view."""
        axes, view, i = self.model.axes, self.view, probe.unknown
        volume = view.length ** sum(axis.dimension for axis in axes)
        if probe.kind == "integral":
            return _over(f"integral({self._written(f'U{i}')})", f"{volume:.17g}")
        if probe.wall:
            return _over(f"outflow({_NAMES[i]}, {probe.wall})", f"{volume:.17g}")
        stretch = self._stretch(probe.axis)
        if probe.kind == "flux":
            arguments = f"({_NAMES[i]}, {self._face(probe.axis, probe.side)})"
            flux = f"flux{arguments}"
            if view.outwards:
                flux = _times(self._outward(probe.axis, probe.side), f"outflow{arguments}")
            return _over(_over(flux, stretch), f"{volume / view.length:.17g}")
        point = [axes[k].length - x if k in view.mirrored else x for k, x in enumerate(probe.point)]
        at = ", ".join(repr(view.length * x) for x in self._in_order(point))
        if probe.kind == "value":
            return self._to_model(i, f"{_NAMES[i]}({at})")
        slope = f"{_NAMES[i]}_{view.letters[probe.axis]}({at})"
        return _times(stretch, self._to_model(i, slope, True))

    def _grid(self) -> dict[str, Any]:
        axes, view = self.model.axes, self.view
        counts = self._in_order([axis.M for axis in axes])
        grid: dict[str, Any] = {"M": counts[0] if len(counts) == 1 else counts}
        grid |= {"points": {}, "periodic": []}
        for k, (axis, letter) in enumerate(zip(axes, view.letters, strict=False)):
            low, high = grid[letter] = (view.length * axis.end(0), view.length * axis.end(1))
            if axis.stretch:
                stretch = -axis.stretch if k in view.mirrored else axis.stretch
                grid["points"][letter] = f"{low!r} + {high - low!r}*s*(1 + {stretch}*(s - 1))"
            if axis.periodic:
                grid["periodic"].append(letter)
            if axis.radial:
                grid["geometry"] = {2: "cylinder", 3: "sphere"}.get(axis.dimension, axis.dimension)
        return grid


def _times(factor: str, text: str) -> str:
    return text if factor == "1" else f"({factor}*({text}))"


def _over(text: str, divisor: str) -> str:
    return text if divisor == "1" else f"({text})/({divisor})"


def _term(term: TimeTerm, operand: str) -> str:
    whole = f"{operand} + {term.square}*{operand}^2" if term.square else operand
    return f"{term.capacity}*" + substituted(term.text, {"F": whole, "F_TT": f"{operand}_TT"})
