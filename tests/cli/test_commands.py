"""The commands, their output and their exit codes."""

import os
import pty
import shutil
import subprocess

import pytest
import xarray
from matplotlib.image import imread

from hpcfrac.examples import names
from hpcfrac.runtime.stopping import duration
from tests.problems import boxes, shapes
from tests.processes import ENVIRONMENT, example, files, hpcfrac, python, succeed

SUBDIFFUSION = example("subdiffusion")


@pytest.mark.parametrize("name", names())
def test_every_example_is_listed_solved_and_drawn(cli, folder, name):
    assert f"\n{name} " in "\n" + cli("example").out
    (folder / "p.toml").write_text(cli("example", name).out)
    assert "# Cost: " in (folder / "p.toml").read_text()
    M = 15 if name in boxes.EXAMPLES else shapes.EXAMPLES.get(name)
    small = [f"--set=space.M={M}", "--set=space.check=false"] * bool(M)
    ended = cli("run", "p.toml", "--json", *small)
    assert (ended.code, ended.summary["status"], ended.summary["warnings"]) == (0, "converged", [])
    met = 1e-6 if small else 1e-12  # a box stops at a share of its tolerance
    assert all(law["local_relative"] < met for law in ended.summary["conservation"])
    assert cli("plot", "p.nc").code == 0 and imread("p.png").std() > 0.05


def test_the_summary(cli, folder):
    exact = "equation.exact=t + 1"
    summary = cli(
        "run", SUBDIFFUSION, "--json", "--no-output", "--set", exact, "--engine", "serial"
    ).summary
    assert [summary[key] for key in ("engine", "ranks", "unknowns", "slabs")] == [
        "serial",
        1,
        1990,
        1,
    ]
    assert list(summary["seconds"]) == ["setup", "compile", "solve", "check", "output"]
    assert summary["error"] == pytest.approx(3 - 1.81302, abs=1e-5)
    assert summary["peak_memory_bytes"] > 1e7 and files(folder) == []
    assert cli("run", SUBDIFFUSION, "--quiet")[1:] == ("", "")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["rnu"], "did you mean 'run'"),
        (["run", "absent.toml"], "absent.toml: cannot be read"),
        (["run", "p.toml", "--quite"], "did you mean '--quiet'"),
        (["run", "p.toml", "--set", "alpha=1"], "as in equation.alpha="),
        (["run", "p.toml", "-o", "p.toml"], "both the problem file and the output"),
        (["run", "p.toml", "-o", "a", "--checkpoint", "./a"], "both the output and the checkpoint"),
        (["run", "p.toml", "-o", "absent/a.nc"], "cannot write absent/a.nc"),
        (["run", "p.toml", "-o", "/tmp"], "folder"),
        (["run", "p.toml", "--walltime", "soon"], "HH:MM:SS"),
        (["run", "p.toml", "--engine", "serial", "-snes_monitor"], "serial engine"),
        (["run", "p.toml", "--set", "space.M=1e11", "--engine", "serial"], "cannot fit"),
        (["run", "p.toml", "--set", "equation.source=1/(x - 0.5)"], "p.toml: equation.source"),
        (
            ["run", "p.toml", "--set=time.method=slabs", "--set=equation.source=sqrt(1 - t)"],
            "not finite",
        ),
        (["run", "p.toml", "--dry-run", "--set", "initial.values=1/(x - 0.5)"], "not finite"),
        (["example", "kdv"], "unknown example"),
        (["scale", "strnog", "p.toml"], "did you mean 'strong'"),
        (["scale", "strong", "p.toml", "--ranks", "1,500"], "too many"),
    ],
    ids=str,
)
def test_wrong_input_exits_with_2_and_touches_nothing(cli, folder, words, message):
    shutil.copy(SUBDIFFUSION, "p.toml")
    ended = cli(*words)
    assert ended.code == 2 and ended.err.count("\n") == 1 and message in ended.errors[0]
    assert (
        files(folder) == ["p.toml"] and (folder / "p.toml").read_text() == SUBDIFFUSION.read_text()
    )


def test_a_diverged_solve_leaves_no_result(cli, folder):
    ended = cli("run", SUBDIFFUSION, "--set=equation.source=50*exp(u)", "--set=space.M=9", "--json")
    assert (ended.code, ended.summary["status"], files(folder)) == (3, "failed", [])
    assert "diverged" in ended.errors[0]


def test_a_blow_up_keeps_what_was_computed_under_a_partial_name(cli, folder):
    settings = "equation.alpha=1", "equation.source=u^2", "initial.values=0.5", "space.M=5"
    ended = cli("run", example("fisher-kpp"), *(f"--set={s}" for s in settings), "-o", "out.nc")
    assert (ended.code, files(folder)) == (3, ["out.partial.nc"])
    assert "blow up" in ended.errors[0] and "out.partial.nc" in ended.errors[0]
    with xarray.open_dataset("out.partial.nc") as data:
        assert data.attrs["status"] == "failed" and data.t[-1] == pytest.approx(2, abs=1e-5)
        assert data.u[:-1, 0].values == pytest.approx(1 / (2 - data.t[:-1].values), rel=1e-5)


def test_a_warning_is_one_plain_line(cli):
    ended = cli(
        "run", SUBDIFFUSION, "--set=equation.K=-u", "--set=space.M=3", "--set=domain.x=[0, 99]"
    )
    assert ended.code == 0 and ended.err.startswith("hpcfrac: warning: the problem is ill-posed")


@pytest.mark.parametrize(
    ("name", "M"),
    [("subdiffusion", 1e6), ("nonlinear", 5e5), ("layered-medium", 1e5), ("thin-film", 5e3)],
)
def test_a_dry_run_sizes_the_job(cli, folder, name, M):
    run = "run", example(name), f"--set=space.M={M}", "--json", "--set=output.times=2"
    estimate = cli(*run, "--dry-run").summary
    assert files(folder) == []
    summary = succeed(hpcfrac(*run)).summary
    assert estimate["unknowns"] == summary["unknowns"]
    assert 0.9 < estimate["memory_bytes"] / summary["peak_memory_bytes"] < 1.6
    assert estimate["output_bytes"] == pytest.approx(
        (folder / f"{name}.nc").stat().st_size, rel=0.1
    )


def test_a_terminal_gets_a_progress_bar(folder):
    ours, theirs = pty.openpty()
    command = [str(word) for word in hpcfrac("run", example("fisher-kpp"))]
    subprocess.run(command, stderr=theirs, env=ENVIRONMENT, check=True, timeout=300)
    shown = os.read(ours, 4096).decode()
    os.close(ours), os.close(theirs)
    assert shown.startswith("\r[") and "slabs" in shown


@pytest.mark.parametrize("words", [["--help"], ["run", "--help"], ["example"]])
def test_help_imports_nothing_heavy(words):
    imported = succeed(python("-X", "importtime", "-m", "hpcfrac", *words)).err
    assert "hpcfrac.cli" in imported
    assert not any(name in imported for name in ("numpy", "scipy", "numba", "sympy"))


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("01:02:03", 3723), ("2:30", 150), ("30", 1800), ("1-02", 93600), ("1-00:00:01", 86401)],
)
def test_wall_times_are_read_as_slurm_reads_them(text, seconds):
    assert duration(text) == seconds
