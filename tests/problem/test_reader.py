"""Problem files as people save them, and as they get them wrong."""

import pickle
import random
import resource
from contextlib import suppress

import pytest

from hpcfrac import InputError, Problem, limits, load
from hpcfrac.examples import names
from hpcfrac.problem.fingerprint import fingerprint
from hpcfrac.problem.reader import as_toml, parse_problem
from tests.processes import example, hpcfrac, launch

CLEAN = """\
# Wärme
[parameters]
D = 0.5
[equation]
alpha = 0.5
derivative = "riemann-liouville"
K = "D*u**2"
source = "-sin(pi*x)"
[domain]
x = [-1, 1]
t = [0, 2]
[initial]
values = ["0"]
[boundary]
left = { u = "t" }
right = { flux = 0 }
[space]
M = 1000
[time]
method = "global"
N = 4
[output]
times = [1, 2]
"""


def loaded(folder, text, *settings):
    (folder / "p.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
    return load("p.toml", *settings)


@pytest.mark.parametrize(
    "variant",
    [
        *(
            CLEAN.encode(code)
            for code in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252", "mac-roman")
        ),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", "  \n\n")),
        CLEAN.upper().replace("U**", "u**").replace("*X", "*x").replace('"T"', '"t"'),
        CLEAN.replace("K =", "k =").replace("M =", "m =").replace("[time]", "[Time]"),
        CLEAN.replace("riemann-liouville", "Riemann–Liouville"),
        CLEAN.replace("1000", "1e3").replace("**", "^").replace('["0"]', "0"),
        CLEAN.replace("-sin(pi", "−sin(π").replace("[-1", "[−1"),
        CLEAN.replace('"t"', "“t”").replace(" = ", "\u00a0=\u00a0"),
    ],
    ids=range(14),
)
def test_variants_give_the_clean_files_problem(folder, variant):
    assert fingerprint(loaded(folder, variant)._model) == fingerprint(loaded(folder, CLEAN)._model)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("alpha =", "alhpa =", "did you mean 'alpha'"),
        ("[space]", "[spaec]", "did you mean 'space'"),
        ("alpha = 0.5", "", "equation.alpha is missing"),
        ("alpha = 0.5", "alpha = 0,5", "line 5"),
        ("alpha = 0.5", "alpha = nan", "equation.alpha"),
        ("alpha = 0.5", "alpha = 1.5", "initial.values: alpha = 1.5 needs 2"),
        ("M = 1000", "M = 10.5", "space.M: expected a whole number"),
        ("M = 1000", "M = true", "space.M"),
        ("M = 1000", "N = 10", "belongs under \\[time\\]"),
        ("M = 1000", "M = 1\nm = 2", "given twice"),
        ("x = [-1, 1]", "x = [1, -1]", "domain.x: .*reversed"),
        ("N = 4", "nodes = [1, 1, 2]", "time.nodes: .*repeated"),
        ("times = [1, 2]", "times = [1, 3]", "output.times: .*outside the run"),
        ("right = { flux = 0 }", "", "needs 2 condition"),
        ("flux = 0", "u_xx = 0", "too high a derivative"),
        ('"global"', '"gobal"', "did you mean 'global'"),
        ("D = 0.5", 'D = "2*D"', "defined by itself"),
    ],
)
def test_errors_name_the_file_the_key_and_the_remedy(folder, old, new, words):
    with pytest.raises(InputError, match=f"^p.toml: .*{words}"):
        loaded(folder, CLEAN.replace(old, new))


def test_settings_take_toml_or_a_bare_expression(folder):
    settings = "equation.K=u^3", "parameters.D=2", "boundary.left.u=t^2", "space.m=1e2"
    problem = loaded(folder, CLEAN, *settings)
    assert (problem.K, problem.parameters, problem.left) == ("u^3", {"D": 2}, {"u": "t^2"})
    assert problem._model.M == 100
    with pytest.raises(InputError, match="--set 'parameters.E=2'"):
        loaded(folder, CLEAN, "parameters.E=2")


@pytest.mark.parametrize("name", names())
def test_a_problem_survives_toml_and_pickle(name, folder):
    problem = load(example(name))
    for copy in (parse_problem(as_toml(problem), folder), pickle.loads(pickle.dumps(problem))):
        assert fingerprint(copy._model) == fingerprint(problem._model)


@pytest.mark.filterwarnings("ignore::hpcfrac.HpcfracWarning")
def test_any_damage_gives_a_problem_or_our_error(folder):
    values = (
        "[] {} [[]] {a=1} -1 0 1e999 nan true '' 'x' [1] ['t',{}] 1979-05-27 {u={}} 1e-400 1e18"
    )
    seeded, accepted = random.Random(3), 0
    for _ in range(1500):
        lines = CLEAN.splitlines()
        k = seeded.randrange(len(lines))
        key = lines[k].split("=")[0].strip("[]")
        cut = seeded.randrange(len(lines[k]))
        lines[k] = seeded.choice(
            [
                f"{key} = {seeded.choice(values.split())}",
                f"{key}.a = {seeded.choice(values.split())}",
                lines[k][:cut] + chr(seeded.randrange(300)) + lines[k][cut + 1 :],
                seeded.choice(lines),
            ]
        )
        with suppress(InputError):
            loaded(folder, "\n".join(lines))
            accepted += 1
    assert 50 < accepted < 1000


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("# ", "#" * limits.PROBLEM_BYTES),
        ("D*u**2", "+".join(["u"] * limits.EXPRESSION_LENGTH)),
        ("D*u**2", "(" * 1000 + "u" + ")" * 1000),
        ("D*u**2", "(u + x + 1)^100000"),
        ("D = 0.5", "D" + ".D" * 100_000 + " = 1"),
        ("N = 4", "N = 100000"),
        ("alpha = 0.5", "alpha = 1e9"),
        ("alpha = 0.5", "alpha = 0.5\nq = 1000"),
        ("M = 1000", "M = 1e30"),
        ("times = [1, 2]", "times = 1e12"),
    ],
    ids=range(10),
)
def test_input_past_a_limit_is_refused_within_3_s_and_2_gb(folder, old, new):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
        resource.setrlimit(resource.RLIMIT_CPU, (3, 3))

    (folder / "p.toml").write_text(CLEAN.replace(old, new))
    ended = launch(hpcfrac("run", "p.toml"), preexec_fn=cap)
    assert ended.code == 2 and "limit" in ended.errors[0]


def test_many_decimals_in_a_list_of_formulas_are_no_deep_key(folder):
    terms = " + ".join(f"0.{k}*x" for k in range(1, 60))
    stated = {"x": (0, 1), "y": (0, 1), "t": (0, 1), "all": {"u": 0}}
    problem = Problem(alpha=1, q=1, K=[f"({terms})*u_x", f"({terms})*u_y"], **stated)
    (folder / "p.toml").write_text(as_toml(problem))
    assert list(load("p.toml").K) == problem.K
