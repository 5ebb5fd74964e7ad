"""Generate source code for the part of an expression that holds the unknowns.

The code holds no text of the user's.
"""

from __future__ import annotations

import numpy as np
import sympy
from sympy import Expr

from hpcfrac.expressions.functions import continued, define, off_zero
from hpcfrac.expressions.symbols import holds_u

_LONGEST_PRODUCT = 16  # factors, up to which a whole power is multiplied out

_quotient = define(
    "quotient",
    lambda a, b, at_zero: np.where(b != 0, a / b, at_zero),
    3,
    code="({0} / {1} if {1} != 0 else {2})",
)


def with_powers_of(value: Expr, slope: Expr) -> Expr:
    """Rewrite a slope of `value` so that each ``z^(m - 1)`` is the value's own z^m, divided by z.

    A power costs as much as a dozen divisions.
    """
    by_base: dict[Expr, list[Expr]] = {}
    for power in value.atoms(continued):
        by_base.setdefault(power.args[0], []).append(power)

    def rewritten(node: Expr) -> Expr:
        if not (node.args and holds_u(node)):
            return node
        if node.func == continued:
            base, exponent, parity = node.args
            z, zero = base.args if base.func == off_zero else (base, sympy.S.Zero)
            for power in by_base.get(z, ()):
                if (power.args[1] - 1, -power.args[2]) == (exponent, parity):
                    return _quotient(power, z, continued(zero, exponent, parity))
        return node.func(*map(rewritten, node.args))

    return rewritten(slope)


def hoist(node: Expr, coefficients: dict[Expr, sympy.Symbol]) -> Expr:
    """Replace each part that is free of the unknowns by a symbol c0, c1, and so on.

    The parts are added to `coefficients`, for the caller to evaluate outside the compiled loop.
    """
    if not holds_u(node):
        return coefficients.setdefault(node, sympy.Symbol(f"c{len(coefficients)}"))
    if not node.args:
        return node
    args = list(node.args)
    if node.is_Add or node.is_Mul:
        free = [arg for arg in args if not holds_u(arg)]
        args = [arg for arg in args if holds_u(arg)]
        if free:
            args.insert(0, node.func(*free))
    # A literal exponent stays, since it decides whether a power is a product or a square root.
    is_power = node.is_Pow or node.func == continued
    kept = [is_power and k > 0 and arg.is_Number for k, arg in enumerate(args)]
    return node.func(*(a if k else hoist(a, coefficients) for a, k in zip(args, kept, strict=True)))


def _power_code(base: str, exponent: Expr, code: str) -> str:
    """Return the code of a power, as a product and a square root where that is possible.

    `code` is that of the exponent. The base must not be negative, unless the exponent is whole.
    """
    if not exponent.is_Number:
        return f"({base} if {code} == 1 else 1.0 if {code} == 0 else {base} ** {code})"
    whole, rest = divmod(abs(float(exponent)), 1)
    if whole > _LONGEST_PRODUCT or rest not in (0, 0.5):
        return f"{base} ** {code}"
    factors = [base] * int(whole)
    if rest:
        factors.append(f"math.sqrt({base})")
    product = " * ".join(factors) or "1.0"
    return f"1.0 / ({product})" if exponent < 0 else f"({product})"


def emit(node: Expr, names: dict[Expr, str], lines: list[str]) -> str:
    """Append to `lines` the statements that compute a node, and return the code of its value.

    `names` has the code of each symbol, and gains that of each node, so what recurs is computed
    once.
    """
    if node in names:
        return names[node]
    if node.is_Number:
        return f"({float(node)!r})"
    args = [emit(arg, names, lines) for arg in node.args]
    if node.is_Add or node.is_Mul:
        code = (" + " if node.is_Add else " * ").join(args)
    elif node.is_Pow:
        code = _power_code(args[0], node.exp, args[1])
    elif node.func == continued:
        size = _power_code(f"abs({args[0]})", node.args[1], args[1])
        code = f"{size} * ({args[2]} if {args[0]} < 0 else 1.0)"
    else:
        code = node.code.format(*args)
    names[node] = f"v{len(lines)}"
    lines.append(f"{names[node]} = {code}")
    return names[node]
