"""Watching the throwaway SLURM's jobs."""

from tests.processes import ROOT, succeed, wait_for

SLURM = ROOT / "slurm"


def drain(cluster):
    wait_for(lambda: not succeed(["squeue", "-h"], env=cluster).out, 400, 0.2)


def shown(cluster, job):
    return succeed(["scontrol", "show", "job", job], env=cluster).out
