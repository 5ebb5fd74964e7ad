from fractions import Fraction

import numpy as np
import pytest

from hpcfrac import InputError
from hpcfrac.march.plan import make_plan
from hpcfrac.spatial.line.stencils import HALF, centred
from tests.reference import heat

SEALED = {"left": {"flux": 0}, "right": {"flux": 0}}


@pytest.mark.parametrize(
    ("derivative", "order", "shift", "weights", "divisor"),
    [
        (2, 2, 0, [1, -2, 1], 1),
        (2, 4, 0, [-1, 16, -30, 16, -1], 12),
        (1, 6, 0, [-1, 9, -45, 0, 45, -9, 1], 60),
        (4, 2, 0, [1, -4, 6, -4, 1], 1),
        (1, 4, HALF, [1, -27, 27, -1], 24),
    ],
)
def test_textbook_stencils(derivative, order, shift, weights, divisor):
    stencil = centred(derivative, order, Fraction(shift))
    assert [w * divisor for w in stencil.weights] == weights


@pytest.mark.parametrize("stride", [1, 4, 100])
@pytest.mark.parametrize("ends", [{}, SEALED, {"left": None, "right": None, "periodic": True}])
def test_the_ranks_share_every_point_once(ends, stride):
    parts = [make_plan(heat(M=29, **ends)._model, rank, 7).space.layout for rank in range(7)]
    kept = np.concatenate([part.kept(0, stride) + part.nodes[0].start for part in parts])
    assert kept.tolist() == [*range(0, 30, stride), 30]


@pytest.mark.parametrize("order", [2, 4, 6])
def test_the_weights_are_a_quadrature_of_the_schemes_order(order):
    grid = make_plan(heat(M=39, order=order, **SEALED)._model, 0, 1).space
    assert grid.weights() @ np.linspace(0, 1, 41) ** (order - 1) == pytest.approx(1 / order)


def test_too_many_ranks_for_the_stencil():
    model = heat(M=9, order=6)._model
    with pytest.raises(InputError, match="too many for M = 9.*at most 1 rank"):
        make_plan(model, 0, 3)
    assert make_plan(model.on([model.axes[0].resized(30)]), 0, 3).space.rows == 10
