"""The equation in the form that Newton's method solves best. Its solution is the model's.

- A linear ``K = c u_(x^r)`` moves its derivatives outside, where the stencil is narrowest.
- Powers of u go on past zero so that K stays monotone, because iterates dip below zero.
- Where K has a root of u, the unknown is that root, which removes the infinite slope at u = 0.
- A derivative condition that seals its end becomes a zero flux, which is then met exactly.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import sympy
from sympy import Expr, S

from hpcfrac.expressions import functions as f
from hpcfrac.expressions.evaluate import value_of
from hpcfrac.expressions.functions import derivative
from hpcfrac.expressions.symbols import JETS, T, U, X, highest_derivative, holds_u, jet
from hpcfrac.problem.checks import total_order
from hpcfrac.problem.model import End, Model


@dataclass(frozen=True)
class Form:
    """In these expressions the symbol u is the unknown, and the user's u is `state`."""

    q: int
    K: Expr
    reaction: Expr  # the part of the source that depends on the unknown
    forcing: Expr  # the rest of it
    state: Expr
    exponent: float  # state = sign(unknown) |unknown|^exponent
    ends: tuple[End, ...]
    monotone_K: Expr  # K with its powers continued, in the user's u and with the user's q
    nonnegative: tuple[Expr, ...]  # in the user's u: below zero, the continuation decides
    roots: tuple[tuple[float, float], ...]  # of the unknown in the source: zeros and exponents

    @property
    def r(self) -> int:
        return highest_derivative(self.K)


def _is_power(node: Expr) -> bool:
    """A power of something in u, whose exponent is free of u."""
    return bool(node.is_Pow) and holds_u(node.base) and not holds_u(node.exp)


def _natural_parity(exponent: Expr) -> Expr:
    """(-1)^m for a whole m, and -1 for any other."""
    if exponent.is_Number:
        return S.One if float(exponent) % 2 == 0 else S.NegativeOne
    return 1 - 2 * f.nonzero(exponent - 2 * f.floor(exponent / 2))


def _monotone_power(model: Model) -> tuple[Expr, int] | None:
    """The power of u in K = c u^m or K = c u^m u_(x^r), and the parity that keeps K monotone."""
    n, top = total_order(model), jet(highest_derivative(model.K))
    moving = model.K.as_independent(*JETS, as_Add=True)[1]
    coefficient, rest = moving.as_independent(*JETS, as_Add=False)
    power = rest if top == U else rest / top
    if n % 2 or power.as_base_exp()[0] != U or holds_u(power.as_base_exp()[1]) or moving == U:
        return None
    centre = {"x": np.mean(model.x), "t": model.span / 2}
    exponent = power.as_base_exp()[1] if top == U else S.One
    forward = model.numeric(coefficient * exponent)(**centre) * (-1) ** (n // 2) <= 0
    return (power, -1 if top == U else 1) if forward and (power != U or top != U) else None


def _continue(expression: Expr, special: tuple[Expr, int] | None = None) -> Expr:
    """Every power of something in u that is not whole, as `continued`."""
    if special and expression == special[0]:
        return f.power(U, expression.as_base_exp()[1], S(special[1]))
    if not expression.args or not holds_u(expression):
        return expression
    if _is_power(expression) and not expression.exp.is_Integer:
        base, exponent = expression.args
        if base.func == f.absolute:
            return f.power(_continue(base.args[0]), exponent, S.One)
        if base.func == f.maximum and 0 in base.args and U in base.args:
            return f.continued(U, exponent, S.Zero)
        factor, rest = base.as_independent(*JETS, as_Add=False)
        parity = _natural_parity(exponent)
        if rest == U and factor != 1:
            return f.power(factor, exponent, parity) * f.power(U, exponent, parity)
        return f.power(_continue(base), exponent, parity)
    args = [_continue(arg, special) for arg in expression.args]
    if expression.is_Mul and f.sign(U) in args:  # sign(u) |u|^m, as users write it themselves
        for arg in args:
            if arg.func == f.continued and arg.args[::2] == (U, 1):
                others = [other for other in args if other not in (arg, f.sign(U))]
                return sympy.Mul(*others) * f.power(U, arg.args[1], S.NegativeOne)
    return expression.func(*args)


def _root_exponent(model: Model, K: Expr) -> Expr:
    """m if K holds u^m with 0 < m < 1, else 1.

    Where m is a parameter the choice is made by an expression, so that one compiled kernel
    serves all its values.
    """
    powers = [call.args[1] for call in K.atoms(f.continued) if call.args[0] == U]
    roots = [m for m in powers if not m.has(X, T) and (m.free_symbols or 0 < m < 1)]
    if not roots:
        return S.One
    m = min(sorted(roots, key=str), key=lambda m: abs(value_of(m, model.parameters)))
    return m if m.is_Number else f.where(f.positive(m * (1 - m)), m, S.One)


def roots_in(model: Model, expression: Expr) -> tuple[tuple[float, float], ...]:
    """The zero and the least exponent of each ``(a u + b)^m`` with 0 < m < 1."""
    found: dict[float, float] = {}
    for call in expression.atoms(f.continued):
        base, exponent = call.args[:2]
        base = base.replace(f.maximum, lambda a, b: a + b if 0 in (a, b) else f.maximum(a, b))
        slope = derivative(base, U)
        if slope != 0 and not (slope + exponent + f.bracket(base.subs(U, 0))).has(X, T, *JETS):
            zero, m = (value_of(g, model.parameters) for g in (-base.subs(U, 0) / slope, exponent))
            if 0 < m < 1 and np.isfinite(zero):
                found[zero] = min(m, found.get(zero, m))
    return tuple(sorted(found.items()))


def _in_root(expression: Expr, m: Expr) -> Expr:
    """The expression of u, as one of v = sign(u) |u|^m."""
    if expression == U:
        return f.power(U, 1 / m, S.NegativeOne)
    if expression.func == f.continued and expression.args[0] == U:
        return f.power(U, expression.args[1] / m, expression.args[2])
    if not expression.has(U):
        return expression
    return expression.func(*(_in_root(arg, m) for arg in expression.args))


def _sealed(model: Model, end: End) -> End:
    n = total_order(model)
    if end.derivatives.get(n - 1) != 0 or end.flux is not None or n > 4:
        return end
    flux = model.K
    for _ in range(model.q - 1):
        flux = derivative(flux, X) + sum(derivative(flux, jet(d)) * jet(d + 1) for d in range(n))
    zeros = {jet(d): S.Zero for d, datum in end.derivatives.items() if datum == 0}
    if flux.xreplace(zeros) != 0:
        return end
    return End(end.value, {d: g for d, g in end.derivatives.items() if d != n - 1}, S.Zero)


def _must_be_nonnegative(model: Model, special: tuple[Expr, int] | None) -> tuple[Expr, ...]:
    def whole(exponent: Expr) -> bool:
        return not exponent.has(X, T) and value_of(exponent, model.parameters).is_integer()

    bases = {
        node.base
        for formula in (model.K, model.source)
        for node in formula.atoms(sympy.Pow)
        if _is_power(node) and not whole(node.exp)
    }
    if special:
        m = special[0].as_base_exp()[1]
        if not whole(m) or (-1) ** value_of(m, model.parameters) != special[1]:
            bases.add(U)
    return tuple(sorted((base for base in bases if highest_derivative(base) == 0), key=str))


def prepare(model: Model) -> Form:
    special = _monotone_power(model)
    q, K = model.q, _continue(model.K, special)
    monotone_K, r = K, highest_derivative(K)
    coefficient, rest = K.as_independent(*JETS, as_Add=False)
    if r and rest == jet(r) and not coefficient.has(X):
        q, K = q + r, coefficient * U

    forcing, reaction = _continue(model.source).as_independent(U, as_Add=True)
    ends = tuple(_sealed(model, end) for end in model.ends)
    pointwise = highest_derivative(K) == 0 and not any(end.derivatives for end in ends)
    m = _root_exponent(model, K) if pointwise else S.One

    def changed(expression: Expr) -> Expr:
        return expression if m == 1 else _in_root(expression, m)

    def changed_end(end: End) -> End:
        return replace(
            end,
            value=None if end.value is None else f.power(end.value, m, S.NegativeOne),
            derivatives={d: _continue(g) for d, g in end.derivatives.items()},
            flux=None if end.flux is None else changed(_continue(end.flux)),
        )

    return Form(
        q=q,
        K=changed(K),
        reaction=changed(reaction),
        forcing=forcing,
        state=changed(U),
        exponent=1 / value_of(m, model.parameters),
        ends=tuple(map(changed_end, ends)),
        monotone_K=monotone_K,
        nonnegative=_must_be_nonnegative(model, special),
        roots=roots_in(model, changed(reaction)),
    )
