"""Read an outline from rows of x and y or from GeoJSON. Shapely measures the distances."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, reduce
from pathlib import Path
from typing import Any

import numpy as np

from hpcfrac import limits
from hpcfrac.arrays import Array
from hpcfrac.data.columns import Columns, read_columns
from hpcfrac.data.selection import columns_of_outline
from hpcfrac.data.text import decode, plain, read_bytes
from hpcfrac.errors import InputError, shown

_RING_TITLES = {"ring", "part", "polygon", "hole", "group", "name", "id", "fid", "shapeid"}
_AT_ONCE = 1 << 16  # points that are held as Shapely's objects


class Outline:
    """A region of the plane that polygons bound. It may have holes, and several parts."""

    warnings: Sequence[str] = ()

    def __init__(self, region: Any) -> None:
        """`region` is a valid polygon or multipolygon of Shapely."""
        self._region = region
        #: It tells different outlines apart.
        self.digest = hashlib.sha256(region.wkb).hexdigest()[:16]
        left, bottom, right, top = region.bounds
        #: The longer side of the rectangle around it.
        self.size = max(right - left, top - bottom)

    def __reduce__(self) -> tuple[Any, ...]:
        return Outline, (self._region,)

    @cached_property
    def _edges(self) -> Any:
        """A search tree of the polygons' edges."""
        import shapely

        shapely.prepare(self._region)
        rings = map(shapely.get_coordinates, shapely.get_rings(shapely.get_parts(self._region)))
        ends = np.concatenate([np.stack([ring[:-1], ring[1:]], axis=1) for ring in rings])
        return shapely.STRtree(shapely.linestrings(ends))

    def distance(self, x: Array, y: Array) -> Array:
        """Return the signed distance from the outline, which is negative within it."""
        import shapely

        x, y = np.broadcast_arrays(x, y)
        points = np.stack([x.ravel(), y.ravel()], axis=1)
        distances = np.full(len(points), np.nan)
        finite = np.flatnonzero(np.isfinite(points).all(axis=1))
        for first in range(0, len(finite), _AT_ONCE):
            some = finite[first : first + _AT_ONCE]
            (found, _), lengths = self._edges.query_nearest(
                shapely.points(points[some]), return_distance=True, all_matches=False
            )
            distances[some[found]] = lengths
        within = shapely.contains_xy(self._region, *points.T)
        return np.where(within, -distances, distances).reshape(x.shape)


def _polygon(ring: Array) -> Any:
    """Return the region within one ring of vertices, (vertices, 2), which need not be closed."""
    import shapely

    start = f"the ring that starts at ({ring[0, 0]:g}, {ring[0, 1]:g})"
    if len(np.unique(ring, axis=0)) < 3:
        raise InputError(f"{start} has fewer than three different points")
    polygon = shapely.Polygon(ring)
    if not polygon.is_valid:
        raise InputError(
            f"{start} crosses itself ({shapely.is_valid_reason(polygon)}); list its points in "
            "order around it, and put an empty line before each further ring"
        )
    return polygon


def _of_rings(rings: Sequence[Array]) -> Any:
    """Return the region that some rings bound. One that lies within another is a hole in it."""

    def with_ring(region: Any, polygon: Any) -> Any:
        is_hole = region.intersection(polygon).area > 0.999 * polygon.area
        return region.difference(polygon) if is_hole else region.union(polygon)

    return reduce(with_ring, sorted(map(_polygon, rings), key=lambda polygon: -polygon.area))


def _closed_rings(points: Array) -> Iterator[Array]:
    """Split rows of x and y into rings. One ends where it returns to its first point."""
    while len(points):
        (returns,) = np.nonzero(np.all(points[3:] == points[0], axis=1))
        stop = returns[0] + 4 if len(returns) else len(points)
        while stop < len(points) and np.all(points[stop] == points[0]):
            stop += 1
        yield points[:stop]
        points = points[stop:]


def _marked_starts(columns: Columns, text: str) -> Array:
    """Mark the rows before which an empty line, or a column that names rings, begins a new one.

    Marks that would leave a ring with fewer than three rows mean something else, and do not count.
    """
    starts = np.zeros(len(columns.cells), bool)
    if isinstance(columns.cells, np.ndarray):
        return starts
    lines = plain(text).split("\n")
    kinds = [[not lines[number - 2].strip(" \t,;") for number, _ in columns.cells[1:]]]
    for k, title in enumerate(columns.names):
        if title.lower() in _RING_TITLES:
            names = np.array([cells[k] if k < len(cells) else "" for _, cells in columns.cells])
            kinds.append(names[1:] != names[:-1])
    for marks in kinds:
        if np.diff(np.flatnonzero([True, *marks, True])).min() >= 3:
            starts[1:] |= marks
    return starts


def _of_columns(columns: Columns, text: str = "") -> Any:
    """Return the region of rows of x and y. `text` is that of their file, if they have one."""
    points = columns.read(*columns_of_outline(columns), gaps=True)
    is_gap = ~np.isfinite(points).all(axis=1)
    pieces = np.split(points, np.flatnonzero(_marked_starts(columns, text) | is_gap))
    rings = [
        ring for piece in pieces for ring in _closed_rings(piece[np.isfinite(piece).all(axis=1)])
    ]
    if not rings:
        raise InputError("it has no row with both an x and a y")
    return _of_rings(rings)


def _polygons_in(item: Mapping[str, Any]) -> Iterator[Sequence[Any]]:
    """Yield the rings of each polygon in a GeoJSON object. A closed line counts as one."""
    for part in [*item.get("features", ()), *item.get("geometries", ()), item.get("geometry")]:
        yield from _polygons_in(part) if part else ()
    kind, coordinates = item.get("type"), item.get("coordinates", ())
    if kind == "MultiPolygon":
        yield from filter(None, coordinates)
    elif kind == "Polygon" and coordinates:
        yield coordinates
    elif kind == "LineString" and coordinates and coordinates[0] == coordinates[-1]:
        yield [coordinates]


def _of_geojson(document: Any) -> Any:
    """Return the union of all the polygons in a GeoJSON object (RFC 7946)."""
    import shapely

    try:
        polygons = [
            [np.array([vertex[:2] for vertex in ring], float)[:, [0, 1]] for ring in rings]
            for rings in _polygons_in(document)
        ]
    except (AttributeError, TypeError, ValueError, IndexError, KeyError, RecursionError):
        raise InputError("this is not GeoJSON: its coordinates are no rings of points") from None
    if not polygons:
        raise InputError("it holds no Polygon and no MultiPolygon; export the outline as one")
    if not all(np.isfinite(ring).all() for rings in polygons for ring in rings):
        raise InputError("a coordinate is not finite")
    return shapely.union_all([_of_rings(rings) for rings in polygons])


def _of_file(path: Path, decimal: str | None) -> Any:
    data = read_bytes(path, limits.TABLE_BYTES)
    if data.startswith(b"\x00\x00\x27\x0a"):
        raise InputError("this is a shapefile; export it as GeoJSON")
    is_text = not data.startswith((b"\x93NUMPY", b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b"))
    text = decode(data) if is_text else ""
    if not text.lstrip().startswith("{"):
        return _of_columns(read_columns(path, decimal), text)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"this is not valid GeoJSON ({error})") from None
    return _of_geojson(document)


def read_outline(source: Any, decimal: str | None) -> Outline:
    """Read a file, an array of shape (vertices, 2), or a GeoJSON object such as Shapely's."""
    source = getattr(source, "__geo_interface__", source)
    if isinstance(source, Path):
        region = _of_file(source, decimal)
    elif isinstance(source, Mapping):
        region = _of_geojson(source)
    else:
        try:
            points = np.array(source, float)
        except (TypeError, ValueError):
            points = np.zeros(0)
        if points.ndim != 2 or points.shape[1] != 2:
            raise InputError(f"expected a file's name or rows of x and y, not {shown(source)}")
        region = _of_columns(Columns([], points))
    if not region.area:
        raise InputError("its rings cancel, and leave no area; give each ring once")
    return Outline(region)
