"""Powers and calls that are evaluated once for several uses, and data that are polylines."""

import numpy as np
import pytest
import sympy

from hpcfrac import Table
from hpcfrac.expressions import functions as f
from hpcfrac.expressions.code import with_powers_of
from hpcfrac.expressions.evaluate import Numeric, together
from hpcfrac.expressions.pointwise import Pointwise
from hpcfrac.expressions.smoothness import degree_in_pieces
from hpcfrac.expressions.symbols import T, unknown
from hpcfrac.runtime.tape import Tape
from tests.reference import heat

U = unknown(0)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("m", [0.3, 1.7])
def test_a_slope_is_taken_from_the_power_itself(m, compiled):
    value = f.continued(U, sympy.Float(m), sympy.S(-1))
    slope = f.derivative(value, U)
    assert {p for p in with_powers_of(value, slope).atoms(f.continued) if p.has(U)} == {value}

    pointwise = Pointwise(value, [slope], 1, compiled)
    z = np.array([[-2.0, 0.0, 1e-310, 1e-20, 3.0]])
    values, slopes = np.empty((2, *z.shape))
    coefficients = [Numeric(part, {})().reshape(1, 1) for part in pointwise.coefficients]
    pointwise(Tape(record=False), [values, slopes], [z, *coefficients])
    distance = np.where(z == 0, f.NEAR_ZERO * (m < 1), abs(z))
    assert slopes == pytest.approx(m * distance ** (m - 1), rel=1e-12, abs=1e-200)


def test_a_call_in_several_expressions_is_made_once():
    arguments = []
    counted = f.define("counted", lambda z: arguments.append(z) or 2 * z)
    numerics = [Numeric(e, {}) for e in (counted(T) + 1, f.exp(counted(T)) * counted(T))]
    assert together(numerics, t=np.float64(1.5)) == pytest.approx([4, 3 * np.exp(3)])
    assert arguments == [1.5]


@pytest.mark.parametrize(
    ("source", "degree"),
    [
        ("x^2", 0),
        ("heaviside(t - 0.3)*sin(x)", 0),
        ("3*line(t)*sin(x) + max(t - 0.5, 0)", 1),
        ("t*line(t/2)", 2),
        ("line(t)^2", np.inf),
        ("spline(t)", np.inf),
        ("sqrt(t)", np.inf),
    ],
)
def test_the_degree_of_data_between_their_breakpoints(source, degree):
    rows = np.array([[0, 0], [0.4, 1], [1, 0.5], [2, 3.0]])
    tables = {"line": rows, "spline": Table(rows, interpolation="cubic")}
    (equation,) = heat(source=source, tables=tables)._model.equations
    assert degree_in_pieces(equation.source, T) == degree
