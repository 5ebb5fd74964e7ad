"""The domain and its grid."""

from __future__ import annotations

from typing import TYPE_CHECKING

from hpcfrac import limits
from hpcfrac.errors import located
from hpcfrac.expressions.values import flag
from hpcfrac.problem.axes import Axis
from hpcfrac.problem.vocabulary import Definitions

if TYPE_CHECKING:
    from hpcfrac.problem.statement import Problem


def read_axes(problem: Problem, named: Definitions) -> tuple[Axis, ...]:
    read = named.constants
    if problem.x is None:  # equations in time alone
        return (Axis("x", (0.0, 1.0), 1),)
    with located("domain.x"):
        interval = read.interval(problem.x)
    with located("space.M"):
        M = read.whole(problem.M, 1, limits.M)
    with located("boundary.periodic"):
        return (Axis("x", interval, M, flag(problem.periodic)),)
