"""Solves in a small basis, against closed forms and the full march at a far tighter tolerance."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.polynomial import chebyshev

from hpcfrac import Problem, Slabs, solve
from hpcfrac.march.run import Settings
from hpcfrac.march.warning_log import WarningLog
from hpcfrac.reduction.run import ReducingRun
from hpcfrac.runtime.clock import Clock
from hpcfrac.runtime.comm import Comm
from tests.problems.linear_boxes import CASES, INFLOW, RTOL, box, on_any_grid, vectors_of
from tests.processes import python, succeed
from tests.reduction.worker import PROBLEMS
from tests.reference import eigenvalue, ml

pytestmark = pytest.mark.filterwarnings("ignore::hpcfrac.HpcfracWarning")


def in_basis(problem, **arguments):
    with on_any_grid():
        solution = solve(problem, engine="serial", **arguments)
    assert vectors_of(solution.summary), solution.summary["method"]
    return solution


@cache
def reference(name):
    problem = replace((CASES | PROBLEMS)[name], time=Slabs(rtol=RTOL / 100, atol=1e-13))
    return solve(problem, engine="serial", preconditioner="exact")


def over_tolerance(values, exact, rtol=RTOL):
    errors, sizes = (np.abs(a).reshape(len(a), -1).max(axis=1) for a in (values - exact, exact))
    return (errors / (rtol * sizes + 1e-10)).max()


def assert_is_the_probe(values, exact):
    """At t0 a flux has no value to compare, where a boundary value jumps."""
    assert values[1:] == pytest.approx(exact[1:], abs=RTOL * np.abs(exact[1:]).max())


def by_modes(start, response):
    """Apply response(eigenvalues) to values on a square grid, which are zero on its faces."""
    M = len(start) - 2
    k = np.arange(1, M + 1)
    sines = np.sin(np.pi * np.outer(k, np.arange(M + 2)) / (M + 1)) * np.sqrt(2 / (M + 1))
    rates = np.add.outer(eigenvalue(M, k), eigenvalue(M, k))
    return sines.T @ (response(rates) * (sines @ start @ sines.T)) @ sines


@pytest.mark.parametrize(("alpha", "rtol"), [(0.2, 1e-6), (0.7, 1e-3), (0.7, 1e-6), (1, 1e-6)])
def test_a_step_decays_by_the_mittag_leffler_function(alpha, rtol):
    """At order 1 it falls by eight decades, and the tolerance follows it down."""
    solution = in_basis(box(f"caputo(u, {alpha}) = laplace(u)", time=Slabs(rtol=rtol)))
    times = np.append(solution.t[1:], np.geomspace(0.01 * solution.t[1], 0.99, 9))
    exact = by_modes(solution.u[0], lambda rates: ml(-rates * times[:, None, None] ** alpha, alpha))
    assert over_tolerance(solution(times), exact, rtol) < 1
    outputs = len(solution.t) - 1
    assert np.abs(solution.u[1:] - exact[:outputs]).max() < solution.summary["error_estimate"]


@pytest.mark.parametrize("name", CASES)
def test_it_meets_the_tolerance_and_conserves(name):
    solution, exact = in_basis(CASES[name], dense=False), reference(name)
    assert over_tolerance(solution.u, exact.u) < 1
    for probe in CASES[name].probes or ():
        assert_is_the_probe(solution[probe], exact[probe])
    laws, full_laws = solution.summary["conservation"], exact.summary["conservation"]
    for law, of_full_march in zip(laws, full_laws, strict=True):
        assert [law[key] for key in "jk"] == [of_full_march[key] for key in "jk"]
        assert law["global_relative"] < 1e-14


def test_where_memory_is_short(monkeypatch):
    monkeypatch.setattr("hpcfrac.system.linear_strategy._LARGE_BOX", 0)
    solution, exact = in_basis(CASES["cube"]), reference("cube")
    assert over_tolerance(solution.u, exact.u) < 1
    assert_is_the_probe(solution["lost"], exact["lost"])
    assert solution.summary["conservation"][0]["global_relative"] < 1e-14


def test_mass_is_exact_at_a_loose_tolerance():
    solution = in_basis(replace(CASES["sealed"], time=Slabs(rtol=1e-2)), dense=False)
    assert over_tolerance(solution.u, reference("sealed").u, 1e-2) < 1
    assert solution["mass"] == pytest.approx(reference("sealed")["mass"][0], rel=1e-13, abs=0)


def test_the_report_shows_a_basis_that_lacks_the_conserved_weights(monkeypatch):
    from hpcfrac.reduction import enrichment

    whole = enrichment._first_vectors
    monkeypatch.setattr(
        enrichment, "_first_vectors", lambda *given: [each[-1:] for each in whole(*given)]
    )
    solution = in_basis(replace(CASES["sealed"], time=Slabs(rtol=1e-2)), dense=False)
    assert np.ptp(solution["mass"]) > 1e-11
    assert solution.summary["conservation"][0]["global_relative"] > 1e-13


def test_the_local_residual_is_that_of_the_five_point_stencil():
    """It is large just after the jump, and the report does not hide that."""
    problem = box("u_t = laplace(u)")
    run = ReducingRun(problem._model, Comm(), Settings("serial"), Clock(), WarningLog(silent=True))
    steps = []
    with on_any_grid(), run.started():
        run.march(steps.append, lambda frames: None, values=False)
        first = steps[0]
        start = run.sampler.values(run.start, np.zeros(1))
        u = np.concatenate([start, run.sampler.values(first.dense_output, first.block.times)])[:, 0]
    assert vectors_of(run.summary("converged"))

    # Collocation differentiates the polynomial through the slab's start and its nodes.
    width = first.block.times[-1]
    nodes = np.append(0.0, first.block.times) / width
    inner = u[:, 1:-1, 1:-1]
    through = chebyshev.chebfit(2 * nodes - 1, inner.reshape(len(u), -1), len(u) - 1)
    u_t = chebyshev.chebval(2 * nodes - 1, chebyshev.chebder(through)).T * 2 / width
    neighbours = u[:, :-2, 1:-1] + u[:, 2:, 1:-1] + u[:, 1:-1, :-2] + u[:, 1:-1, 2:]
    laplacian = (neighbours - 4 * inner).reshape(len(u), -1) * 24**2
    residuals = np.abs(u_t - laplacian).max(axis=1)[1:]
    assert residuals.max() > 1e-3
    assert first.residuals.table[0, 0] == pytest.approx(residuals, rel=1e-4)


def test_a_chosen_preconditioner_balances_every_cell_where_a_basis_does_not():
    problem = box("caputo(u, 0.5) = laplace(u)")
    by_frame = in_basis(problem, dense=False).to_xarray()["conservation_local_relative"].values
    assert by_frame[1].max() > 1e-4
    assert by_frame[2:].max() < 1e-12
    with on_any_grid():
        full = solve(problem, engine="serial", dense=False, preconditioner="fast")
    assert max(law["local_relative"] for law in full.summary["conservation"]) < 1e-9


def test_the_march_rejects_a_basis_that_the_frequencies_let_pass(monkeypatch):
    monkeypatch.setattr("hpcfrac.reduction.search._FIRST_GOAL", 1e4)
    monkeypatch.setattr("hpcfrac.reduction.search._MOST_MARCHES", 20)
    assert over_tolerance(in_basis(INFLOW, dense=False).u, reference("inflow").u) < 1


def test_a_late_pulse_and_a_table_drive_it():
    """The source is one mode, so its amplitude obeys an equation in time alone."""
    drive = "exp(-((t - 0.7)/0.004)^2)/0.004 + g(t)"
    tables = {"g": np.array([[0, 0], [0.2, 0], [0.4, 3], [1, -1]])}
    equation = f"u_t = laplace(u)/9 + sin(pi*x)*sin(pi*y)*({drive})"
    solution = in_basis(box(equation, initial={"u": 0}, tables=tables))
    alone = Problem(
        equations={"u": f"u_t = -{2 * eigenvalue(23) / 9}*u + {drive}"},
        t=(0, 1),
        times=5,
        tables=tables,
        time=Slabs(rtol=1e-9),
    )
    amplitudes = solve(alone, engine="serial").u[:, 0]
    assert solution.u[:, 12, 12] == pytest.approx(amplitudes, rel=RTOL, abs=1e-10)


def test_a_problem_at_rest_stays_there():
    assert not in_basis(box("u_t = laplace(u)", initial={"u": 0})).u.any()


def test_the_estimates_in_space_and_their_warnings_are_those_of_the_full_march():
    problem = replace(INFLOW, check=True, M=15, time=Slabs(rtol=1e-4))
    ours, full = in_basis(problem).summary, solve(problem, engine="serial").summary
    assert not vectors_of(full)
    assert ours["space_error_estimate"] == pytest.approx(full["space_error_estimate"], rel=0.02)
    assert ours["probe_errors"] == pytest.approx(full["probe_errors"], rel=0.02)
    assert len(ours["warnings"]) == len(full["warnings"]) > 0


def test_a_pickle_holds_the_vectors_once():
    solution = in_basis(CASES["sealed"])
    pickled = pickle.dumps(solution)
    assert np.array_equal(pickle.loads(pickled)([0.123]), solution([0.123]))
    assert len(pickled) < solution.summary["slabs"] * 8 * solution.u[0].nbytes / 2


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_any_number_of_ranks(folder, ranks):
    succeed(python("-m", "tests.reduction.worker", "found", ranks=ranks), timeout=300)
    for name, (dataset, summary) in pickle.loads((folder / "found").read_bytes()).items():
        exact = reference(name)
        assert (summary["engine"], summary["ranks"]) == ("petsc", ranks)
        assert bool(vectors_of(summary)) == (name in CASES), name
        assert over_tolerance(dataset["u"].values, exact.u) < 1, name
        assert max(law["global_relative"] for law in summary["conservation"]) < 1e-13
        for probe in PROBLEMS[name].probes or ():
            assert_is_the_probe(dataset[probe].values, exact[probe])
