"""`Problem`: the user's arguments, together with the checked model that is made from them."""

from __future__ import annotations

import math
import pickle
from collections.abc import Mapping
from dataclasses import FrozenInstanceError, dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

from hpcfrac.data.netcdf import Field
from hpcfrac.data.tables import TableData
from hpcfrac.errors import InputError, shown, suggestion
from hpcfrac.problem.arguments import Arguments, Default, Global, Slabs
from hpcfrac.problem.frozen import frozen, may_change, remedy, same

if TYPE_CHECKING:
    from hpcfrac.problem.model import Model

__all__ = ["Default", "Global", "Problem", "Slabs"]

_PICKLED_VALUES = 1 << 22  # a table of several variables with more is read again from its source


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem(Arguments):
    """A problem, stated by `equations` or in the short form ``D_t^alpha u = d^q/dx^q K + source``.

    The arguments are the keys of a problem file. A formula is a number, a string, a SymPy
    expression, or a function whose arguments are named after the variables. Anything wrong
    raises `InputError`. `rtol` is the tolerance in space; that in time belongs to `Slabs`.
    It keeps copies of its arguments, which cannot be changed in place. Use `dataclasses.replace` to
    vary a problem.
    """

    _model: Model = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        self._state(_arguments(self), {})

    def _state(self, arguments: Mapping[str, Any], tables: Mapping[str, TableData]) -> None:
        """Keep frozen copies of the arguments, and make the model. `tables` are already read."""
        # Imported late, so that naming the class does not load SymPy.
        from hpcfrac.problem.interpret import interpret

        for name, value in arguments.items():
            try:
                object.__setattr__(self, name, frozen(value, name))
            except RecursionError:
                raise InputError(f"{name}: it is nested too deeply") from None
        object.__setattr__(self, "_model", interpret(self, tables))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Problem):
            return NotImplemented
        return same(_arguments(self), _arguments(other))

    def __copy__(self) -> Problem:
        return replace(self)

    def __deepcopy__(self, memo: object) -> Problem:
        return replace(self)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the arguments and the tables' data. The model's classes are made at run time."""
        tables = {
            name: data
            for name, data in up_to_date(self)._model.tables.items()
            if not isinstance(data, Field) or math.prod(map(len, data.points)) <= _PICKLED_VALUES
        }
        arguments = {name: _Portable(name, value) for name, value in _arguments(self).items()}
        return _restate, (arguments, tables)


def _refuse_assignment(problem: Problem, name: str, value: object) -> None:
    raise FrozenInstanceError(remedy(name))


# A frozen dataclass may not define this method in its body.
Problem.__setattr__ = _refuse_assignment  # type: ignore[method-assign, assignment]


@dataclass(frozen=True)
class _Portable:
    """An argument on its way into a pickle, which gives back the bare value.

    A function that pickle cannot find by name, such as a lambda, goes with its code.
    """

    name: str
    value: Any

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            return pickle.loads, (pickle.dumps(self.value),)
        except (pickle.PicklingError, AttributeError, TypeError):
            from numba import cloudpickle  # it takes lambdas, and Numba is a dependency already
        try:
            return pickle.loads, (cloudpickle.dumps(self.value),)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise pickle.PicklingError(
                f"the problem's `{self.name}` cannot be pickled ({error}); state it as a string, "
                "or as a function at the top level of a module"
            ) from None


def _arguments(problem: Problem) -> dict[str, Any]:
    return {each.name: getattr(problem, each.name) for each in fields(Arguments)}


def _restate(stated: dict[str, Any], tables: Mapping[str, TableData] | None = None) -> Problem:
    """Rebuild a pickled problem. Pickles name this function, and older ones hold no tables."""
    problem = object.__new__(Problem)
    problem._state(stated, tables or {})
    return problem


def up_to_date(problem: Problem) -> Problem:
    """Return the problem itself, or a new one if an array of pandas or xarray in it has changed."""
    from hpcfrac.problem.fingerprint import fingerprint

    arguments = _arguments(problem)
    del arguments["fit"]  # the model holds nothing of it
    if not may_change(arguments):
        return problem
    fresh = replace(problem)
    return problem if fingerprint(fresh._model) == fingerprint(problem._model) else fresh


def with_parameters(problem: Problem, values: Mapping[str, Any]) -> Problem:
    """Return the problem with these parameters changed. The short form's alpha counts as one."""
    if not hasattr(values, "keys"):
        raise InputError(f'parameters: expected a dict such as {{"D": 2}}, not {shown(values)}')
    changed = dict(values)
    short = problem.equations is None
    known = [*problem.parameters, "alpha"] if short else list(problem.parameters)
    for name in changed:
        if name not in known:
            hint = suggestion(str(name), known) if known else "the problem has none"
            raise InputError(f"parameters: there is no parameter {shown(name)}; {hint}")
    alpha = changed.pop("alpha", problem.alpha) if short else problem.alpha
    return replace(problem, alpha=alpha, parameters={**problem.parameters, **changed})
