"""The cache of compiled kernels, which rests on private parts of Numba and fails silently."""

import sys
from unittest.mock import Mock

import pytest

from hpcfrac.cli.progress import Progress
from hpcfrac.linear.vectors import magnitude
from hpcfrac.runtime import compiling
from hpcfrac.runtime.comm import Comm
from hpcfrac.runtime.jit import generated
from tests.processes import python, succeed

# Prints how many functions Numba compiles for a kernel in a source file, and for a generated one.
SCRIPT = """
import json

import numpy as np
from numba.core.event import install_recorder

from hpcfrac.linear.vectors import largest
from hpcfrac.runtime.jit import generated

with install_recorder("numba:compile") as static:
    assert largest(np.array([[1.0, -3.0]])) == 3
with install_recorder("numba:compile") as from_text:
    assert generated("def evaluate(x):\\n    return 2 * x\\n", "f")(1.5) == 3
print(json.dumps([sum(event.is_start for _, event in r.buffer) for r in (static, from_text)]))
"""


def test_a_second_process_compiles_nothing(folder):
    def compilations():
        return succeed(python("-c", SCRIPT), env={"NUMBA_CACHE_DIR": str(folder / "cache")}).summary

    assert min(compilations()) > 0
    assert compilations() == [0, 0]


def test_compiling_is_announced_on_a_terminal(folder, monkeypatch, capsys):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(folder))
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    kernel = generated(f"def evaluate(x):\n    return 3 * x  # {folder}\n", "f")
    for announcements in (1, 0):
        with Progress(Comm(), quiet=False).showing():
            assert kernel(2.0) == 6
        assert capsys.readouterr().err.count("compiling") == announcements


def test_what_a_helper_compiles_is_found_in_the_cache(folder):
    env = {"NUMBA_CACHE_DIR": str(folder / "cache")}
    succeed(python("-m", "hpcfrac.runtime.compiling", magnitude.importable_name), env=env)
    static, _ = succeed(python("-c", SCRIPT), env=env).summary
    assert static == 0


def stand_ins(loaded, saved):
    return [
        Mock(
            is_loaded=False,
            was_saved=saved,
            importable_name=f"kernel{k}",
            load=lambda k=k: loaded.append(k),
        )
        for k in range(8)
    ]


@pytest.mark.parametrize(("saved", "memory", "helpers"), [(1, 9e9, 1), (0, 9e9, 0), (1, 5e8, 0)])
def test_helpers_need_a_cache_and_memory_and_are_ended(monkeypatch, saved, memory, helpers):
    loaded, start = [], Mock()
    monkeypatch.setattr(compiling, "_idle_cores", lambda: 3)
    monkeypatch.setattr(compiling, "node_memory", lambda: int(memory))
    monkeypatch.setattr(compiling.subprocess, "Popen", start)
    compiling.load_all(stand_ins(loaded, saved), may_share=True)
    assert loaded == list(range(8))
    assert start.call_count == start.return_value.kill.call_count == helpers
    for call in start.call_args_list:
        assert call.args[0][3:] == [f"kernel{k}" for k in range(7, 0, -1)]


def test_kernels_are_loaded_though_no_helper_can_start(folder, monkeypatch):
    loaded = []
    monkeypatch.setattr(sys, "executable", str(folder / "missing"))
    monkeypatch.setattr(compiling, "_idle_cores", lambda: 1)
    compiling.load_all(stand_ins(loaded, saved=True), may_share=True)
    assert loaded == list(range(8))
