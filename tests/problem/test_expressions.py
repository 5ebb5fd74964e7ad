"""The expression language: its values, its refusals, and that any text is safe."""

import math
import random
import sys
from contextlib import suppress

import numpy as np
import pytest
import sympy

from hpcfrac import InputError, solve
from tests.reference import U, heat

X = 0.3


def value(text):
    model = heat(initial=text, parameters={"D": 2})._model
    return float(model.numeric(model.initial[0][0])(x=np.float64(X)))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -(X**2)),
        ("2^3^2", 512),
        ("2**-x", 2**-X),
        ("1/2*x", X / 2),
        ("1 - 2 - x", -1 - X),
        ("1e-3x + .5", 0.5003),
        ("−2·π×x²", -2 * math.pi * X**2),
        ("sin(πx)", math.sin(math.pi * X)),
        ("SIN(PI*x) + D*alpha", math.sin(math.pi * X) + 1),
        ("min(3, x, 2) + max(x, -1) + abs(-x) + sign(-x)", 3 * X - 1),
        ("erf(x) + 2*erfc(x)", 2 - math.erf(X)),
        ("gamma(x)*exp(x)/log(x)", math.gamma(X) * math.exp(X) / math.log(X)),
        ("where(0 < x <= 0.3 and not x == 1, 5, log(-x))", 5),
        ("where((x > 1) | (x < 0), 5, 7)", 7),
        ("x.^2 + 2.^x.*x./4", X**2 + 2**X * X / 4),
        ("Sin[Pi x] + Exp[-2 Pi x^2]", math.sin(math.pi * X) + math.exp(-2 * math.pi * X**2)),
        ("pow(x, 2) + Power[2, x] + maximum(x, 1)", X**2 + 2**X + 1),
        ("mittag_leffler(-x, 1, 1)", math.exp(-X)),
        ("mittag_leffler(-9*x, 0.5, 1)", math.exp(81 * X**2) * math.erfc(9 * X)),
        ("mittag_leffler(-100*x^2, 2, 1)", math.cos(10 * X)),
    ],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("sine(x)", "did you mean 'sin'"),
        ("d*x", "did you mean 'D'"),
        ("u", "cannot appear here"),
        ("np.sin(x)", "not np.sin"),
        ("2*math.pi", "write pi, not math.pi"),
        ("scipy.special.erf(x)", "write erf, not scipy.special.erf"),
        ("E^x", "did you mean 'e'"),
        ("[x, 1]", "found '\\['; terms are grouped with round"),
        ("sin[x)", "expected '\\]'"),
        ("1/Pi x", "needs its"),
        ("pow(9, 9^9)", "not a finite"),
        ("u(0)", "cannot appear here"),
        ("D(0)", "write D alone"),
        ("pi(x + 1)", "write pi\\*"),
        ("1/2x", "needs its"),
        ("0,5*x", "written with a point"),
        ("sin(x", "expected '\\)'"),
        ("", "expected a value"),
        ("x/0", "divides by zero"),
        ("9^9^9^9", "not a finite"),
        ("sqrt(-1)", "not a finite"),
        ("__import__('os')", "unexpected character"),
        ("x.__class__", "unexpected character"),
    ],
)
def test_refusals_name_the_key_and_the_cause(text, words):
    with pytest.raises(InputError, match=f"initial.values: .*{words}"):
        value(text)


@pytest.mark.parametrize("term", ["u_x(0)", "u(x, t)", "u(t - 1)", "u[0]"])
def test_a_value_elsewhere_is_not_mistaken_for_a_product(term):
    with pytest.raises(InputError, match="alone for its value at each point.*boundary") as caught:
        heat(q=1, K=f"u_x + {term}")
    assert "*(" not in str(caught.value)
    with pytest.raises(InputError, match="for a product write u\\*"):
        heat(source="u(1 - u)")


@pytest.mark.parametrize(
    ("stated", "words"),
    [
        ({"K": "2*u_x"}, "set q = 1, which"),
        ({"K": "-u", "right": None}, "set q = 1, which"),
        ({"K": "u_xx"}, 'set q = 1 and K = "u_x"'),
        ({"K": "u", "right": None}, "periodic = true$"),
    ],
)
def test_conditions_that_fit_a_lower_q_suggest_it(stated, words):
    with pytest.raises(InputError, match=words):
        heat(**stated)


def test_a_table_may_have_a_synonyms_name():
    model = heat(initial="power(x)", tables={"power": [[0, 1], [1, 3]]})._model
    assert model.numeric(model.initial[0][0])(x=0.5) == 2


def random_expression(seeded, depth):
    if depth == 0 or seeded.random() < 0.2:
        return seeded.choice(["x", "D", "pi", "0.5", "3", "1.25"])
    a, b = (random_expression(seeded, depth - 1) for _ in range(2))
    forms = [
        "{} + {}",
        "{} - {}",
        "{} * {}",
        "({}) / (2 + cos({}))",
        "-{} * sin({})",
        "max({}, {})",
    ]
    return seeded.choice([*forms, "({})**2 - tanh({})"]).format(a, b)


def test_random_expressions_agree_with_python():
    seeded, names = random.Random(1), vars(math) | {"x": X, "D": 2}
    for _ in range(200):
        text = random_expression(seeded, 4)
        assert value(text) == pytest.approx(eval(text, names), rel=1e-9, abs=1e-12), text


def test_any_text_gives_a_problem_or_our_error_and_none_is_run():
    words = "u u_x x t D 0 1 2 1e308 1e-320 999 ( ) ( ) , + - * / ^ ** < == % and not . ' [ ; π ²"
    words += " sqrt( where( max( gamma( exp( mittag_leffler( abs( lambda import eval( MARK \0"
    seeded, accepted, compiled = random.Random(2), 0, []
    sys.addaudithook(
        lambda event, args: event == "compile" and "MARK" in str(args[0]) and compiled.append(args)
    )
    for _ in range(4000):
        text = " ".join(seeded.choices(words.split(), k=seeded.randint(1, 7)))
        with suppress(InputError):
            heat(**{seeded.choice(["K", "source", "initial", "exact"]): text})
            accepted += 1
    solve(heat(rtol=1e-2, K="u + MARK*u^3", parameters={"MARK": 1}), engine="serial")
    assert 50 < accepted < 2000 and not compiled


@pytest.mark.parametrize(
    "K",
    [U + sympy.exp(U) / 4, lambda u: u + np.exp(u) / 4, lambda u: u + math.exp(u) / 4],
    ids=["sympy", "numpy", "scalar"],
)
def test_every_way_to_state_a_formula_gives_one_answer(K):
    found, expected = (solve(heat(rtol=1e-5, M=9, K=each)).u for each in (K, "u + exp(u)/4"))
    assert np.abs(found - expected).max() < 1e-11
