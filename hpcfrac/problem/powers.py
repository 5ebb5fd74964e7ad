"""Continue powers of the unknowns below zero, where Newton's iterates may dip, and find roots.

A power that is not whole goes on as ``sign(u) |u|^m``. A root, with 0 < m < 1, has an infinite
slope at its zero, so Newton's method is told where each one is.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy
from sympy import Expr, S

from hpcfrac.expressions import functions as f
from hpcfrac.expressions.calculus import integrated
from hpcfrac.expressions.operators import Operator
from hpcfrac.expressions.smoothness import event_functions_of
from hpcfrac.expressions.symbols import (
    COORDINATES,
    T,
    apart,
    atoms,
    highest_derivative,
    holds_u,
    jets_in,
    unknown,
    unknown_of,
)
from hpcfrac.problem.faces import Face
from hpcfrac.problem.model import Condition, Equation, LineModel, Model
from hpcfrac.problem.shape import Wall
from hpcfrac.problem.singularities import pointwise_parts

Special = tuple[Expr, int] | None
"""A power of an unknown, and the parity with which it keeps a diffusion running forwards."""


@dataclass(frozen=True, order=True)
class Root:
    """A term ``(unknown - zero)^exponent``, with an exponent between 0 and 1."""

    unknown: int
    zero: float
    exponent: float
    side: int = 0  # the sign of unknown - zero, if it is a root on one side alone


def _is_power(node: Expr) -> bool:
    """Return whether the node is a power with an unknown in its base but not in its exponent."""
    return bool(node.is_Pow) and holds_u(node.base) and not holds_u(node.exp)


def _natural_parity(exponent: Expr) -> Expr:
    """Return the sign of a power of a negative base: (-1)^m for a whole m, and else -1."""
    if exponent.is_Number:
        return S.One if float(exponent) % 2 == 0 else S.NegativeOne
    return 1 - 2 * f.nonzero(exponent - 2 * f.floor(exponent / 2))


def monotone_power(model: Model, index: int) -> Special:
    """Return the power in an unknown's K that must be continued so as to keep diffusing forwards.

    This applies to ``d^q/dx^q K`` of even order in all. If K = c u^m, the power gets the parity -1,
    so that K stays monotone. If K = c u^m times one derivative, it gets +1, so that the mobility
    stays positive. Return None for any other K, or if c has the sign of backward diffusion.
    """
    u = unknown(index)
    q, K = 1, model.equations[index].K[0]
    if isinstance(model, LineModel):
        q, K = model.q, model.K
    elif (potential := integrated(K, 0)) is not None:
        q, K = 2, potential
    if K.has(Operator) or not holds_u(K) or u == K:
        return None
    jets = list(jets_in(K))
    inner_order = highest_derivative(K)
    order = q + inner_order
    is_mobility = inner_order > 0
    _, varying = apart(K, *jets, as_sum=True)
    coefficient, rest = apart(varying, *jets, as_sum=False)
    power = rest / unknown(index, "x" * inner_order) if is_mobility else rest
    base, exponent = power.as_base_exp()
    if order % 2 or base != u or holds_u(exponent) or varying == u:
        return None
    slope = coefficient if is_mobility else coefficient * exponent
    centre = {axis.name: np.mean(axis.interval) for axis in model.axes}
    forwards = model.numeric(slope)(**centre, t=model.span / 2) * (-1) ** (order // 2) <= 0
    if not forwards or (power == u and not is_mobility):
        return None
    return power, 1 if is_mobility else -1


def _logarithm(power: Expr) -> Expr | None:
    """Return the logarithm of ``((1 + z)^a)^b`` without forming 1 + z, or None for other forms."""
    if power == 1:
        return S.Zero
    if power.func == f.where:
        branches = [_logarithm(branch) for branch in power.args[1:]]
        return None if None in branches else f.where(power.args[0], *branches)
    if power.is_Pow and not holds_u(power.exp):
        inner = _logarithm(power.base)
        return None if inner is None else power.exp * inner
    one, z = power.as_coeff_Add()
    powers = [factor for factor in sympy.Mul.make_args(z) if holds_u(factor)]
    return f.log1p(z) if one == 1 and all(_is_power(factor) for factor in powers) else None


def _without_cancelling(base: Expr) -> Expr:
    """Rewrite a base ``1 - (1 + z)^a`` with expm1 and log1p. Leave any other as it is.

    Van Genuchten's ``1 - S^(1/m)`` is all rounding near saturation, and its root magnifies that.
    """
    one, rest = base.as_coeff_Add()
    logarithm = _logarithm(-rest) if one == 1 and (-rest).is_Pow else None
    return base if logarithm is None else -f.expm1(logarithm)


def _continued_power(base: Expr, exponent: Expr) -> Expr:
    """Return one power, whose base holds an unknown, in a form that is defined below zero."""
    if base.func == f.absolute:
        return f.power(continue_powers(base.args[0]), exponent, S.One)
    if base.func == f.maximum and 0 in base.args and unknown_of(sum(base.args)):  # max(u, 0)^m
        return f.continued(sum(base.args), exponent, S.Zero)
    factor, rest = apart(base, *jets_in(base), as_sum=False)
    parity = _natural_parity(exponent)
    if unknown_of(rest) and factor != 1:
        return f.power(factor, exponent, parity) * f.power(rest, exponent, parity)
    return f.power(continue_powers(_without_cancelling(base)), exponent, parity)


def _product(factors: list[Expr]) -> Expr:
    """Multiply, and make one odd power of ``sign(u) |u|^m``, as users write it themselves."""
    for factor in factors:
        if factor.func == f.continued:
            base, exponent, parity = factor.args
            if parity == 1 and f.sign(base) in factors:
                others = [other for other in factors if other not in (factor, f.sign(base))]
                return sympy.Mul(*others) * f.power(base, exponent, S.NegativeOne)
    return sympy.Mul(*factors)


def continue_powers(expression: Expr, special: Special = None) -> Expr:
    """Replace each power of the unknowns that may not be whole by its continuation below zero.

    `special` comes from `monotone_power`, and is continued with its own parity even if it is whole.
    """
    if special and expression == special[0]:
        base, exponent = expression.as_base_exp()
        return f.power(base, exponent, S(special[1]))
    if not expression.args or not holds_u(expression):
        return expression
    if _is_power(expression) and not expression.exp.is_Integer:
        return _continued_power(*expression.args)
    args = [continue_powers(arg, special) for arg in expression.args]
    return _product(args) if expression.is_Mul else expression.func(*args)


def _zero_of(model: Model, base: Expr) -> tuple[int, float] | None:
    """Return the index of an unknown and its value where `base` vanishes.

    Return None unless the base is linear in just one unknown, with constant coefficients.
    """
    jets = jets_in(base)
    if len(jets) != 1 or highest_derivative(base) or base.has(Operator, T, *COORDINATES):
        return None
    ((u, (index, _)),) = jets.items()
    slope = f.derivative(base, u)
    if slope == 0 or holds_u(slope):
        return None
    zero = model.value(-base.xreplace({u: S.Zero}) / slope)
    return (index, zero + 0.0) if np.isfinite(zero) else None


def _hidden_roots(model: Model, part: Expr) -> Iterator[Root]:
    """Yield the roots that no single power shows, as in ``(1 - 1/(1 + max(-u, 0)^1.5))^0.3``.

    On each side of an event function's zero, the exponent is measured twice from the growth of the
    slope. It is a root if the two agree, and lie well between 0 and 1.
    """
    centre = {axis.name: np.mean(axis.interval) for axis in model.axes}
    zeros = (_zero_of(model, event) for event in event_functions_of(part))
    for index, zero in filter(None, zeros):
        slope = model.numeric(f.derivative(part, unknown(index)))
        for side in (-1, 1):
            near = zero + side * max(abs(zero), 1.0) * np.array([1e-5, 1e-4, 1e-3])
            slopes = np.abs(
                slope(**{unknown(index).name: near}, **centre, t=model.span / 2) + 0 * near
            )
            with np.errstate(all="ignore"):
                m = 1 + np.diff(np.log10(slopes))
            if 0.05 < m[0] < 0.95 and abs(m[1] - m[0]) < 0.05:
                yield Root(index, zero, float(m[0]), side)


def roots_in(model: Model, expression: Expr) -> tuple[Root, ...]:
    """Return the roots in an expression whose powers are continued already.

    A root is ``(a u + b)^m`` with 0 < m < 1, or such a factor of a base, or a hidden one. Of
    several at the same zero, that with the least m is kept.
    """
    roots = []
    for call in expression.atoms(f.continued):
        whole = call.args[0].replace(
            f.maximum, lambda a, b: a + b if 0 in (a, b) else f.maximum(a, b)
        )
        if not call.args[1].has(T, *COORDINATES) and 0 < (m := model.value(call.args[1])) < 1:
            zeros = (_zero_of(model, base) for base in sympy.Mul.make_args(whole))
            roots += [Root(*zero, m) for zero in zeros if zero]
    plain = {(root.unknown, root.zero) for root in roots}
    for part in set(pointwise_parts(expression)):
        if len(jets_in(part)) == 1 and part.has(f.continued):
            roots += [r for r in _hidden_roots(model, part) if (r.unknown, r.zero) not in plain]
    least = {(root.unknown, root.zero): root for root in sorted(roots, reverse=True)}
    return tuple(sorted(least.values()))


def _continued(condition: Condition[Any]) -> Condition[Any]:
    return replace(condition, value=continue_powers(condition.value))


class Powers:
    """A model's `equations` and `conditions` as they are solved, with their powers continued."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._specials = [monotone_power(model, k) for k in range(len(model.unknowns))]
        self.equations = tuple(
            Equation(
                continue_powers(e.time),
                tuple(continue_powers(K, special) for K in e.K),
                continue_powers(e.source),
            )
            for e, special in zip(model.equations, self._specials, strict=True)
        )
        self.conditions: tuple[Condition[Face], ...] = tuple(map(_continued, model.conditions))
        self.wall_conditions: tuple[Condition[Wall], ...] = tuple(
            map(_continued, model.wall_conditions)
        )
        #: The conditions on the faces, and then those on the walls.
        self.all_conditions: tuple[Condition[Any], ...] = (*self.conditions, *self.wall_conditions)

    @property
    def nonnegative(self) -> tuple[Expr, ...]:
        """The bases that should not be negative, since there the continuation decides the answer.

        The march warns if one is. Bases with a derivative or an operator are left out.
        """
        model = self._model

        def whole(exponent: Expr) -> bool:
            return not exponent.has(T, *COORDINATES) and model.value(exponent).is_integer()

        powers = (n for e in model.equations for part in e.parts for n in atoms(part, sympy.Pow))
        bases = {node.base for node in powers if _is_power(node) and not whole(node.exp)}
        for power, parity in filter(None, self._specials):
            base, m = power.as_base_exp()
            if not whole(m) or (-1) ** model.value(m) != parity:
                bases.add(base)
        pointwise = (b for b in bases if not (highest_derivative(b) or b.has(Operator)))
        return tuple(sorted(pointwise, key=str))
