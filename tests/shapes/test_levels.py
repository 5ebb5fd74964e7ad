"""A shape's level function, and where segments meet its walls."""

import numpy as np
import pytest

from hpcfrac.problem.faces import Face
from tests.shapes.stated import axes_of, shape_of

AXES = axes_of(2)
X, Y = POINTS = np.random.default_rng(0).uniform(-1, 1, (2, 500))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x^2 + y^2 < 1", X**2 + Y**2 < 1),
        ("-0.2 <= x < 0.5 and not y > 0", (X >= -0.2) & (X < 0.5) & (Y <= 0)),
        ("x > 0 and y > 0 or x < -0.5", ((X > 0) & (Y > 0)) | (X < -0.5)),
        ("not (x > 0 or (y > 0 and 1e9*x > -5e8))", ~((X > 0) | ((Y > 0) & (X > -0.5)))),
        ("floor(2*x) == 1 or floor(y) != 0", (X >= 0.5) | (Y < 0)),
        ("sqrt(x) > 0.5", X > 0.25),
        ("not sqrt(x) > 0.5", X <= 0.25),
        ("where(x > 0, y, -y) > 0.1", np.where(X > 0, Y, -Y) > 0.1),
    ],
)
def test_the_level_is_positive_where_the_condition_holds(text, expected):
    assert np.array_equal(shape_of(AXES, text).level(POINTS) > 0, expected)


@pytest.mark.parametrize("disc", ["x^2 + y^2 < 0.49", "floor((x^2 + y^2)/0.49) == 0"])
def test_crossings_are_found_whether_the_level_is_smooth_or_jumps(disc):
    shape = shape_of(AXES, disc, "x < 0.5")
    angles = np.linspace(0, 6, 25)
    starts, steps = np.zeros((2, 25)), np.array([np.cos(angles), np.sin(angles)])
    shares, walls = shape.crossings(
        starts, steps, np.array([shape.level(starts), shape.level(steps)])
    )
    is_flat = 0.7 * steps[0] > 0.5
    assert shares == pytest.approx(np.where(is_flat, 0.5 / steps[0], 0.7), abs=2e-8)
    assert np.array_equal(walls, is_flat)


def test_a_face_is_reached_only_in_more_than_a_point():
    shape = shape_of(AXES, "x^2 + y^2 <= 1 or y > 0.5")
    assert [shape.reaches(face) for face in Face.of_domain(2)] == [True, True, False, True]


def test_a_wall_along_a_face_yields_only_to_a_face_that_is_named():
    assert not shape_of(AXES, "x > -1").reaches(Face.LEFT)
    assert shape_of(AXES, "x > -1", named_faces=[Face.LEFT]).reaches(Face.LEFT)
    assert shape_of(AXES, "y < sqrt(x + 1)").reaches(Face.LEFT)


def test_a_point_that_is_typed_on_a_wall_is_held():
    points = np.array([[0.7071, 0.7072, 0.72], [0.7071, 0.7072, 0.72]])
    assert shape_of(AXES, "x^2 + y^2 < 1").holds(points, 1e-3).tolist() == [True, True, False]
