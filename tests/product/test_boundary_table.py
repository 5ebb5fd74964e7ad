"""Each line of the manual's table of boundary conditions, copied into a file and solved.

The equation is D^0.5 u = u_xx/2 on [0, 1], with u = 0 at an end that the line leaves free. Each
solution is a steady state, plus one mode that decays like a Mittag-Leffler function.
"""

import re

import numpy as np
import pytest
import sympy
from scipy.optimize import brentq

from hpcfrac import load, solve
from tests.processes import ROOT
from tests.reference import X, ml

PROBLEM = """
[equations]
u = "caputo(u, 0.5) = u_xx/2"

[domain]
x = [0, 1]
t = [0, 1]

[initial]
u = "{initial}"

[boundary]
{boundary}

[space]
M = 399
"""


def robin_wavenumber(h):
    """Return the least k for which u = sin(k (1 - x)) has u_x = h u at x = 0."""
    return brentq(lambda k: k * np.cos(k) + h * np.sin(k), np.pi / 2, np.pi)


#: By the table's first column: the steady state, the mode, and its wavenumber k.
CLOSED_FORMS = {
    "Dirichlet": ("1 - x", "sin(k*x)", np.pi),
    "Neumann": ("2*(1 - x)", "cos(k*x)", np.pi / 2),
    "Neumann, as a flux": ("4*(1 - x)", "cos(k*x)", np.pi / 2),
    "No-flux": ("0", "cos(k*x)", np.pi / 2),
    "Robin": ("(1 - x)/3", "sin(k*(1 - x))", robin_wavenumber(2)),
    "Neumann, outwards": ("2*(1 - x)", "cos(k*x)", np.pi / 2),
    "Robin, as an outflow": ("120/7*(1 - x)", "sin(k*(1 - x))", robin_wavenumber(6)),
    "Robin, as a flux on the left": ("120/7*(1 - x)", "sin(k*(1 - x))", robin_wavenumber(6)),
    "Robin, as a flux on the right": ("120/7*x", "sin(k*x)", robin_wavenumber(6)),
    "Periodic": ("0", "sin(k*x + 1)", 2 * np.pi),
}


def lines_to_copy():
    page = (ROOT / "docs/problem-files.md").read_text()
    table = page.split("| condition | line to copy |")[1].split("\n\n")[0]
    return dict(re.findall(r"(?m)^\| ([^|]+) \| `([^`]+)` \|", table))


def test_every_line_has_a_closed_form():
    assert list(lines_to_copy()) == list(CLOSED_FORMS)


@pytest.mark.parametrize("condition", CLOSED_FORMS)
def test_a_copied_line_gives_its_closed_form(folder, condition):
    steady, mode, k = CLOSED_FORMS[condition]
    mode = mode.replace("k", str(k))
    boundary = lines_to_copy()[condition]
    if condition != "Periodic":
        boundary += "\nall = { u = 0 }"
    (folder / "p.toml").write_text(PROBLEM.format(initial=f"{steady} + {mode}", boundary=boundary))
    solution = solve(load("p.toml"))

    def on_the_grid(formula):
        return sympy.lambdify(X, sympy.sympify(formula))(solution.x)

    decay = ml(-(k**2) / 2 * solution.t**0.5, 0.5)
    exact = on_the_grid(steady) + np.outer(decay, on_the_grid(mode))
    assert np.abs(solution.u - exact).max() < 1e-5
