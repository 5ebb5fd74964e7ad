"""Give a model the sources and the data that make `start + change*T^power` its solution."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np
import sympy
from numpy import ndarray as Array

from tests.problems.grammar.model import (
    COORDINATES,
    Condition,
    Dice,
    Equation,
    Model,
    Probe,
    TimeTerm,
    substituted,
)

_GAUSS_POINTS = 16  # enough for a probe's integral of these smooth functions, to 1e-8


@dataclass(frozen=True)
class _Guess:
    """The solution that is wanted for one unknown."""

    start: str
    change: str
    power: float

    def __str__(self) -> str:
        return f"({self.start} + {self.change}*T^{self.power})"

    def under(self, term: TimeTerm) -> str:
        """The term's value for this unknown."""
        parts = [(self.change, self.power)]
        if term.square:
            parts = [
                (f"{self.change}*(1 + 2*{term.square}*{self.start})", self.power),
                (f"{term.square}*{self.change}^2", 2 * self.power),
            ]
        total = " + ".join(f"{factor}*({term.of_power(power)})" for factor, power in parts)
        return f"{term.capacity}*({total})"


def _derivative(text: str, coordinate: str) -> str:
    return f"({sympy.sympify(text).diff(sympy.Symbol(coordinate))})"


class Manufactured:
    """The exact solution of a smooth model, whose equations it amends when it is made."""

    def __init__(self, dice: Dice, model: Model):
        self.model = model
        self.coordinates = COORDINATES[: len(model.axes)]
        self.guesses = [self._guess(dice, equation) for equation in model.equations]
        self.meanings = {f"U{i}": str(guess) for i, guess in enumerate(self.guesses)}
        for name, text in list(self.meanings.items()):
            self.meanings |= {f"{name}_{c}": _derivative(text, c) for c in self.coordinates}
        self.vectors = [self._vector(equation) for equation in model.equations]
        model.equations = [self._amended(i) for i in range(len(model.equations))]

    def unknown(self, i: int, times: Array, nodes: list[Array]) -> Array:
        return self._values(self.meanings[f"U{i}"], times, nodes)

    def probe(self, probe: Probe, times: Array) -> Array:
        text = self.meanings[f"U{probe.unknown}"]
        if probe.kind == "slope":
            text = self.meanings[f"U{probe.unknown}_{COORDINATES[probe.axis]}"]
        if probe.kind in ("value", "slope"):
            return self._values(text, times, [np.array([x]) for x in probe.point]).ravel()
        shares, gauss = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
        nodes = [axis.start + axis.length * (shares + 1) / 2 for axis in self.model.axes]
        weights = [axis.length * gauss / 2 for axis in self.model.axes]
        if probe.kind == "flux":
            text = f"-({self.vectors[probe.unknown][probe.axis]})"
            nodes[probe.axis] = np.array([self.model.axes[probe.axis].end(probe.side)])
            weights[probe.axis] = np.ones(1)
        weights[0] = weights[0] * nodes[0] ** (self.model.axes[0].dimension - 1)
        return reduce(np.dot, weights[::-1], self._values(text, times, nodes))

    def _values(self, text: str, times: Array, nodes: list[Array]) -> Array:
        numbers = {name: f"({value!r})" for name, value in self.model.numbers.items()}
        formula = sympy.sympify(substituted(text, numbers))
        grids = np.meshgrid(times, *nodes, indexing="ij")
        return sympy.lambdify(["T", *self.coordinates], formula, "numpy")(*grids) + 0 * grids[0]

    def _guess(self, dice: Dice, equation: Equation) -> _Guess:
        def shape(low: float, high: float) -> str:
            waves = [
                f"{dice.number(0.7, 2)}*{axis.wave(c)}"
                for axis, c in zip(self.model.axes, self.coordinates, strict=True)
            ]
            phase = " + ".join([*waves, dice.number(0, 6)])
            return f"({dice.number(low, high)} + {dice.number(0.2, 0.4)}*cos({phase}))"

        # A Riemann-Liouville term of anything that starts from another value is unbounded.
        from_zero = equation.outer or any(term.feels_start for term in equation.terms)
        start = "0" if from_zero or dice.chance(0.1) else shape(0.5, 0.9)
        lowest = round(max(equation.order, 0.3), 6)
        power = dice.pick([lowest, round(lowest + dice.between(0.1, 1), 6), 2])
        return _Guess(start, shape(0.1, 0.5), power)

    def _exact(self, text: str) -> str:
        return substituted(text, self.meanings)

    def _vector(self, equation: Equation) -> list[str]:
        """Minus the exact flux."""
        if equation.potential:
            return [_derivative(self._exact(equation.potential), c) for c in self.coordinates]
        return [self._exact(text) for text in equation.vector]

    def _divergence(self, vector: list[str]) -> str:
        parts = [_derivative(text, c) for text, c in zip(vector, self.coordinates, strict=False)]
        if parts and self.model.axes[0].radial:
            # The shift gives the limit at the centre. A `where` would count as a thin part.
            over_radius = substituted(f"({vector[0]})/X", {"X": "(X + 1e-12)"})
            parts.append(f"{self.model.axes[0].dimension - 1}*{over_radius}")
        return " + ".join(parts) or "0"

    def _amended(self, i: int) -> Equation:
        equation, guess = self.model.equations[i], self.guesses[i]
        left = " + ".join(guess.under(term) for term in equation.terms) or f"U{i}"
        transport = self._divergence(self.vectors[i])
        if equation.outer:  # The flux is linear, and so it is a shape times the power of T.
            shape = substituted(transport, {"T": "1.0"})
            transport = f"({shape})*({equation.outer.of_power(guess.power)})"
        missing = self._exact(f"{left} - ({transport}) - ({equation.source})")
        return Equation(
            equation.terms,
            equation.vector,
            equation.potential,
            equation.outer,
            f"{equation.source} + ({missing})",
            [guess.start, "0"][: len(equation.initial)],
            {face: self._met(i, face[0], given) for face, given in equation.conditions.items()},
            {wall: self._met(i, None, given) for wall, given in equation.on_walls.items()},
        )

    def _met(self, i: int, k: int | None, condition: Condition) -> Condition:
        """The condition across the axis k, or on a wall, shifted so that the solution meets it."""
        if condition.kind == "value":
            return Condition("value", self.meanings[f"U{i}"])
        vector = [f"-({text})" for text in self.vectors[i]]
        if condition.kind == "slope":
            vector = [f"U{i}_{c}" for c in self.coordinates]
        outward = (f"N{c}*({text})" for c, text in zip(self.coordinates, vector, strict=True))
        true = " + ".join(outward) if k is None else vector[k]
        shift = self._exact(f"{true} - ({condition.text})")
        return Condition(condition.kind, f"{condition.text} + ({shift})")
