"""Solve a case, and say which of `OUTCOMES` it has."""

from __future__ import annotations

import signal
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray as Array

from hpcfrac import HpcfracError, Problem, solve
from tests.paths import GRAPH_VOLUMES, path_of
from tests.problems.grammar.cases import Case
from tests.problems.grammar.manufactured import Manufactured
from tests.problems.grammar.model import Probe
from tests.problems.grammar.views import Statement
from tests.problems.linear_boxes import on_any_grid, vectors_of
from tests.solvers import as_on_a_large_grid

OUTCOMES = ("right", "warned rightly", "false alarm", "stopped", "traceback", "silently wrong")
#: The error in space that the manual promises a warning of, as a share of a quantity's scale.
THRESHOLD = 0.01
#: An error is missed if it is this many times what is allowed.
_MISSED = 2.0
#: A warning is needless if the error is below this share of the threshold.
_NEEDLESS = 1 / 3
#: The default absolute tolerance in time is at most this, for unknowns of a size about 1.
_ATOL = 1e-10
#: The CPU time of one case, with its compilation. A typical one takes less than a second.
SECONDS = 30.0


@dataclass(frozen=True)
class Verdict:
    """One of `OUTCOMES`, and the reason."""

    outcome: str
    reason: str = ""
    vectors: int = 0  # of the largest basis that a run was solved in


class _OutOfTime(BaseException):
    """No handler in the solver takes this for a failed step."""


@contextmanager
def _time_limit(seconds: float) -> Iterator[None]:
    def interrupt(*_):
        raise _OutOfTime

    before = signal.signal(signal.SIGVTALRM, interrupt)
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds, 1.0)  # again, in case a callback swallows it
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)


@dataclass(frozen=True)
class _Quantity:
    """An unknown or a probe in the model's variables, with time as the first dimension."""

    values: Array
    tolerance: Array  # in time, at each time
    estimate: float  # a bound on its error in space, as far as the summary gives one
    scale: Array  # what the threshold is a share of, at each time


def _largest(values: Array) -> Array:
    return np.abs(values).reshape(len(values), -1).max(axis=1)


class _Run:
    """A solved statement."""

    def __init__(self, statement: Statement, problem: Problem, is_twin: bool):
        """A twin gets the linear solvers of a large grid, so that the trial meets those too."""
        self.statement = statement
        with (
            on_any_grid() if statement.view.basis else nullcontext(),
            as_on_a_large_grid() if is_twin else nullcontext(),
        ):
            self.solution = solve(problem, engine="serial")
        # A drawn shape may miss the faces, and the warning of that excuses no error.
        self.warnings = [
            each for each in self.solution.summary["warnings"] if "does not reach" not in each
        ]
        self.times = np.array(statement.view.times)
        model = statement.model
        self.unknowns = {f"U{i}": self._unknown(i) for i in range(len(model.equations))}
        self.probes = {f"probe{n}": self._probe(n, p) for n, p in enumerate(model.probes)}
        self.quantities = self.unknowns | self.probes

    def _unknown(self, i: int) -> _Quantity:
        """Its scale is its size at each time, or its variation over the run if that is less."""
        statement, view = self.statement, self.statement.view
        values = statement.unknown(self.solution, i)
        size = _largest(values + view.offsets.get(i, 0))
        start = statement.unknown_at_start(self.solution, i)
        variation = np.ptp(np.concatenate([start, values]))
        scale = np.minimum(np.maximum(size, THRESHOLD * size.max()), variation)
        estimate = (self.solution.summary["space_error_estimate"] or 0.0) / statement.unit(i)
        return _Quantity(values, view.rtol * size + _ATOL, estimate, np.maximum(scale, _ATOL))

    def _probe(self, n: int, probe: Probe) -> _Quantity:
        """Its scale is its largest size. A difference magnifies the unknown's errors."""
        values, unknown = self.solution[f"probe{n}"], self.unknowns[f"U{probe.unknown}"]
        axis = self.statement.model.axes[probe.axis]
        gain = 2 * (axis.M + 1) / axis.length if probe.kind in ("slope", "flux") else 1.0
        estimates = self.solution.summary.get("probe_errors") or {}
        estimate = estimates.get(f"probe{n}")
        if estimate is None:
            estimate = gain * unknown.estimate
        scale = np.full(len(values), max(np.abs(values).max(), _ATOL))
        return _Quantity(values, gain * unknown.tolerance, estimate, scale)


def _problems(case: Case) -> list[Problem]:
    """Twins on different schemes agree only within their errors in space, which are estimated."""
    problems = [statement.problem() for statement in case.statements]
    if len({path_of(problem) == GRAPH_VOLUMES for problem in problems}) > 1:
        return [replace(problem, check=True) for problem in problems]
    return problems


def judge(case: Case, seconds: float = SECONDS) -> Verdict:
    try:
        with _time_limit(seconds), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            runs = list(map(_Run, case.statements, _problems(case), (False, True)))
    except _OutOfTime:
        return Verdict("stopped", f"it took more than {seconds:g} s")
    except HpcfracError as error:
        return Verdict("stopped", f"{type(error).__name__}: {error}")
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        return Verdict("traceback", f"{error!r} at {place.filename}:{place.lineno}")
    verdict = _against_exact(runs[0], case.exact) if case.exact else _against_twin(*runs)
    return replace(verdict, vectors=max(vectors_of(run.solution.summary) for run in runs))


def _worst(shares: dict[str, Array]) -> tuple[float, str]:
    """The largest share and its name. A value that is no number is the worst of all."""
    return max((float(np.nan_to_num(s, nan=np.inf).max()), name) for name, s in shares.items())


def _against_exact(run: _Run, exact: Manufactured) -> Verdict:
    model = run.statement.model
    nodes = [run.statement.nodes(run.solution, k) for k in range(len(model.axes))]
    expected = [exact.unknown(i, run.times, nodes) for i in range(len(model.equations))]
    expected = [run.statement.within(run.solution, values) for values in expected]
    expected += [exact.probe(probe, run.times) for probe in model.probes]
    # A probe is judged against its variation from t0 on, if that is less than its size.
    from_start = np.append(0.0, run.times)
    variations = {
        name: np.ptp(exact.probe(probe, from_start)) or np.inf
        for name, probe in zip(run.probes, model.probes, strict=True)
    }
    over_allowed, over_scale = {}, {}
    for (name, quantity), values in zip(run.quantities.items(), expected, strict=True):
        error = _largest(quantity.values - values)
        scale = np.minimum(quantity.scale, variations.get(name, np.inf))
        over_allowed[name] = error / (THRESHOLD * scale + quantity.tolerance)
        over_scale[name] = error / scale
    share, name = _worst(over_scale)
    reason = f"{name} is off by {share:.2%} of its scale"
    if run.warnings:
        outcome = "false alarm" if share < _NEEDLESS * THRESHOLD else "warned rightly"
        return Verdict(outcome, f"{reason}; {run.warnings[0]}")
    return Verdict("right" if _worst(over_allowed)[0] <= _MISSED else "silently wrong", reason)


def _against_twin(first: _Run, second: _Run) -> Verdict:
    _, rows, other_rows = np.intersect1d(first.times, second.times, return_indices=True)
    over_allowed, over_scale = {}, {}
    for name, one in first.quantities.items():
        other = second.quantities[name]
        across = (1,) * (other.values.ndim - one.values.ndim)  # the axes of an embedding
        values = one.values.reshape(one.values.shape + across)
        allowed = one.tolerance[rows] + other.tolerance[other_rows] + one.estimate + other.estimate
        difference = _largest(values[rows] - other.values[other_rows])
        over_allowed[name], over_scale[name] = difference / allowed, difference / one.scale[rows]
    share, name = _worst(over_allowed)
    reason = f"the twins' {name} differ by {share:.3g} times their tolerances and estimates"
    if not first.warnings and not second.warnings:
        return Verdict("right" if share <= _MISSED else "silently wrong", reason)
    if first.warnings and second.warnings:
        return Verdict("warned rightly", f"{reason}; {first.warnings[0]}")
    loud, quiet = (first, second) if first.warnings else (second, first)
    # The summary does not say whose error it gives, so only the extremes over unknowns are sure.
    shares = {name: q.estimate / q.scale for name, q in quiet.quantities.items()}
    least = min(shares[name].min() for name in quiet.unknowns)
    reason += f"; only twin {1 if loud is first else 2} warns: {loud.warnings[0]}"
    if least > _MISSED * THRESHOLD:
        return Verdict("silently wrong", f"the quiet twin's own estimate is {least:.1%}; {reason}")
    # The loud twin's error is at most the quiet one's plus their difference.
    if share <= _MISSED and _worst(shares)[0] + _worst(over_scale)[0] < _NEEDLESS * THRESHOLD:
        return Verdict("false alarm", reason)
    return Verdict("warned rightly", reason)
