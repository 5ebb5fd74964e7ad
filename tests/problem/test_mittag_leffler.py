"""The Mittag-Leffler function against its series, wherever a closed form may be in use."""

import mpmath
import pytest

from hpcfrac.expressions.functions import mittag_leffler_values

POINTS = [-9, -2, -0.5, -0.49, -1e-9, 0, 1e-9, 0.49, 0.5, 1, 2, 9]


def series(z, a, b):
    with mpmath.workdps(80):
        terms = (mpmath.mpf(z) ** k * mpmath.rgamma(a * k + b) for k in range(int(350 / a)))
        return float(mpmath.fsum(terms))


@pytest.mark.parametrize("a", [0.5, 1, 2, 3, 4, 5])
@pytest.mark.parametrize("b", [-1, 0, 0.5, 1 - 2**-53, 1, 2, 3, 4])
def test_values_agree_with_the_series(a, b):
    points = POINTS + [-300, 300] * (a >= 2)
    expected = [series(z, mpmath.mpf(a), mpmath.mpf(b)) for z in points]
    assert mittag_leffler_values(points, a, b) == pytest.approx(expected, rel=1e-11, abs=1e-13)
