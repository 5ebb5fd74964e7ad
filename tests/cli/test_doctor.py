"""hpcfrac doctor in an environment whose packages do not fit together."""

import re
import tomllib

import pytest

from hpcfrac.cli.doctor import REQUIRED
from tests.processes import ROOT, hpcfrac, launch


def test_every_dependency_is_examined():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert set(REQUIRED) == {re.split("[<>=]", line)[0] for line in declared}


@pytest.mark.parametrize(
    ("package", "code", "words"),
    [
        ("h5py", "raise ValueError('numpy.dtype size changed')", "ValueError: numpy.dtype size"),
        ("matplotlib", "import os; os._exit(9)", "exit code 9"),
        ("numpy", "raise ImportError('no BLAS')", "ImportError: no BLAS"),
    ],
    ids=["h5py", "matplotlib", "numpy"],
)
def test_a_package_that_cannot_be_imported_is_a_fault(folder, package, code, words):
    (folder / "site").mkdir()
    (folder / f"site/{package}.py").write_text(code)
    ended = launch(hpcfrac("doctor"), env={"PYTHONPATH": f"{folder}/site:{ROOT}"})
    assert ended.code == 2 and f"fault: {package} cannot be imported: {words}" in ended.out
