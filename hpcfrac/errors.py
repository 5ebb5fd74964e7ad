"""The exceptions of hpcfrac, and helpers that word their messages.

Under MPI each of these errors is raised on every rank at once, and travels by pickle. Pickle calls
the class with the message alone and then restores the attributes, so any further argument of a
subclass needs a default.
"""

from __future__ import annotations

import copy
import difflib
import math
import pickle
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

DISC_INSTEAD = (
    'For a disc, take x and y as Cartesian axes, and add inside = "x^2 + y^2 < 1" under [domain]'
)
"""The remedy for polar coordinates that are typed out."""


class HpcfracError(Exception):
    """The base of the errors that hpcfrac raises on purpose."""


class InputError(HpcfracError, ValueError):
    """The problem is stated wrongly, or the run cannot fit."""


class InitialValueError(InputError):
    """The initial values are stated wrongly, or do not suit the order in time."""


class UnknownNameError(InputError):
    """An expression uses a `name` that is no variable, parameter or function."""

    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name


class SolverError(HpcfracError, RuntimeError):
    """The solve failed. `partial` is the solution up to the time reached, or a fit's last state."""

    partial: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave out a `partial` that cannot be pickled, so that the error itself still arrives."""
        state = dict(vars(self))
        try:
            pickle.dumps(self.partial)
        except (pickle.PicklingError, HpcfracError) as error:
            notes = [*state.get("__notes__", ()), f"`partial` was left out: {error}"]
            state |= {"partial": None, "__notes__": notes}
        return type(self), self.args, state


class OutputError(HpcfracError, OSError):
    """A result or a checkpoint could not be written."""


class HpcfracWarning(UserWarning):
    """The solve went through, but its result deserves a second look."""


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put a file's name or a key in front of the message of any input error raised inside.

    The error keeps its type and its attributes.
    """
    try:
        yield
    except InputError as error:
        placed = copy.copy(error)
        placed.args = (f"{place}: {error}",)
        raise placed from None


def shown(value: object, width: int = 60) -> str:
    """Return the `repr` of a user's value, cut to `width` characters for a message."""
    try:
        text = repr(value)
    except (ValueError, RecursionError):  # an integer or a list too large to print
        text = f"a huge {type(value).__name__}"
    return text if len(text) <= width else text[: width - 3] + "..."


def shown_time(time: float, span: float) -> str:
    """Format a time with enough digits to tell apart times a 100,000th of `span` apart."""
    ratio = abs(float(time)) / abs(float(span)) if span else math.inf
    digits = 6 + math.ceil(math.log10(min(ratio, 1e20))) if ratio > 1 else 6
    if digits > 15:  # the shortest exact spelling has no digits of round-off
        return repr(float(time)).removesuffix(".0")
    return f"{time:.{digits}g}"


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Return the end of a message about an unknown word: the nearest choice, or else all."""
    by_lower = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(word[:80].lower(), by_lower, n=1, cutoff=0.6)
    if close:
        return f"did you mean '{by_lower[close[0]]}'?"
    return "the choices are " + ", ".join(list(by_lower.values())[:60])


def describe(error: BaseException) -> str:
    """Describe an unexpected error in one line, with the file and the line that raised it."""
    while error.__cause__ is not None:  # PETSc wraps what its callbacks raise
        error = error.__cause__
    frames = traceback.extract_tb(error.__traceback__)
    place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{place}"
