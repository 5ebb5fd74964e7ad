"""Faces where an equation's diffusion vanishes, so that the equation itself holds there.

At a distance s from a face, let the equation read ``time = a u_ss + b u_s + ...``. If a = 0 on the
whole face and b >= 0, nothing comes in from outside. The solution that is smooth up to the face
then needs no condition, as in Feehan (2013) and in Ekström and Tysk (2011). Black and Scholes's
equation at x = 0 is the best known case.

Fichera's function, b - da/ds, says whether a value may be given all the same. Where it is negative,
as when Feller's condition fails, a value selects another solution, which is absorbed at the face.
The first of those papers has an account of that function, and the second of that condition.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy
from sympy import Expr

from hpcfrac.arrays import Array
from hpcfrac.errors import InputError
from hpcfrac.expressions.calculus import chain_rule, orders, pointwise_form
from hpcfrac.expressions.functions import derivative
from hpcfrac.expressions.operators import PARTIALS, TimeCall, caputo
from hpcfrac.expressions.symbols import AXES, COORDINATES, T, holds_u, jets_in, unknown
from hpcfrac.problem.faces import Face
from hpcfrac.problem.model import TYPICAL_U, Condition, Model

_NEARBY = 0.01  # of the axis: a coefficient on a face is compared with its size this far inside
_ROUNDING = 1e-9  # of that size: so little, as sin(pi*x) has at x = 1, counts as zero
_MISMATCH = 1e-4  # of the largest term: data that are typed to a few digits still agree
_STATES = np.array([TYPICAL_U, 1e-3, 30.0, -TYPICAL_U])  # stand for any value of an unknown


def _values(model: Model, expression: Expr, face: Face | None, depth: float = 0.0) -> Array:
    """Evaluate an expression on a face, or a share `depth` of the axis inside it, at `_STATES`."""
    if face is not None and depth:
        x = COORDINATES[face.axis]
        shift = face.outward * depth * model.axes[face.axis].length
        expression = expression.xreplace({x: x - sympy.Float(shift)})
    state = {}
    for k, (symbol, (_, axes)) in enumerate(sorted(jets_in(expression).items(), key=str)):
        # The symbols differ, so that u - v does not seem to vanish. A derivative takes either sign.
        state[symbol.name] = (_STATES if axes else np.abs(_STATES))[:, None, None] / (1 + k / 7)
    with np.errstate(all="ignore"):
        values = np.atleast_1d(model.everywhere(expression, face, **state)).astype(float)
    return values[..., 1:] if values.shape[-1] > 1 else values  # data may be infinite at t0


def _signs(model: Model, expression: Expr, face: Face) -> set[float]:
    """Return the signs of an expression on a face. NaN stands for a value that is not finite."""
    if expression == 0:
        return {0.0}
    values = _values(model, expression, face)
    if not np.isfinite(values).all():
        return {np.nan}
    nearby = np.abs(np.nan_to_num(_values(model, expression, face, _NEARBY), posinf=0, neginf=0))
    signs = np.sign(values) * (np.abs(values) > _ROUNDING * nearby.max())
    return set(np.unique(signs).tolist())


def vanishes(model: Model, expression: Expr, face: Face) -> bool:
    """Return whether an expression is zero on a whole face, at all times and in any state."""
    return _signs(model, expression, face) == {0.0}


def _right_side(model: Model, index: int) -> Expr:
    """Return ``div(K) + source`` of an equation."""
    equation = model.equations[index]
    return sympy.Add(equation.source, *(PARTIALS[k](K) for k, K in enumerate(equation.K)))


def _plain_form(model: Model, index: int) -> Expr:
    """Return an equation's right side less its left, with all derivatives in space carried out."""
    return pointwise_form(_right_side(model, index) - model.equations[index].time)


@dataclass(frozen=True, eq=False)
class DegenerateFace:
    """A face across which an equation has no diffusion of the unknown `index`.

    That is the equation's own unknown, except in a pair such as ``u_t = w`` and ``w = x*u_xx``.
    """

    model: Model
    equation: int
    index: int
    face: Face

    @cached_property
    def _plain(self) -> Expr:
        return _plain_form(self.model, self.equation)

    def _factor(self, expression: Expr, order: int) -> Expr:
        """Return the factor in an expression of the unknown's derivative across the face."""
        return derivative(expression, unknown(self.index, AXES[self.face.axis] * order))

    def diffusivity(self, axis: int) -> Expr:
        """Return the factor of the unknown's second derivative along an axis."""
        return derivative(self._plain, unknown(self.index, AXES[axis] * 2))

    @cached_property
    def _outflow_sign(self) -> float:
        """The sign of a factor of the slope that brings nothing in. A constraint may have its sides
        either way round, and this is 0 if there is no diffusion anywhere."""
        inside = np.nan_to_num(_values(self.model, self.diffusivity(self.face.axis), None))
        return -self.face.outward * float(np.sign(inside.flat[np.abs(inside).argmax()]))

    def _brings_nothing_in(self, drift: Expr) -> bool:
        return _signs(self.model, drift, self.face) <= {0.0, self._outflow_sign}

    @cached_property
    def _has_drift(self) -> bool:
        return not vanishes(self.model, self._factor(self._plain, 1), self.face)

    @cached_property
    def _has_drift_in_source(self) -> bool:
        equation = self.model.equations[self.equation]
        outside = pointwise_form(equation.source - equation.time)
        return not vanishes(self.model, self._factor(outside, 1), self.face)

    def loses_its_order(self) -> bool:
        """Return whether all second derivatives across the face drop out there, mixed ones and
        those of other unknowns too, while the term in time does not."""
        model, face = self.model, self.face
        second = (
            derivative(self._plain, symbol)
            for symbol, (_, axes) in jets_in(self._plain).items()
            if len(axes) > 1 and AXES[face.axis] in axes
        )
        if not all(vanishes(model, factor, face) for factor in second) or not self._outflow_sign:
            return False
        capacity = self._factor(pointwise_form(model.equations[self.equation].time), 0)
        return capacity == 0 or not vanishes(model, capacity, face)

    def _is_singular(self) -> bool:
        """Return whether the factor of the unknown itself in div(K) is infinite on the face."""
        K = self.model.equations[self.equation].K[self.face.axis]
        factor = self._factor(pointwise_form(PARTIALS[self.face.axis](K)), 0)
        return not np.isfinite(_values(self.model, factor, self.face)).all()

    def _carries_waves(self) -> bool:
        """Return whether this unknown and another drive each other by their slopes on the face."""
        model, face, across = self.model, self.face, AXES[self.face.axis]
        return any(
            not vanishes(model, derivative(self._plain, symbol), face)
            and not vanishes(model, self._factor(_plain_form(model, other), 1), face)
            for symbol, (other, axes) in jets_in(self._plain).items()
            if other != self.index and axes == across
        )

    @cached_property
    def has_inflow(self) -> bool:
        """Whether the drift, or the flux as it is written, may bring something in from outside."""
        drifts = self._factor(self._plain, 1), self._drift_in_K
        leaves = all(map(self._brings_nothing_in, drifts))
        return not leaves or self._is_singular() or self._carries_waves()

    @property
    def _drift_in_K(self) -> Expr:
        return self._factor(
            pointwise_form(self.model.equations[self.equation].K[self.face.axis]), 0
        )

    @property
    def _has_drift_in_K(self) -> bool:
        return not vanishes(self.model, self._drift_in_K, self.face)

    @property
    def takes_a_flux(self) -> bool:
        """Whether a condition on the flux can govern what flows in."""
        return self._has_drift_in_K or not self._has_drift_in_source

    @property
    def suits_a_half_cell(self) -> bool:
        """Whether the balance of the half cell on the face is accurate enough. Its error is of
        first order, and harmless only if diffusion alone ties that cell to the next, as in
        ``dx(x*u_x)``. There it also keeps the face exactly sealed."""
        K = self.model.equations[self.equation].K[self.face.axis]
        if not all(call.uniform for call in K.atoms(TimeCall)):  # it has no other form
            return True
        return self._has_drift and not (self._has_drift_in_source or self._has_drift_in_K)

    def _admits_a_value(self) -> bool:
        """Return whether Fichera's function is negative anywhere on the face."""
        rise = derivative(self.diffusivity(self.face.axis), COORDINATES[self.face.axis])
        drift = self._factor(self._plain, 1)
        # The slack keeps rounding from deciding where the two are equal, as in dx(a*u_x).
        return not self._brings_nothing_in(drift - (1 - _ROUNDING) * rise)

    def _differ(self, left: Expr, right: Expr) -> bool:
        """Return whether two expressions of the data differ on the face by more than rounding."""
        terms = (*sympy.Add.make_args(left), *sympy.Add.make_args(right))
        size = max(np.abs(_values(self.model, term, self.face)).max() for term in terms)
        gap = np.abs(_values(self.model, left - right, self.face)).max()
        return bool(gap > _MISMATCH * size)

    def _with_solution(self, expression: Expr, solution: Expr) -> Expr:
        """Put a formula in the place of the unknown and of its derivatives."""
        values = {}
        for symbol, (index, axes) in jets_in(expression).items():
            if index == self.index:
                values[symbol] = solution
                for letter in axes:
                    values[symbol] = chain_rule(values[symbol], AXES.index(letter))
        return expression.xreplace(values)

    def _value_breaks_the_equation(self, value: Expr) -> bool:
        """Return whether a value is known to fail the equation, where that has no drift across the
        face and so determines the face's values by itself."""
        model = self.model
        right, time = _right_side(model, self.equation), model.equations[self.equation].time
        rates = {}
        for call in time.atoms(TimeCall):
            stored = self._with_solution(pointwise_form(call.args[0]), value)
            if call.func != caputo or holds_u(stored):
                return False
            if stored.has(T) and model.orders(call) != (1, 1):
                return False
            rates[call] = derivative(stored, T)
        if right.has(TimeCall):
            return False
        sides = time.xreplace(rates), pointwise_form(right)
        left, right = (self._with_solution(side, value) for side in sides)
        return not holds_u(left - right) and self._differ(left, right)

    def is_contradicted_by(self, condition: Condition) -> bool:
        """Return whether a condition overrules the equation on the face with something else.

        A flux is always admitted, and so is a condition that the stated exact solution meets.
        """
        if self.has_inflow or condition.is_flux or condition.unknown != self.index:
            return False
        if (exact := self.model.exact.get(self.index)) is not None:
            given = unknown(self.index, AXES[self.face.axis] * (condition.order or 0))
            size = np.abs(_values(self.model, self._with_solution(given, exact), None)).max()
            gap = self._with_solution(given - condition.value, exact)
            if np.abs(_values(self.model, gap, self.face)).max() <= _MISMATCH * size:
                return False
        if not condition.is_dirichlet:  # a slope acts only through a drift outside the flux
            return self._has_drift_in_source
        if self._admits_a_value():
            return False
        return self._has_drift or self._value_breaks_the_equation(condition.value)


def degenerate_face(model: Model, index: int, face: Face) -> DegenerateFace | None:
    """Return the face if the diffusion of an equation of second order vanishes on all of it."""
    axis = model.axes[face.axis]
    if axis.periodic or (axis.has_centre and not face.side) or model.derivatives != 2:
        return None
    if not model.reaches(face):
        return None
    equation = model.equations[index]
    terms = (term for part in equation.parts for term in sympy.Add.make_args(part))
    if not any(holds_u(term) and term.has(COORDINATES[face.axis]) for term in terms):
        return None
    highest = orders(_right_side(model, index) - equation.time, face.axis)
    diffusing = [k for k, order in highest.items() if order == 2]
    if index not in diffusing and len(diffusing) != 1:
        return None
    found = DegenerateFace(model, index, index if index in diffusing else diffusing[0], face)
    try:
        return found if found.loses_its_order() else None
    except InputError:  # the coefficients cannot be differentiated, so nothing can be told
        return None


def needs_no_condition(model: Model, index: int, face: Face) -> bool:
    """Return whether an equation of second order holds on a face by itself."""
    found = degenerate_face(model, index, face)
    return found is not None and not found.has_inflow


def free_faces(model: Model) -> list[DegenerateFace]:
    """Return the faces on which an equation of second order is left to hold by itself."""
    closed = {(condition.equation, condition.face) for condition in model.conditions}
    found = (
        degenerate_face(model, index, face)
        for index in range(len(model.equations))
        for face in Face.of_domain(len(model.axes))
        if (index, face) not in closed
    )
    return [face for face in found if face and not face.has_inflow]


def _contradicts(model: Model, condition: Condition) -> bool:
    """Return whether a condition overrules its equation on a face where that holds by itself."""
    found = degenerate_face(model, condition.equation, condition.face)
    try:
        return found is not None and found.is_contradicted_by(condition)
    except InputError:  # its data cannot be differentiated
        return False


def contradictions(model: Model) -> list[str]:
    """Return a warning for each condition that overrules its equation on such a face."""
    return [
        f"{c.key}: the diffusion of {model.unknowns[c.equation]} vanishes on the face "
        f"{c.face.key}, and nothing flows in there, so the equation itself holds on it. This "
        "condition overrules the equation, and the answer is wrong unless the two happen to "
        f"agree; {'state it for the other faces alone' if c.from_all else 'remove it'}"
        for c in model.conditions
        if _contradicts(model, c)
    ]
