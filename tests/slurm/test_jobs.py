"""The files in slurm/, through real sbatch and srun."""

import csv
import shutil

import numpy as np
import pytest

from tests.manual import blocks, checkout, run_shell
from tests.processes import ROOT, example, hpcfrac, launch, read, succeed, wait_for
from tests.slurm.jobs import SLURM, drain, shown

pytestmark = pytest.mark.slurm
LONG = example("fisher-kpp"), "--set=boundary.left.flux=sin(6*t)^2", "--set=domain.t=[0, 60]"


def table(path):
    with open(path) as file:
        return list(csv.DictReader(file))


def submit_long_run(cluster, folder):
    job = succeed([SLURM / "submit", "--ntasks=2", *LONG, "-o", "out.nc"], env=cluster).out.split()[
        -1
    ]
    wait_for((folder / "out.checkpoint").exists)
    return job


@pytest.mark.parametrize("launcher", ["srun", "mpiexec -launcher fork"])
def test_a_signalled_job_requeues_itself_and_ends_as_if_uninterrupted(cluster, folder, launcher):
    job = submit_long_run(cluster | {"HPCFRAC_LAUNCHER": launcher}, folder)
    succeed(["scancel", "--signal=USR1", job], env=cluster)
    drain(cluster)
    log = (folder / f"slurm-{job}.out").read_text()
    assert "stopped by SIGUSR1" in log and "2 ranks" in log
    state = shown(cluster, job)
    assert "Restarts=1" in state and "JobState=COMPLETED" in state
    succeed(hpcfrac("run", *LONG, "-o", "whole.nc", ranks=2))
    assert np.abs(read("out.nc") - read("whole.nc")).max() < 1e-12


def test_a_cancelled_job_stays_cancelled(cluster, folder):
    job = submit_long_run(cluster, folder)
    succeed(["scancel", job], env=cluster)
    drain(cluster)
    assert "JobState=CANCELLED" in shown(cluster, job)
    assert (folder / "out.checkpoint").exists() and not (folder / "out.nc").exists()


def test_a_mistake_never_reaches_the_queue(cluster, folder):
    ended = launch([SLURM / "submit", example("nonlinear"), "--set", "space.N=5"], env=cluster)
    assert ended.code == 2 and "belongs under [time]" in ended.errors[0]
    assert not succeed(["squeue", "-h"], env=cluster).out


def test_a_sweep_is_gathered(cluster, folder):
    values = "u", "2 * u", "sqrt(u)"
    command = [SLURM / "sweep", "--ntasks=2", "my sweep", example("subdiffusion"), "equation.K"]
    succeed([*command, *values], env=cluster | {"HPCFRAC_LAUNCHER": "mpiexec"})
    drain(cluster)
    rows = table("my sweep/sweep.csv")
    assert [(r["equation.K"], r["status"], r["ranks"]) for r in rows] == [
        (K, "converged", "2") for K in values
    ]
    assert launch([*command, "u^2"], env=cluster).code == 2


@pytest.mark.parametrize(("kind", "grids"), [("strong", ["199", "199"]), ("weak", ["199", "399"])])
def test_a_scaling_study(cluster, folder, kind, grids):
    command = [
        SLURM / "scale",
        "--time=5",
        kind,
        example("nonlinear"),
        "--ranks",
        "1,2",
        "-o",
        "study",
    ]
    succeed(command, env=cluster)
    drain(cluster)
    rows = table("study/scaling.csv")
    assert [(row["ranks"], row["M"]) for row in rows] == list(zip("12", grids, strict=True))
    assert (folder / "study/scaling.png").exists()
    assert "efficiency" in succeed(command, env=cluster).out  # all is there: nothing is submitted


def test_the_manuals_jobs(cluster, folder):
    checkout(folder)
    shutil.copy(example("nonlinear"), "p.toml")
    (code,) = (code for _, code in blocks(ROOT / "docs/clusters.md") if code.startswith("slurm/"))
    run_shell(code, cluster)
    drain(cluster)
    assert read("p.nc").shape == (11, 10001)
    assert (len(table("alphas/sweep.csv")), len(table("p-weak/scaling.csv"))) == (3, 2)
