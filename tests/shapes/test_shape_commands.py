"""The commands on a problem with a shape: its result, its pictures, and the studies."""

import json

import numpy as np
import pytest
import xarray
from PIL import Image

from hpcfrac.plotting.result_figure import result_figure

FILE = """
[tables]
scan = { file = "disc.png", x = [-1, 1], y = [-1, 1] }
[equations]
u = "u_t = laplace(u)"
[domain]
x = [-1, 1]
y = [-1, 1]
t = [0, 0.1]
inside = "scan(x, y) > 0.5"
[initial]
u = "1 + x"
[boundary]
wall = { outflow = "u" }
[space]
M = 31
[time]
rtol = 1e-4
[output]
times = 3
"""


@pytest.fixture
def disc(folder):
    """A grey picture of a disc of radius 0.6, whose centre is above the middle."""
    x = (np.arange(100) + 0.5) / 50 - 1
    grey = np.clip(0.5 + 4 * (0.6 - np.hypot(x, -x[:, None] - 0.2)), 0, 1)
    Image.fromarray(np.round(255 * grey).astype(np.uint8)).save(folder / "disc.png")
    (folder / "p.toml").write_text(FILE)


def test_a_result_holds_the_shape_and_its_pictures_show_it(cli, folder, disc):
    assert cli("run", "p.toml", "--engine=serial", "--set=output.stride=1").code == 0
    with xarray.open_dataset("p.nc") as data:
        distance = np.hypot(data.x, data.y - 0.2) - 0.6
        assert ((data.inside > 0) == (distance < 0)).where(abs(distance) > 0.01, True).all()
        assert data.weight.sum() == pytest.approx(0.36 * np.pi, rel=2e-3)
        assert data.u.where(distance > 0.1).isnull().all()
    first_map = result_figure(folder / "p.nc").axes[0]
    (outline,) = first_map.collections[-1].get_paths()
    assert np.hypot(*(outline.vertices - [0, 0.2]).T) == pytest.approx(0.6, abs=0.01)
    assert cli("plot", "p.nc", "-o", "p.gif").code == 0


def test_a_dry_run_warns_of_thin_parts(cli, disc):
    slit = "--set=domain.inside=scan(x, y) > 0.5 and abs(x) > 0.01"
    (warning,) = cli("run", "p.toml", "--dry-run", "--json", slit).summary["warnings"]
    assert "thinner than a cell" in warning


def test_converge_observes_the_order_in_a_shape(cli, disc):
    ended = cli(
        "converge",
        "p.toml",
        "--space",
        "--levels=3",
        "--engine=serial",
        "--json",
        "--set=space.M=15",
    )
    assert json.loads(ended.out)["space"][1]["difference_order"] == pytest.approx(2, abs=0.6)
