"""The paper's scheme."""

import math

import numpy as np
import pytest

from hpcfrac import Global, HpcfracWarning, InputError, SolverError, solve
from tests.reference import eigenvalue, heat, paper


@pytest.mark.parametrize("M", [999_999, 9_999_999])
def test_fine_grids_stay_accurate(M):
    solution = solve(paper(M=M, times=[2], stride=(M + 1) // 2), dense=False)
    assert solution.u[0, 1] == pytest.approx(1.81301846280759, abs=1e-11)


@pytest.mark.filterwarnings("ignore:the global scheme is under-resolved")
@pytest.mark.parametrize("t0", [0, -3, 1e4])
@pytest.mark.parametrize("derivative", ["caputo", "riemann-liouville"])
@pytest.mark.parametrize("basis", ["jacobi", "power"])
@pytest.mark.parametrize("alpha", [0.4, 1, 1.6, 2])
def test_a_solution_in_the_basis_is_exact(alpha, basis, derivative, t0):
    """Each initial datum's own power, plus one power of the basis."""
    p = math.ceil(alpha)
    e = p + 1 if basis == "jacobi" else 2 * alpha
    own = [k if derivative == "caputo" else alpha - k - 1 for k in range(p)]
    y = " + ".join(
        [f"(t - t0)^{e}", *(f"{k + 2}*(t - t0)^({g})/gamma({g} + 1)" for k, g in enumerate(own))]
    )
    rate = f"gamma({e} + 1)/gamma({e} + 1 - alpha)*(t - t0)^({e} - alpha)"
    problem = heat(
        alpha,
        [f"{k + 2}*sin(pi*x)" for k in range(p)],
        derivative=derivative,
        t=(t0, t0 + 2),
        parameters={"t0": t0},
        source=f"({rate} + {eigenvalue(99)}*({y}))*sin(pi*x)",
        exact=f"({y})*sin(pi*x)",
        time=Global(N=4, basis=basis),
        times=[t0 + 0.25, t0 + 1.5, t0 + 2],
    )
    assert solve(problem).summary["error"] < 1e-10


def test_listed_nodes_are_the_default_output_times():
    listed = solve(paper(time=Global(nodes=np.linspace(0, 2, 11))))
    assert listed.t == pytest.approx(np.linspace(0, 2, 11))
    assert np.abs(listed.u - solve(paper(time=Global(N=10, nodes="uniform"))).u).max() < 1e-12


def test_an_unresolved_solution_warns():
    with pytest.warns(HpcfracWarning, match="under-resolved"):
        solve(heat(0.5, 0, source="sin(40*t)", time=Global(N=8)))


def test_a_blow_up_is_no_success():
    with pytest.raises(SolverError, match="diverged") as caught:
        solve(heat(0.5, "30*sin(pi*x)", source="exp(u)", M=15, time=Global(N=6)))
    assert caught.value.partial is None


def test_a_run_that_cannot_fit_is_refused_before_it_allocates():
    with pytest.raises(InputError, match="cannot fit in memory"):
        solve(paper(M=10**11), engine="serial")
