"""The functions of the expression language, as SymPy nodes.

They are our own nodes, not SymPy's, because SymPy's rewrite their arguments on construction, which
can take unbounded time on a user's text. Each knows its NumPy form, its derivative and, if Numba
can compile it, its source code.

To add a function, `define` it, list it in `FUNCTIONS`, and give it a rule in `bounds.py`.
Checkpoints digest the names of the nodes, so never rename one.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy
from sympy import Expr, S

from hpcfrac.arrays import Array
from hpcfrac.expressions.symbols import remembered

NEAR_ZERO = 1e-100  # where the slope of a root at zero is taken


class Call(sympy.Function):
    """A call of a known function. `define` makes a subclass for each, with these traits."""

    numeric: Callable[..., Any]  # evaluates it on arrays
    code: str | None = None  # its source for Numba, with a {} for each argument
    slope: Callable[..., Expr]  # its derivative, from the arguments and then their derivatives
    switch: Callable[..., Expr] | None = None  # changes its value where the call is not smooth
    opaque = False  # nothing is known about its smoothness
    random = False  # its values belong to one grid

    @classmethod
    def _should_evalf(cls, arg: Expr) -> int:
        return -1

    def _eval_evalf(self, prec: int) -> None:
        return None

    def _eval_derivative(self, symbol: sympy.Symbol) -> Expr:
        changes = [derivative(arg, symbol) for arg in self.args]
        if all(change == 0 for change in changes):
            return S.Zero
        return type(self).slope(*self.args, *changes)


@remembered
def derivative(expression: Expr, symbol: sympy.Symbol) -> Expr:
    """Return the partial derivative by a symbol, without the simplifications of `sympy.diff`."""
    return expression._eval_derivative(symbol) if expression.has(symbol) else S.Zero


def define(
    name: str, numeric: Callable[..., Any], count: Any = 1, base: type[Call] = Call, **traits: Any
) -> type[Call]:
    """Return a new node class for a function of `count` arguments, which `numeric` evaluates.

    `traits` become attributes of the class: see `Call`. SymPy tells nodes apart by `name`, so
    functions with different values need different names.
    """
    members = {
        key: staticmethod(value) if callable(value) else value for key, value in traits.items()
    }
    kind: Any = type(Call)
    node: type[Call] = kind(
        name, (base,), {"numeric": staticmethod(numeric), "nargs": count, **members}
    )
    return node


def _smooth(name: str, slope: Callable[[Expr], Expr], numeric: Any = None) -> type[Call]:
    """Define a smooth function of one argument that `math` has under the same name."""
    return define(
        name,
        numeric or getattr(np, name),
        code=f"math.{name}({{}})",
        slope=lambda z, dz: slope(z) * dz,
    )


def _flat(name: str, numeric: Callable[..., Any], code: str) -> type[Call]:
    """Define a piecewise constant function of one argument, which is its own switch."""
    node = define(name, numeric, code=code, slope=lambda z, dz: S.Zero)
    node.switch = staticmethod(node)
    return node


def _special(name: str, *leading: int) -> Callable[[Array], Array]:
    """Return a function of `scipy.special`, which is imported only when it is called.

    `leading` are its arguments before z, such as the order of a Bessel function.
    """

    def call(z: Array) -> Array:
        import scipy.special

        return np.asarray(getattr(scipy.special, name)(*leading, z))

    return call


def mittag_leffler_values(z: Any, a: Any, b: Any) -> Array:
    """Return E_(a,b)(z) for real z, and NaN where it is not defined.

    Near zero this sums the series. Elsewhere it calls pymittagleffler, which follows Garrappa
    (2015).
    """
    from pymittagleffler import mittag_leffler as evaluate
    from scipy.special import rgamma

    def one(z: float, a: float, b: float) -> float:
        if not (a > 0 and np.isfinite([z, a, b]).all()):
            return np.nan
        if z == 0 or (abs(z) < 0.5 and b > 0):  # the closed forms cancel; the series is quick
            k = np.arange(60)
            return float(np.sum((z**k * rgamma(a * k + b))[::-1]))
        if a == 3 and abs(b - 1) < 1e-12:  # the library's closed form is three times too large
            return float(rgamma(b)) + z * one(z, a, a + b)
        try:
            value = evaluate(z, a, b)
        except (ValueError, RuntimeError):
            return np.nan
        return np.nan if value is None else complex(value).real

    with np.errstate(all="ignore"):
        return np.asarray(np.vectorize(one, otypes=[float])(z, a, b))


def _continued(base: Array, exponent: Array, parity: Array) -> Array:
    return np.asarray(np.abs(base) ** exponent * np.where(base < 0, parity, 1.0))


def _polygamma(order: int) -> type[Call]:
    return define(
        f"polygamma{order}",
        _special("polygamma", order),
        slope=lambda z, dz: _polygamma(order + 1)(z) * dz,
    )


_ERF = sympy.Float(2 / np.sqrt(np.pi))

exp: type[Call] = _smooth("exp", lambda z: exp(z))
expm1 = _smooth("expm1", lambda z: exp(z))
log = _smooth("log", lambda z: 1 / z)
log1p = _smooth("log1p", lambda z: 1 / (1 + z))
sin: type[Call] = _smooth("sin", lambda z: cos(z))
cos: type[Call] = _smooth("cos", lambda z: -sin(z))
tan: type[Call] = _smooth("tan", lambda z: 1 + tan(z) ** 2)
sinh: type[Call] = _smooth("sinh", lambda z: cosh(z))
cosh: type[Call] = _smooth("cosh", lambda z: sinh(z))
tanh: type[Call] = _smooth("tanh", lambda z: 1 - tanh(z) ** 2)
asin = _smooth("asin", lambda z: (1 - z**2) ** -0.5, np.arcsin)
acos = _smooth("acos", lambda z: -((1 - z**2) ** -0.5), np.arccos)
atan = _smooth("atan", lambda z: 1 / (1 + z**2), np.arctan)
asinh = _smooth("asinh", lambda z: (z**2 + 1) ** -0.5, np.arcsinh)
acosh = _smooth("acosh", lambda z: (z**2 - 1) ** -0.5, np.arccosh)
atanh = _smooth("atanh", lambda z: 1 / (1 - z**2), np.arctanh)
erf = _smooth("erf", lambda z: _ERF * exp(-(z**2)), _special("erf"))
erfc = _smooth("erfc", lambda z: -_ERF * exp(-(z**2)), _special("erfc"))
gamma: type[Call] = _smooth("gamma", lambda z: gamma(z) * _polygamma(0)(z), _special("gamma"))
atan2 = define(
    "atan2",
    np.arctan2,
    2,
    code="math.atan2({}, {})",
    slope=lambda y, x, dy, dx: (x * dy - y * dx) / (x**2 + y**2),
)
# Keeps a sum together, where SymPy would merge it into the sum around it.
bracket = define("bracket", lambda z: z, code="({})", slope=lambda z, dz: dz)

sign = _flat("sign", np.sign, "np.sign({})")
floor = _flat("floor", np.floor, "np.floor({})")
positive = _flat("positive", lambda z: np.greater(z, 0) * 1.0, "(1.0 if {} > 0 else 0.0)")
nonnegative = _flat("nonnegative", lambda z: (z >= 0) * 1.0, "(1.0 if {} >= 0 else 0.0)")
nonzero = _flat("nonzero", lambda z: np.not_equal(z, 0) * 1.0, "(1.0 if {} != 0 else 0.0)")

where: type[Call] = define(
    "where",
    lambda c, a, b: np.where(c != 0, a, b),
    3,
    code="({1} if {0} != 0 else {2})",
    slope=lambda c, a, b, dc, da, db: da if da == db else where(c, da, db),
)
absolute = define(
    "abs", np.abs, code="abs({})", slope=lambda z, dz: sign(z) * dz, switch=lambda z: positive(z)
)
maximum = define(
    "max",
    np.maximum,
    2,
    code="max({}, {})",
    slope=lambda a, b, da, db: where(nonnegative(a - b), da, db),
    switch=lambda a, b: positive(a - b),
)
minimum = define(
    "min",
    np.minimum,
    2,
    code="min({}, {})",
    slope=lambda a, b, da, db: where(nonnegative(b - a), da, db),
    switch=lambda a, b: positive(a - b),
)
mittag_leffler: type[Call] = define(
    "mittag_leffler",
    mittag_leffler_values,
    3,
    slope=lambda z, a, b, dz, da, db: (
        (mittag_leffler(z, a, a + b - 1) + (1 - b) * mittag_leffler(z, a, a + b)) / a * dz
    ),
)

# |base|^exponent, times `parity` where the base is negative. The slope's exponent may be
# negative, so its base is kept off zero: Newton can work with a huge slope but not an infinite.
continued: type[Call] = define(
    "continued",
    _continued,
    3,
    slope=lambda z, m, parity, dz, dm, dp: m * power_slope(z, m - 1, -parity) * dz,
)
off_zero = define(
    "off_zero",
    lambda z, small: np.where(z == 0, small, z),
    2,
    code="({0} if {0} != 0 else {1})",
    slope=lambda z, small, dz, dsmall: dz,
)


def power(base: Expr, exponent: Expr, parity: Expr) -> Expr:
    """Return ``|base|^exponent``, times `parity` for a negative base: as a plain power if it is
    one.
    """
    if exponent.is_Number and float(exponent).is_integer() and parity == (-1) ** int(exponent):
        return base ** int(exponent)
    return continued(base, exponent, parity)


def _off_zero(base: Expr) -> Expr:
    """Keep an expression off zero, by as much as its rounding may hide.

    A difference, as in (1 - u)^m, is zero as soon as it is below rounding. So is a product of one.
    """
    if base.is_Mul:
        base = sympy.Mul(*(_off_zero(arg) if arg.is_Add else arg for arg in base.args))
    return off_zero(base, NEAR_ZERO + 1e-16 * abs(base.as_coeff_Add()[0]))


def power_slope(base: Expr, exponent: Expr, parity: Expr) -> Expr:
    """Return `power` for use in a derivative, with the base kept off zero if that is a pole."""
    safe = exponent.is_Number and exponent >= 0
    return power(base if safe else _off_zero(base), exponent, parity)


def _fold(node: type[Call]) -> Callable[..., Expr]:
    """Extend a function of two arguments to any number, as a balanced tree of calls."""

    def call(*args: Expr) -> Expr:
        half = len(args) // 2
        return node(call(*args[:half]), call(*args[half:])) if half else args[0]

    return call


MANY = 64  # arguments of min and max

_ONE_ARGUMENT: dict[str, Callable[..., Expr]] = {
    **{
        node.__name__: node
        for node in (exp, expm1, log, log1p, sin, cos, tan, sinh, cosh, tanh, erf, erfc, gamma)
    },
    **{node.__name__: node for node in (asin, acos, atan, asinh, acosh, atanh, sign, floor)},
    **{"arc" + node.__name__[1:]: node for node in (asin, acos, atan, asinh, acosh, atanh)},
    "abs": absolute,
    "ln": log,
    "log10": lambda z: log(z) / np.log(10.0),
    "log2": lambda z: log(z) / np.log(2.0),
    "sqrt": lambda z: z**0.5,
    "cbrt": lambda z: sign(z) * absolute(z) ** (1 / 3),
    "sec": lambda z: 1 / cos(z),
    "csc": lambda z: 1 / sin(z),
    "cot": lambda z: 1 / tan(z),
    "sech": lambda z: 1 / cosh(z),
    "csch": lambda z: 1 / sinh(z),
    "coth": lambda z: 1 / tanh(z),
    "ceil": lambda z: -floor(-z),
    "heaviside": nonnegative,
}

Signature = tuple[Callable[..., Expr], int, int]
"""How to build a call, and the least and the most arguments that it takes."""

FUNCTIONS: dict[str, Signature] = {
    **{name: (build, 1, 1) for name, build in _ONE_ARGUMENT.items()},
    "atan2": (atan2, 2, 2),
    "arctan2": (atan2, 2, 2),
    "mod": (lambda a, b: a - b * floor(a / b), 2, 2),
    "min": (_fold(minimum), 2, MANY),
    "max": (_fold(maximum), 2, MANY),
    "where": (where, 3, 3),
    "mittag_leffler": (lambda z, a, b=S.One: mittag_leffler(z, a, b), 2, 3),
}

COMPARISONS: dict[str, Callable[[Expr, Expr], Expr]] = {
    "<": lambda a, b: positive(b - a),
    ">": lambda a, b: positive(a - b),
    "<=": lambda a, b: nonnegative(b - a),
    ">=": lambda a, b: nonnegative(a - b),
    "==": lambda a, b: 1 - nonzero(a - b),
    "!=": lambda a, b: nonzero(a - b),
}
