"""What the equation language refuses, and that any text is either a problem or our own error."""

import random
from contextlib import suppress

import numpy as np
import pytest
import xarray

from hpcfrac import Global, InputError, Problem, limits, solve
from hpcfrac.march.plan import make_plan
from hpcfrac.problem.reader import parse_problem

PAIR = {"c": "c_t = c_xx - m", "m": "m_t = c"}


def stated(equations, **changes):
    equations = {"u": equations} if isinstance(equations, str) else equations
    ends = {"all": {next(iter(equations)): 0}}
    return Problem(equations=equations, **{"x": (0, 1), "t": (0, 1), "M": 9} | ends | changes)


@pytest.mark.parametrize(
    ("equations", "changes", "words"),
    [
        ({"c": "c_t + m_t = c_xx"}, {}, 'If m is an unknown, it has no equation; add m = "..."'),
        ("u_t - u_xx", {}, "both sides of an equation"),
        ("u_t^2 = u_xx", {}, "used nonlinearly"),
        ("u_t*caputo(u, 0.5) = u_xx", {}, "used nonlinearly"),
        ("where(u_t > 0, 1, 2)*u_t = u_xx", {}, "used nonlinearly"),
        ("caputo(caputo(u, 0.5), 0.5) = u_xx", {}, "stands within another"),
        ("caputo(u, u) = u_xx", {}, "an order must be an expression of the parameters"),
        ("caputo(u, 0.5 + x) = u_xx", {}, r"in caputo\(u, ...\), an order that varies must stay"),
        ("caputo(u, 1.5, 1) = u_xx", {}, "tempering needs an order below 1"),
        ("caputo(u, 2.5) + u_t = u_xx", {}, "above 2 must be the only term"),
        ("distributed(u, 1, 0, 3) = u_xx", {}, r"within \[0, 2\]"),
        ("u_t = order*u_xx", {}, "only in the weight"),
        ("memory(u, t) = u_xx", {}, "the kernel must"),
        ("memory(u, where(t < 0.5, 2, 1)) = u_xx", {}, "cannot be fitted"),
        ("0 = u_xx", {}, "none has a term in time"),
        ("u_t = u(0.5)*u_xx", {}, "value at another place or time cannot be used"),
        ("u_t = u_yy", {}, "the domain has no y"),
        ("u_t = u_xx", {"all": None, "left": {"u": 0}}, "boundary.right: .* lacks a condition"),
        ("u_t = u_xx", {"left": {"u": 0, "u_x": 1}}, "is too many"),
        ("u_t = x*u_xx", {"all": {"flux": 0}}, "has no flux"),
        ("u_t = -(1 + x)*u_x", {"right": {"u": 1}}, "is too many"),
        ("u_t = u_xx", {"initial": {"u_t": 1}}, "initial.u_t: .* needed only above 1"),
        ("u_t = u_xx", {"K": "u^2"}, "not both"),
        ("u_t + caputo(u, 0.5) = u_xx", {"time": Global()}, "single term in time"),
        ("u_t = u_xx", {"probes": {"p": "u"}}, r"one number at each time; .* u\(0.5\)"),
        ("u_t = u_xx", {"probes": {"p": "u(2)"}}, "outside the domain"),
        ("u_t = u_xx", {"probes": {"p": "flux(u, 1)"}}, r"as flux\(u, right\)"),
        (PAIR, {"left": {"c": 0, "m": 0}}, "boundary.left.m: m has no derivative in x"),
        (PAIR, {"all": {"c": 0, "m": 0}}, "boundary.all.m: m has no derivative in x"),
        (PAIR, {"all": {"flux": 1}}, "say whose flux it is, as flux_c"),
        (PAIR, {"order": 4}, "needs one unknown on a uniform Cartesian line; use order = 2"),
        (PAIR, {"initial": [1]}, "name each unknown's own"),
        (PAIR | {"c": "c_t = -c_xxxx - m"}, {}, 'such as w = "w = laplace'),
        (PAIR | {"m": "m = c"}, {"initial": {"m": 1}}, "takes no initial value"),
        ({f"u{k}": f"u{k}_t = 1" for k in range(limits.UNKNOWNS + 1)}, {}, "limit of 16"),
        (" + ".join(f"caputo(u, {k / 40})" for k in range(1, 35)) + " = u_xx", {}, "limit of 32"),
        ("u_t = " + "dx(exp(u)*" * 13 + "u" + ")" * 13, {}, "limit of 20,000"),
    ],
)
def test_refusals_name_the_term_and_what_to_write(equations, changes, words):
    with pytest.raises(InputError, match=words):
        make_plan(stated(equations, **changes)._model, 0, 1)


@pytest.mark.parametrize(
    "name", ["y", "z", "s", "delta", "order", "noise", "memory", "div", "u_y", "dt"]
)
def test_a_new_word_keeps_its_meaning_as_a_parameter_or_a_table(name):
    common = {"alpha": 1, "x": (0, 1), "t": (0, 1), "M": 3, "periodic": True, "times": 1}
    assert solve(Problem(source=name, parameters={name: 2}, **common)).u == pytest.approx(2)
    table = {name: [[0, 2], [1, 2]]}
    assert solve(Problem(source=f"{name}(t)", tables=table, **common)).u == pytest.approx(2)


def test_the_sides_may_be_swapped_and_u_may_be_a_velocity():
    ends = {
        "check": False,
        "all": None,
        "left": {"flux": 1},
        "right": {"c": 0},
        "parameters": {"u": 0.5},
    }
    forms = (
        "c_t + u*c_x = c_xx",
        "c_xx - u*c_x = c_t",
        "0 = c_t - c_xx + u*c_x",
        "c_xx - c_t - u*c_x = 0",
    )
    first, *others = (solve(stated({"c": text}, **ends)).u for text in forms)
    assert first[-1, 0] > 0.5 and all(np.array_equal(first, other) for other in others)


def test_any_text_gives_a_problem_or_our_error():
    leaves = [
        "u",
        "m",
        "u_x",
        "m_xx",
        "u_t",
        "m_tt",
        "u_xt",
        "x",
        "t",
        "order",
        "D",
        "[u]",
        "[u,m]",
    ]
    leaves += ["0", "1", "0.5", "1.5"]
    forms = """({}+{}) {}*{} {}/{} {}^{} dx({}) div({}) grad({}) laplace({}) dot({},{}) dt({})
    exp({}) caputo({},{}) caputo({},{},{}) memory({},{}) riemann_liouville({},{}) where({},{},{})
    distributed({},{},{},{}) caputo({},0.5) dy({}) delta({})"""
    seeded, accepted = random.Random(3), 0

    def text(depth):
        form = (
            seeded.choice(forms.split())
            if depth and seeded.random() < 0.7
            else seeded.choice(leaves)
        )
        return form.format(*(text(depth - 1) for _ in range(form.count("{}"))))

    for _ in range(1500):
        equations = {"u": f"u_t + {text(2)} = {text(3)}"} | seeded.choice(
            [{}, {"m": f"{text(1)} = m"}]
        )
        with suppress(InputError):
            problem = stated(equations, all=None, periodic=True, parameters={"D": 2})
            assert make_plan(problem._model, 0, 1).N
            accepted += 1
    assert 40 < accepted < 1000


def test_a_system_as_a_file(cli, folder):
    (folder / "p.toml").write_text("""
[parameters]
alpha = 0.5
[equations]
c = "caputo(c, alpha) = c_xx - c + k"
k = "k_t = -k"
[domain]
x = [0, 1]
t = [0, 1]
[initial]
k = 1
[boundary]
all = { c_x = 0 }
[space]
M = 9
[output.probes]
total = "integral(k)"
""")
    settings = "--set=parameters.alpha=1", "--set=initial.k=2", "--set=output.probes.top=c(0)"
    probes = cli("run", "p.toml", *settings, "--json").summary["probes"]
    assert probes == pytest.approx({"total": 2 / np.e, "top": 2 / np.e})
    with xarray.open_dataset("p.nc") as data:
        assert data.k.dims == ("t", "x") and data.total.dims == ("t",) and data.law_k.size == 3
        again = solve(parse_problem(data.attrs["problem"], folder)).to_xarray()
        xarray.testing.assert_allclose(again, data, atol=1e-14)
    for command in (
        ["plot", "p.nc"],
        ["gather", "p.nc"],
        ["run", "p.toml", "--dry-run"],
        ["converge", "p.toml", "--levels=2"],
    ):
        assert cli(*command).code == 0
    assert "parameters.alpha" in cli("run", "p.toml", "--set=equation.alpha=1").errors[0]
