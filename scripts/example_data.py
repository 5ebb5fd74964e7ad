"""Make up the data of the examples `well-field` and `porous-sample`. Neither is a measurement."""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np
from PIL import Image

_VERTICES = 96
_VOXELS = 40  # along each side


def write_outline(path: Path) -> None:
    """An aquifer of about 1,900 by 1,100 metres, with a lens of clay as a hole in it."""
    angle = 2 * np.pi * np.arange(_VERTICES) / _VERTICES
    lobes = 1 + 0.1 * np.cos(3 * angle + 0.6) + 0.05 * np.sin(5 * angle)
    edge = 1000 + 860 * lobes * np.cos(angle), 600 + 490 * lobes * np.sin(angle)
    lens = 1020 + 90 * np.cos(angle[::3]) + 30 * np.sin(angle[::3]), 570 + 130 * np.sin(angle[::3])
    rows = [
        f"{name},{x:.1f},{y:.1f}"
        for name, ring in (("edge", edge), ("lens", lens))
        for x, y in zip(*ring, strict=True)
    ]
    header = ["# Made up by scripts/example-data, in metres.", "ring,x,y"]
    path.write_text("\n".join([*header, *rows, ""]))


def write_scan(path: Path) -> None:
    """A sponge whose pores are bright: a gyroid of two periods a side, bent by long waves."""
    z, y, x = 2 * np.pi * (np.indices((_VOXELS,) * 3) + 0.5) / _VOXELS
    a, b, c = 2 * x + 0.6 * np.sin(y + 1), 2 * y + 0.6 * np.sin(z + 2), 2 * z + 0.6 * np.sin(x)
    gyroid = np.sin(a) * np.cos(b) + np.sin(b) * np.cos(c) + np.sin(c) * np.cos(a)
    grey = np.round(255 * (0.46 + gyroid / 3.4)).astype(np.uint8)
    first, *others = map(Image.fromarray, grey)
    first.save(path, save_all=True, append_images=others, compression="tiff_adobe_deflate")


if __name__ == "__main__":
    write_outline(Path(sys.argv[1]) / "well-field.csv")
    write_scan(Path(sys.argv[1]) / "porous-sample.tif")
