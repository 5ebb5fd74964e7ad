"""Tables that a spreadsheet may open."""

import csv
import io

import numpy as np
import pytest

from hpcfrac.io.records import as_csv
from tests.processes import example


def test_gathered_text_stays_text_and_numbers_stay_numbers(cli):
    for name, source, D in (("=1+1.nc", "-u+1", -1.5), ("b.nc", "-2*u", 2)):
        settings = f"equation.source={source}", f"initial.values={D}", "space.M=5"
        words = (f"--set={setting}" for setting in settings)
        assert cli("run", example("subdiffusion"), "--engine=serial", "-o", name, *words).code == 0
    first, second = csv.DictReader(io.StringIO(cli("gather", "=1+1.nc", "b.nc").out))
    assert (first["file"], second["file"]) == ("'=1+1.nc", "b.nc")
    assert (first["equation.source"], second["equation.source"]) == ("'-u+1", "'-2*u")
    assert (first["initial.values"], second["initial.values"]) == ("-1.5", "2")


@pytest.mark.parametrize(
    ("cell", "written"),
    [
        *((text, "'" + text) for text in ("+u", "@a", " =1", "-1+1", "＝1")),
        ("\r=1", "'\n=1"),
        ("a\r=1", "a\n=1"),
        ("a;=1", "a;'=1"),
        ("1 - u", "1 - u"),
        ("-1e-3", "-1e-3"),
        (np.float64(-0.5), "-0.5"),
        (-3, "-3"),
    ],
)
def test_no_cell_or_header_opens_as_a_formula(cell, written):
    assert list(csv.reader(io.StringIO(as_csv([{cell: cell}])))) == [[written], [written]]
