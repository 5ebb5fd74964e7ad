"""Tables as spreadsheets save them."""

import numpy as np
import pytest

from hpcfrac import InputError, Table, load, solve
from tests.reference import heat

CLEAN = "x,value\n0,1.5\n0.25,-2\n0.5,0.125\n1,1000\n"


def through(table, x=(0, 0.125, 0.5, 1)):
    model = heat(initial="f(x)", tables={"f": table})._model
    return model.numeric(model.initial[0][0])(x=np.array(x)).tolist()


@pytest.mark.parametrize(
    "variant",
    [
        CLEAN.encode(),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", ";").replace(".", ",").encode(),
        CLEAN.replace(",", "\t").replace(".", ",").encode(),
        CLEAN.replace(",", "   ").encode(),
        CLEAN.replace(",", ", ").replace("-", "−").replace("1000", "1.0E+03").encode(),
        ("Température, série 2\n\n" + CLEAN.replace("\n0.5", "\n,\n\n0.5") + "\n\n").encode(
            "cp1252"
        ),
        b'"x","value"\n"0","1,5"\n"0,25","-2"\n"0,5","0,125"\n"1","1000"',
        b"1,1000\n0.5,0.125\n0.25,-2\n0,1.5",
        b"value,x\n1.5,0\n-2,0.25\n0.125,0.5\n1000,1",
        b"site,x,value,note\n-,m,K,-\nA,0,1.5,ok\nB,0.25,-2,\nC,0.5,0.125,dry\nD,1,1000,ok",
    ],
    ids=range(12),
)
def test_variants_give_the_clean_tables_values(folder, variant):
    (folder / "f.csv").write_bytes(variant)
    assert through("f.csv") == pytest.approx([1.5, -0.25, 0.125, 1000])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x;v\n0;1,000\n1;2,500\n", "thousands"),
        ("x,v\n0,0,1,5\n1,0,2,5\n", "semicolons"),
        (CLEAN.replace("-2", ""), "line 3: a value is missing"),
        (CLEAN.replace("-2", "n/a"), "line 3"),
        (CLEAN.replace("0.25", "#REF!"), "line 3"),
        (CLEAN.replace("0.25", "0.5"), "given twice"),
        (CLEAN.replace("1,1000", "0.9,1000"), "covers \\[0, 0.9\\], but is needed on \\[0, 1\\]"),
        ("x,a,b\n0,1,2\n1,3,4\n", "say which"),
    ],
)
def test_what_is_ambiguous_or_incomplete_is_named(folder, text, words):
    (folder / "f.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        through("f.csv")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("O,1.5\n0,2\n1,3\n", "line 1: 'O' is not"),
        ("x,v\n?,1.5\n0,2\n1,3\n", "line 2: '\\?' is not"),
        ("x;v\n\nx;1,5\n\n0;2\n\n1;3\n", "line 3: 'x' is not"),
        ("x,v\n0.5;1.5\n0,2\n1,3\n", "line 2: '0.5;1.5' is not"),
        ("x,v\n####,1.5\n0,2\n1,3\n", "line 2: '####' is not"),
        ("site,x,v,note\nA,0.5,err,ok\nB,0,2,ok\nC,1,3,ok\n", "line 2: 'err' is not"),
        ("site,x,v\nA,0.5,\nB,0,2\nC,1,3\n", "line 2: a value is missing"),
    ],
)
def test_a_damaged_first_row_is_not_taken_for_a_title(folder, text, words):
    (folder / "f.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        through("f.csv")


@pytest.mark.parametrize(
    "top", ["x,2020", "Run,3\nz,v", "Run,3\n", "# depth,2020", "Survey of 2020", "2020-01-05"]
)
def test_titles_may_hold_numbers(folder, top):
    (folder / "f.csv").write_text(f"{top}\n0,2\n1,3\n")
    assert through("f.csv", [0, 1]) == [2, 3]


@pytest.mark.parametrize(
    ("text", "decimal"),
    [
        ("0;1.250,75\n0,5;-2.000\n1;3.000.000", None),
        ("0;1 250,75\n0,5;-2\u202f000\n1;3\u00a0000\u00a0000", None),
        ("0\t1'250.75\n0.5\t-2’000\n1\t3'000'000", None),
        ('x,v\n0,"1,250.75"\n0.5,"-2,000"\n1,"3,000,000"', None),
        ("0;1250,75\n0,5;-2.000\n1;3e6", ","),
    ],
)
def test_thousands_separators_with_one_reading_are_read(folder, text, decimal):
    (folder / "f.csv").write_text(text, encoding="utf-8")
    assert through(Table("f.csv", decimal=decimal), [0, 0.5, 1]) == [1250.75, -2000, 3e6]


@pytest.mark.parametrize(
    "text",
    ["0;1.250,75\n1;1,250.75", "0;1.250\n0,5;2,5\n1;3", "0;1.250,75\n1.125;2", "0;12.50,75\n1;2"],
)
def test_separators_that_conflict_or_have_two_readings_are_refused(folder, text):
    (folder / "f.csv").write_text(text)
    with pytest.raises(InputError, match="line [12]: .*(thousands|not a plain number)"):
        through("f.csv")


def test_npy_files_hold_numbers_and_never_pickles(folder):
    np.save("f.npy", [[0, 1, 2], [1, 3, 6], [2, 0, 0]])
    assert through(Table("f.npy", column=3), [0.5]) == [4]
    np.save("f.npy", np.array([[0, print], [1, 2]], dtype=object))
    with pytest.raises(InputError, match="plain numbers"):
        through("f.npy")


def test_tables_serve_as_initial_data_boundary_data_and_coefficients(folder):
    (folder / "case").mkdir()
    z = np.linspace(0, 3, 13)
    np.savetxt(
        "case/all.csv", np.column_stack([z, 1 + z, z**3]), delimiter=",", header="z,line,cube"
    )
    (folder / "case/p.toml").write_text("""
        tables.line = "all.csv"
        tables.cube = { file = "all.csv", interpolation = "cubic" }
        equation = { alpha = 0.5, q = 1, K = "line(x)*line(u)*u_x" }
        domain = { x = [0, 1], t = [0, 1] }
        initial.values = ["cube(x)"]
        boundary = { left.flux = 0, right.u = "line(t)" }
        space.M = 19
    """)
    plain = "equation.K=(1 + x)*(1 + u)*u_x", "initial.values=x^3", "boundary.right.u=1 + t"
    assert np.abs(solve(load("case/p.toml")).u - solve(load("case/p.toml", *plain)).u).max() < 1e-9
