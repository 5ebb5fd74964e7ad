"""The manual's code blocks, and a folder in which they can run."""

import re
import sys

from tests.processes import ROOT, succeed

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"(?ms)^```(\w*)\n(.*?)^```", page.read_text())


def checkout(folder):
    for name in ("scripts", "slurm", "hpcfrac"):
        (folder / name).symlink_to(ROOT / name)
    (folder / ".venv").symlink_to(sys.prefix)


def run_shell(code, env):
    """scripts/test is what runs us, and the benchmark is cut short."""
    code = re.sub(r"(?m)^scripts/test\b.*", "", code)
    code = re.sub(r"(?m)^scripts/benchmark\b", "scripts/benchmark --quick", code)
    return succeed(["bash", "-ec", code], env=env, timeout=900)
