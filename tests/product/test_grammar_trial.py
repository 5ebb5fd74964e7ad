"""A sample of the trial over the whole grammar, and proof that the trial can fail."""

from dataclasses import replace

import pytest

from tests.problems.grammar.cases import draw
from tests.problems.grammar.symmetries import SYMMETRIES
from tests.problems.grammar.verdicts import judge
from tests.problems.grammar.views import Statement

TWINS, MANUFACTURED = 13, 8


def with_other_numbers(case):
    """The last problem of the case no longer has the solution that is expected of it."""
    *others, last = case.statements
    numbers = {name: 0.9 * value for name, value in last.model.numbers.items()}
    return replace(
        case, statements=(*others, Statement(replace(last.model, numbers=numbers), last.view))
    )


@pytest.mark.parametrize("seed", [5, 8, 9, 13, 14, 20, 44, 108, 100_003, 100_012, 300_035, 300_707])
def test_a_drawn_problem_is_right(seed):
    verdict = judge(draw(seed), seconds=120)
    assert verdict.outcome == "right", verdict.reason


@pytest.mark.parametrize("seed", [TWINS, MANUFACTURED])
def test_the_answer_to_another_problem_is_silently_wrong(seed):
    assert judge(with_other_numbers(draw(seed)), seconds=120).outcome == "silently wrong"


def test_a_case_that_runs_out_of_time_has_stopped():
    assert judge(draw(TWINS), seconds=0.01).outcome == "stopped"


def test_the_draws_have_every_check_and_enough_systems_and_boxes():
    cases = [draw(seed) for seed in range(100)]
    assert {case.check for case in cases} == {"manufactured", *SYMMETRIES}
    assert sum(case.unknowns > 1 for case in cases) >= len(cases) / 2
    assert sum(case.dimensions > 1 for case in cases) >= len(cases) / 3
    assert sum(case.has_shape for case in cases) >= len(cases) / 10


def test_a_printed_problem_can_be_made_again():
    statement, names = draw(TWINS).statements[1], {}
    exec(f"from hpcfrac import *\nproblem = {statement.as_python()}", names)
    assert names["problem"].equations == statement.problem().equations
