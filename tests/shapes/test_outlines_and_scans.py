"""Tables that give a shape: outlines, pictures, stacks, and fields with gaps."""

import json
import pickle

import numpy as np
import pytest
import tifffile
import xarray
from PIL import Image

from hpcfrac import InputError, Table
from hpcfrac.data.tables import read_table
from hpcfrac.expressions.evaluate import Numeric
from hpcfrac.expressions.symbols import COORDINATES
from hpcfrac.expressions.tables import table_signature

OUTER, HOLE = [[0, 0], [4, 0], [4, 3], [0, 3]], [[1, 1], [2, 1], [2, 2], [1, 2]]
#: Points, each with its signed distance from the rectangle with the square hole.
DISTANCES = {(3, 1.5): -1, (1.5, 1.4): 0.4, (7, 7): 5, (0.25, 1.5): -0.25, (4, 1): 0}
POLYGON = {"type": "Polygon", "coordinates": [OUTER + OUTER[:1], HOLE + HOLE[:1]]}
UNIT = {"x": (0, 1), "y": (0, 1)}


def values(table, points, may_have_gaps=False):
    build, _, _ = table_signature("f", "f", read_table(table, "f", may_have_gaps))
    places = dict(zip("xyz", np.array(points, float).T, strict=False))
    return Numeric(build(*COORDINATES[: len(places)]), {})(**places)


def rows(points, prefix="", between=","):
    return "".join(f"{prefix}{x}{between}{y}\n" for x, y in points)


OUTLINES = {
    "an empty line": f"x,y\n{rows(OUTER)}\n{rows(HOLE)}",
    "closed rings": rows([*OUTER, OUTER[0], *HOLE, HOLE[0]], between=" "),
    "a row of NaN": f"{rows(OUTER)}NaN,NaN\n{rows(HOLE)}",
    "the hole first, and clockwise": f"{rows(HOLE)}\n{rows(OUTER[::-1])}",
    "named rings": f"ring,x,y\n{rows(OUTER, 'shore,')}{rows(HOLE, 'island,')}",
    "numbered rings": "ID;Easting (m);Northing (m)\r\n"
    + rows(OUTER, "1;", ";")
    + rows(HOLE, "2;", ";"),
    "y before x": "y,x\n" + "\n".join(rows(np.fliplr(ring)) for ring in (OUTER, HOLE)),
    "GeoJSON": json.dumps(POLYGON),
    "features, with heights": json.dumps(
        {
            "type": "FeatureCollection",
            "features": [
                {"type": "Feature", "geometry": {"type": "Point", "coordinates": [9, 9]}},
                {"type": "Feature", "geometry": None},
                {
                    "type": "Feature",
                    "geometry": {
                        "type": "MultiPolygon",
                        "coordinates": [[[[*p, 12.5] for p in r] for r in POLYGON["coordinates"]]],
                    },
                },
            ],
        }
    ),
}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", OUTLINES)
def test_an_outline_is_a_signed_distance(folder, name, encoding):
    (folder / "outline").write_text(OUTLINES[name], encoding=encoding)
    found = values(Table("outline", polygon=True), list(DISTANCES))
    assert found == pytest.approx(list(DISTANCES.values()), abs=1e-14)


def test_an_outline_from_python_survives_a_pickle():
    for data in (POLYGON, [*OUTER, [np.nan] * 2, *HOLE]):
        outline = pickle.loads(pickle.dumps(read_table(Table(data, polygon=True), "f")))
        assert outline.distance(*np.transpose(list(DISTANCES))) == pytest.approx(
            list(DISTANCES.values())
        )


def test_numbered_vertices_and_doubled_line_ends_start_no_rings(folder):
    lines = [f"{k},{x},{y}\n\n" for k, (x, y) in enumerate(OUTER)]
    (folder / "outline").write_text("id,x,y\n" + "".join(lines))
    assert values(Table("outline", polygon=True), [(1.5, 1.4)]) == pytest.approx(-1.4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,0\n1,1\n1,0\n0,1\n", r"starts at \(0, 0\) crosses itself"),
        ("0,0\n1,1\n", "fewer than three"),
        ("0,0,5\n1,1,6\n1,0,7\n", "head two of them x and y"),
        ('{"type": "Point", "coordinates": [0, 0]}', "no Polygon"),
        ('{"type": "Polygon", "coordinates": [[0, 0]]}', "not GeoJSON"),
        ('{"type": "Polygon", "coordinates": [[[0, 0],', "not valid GeoJSON"),
        (f"{rows(OUTER)}\n{rows(OUTER)}", "give each ring once"),
    ],
)
def test_a_faulty_outline_is_refused(folder, text, message):
    (folder / "outline").write_text(text)
    with pytest.raises(InputError, match=message):
        read_table(Table("outline", polygon=True), "f")


GREY = np.array([[0, 51, 102], [153, 204, 255]], np.uint8)
SAVERS = {
    "a.png": lambda path: Image.fromarray(GREY).save(path),
    "a.bmp": lambda path: Image.fromarray(GREY).convert("RGB").save(path),
    "16 bits.png": lambda path: Image.fromarray(GREY * np.uint16(257)).save(path),
    "palette.png": lambda path: Image.fromarray(GREY).convert("P").save(path),
    "transparent.png": lambda path: Image.fromarray(np.dstack([0 * GREY, 255 - GREY])).save(path),
    "lzw.tif": lambda path: Image.fromarray(GREY).save(path, compression="tiff_lzw"),
    "double.tif": lambda path: tifffile.imwrite(path, GREY / 255),
    "a.npy": lambda path: np.save(path, GREY),
}


@pytest.mark.parametrize("name", SAVERS)
def test_a_picture_has_its_top_row_at_the_largest_y(folder, name):
    SAVERS[name](folder / name)
    found = values(Table(name, x=(0, 3), y=(10, 12)), [(0, 12), (2.5, 10.5), (1, 11), (1.5, 11.5)])
    assert found == pytest.approx([0, 1, 0.4, 0.2], abs=1e-6)


def test_a_stack_has_its_first_page_at_the_least_z(folder):
    stack = np.array([GREY, 255 - GREY])
    tifffile.imwrite("stack.tif", stack, photometric="minisblack")
    for data in ("stack.tif", stack):
        found = values(Table(data, **UNIT, z=(0, 2)), [(0, 1, 0.5), (0, 1, 1.5), (0, 1, 0.75)])
        assert found == pytest.approx([0, 1, 0.25])


@pytest.mark.parametrize("kind", [bool, np.uint8, int, float])
def test_a_mask_stays_one(kind):
    assert values(Table(np.eye(2).astype(kind), **UNIT), [(0, 1), (1, 1)]).tolist() == [1, 0]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "say where the picture lies"),
        ({"x": (0, 1)}, "both x and y"),
        (UNIT | {"z": (0, 1)}, "3 by 2 pixels, but its ends are given along x and y and z"),
        ({"x": (1, 1), "y": (0, 1)}, "x: expected two different numbers"),
        (UNIT | {"column": 2}, "`column` does not apply to a picture"),
    ],
)
def test_a_picture_needs_its_ends(folder, keys, message):
    SAVERS["a.png"](folder / "a.png")
    with pytest.raises(InputError, match=message):
        read_table(Table("a.png", **keys), "f")


def test_a_damaged_picture_is_refused(folder):
    SAVERS["a.png"](folder / "a.png")
    (folder / "a.png").write_bytes((folder / "a.png").read_bytes()[:45])
    with pytest.raises(InputError, match="cannot be read as a picture"):
        read_table(Table("a.png", **UNIT), "f")


def test_a_field_with_gaps_takes_the_values_that_it_has():
    known = [[1, 3, np.nan], [5, np.nan, np.nan], [np.nan] * 3]
    field = Table(xarray.DataArray(known, {"y": [0, 1, 2], "x": [0, 1, 2]}, ("y", "x")))
    found = values(field, [(0.5, 0), (0.5, 0.5), (1.5, 0.5), (1.5, 1.5)], may_have_gaps=True)
    assert found == pytest.approx([2, 3, 3, np.nan], nan_ok=True)
    with pytest.raises(InputError, match="is missing"):
        read_table(field, "f")
