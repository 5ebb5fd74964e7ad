"""hpcfrac paper, converge and scale."""

import csv
import shutil

import pytest

from tests.processes import example, files, hpcfrac, succeed


def table(path):
    with open(path) as file:
        return list(csv.DictReader(file))


def test_the_paper_is_reproduced_and_its_curves_go_on_falling(cli, folder):
    assert cli("paper").code == 0
    assert len(list(folder.glob("paper/*.png"))) == 4
    for kind in ("linear", "nonlinear"):
        rows, points = table(f"paper/{kind}-table.csv"), table(f"paper/{kind}-convergence.csv")
        assert len(rows) == 6
        for row in rows:
            ours, theirs = float(row["sol_err"]), float(row["sol_err_published"])
            round_off = (kind, row["alpha"]) == ("nonlinear", "0.5")
            assert ours < 1e-12 if round_off else f"{ours:.2e}" == f"{theirs:.2e}"
            laws = [float(row[f"err{n}"]) for n in range(1, 5) if row[f"err{n}_published"]]
            assert max(laws) < 1e-10
            curve = {int(p["N"]): p for p in points if p["alpha"] == row["alpha"]}
            errors = {N: float(point["sol_err"]) for N, point in curve.items()}
            for N in range(1, 19 if kind == "linear" else 13):
                published = pytest.approx(float(curve[N]["sol_err_published"]), rel=1e-3, abs=0)
                assert errors[N] < 1e-12 if round_off else errors[N] == published
            assert kind == "nonlinear" or errors[80] < errors[40] < errors[20]


@pytest.mark.parametrize("order", [2, 4])
def test_converge_finds_the_order_with_and_without_a_known_solution(cli, folder, order):
    exact = "equation.exact=mittag_leffler(-pi^2*t^alpha, alpha, 1)*cos(pi*x)"
    settings = (
        exact,
        "equation.K=u_x",
        "initial.values=cos(pi*x)",
        "space.M=39",
        f"space.order={order}",
    )
    words = [
        f"--set={s}" for s in (*settings, "time.rtol=1e-11", "time.atol=1e-13", "output.times=3")
    ]
    *_, before_last, last = cli(
        "converge", example("layered-medium"), *words, "--space", "--json"
    ).summary["space"]
    assert last["error_order"] == pytest.approx(order, abs=0.2)
    assert before_last["difference_order"] == pytest.approx(order, abs=0.25)
    assert files(folder / "layered-medium-converge") == ["convergence.png", "space.csv"]


@pytest.mark.parametrize("method", ["global", "slabs"])
def test_converge_in_time(cli, method):
    ended = cli(
        "converge", example("subdiffusion"), "--time", f"--set=time.method={method}", "--json"
    )
    first, second, third, _ = (level["difference"] for level in ended.summary["time"])
    assert first > second > third and third < 1e-5


@pytest.mark.mpi
def test_converge_under_mpi(cli, folder):
    words = "converge", example("subdiffusion"), "--space", "--levels=3", "--json"
    on_three, on_one = succeed(hpcfrac(*words, ranks=3)).summary, cli(*words).summary
    assert on_three["space"][0]["difference"] == pytest.approx(on_one["space"][0]["difference"])


@pytest.mark.mpi
def test_a_scaling_study_goes_on_where_it_stopped(folder):
    command = hpcfrac("scale", "strong", example("nonlinear"), "--ranks", "1,2", "-o", "study")
    succeed(command)
    before = table("study/scaling.csv")
    (folder / "study/runs/ranks2-M199.json").unlink()
    assert "kept from before" in succeed(command).err
    after = table("study/scaling.csv")
    assert [row["ranks"] for row in after] == ["1", "2"] and float(after[0]["difference"]) < 1e-12
    assert [
        a["solve_seconds"] == b["solve_seconds"] for a, b in zip(after, before, strict=True)
    ] == [True, False]


def test_a_fine_dx_study_shows_second_order_and_guards_its_folder(cli, folder):
    shutil.copy(example("subdiffusion"), "a; b.toml")
    words = "scale", "fine-dx", "a; b.toml", "--M", "19,39,1999", "-o", "study", "--json"
    coarse, finer, _ = cli(*words).summary["runs"]
    assert coarse["difference"] / finer["difference"] == pytest.approx(4, rel=0.05)
    assert "another study" in cli(*words, "--set", "equation.alpha=0.3").errors[0]
    assert len(cli("scale", "collect", "study", "--json").summary["runs"]) == 3


def test_a_study_with_a_failed_run_fails(cli):
    ended = cli(
        "scale", "fine-dx", example("subdiffusion"), "--M=9", "--set=equation.source=50*exp(u)"
    )
    assert ended.code == 3 and "diverged" in ended.err
