"""How much memory there is, and how much was used."""

from __future__ import annotations

import os
import re
import resource
import sys
from collections import Counter
from contextlib import suppress
from pathlib import Path

from hpcfrac.runtime.team import Team


def _reported(file: str, field: str) -> int | None:
    with suppress(OSError):
        if match := re.search(rf"{field}:\s*(\d+) kB", Path(file).read_text()):
            return 1024 * int(match[1])
    return None


def peak_memory() -> int:
    """Of this process. getrusage comes second because it counts the parent before an exec."""
    unit = 1 if sys.platform == "darwin" else 1024
    usage = resource.getrusage(resource.RUSAGE_SELF)
    return _reported("/proc/self/status", "VmHWM") or unit * usage.ru_maxrss


def _cgroup_limits() -> list[int]:
    """A scheduler or a container sets its limit on this process's cgroup or on a parent."""
    limits = []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            folder = Path("/sys/fs/cgroup", controllers, group.lstrip("/"))
            for parent in (folder, *folder.parents):
                with suppress(OSError, ValueError):
                    limits.append(int((parent / name).read_text()))
    return limits


def node_memory() -> int:
    """What the ranks on this node may still take between them."""
    free = _reported("/proc/meminfo", "MemAvailable")
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([free or total, *_cgroup_limits()])


def process_memory() -> float:
    """What this process may still take under ``ulimit -v`` and ``ulimit -d``."""
    room = [float("inf")]
    for kind, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            room.append(limit - (_reported("/proc/self/status", field) or 0))
    return min(room)


def readable(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 1000:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"


def shortfall(team: Team, needed: float) -> tuple[float, float] | None:
    """If some rank or node cannot take `needed` more bytes a rank: what it needs, and has."""
    reports = team.everyone((os.uname().nodename, needed, node_memory(), process_memory()))
    by_node: Counter[str] = Counter()
    for node, wanted, _, _ in reports:
        by_node[node] += int(wanted)
    for node, wanted, on_node, in_process in reports:
        if by_node[node] > on_node:
            return by_node[node], on_node
        if wanted > in_process:
            return wanted, max(in_process, 0)
    return None
