"""Read a picture, a stack of pictures or an array of pixels, as a field of grey levels."""

from __future__ import annotations

import io
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hpcfrac import limits
from hpcfrac.arrays import Array
from hpcfrac.data.netcdf import Field
from hpcfrac.data.text import read_bytes
from hpcfrac.data.times import TimeAxis
from hpcfrac.errors import InputError, shown

_TIFF_MARKS = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"
_PICTURE_MARKS = b"\x89PNG", b"\xff\xd8\xff", b"GIF8", *_TIFF_MARKS
_FORMATS = "PNG", "JPEG", "TIFF", "BMP", "GIF", "PPM", "WEBP"  # as Pillow names them


def is_picture(path: Path) -> bool:
    """Return whether a file begins as a picture of one of the usual formats does."""
    try:
        with path.open("rb") as file:
            return file.read(4).startswith(_PICTURE_MARKS)
    except (OSError, ValueError):
        return False


def _grey(page: Any) -> Array:
    """Return the pixels of one of Pillow's images, as a viewer shows them on white, in grey."""
    from PIL import Image, ImageOps

    has_16_bits = page.format == "PNG" and page.mode == "I"  # as Pillow before 10.3 opens those
    page = ImageOps.exif_transpose(page)
    if has_16_bits:
        return np.asarray(page, np.uint16)
    if page.mode in ("I", "F") or page.mode.startswith("I;16"):
        return np.asarray(page)
    white = Image.new("RGBA", page.size, "white")
    return np.asarray(Image.alpha_composite(white, page.convert("RGBA")).convert("L"))


def _pages(data: bytes) -> Array:
    """Return a picture's pixels, (pages, rows, columns). tifffile reads the types of number that
    Pillow does not."""
    from PIL import Image, ImageSequence, UnidentifiedImageError

    try:
        with Image.open(io.BytesIO(data), formats=_FORMATS) as image:
            return np.array([_grey(page) for page in ImageSequence.Iterator(image)])
    except UnidentifiedImageError:
        if not data.startswith(_TIFF_MARKS):
            raise ValueError("its format is unknown") from None
    import tifffile

    return np.asarray(tifffile.imread(io.BytesIO(data)))


def _pixels(source: Any) -> Array:
    if not isinstance(source, Path):
        try:
            return np.array(source)
        except ValueError:
            raise InputError(f"expected a file's name or an array, not {shown(source)}") from None
    data = read_bytes(source, limits.SCAN_BYTES)
    try:
        with warnings.catch_warnings(action="ignore"):  # of tags that the pixels do not need
            if data.startswith(b"\x93NUMPY"):
                return np.asarray(np.load(io.BytesIO(data), allow_pickle=False))
            return _pages(data)
    except Exception as error:  # each library raises many kinds for a damaged file
        raise InputError(
            f"this cannot be read as a picture ({error}); save it as PNG, TIFF or .npy"
        ) from None


def _grey_levels(pixels: Array) -> Array:
    """Scale unsigned pixels of 8 or 16 bits to the range from 0 to 1. Other numbers stay as they
    are, and so does a mask of zeros and ones."""
    if pixels.dtype.kind not in "biuf":
        raise InputError(f"expected real numbers, not values of type {pixels.dtype}")
    if pixels.dtype.kind == "u" and pixels.dtype.itemsize <= 2 and pixels.max() > 1:
        return pixels.astype(np.float32) / np.iinfo(pixels.dtype).max
    return pixels.astype(np.float32) if pixels.dtype.kind == "b" else pixels


def read_scan(
    source: Any, extents: Mapping[str, tuple[float, float]], may_have_gaps: bool
) -> Field:
    """Read a file or an array of pixels, whose outer edges lie at the `extents`, by axis.

    The top row is at the largest y, and the first page of a stack at the least z. Each value
    belongs to its pixel's centre.
    """
    import xarray

    pixels = _pixels(source).squeeze()
    if pixels.ndim != len(extents):
        remedy = "give z too, for a stack" if pixels.ndim == 3 else "give x and y for a picture"
        raise InputError(
            f"it has {' by '.join(map(str, pixels.shape[::-1])) or 'no'} pixels, but its ends are "
            f"given along {' and '.join(extents)}; {remedy}"
        )
    if not pixels.size:
        raise InputError("it has no pixels")
    centres = {}
    for (name, (a, b)), count in zip(extents.items(), pixels.shape[::-1], strict=True):
        first, last = (b, a) if name == "y" else (a, b)
        centres[name] = first + (last - first) * (np.arange(count) + 0.5) / count
    array = xarray.DataArray(_grey_levels(pixels), centres, list(centres)[::-1])
    return Field(array, TimeAxis(None, None), {}, may_have_gaps=may_have_gaps)
