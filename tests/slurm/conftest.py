"""A throwaway SLURM: its own key, its own folder, and loopback alone."""

import getpass
import os
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.processes import ENVIRONMENT, kill, launch, wait_for

CONFIGURATION = """\
ClusterName=throwaway
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthType=auth/munge
CredType=cred/munge
AuthInfo=socket={home}/munge.socket,cred_expire=5
SlurmUser={user}
SlurmdUser={user}
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
MpiDefault=pmi2
KillOnBadExit=1
MaxArraySize=4
ReturnToService=2
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0,bf_interval=1
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 State=UNKNOWN
PartitionName=all Nodes=ALL Default=YES MaxTime=30 State=UP
PartitionName=other Nodes=ALL MaxTime=30 State=UP
"""


def free_ports():
    with socket.socket() as one, socket.socket() as other:
        for each in (one, other):
            each.bind(("127.0.0.1", 0))
        return one.getsockname()[1], other.getsockname()[1]


@pytest.fixture(scope="session")
def cluster():
    """The environment in which SLURM's commands reach it."""
    with ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm")))
        host, user = socket.gethostname().split(".")[0], getpass.getuser()
        text = CONFIGURATION.format(home=home, host=host, user=user, ports=free_ports())
        (home / "slurm.conf").write_text(text)
        (home / "munge.key").write_bytes(os.urandom(128))
        (home / "munge.key").chmod(0o600)
        env = {"SLURM_CONF": str(home / "slurm.conf"), "HPCFRAC_VENV": sys.prefix}
        log = stack.enter_context((home / "daemons.log").open("w"))

        def daemon(name, *arguments):
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            command = [f"/usr/sbin/{name}", *arguments]
            process = subprocess.Popen(command, env=ENVIRONMENT | env, cwd=home, **streams)
            stack.callback(process.wait)
            stack.callback(kill, process)

        own = (f"--{kind}-file={home}/munge.{kind}" for kind in ("key", "pid", "seed"))
        daemon("munged", "--foreground", "--force", f"--socket={home}/munge.socket", *own)
        wait_for((home / "munge.socket").exists)
        daemon("slurmctld", "-D", "-c")
        daemon("slurmd", "-D", "-N", host)
        try:
            wait_for(
                lambda: launch(["sinfo", "-h", "-p", "all", "-o", "%t"], env=env).out == "idle\n",
                60,
                0.3,
            )
            yield env
        finally:
            print((home / "daemons.log").read_text()[-3000:])
            launch(["scancel", "--me"], env=env)
            wait_for(lambda: not launch(["squeue", "-h"], env=env).out, 90, 0.3)
