"""The volumes, apertures and walls of cut cells, against elementary geometry."""

import math

import numpy as np
import pytest

from hpcfrac.arrays import tensor_grid
from hpcfrac.grid.cut_cells import CutCells
from tests.shapes.stated import axes_of, shape_of


def cut(axes, *conditions):
    return CutCells(shape_of(axes, *conditions), axes, [range(-1, a.M + 3) for a in axes])


def volume(cells):
    return float((cells.volumes * math.prod(tensor_grid(cells.widths))).sum())


@pytest.mark.parametrize(
    ("count", "M", "conditions", "expected", "areas", "tolerance"),
    [
        (2, 63, ["(x - 0.01)^2 + y^2 < 0.81"], 0.81 * np.pi, [1.8 * np.pi], 2e-4),
        (2, 63, ["abs(x) < 0.5", "abs(y - 0.003) < 0.31"], 0.62, [1.24, 2], 2e-3),
        (2, 63, ["abs(x - 0.007) + abs(y) < 0.71"], 2 * 0.71**2, [4 * 0.71 * 2**0.5], 1e-3),
        (2, 15, ["x < 0.0625 or y < 0"], 4 - 0.9375, [1.9375], 3e-3),
        (3, 23, ["x^2 + y^2 + z^2 < 1"], 4 / 3 * np.pi, [4 * np.pi], 2e-3),
    ],
)
def test_volumes_and_areas(count, M, conditions, expected, areas, tolerance):
    cells = cut(axes_of(count, M), *conditions)
    assert volume(cells) == pytest.approx(expected, rel=tolerance)
    assert np.bincount(cells.pieces.wall, cells.pieces.area) == pytest.approx(areas, rel=tolerance)


@pytest.mark.parametrize("count", [2, 3])
def test_a_flat_wall_is_exact_on_uneven_axes(count):
    axes = [axis.with_points(np.sin(np.linspace(-1, 1, 9) * np.pi / 2)) for axis in axes_of(count)]
    normal = np.array([0.2, 1, 0.3][:count])
    cells = cut(
        axes, " + ".join(f"{n}*{a.name}" for n, a in zip(normal, axes, strict=True)) + "< 0.1"
    )
    across, pieces = 2 ** (count - 1), cells.pieces
    assert volume(cells) == pytest.approx(1.1 * across, rel=1e-6)
    assert pieces.area.sum() == pytest.approx(across * np.linalg.norm(normal), rel=1e-6)
    assert pieces.area @ pieces.normal.T == pytest.approx(across * normal, rel=1e-6)
    centroids = cells.of_slots(pieces.box, cells.positions()) + pieces.centroid
    assert normal @ centroids == pytest.approx(0.1, abs=1e-6)


@pytest.mark.parametrize("count", [2, 3])
def test_the_faces_and_the_wall_of_each_cell_close(count):
    axes = axes_of(count, 19)
    cells = cut(axes, " + ".join(f"({a.name} - 0.02)^2" for a in axes) + " < 0.8")
    slots = cells.pieces.box
    for axis, apertures in enumerate(cells.apertures):
        through = apertures.flat[slots] - apertures.flat[slots - cells.stride(axis)]
        wall = cells.pieces.area * cells.pieces.normal[axis]
        assert through * 0.1 ** (count - 1) + wall == pytest.approx(0, abs=1e-13)


def test_any_part_of_the_grid_is_cut_as_the_whole_is():
    axes = axes_of(2, 23, periodic=True)
    shape = shape_of(axes, "abs(abs(x) - 1) + abs(y - 0.02) < 0.54 or abs(y + 0.875) < 0.125")
    whole = CutCells(shape, axes, [range(24)] * 2)
    for first in (-3, 5, 20):
        part = CutCells(shape, axes, [range(first, first + 7)] * 2)
        index = np.ix_(*[np.arange(first, first + 7) % 24] * 2)
        for found, expected in zip(
            [part.volumes, *part.apertures], [whole.volumes, *whole.apertures], strict=True
        ):
            assert np.array_equal(found, expected[index])


def test_a_hole_between_the_corners_is_found_and_cut():
    cells = cut(axes_of(2), "(x - 0.11)^2 + (y - 0.3)^2 > 0.01^2")
    assert cells.pieces.area.sum() == pytest.approx(0.02 * np.pi, rel=0.01)


def test_every_cut_cell_and_open_face_has_a_point_within_the_shape():
    axes = axes_of(2, 15)
    shape = shape_of(axes, "x^2 + 2*y^2 < 0.9")
    cells = CutCells(shape, axes, [range(17)] * 2)
    for between, shares in ((None, cells.volumes), *enumerate(cells.apertures)):
        assert shape.level(cells.inner_points(np.flatnonzero(shares), between)).min() > 0
