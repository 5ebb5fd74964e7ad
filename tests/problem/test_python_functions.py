"""Python functions that look across the grid: allowed as initial values, and nowhere else."""

import math
import pickle
import tomllib
from dataclasses import replace

import numpy as np
import pytest
import xarray
from scipy import integrate, interpolate, optimize, special

from hpcfrac import Global, InputError, solve
from hpcfrac.problem.fingerprint import fingerprint
from tests.reference import heat

GRID = np.linspace(0, 1, 101)
WAVE = np.sin(np.pi * GRID)


@pytest.mark.parametrize(
    ("key", "stated"),
    [
        ("equation.source", {"source": lambda u: u[-1]}),
        ("equation.source", {"source": lambda u: u[50]}),
        ("equation.source", {"source": lambda u: u[:, :1]}),
        ("equation.source", {"source": lambda u: u - np.mean(u)}),
        ("equation.source", {"source": lambda u: np.cumsum(u)}),
        ("equation.source", {"source": lambda u: np.diff(u)}),
        ("equation.source", {"source": lambda u: WAVE * u}),
        ("equation.source", {"source": lambda u, x: np.gradient(u, x)}),
        ("equation.source", {"source": lambda x: x / x.max()}),
        ("equation.source", {"source": lambda x: np.random.rand(*x.shape)}),
        ("equation.source", {"source": lambda u: u * np.random.rand()}),
        ("equation.K", {"K": lambda u: np.roll(u, 1)}),
        ("equation.K", {"K": lambda u: u / len(u)}),
        ("equation.exact", {"exact": lambda x, t: x * t.min()}),
        ("boundary.left.u", {"left": {"u": lambda t: t - t[0]}}),
        ("boundary.right.flux", {"right": {"flux": lambda u: np.sum(u)}}),
    ],
)
def test_a_function_that_is_not_elementwise_is_refused(key, stated):
    with pytest.raises(InputError, match=f"{key}: the function is not elementwise: it"):
        heat(**stated)


def masked(u):
    u[u < 0] = 0
    return u


@pytest.mark.parametrize(
    "source",
    [
        masked,
        special.j0,
        lambda u: math.log(u) if u > 0 else 0,
        lambda u: np.log(np.asarray(u)),
        lambda u, D: np.clip(u, 0, D),
        lambda u: interpolate.interp1d([0, 1], [1, 2])(u),
        lambda u: optimize.newton(lambda v: v**3 + v - u, np.array(u)),
        lambda x: np.sin(x[..., None] * np.arange(4)).sum(axis=-1),
        lambda t: integrate.quad(math.cos, 0, t)[0],
    ],
)
def test_elementwise_functions_are_accepted_however_they_are_written(source):
    heat(source=source, parameters={"D": 2})


@pytest.mark.parametrize(
    "initial",
    [
        WAVE,
        WAVE.tolist(),
        WAVE[:, None],
        xarray.DataArray(WAVE),
        lambda x: np.sin(np.pi * x) / np.sin(np.pi * x).max(),
        lambda x: WAVE,
        lambda x: math.sin(math.pi * x),
    ],
    ids=range(7),
)
def test_initial_values_on_the_grid_decay_as_the_sine_does(initial):
    solution = solve(replace(heat(alpha=1, t=(0, 0.1)), initial=initial), engine="serial")
    rate = (200 * math.sin(math.pi / 200)) ** 2
    assert np.abs(solution.u[-1] - math.exp(-rate / 10) * WAVE).max() < 1e-8


def test_a_function_of_the_grid_is_called_once_and_its_values_are_kept():
    calls = []

    def noise(x):
        values = np.random.rand(len(x))
        calls.append((x, values))
        return values

    sealed = {"left": {"flux": 0}, "right": {"flux": 0}}
    solution = solve(heat(initial=noise, x=(0.1, 0.7), M=9, rtol=1e-3, **sealed), engine="serial")
    ((x, values),) = calls
    assert np.array_equal(x, solution.x) and np.array_equal(values, solution.u[0])


def test_each_initial_condition_may_be_an_array():
    wave = {"alpha": 2, "t": (0, 0.5), "time": Global(N=14), "times": 2}
    solution = solve(heat(initial=[0 * WAVE, WAVE], **wave), engine="serial")
    speed = 200 * math.sin(math.pi / 200)
    assert np.abs(solution.u[-1] - math.sin(speed / 2) / speed * WAVE).max() < 1e-8


@pytest.mark.parametrize(
    ("stated", "words"),
    [
        ({"initial": [WAVE[1:-1]]}, "expected M \\+ 2 = 101 values.*not 99"),
        ({"initial": [1.0] * 100}, "expected M \\+ 2 = 101 values.*not 100"),
        ({"initial": lambda x: np.diff(x)}, "expected M \\+ 2 = 101 values.*not 100"),
        ({"initial": lambda x: x * WAVE[1:]}, "failed on the array of all 101 .*ValueError"),
        ({"initial": WAVE.tolist(), "alpha": 1.5}, "needs 2 \\(u, u_t\\), but 1 is given.*101"),
        ({"initial": WAVE * 1j}, "real numbers"),
        ({"initial": np.where(GRID == 0.5, np.nan, 1)}, "index 50 is not finite"),
    ],
)
def test_wrong_grid_values_are_explained(stated, words):
    with pytest.raises(InputError, match=f"initial.values: .*{words}"):
        heat(**stated)


def test_the_fingerprint_follows_the_values():
    def digest(problem):
        return fingerprint(problem._model)["initial"]

    first = heat(initial=WAVE)
    assert digest(first) == digest(pickle.loads(pickle.dumps(first)))
    assert digest(first) == digest(heat(initial=lambda x: WAVE))
    assert digest(first) != digest(heat(initial=WAVE + 1e-9 * (GRID == 0.5)))


@pytest.mark.parametrize("M", [9, 20_000])
def test_a_result_from_grid_values_can_be_saved(folder, M):
    values = np.sin(np.linspace(0, np.pi, M + 2))
    solve(heat(alpha=1, initial=values, M=M, rtol=1e-2, times=2), engine="serial").save("out.nc")
    with xarray.open_dataset("out.nc") as data:
        (stored,) = tomllib.loads(data.attrs["problem"])["initial"]["values"]
    assert stored == values.tolist() if M == 9 else "20002 values" in stored


def test_an_elementwise_function_is_not_evaluated_on_all_of_a_huge_grid():
    heat(initial=special.j0, M=1e11)
