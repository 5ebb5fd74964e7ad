"""A shape from its conditions alone, with no problem around it."""

from hpcfrac.expressions.convert import as_expression
from hpcfrac.expressions.functions import FUNCTIONS
from hpcfrac.expressions.parser import Scope
from hpcfrac.expressions.symbols import COORDINATES
from hpcfrac.problem.axes import Axis
from hpcfrac.problem.shape import Shape


def axes_of(count, M=31, **changes):
    return [Axis(name, (-1.0, 1.0), M, **changes) for name in "xyz"[:count]]


def shape_of(axes, *conditions, named_faces=()):
    scope = Scope({str(symbol): symbol for symbol in COORDINATES}, FUNCTIONS, frozenset())
    walls = {f"wall{k}": as_expression(text, scope) for k, text in enumerate(conditions)}
    return Shape(walls, axes, {}, named_faces)
