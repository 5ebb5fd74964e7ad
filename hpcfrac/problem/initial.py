"""Read the initial values, stated as a list for one unknown or by name for any number."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from sympy import Expr, S

from hpcfrac.data.values import choice
from hpcfrac.errors import InitialValueError, InputError, located
from hpcfrac.expressions.calculus import orders
from hpcfrac.expressions.convert import as_expression, opaque_arguments
from hpcfrac.expressions.operators import riemann_liouville
from hpcfrac.expressions.symbols import derivative_name
from hpcfrac.problem.gridded import GridValues, initial_entries, is_array
from hpcfrac.problem.model import Model
from hpcfrac.problem.vocabulary import Vocabulary


def _datum(value: Any, model: Model, vocabulary: Vocabulary) -> Expr:
    """Read one initial value. It is needed only once, so it may depend on the whole grid."""
    grid = GridValues(vocabulary.axes)
    if is_array(value):
        return grid.of_array(value, model.shape)
    expression = as_expression(
        value, vocabulary.scope(vocabulary.coordinates), vocabulary.coordinates
    )
    names = opaque_arguments(expression)
    gridded = grid.of_function(value, names, vocabulary.definitions.values) if names else None
    return expression if gridded is None else gridded


def _key(name: str, k: int) -> str:
    """Return the key of an unknown's k-th derivative in time: u, u_t, u_tt and so on."""
    return derivative_name(name, "t" * k)


def _listed(stated: object, model: Model, vocabulary: Vocabulary) -> tuple[Expr, ...]:
    """Read ``values = [...]``, which must have every entry that the one unknown needs."""
    if len(model.unknowns) > 1:
        raise InputError(f"name each unknown's own, as {model.unknowns[0]} = ... under [initial]")
    p = model.p
    name = model.unknowns[0]
    entries = initial_entries(stated, p, len(model.axes))
    if len(entries) != p:
        names = [_key(name, k) if model.caputo else f"D^(alpha-{k + 1}) u" for k in range(p)]
        raise InputError(
            f"alpha = {model.alpha:g} needs {p} ({', '.join(names)}), but {len(entries)} "
            f"{'is' if len(entries) == 1 else 'are'} given; list {p}, each a formula of x "
            f"or an array of {GridValues(vocabulary.axes).expected}"
        )
    return tuple(_datum(entry, model, vocabulary) for entry in entries)


def read_initial(
    stated: object, model: Model, vocabulary: Vocabulary
) -> tuple[tuple[Expr, ...], ...]:
    """Return, for each unknown, its value at t0 and as many derivatives as its order needs.

    `model` is whole but for its initial values. Any fault raises `InitialValueError`.
    """
    try:
        data = _as_stated(stated, model, vocabulary)
    except InputError as error:
        raise InitialValueError(str(error)) from None
    for index, name in enumerate(model.unknowns):
        kinds = {call.func for call in model.time_calls if index in orders(call)}
        if kinds == {riemann_liouville} and any(datum != 0 for datum in data[index]):
            raise InitialValueError(
                f"{model.initial_key(index)}: riemann_liouville({name}, a) takes no value at t0, "
                f"so this one would have no effect. Write caputo({name}, a) to start from it, or "
                'state [equation] with derivative = "riemann-liouville" for fractional data'
            )
    return data


def _as_stated(
    stated: object, model: Model, vocabulary: Vocabulary
) -> tuple[tuple[Expr, ...], ...]:
    """Read the list or the named entries. A named entry that is left out is 0."""
    if stated is not None and not isinstance(stated, Mapping):
        with located("initial.values"):
            return (_listed(stated, model, vocabulary),)
    data = [[S.Zero] * math.ceil(order) for order in model.order_of]
    keys = {
        _key(name, k): (i, k) for i, name in enumerate(model.unknowns) for k in range(model.p + 1)
    }
    for spelled, value in (stated or {}).items():
        with located(f"initial.{spelled}"):
            index, k = keys[spelled if spelled in keys else choice(spelled, [*keys], "key")]
            name, order = model.unknowns[index], model.order_of[index]
            if not model.caputo:
                raise InputError(
                    "Riemann-Liouville data are no values of u; list them as values = [...]"
                )
            if order == 0:
                raise InputError(
                    f"{name} follows from a constraint, an equation with no term in time for it, "
                    "and so takes no initial value; remove it"
                )
            if k >= len(data[index]):
                raise InputError(
                    f"the order of {name} in time is {order:g}, and this is needed only above {k}; "
                    "remove it"
                )
            data[index][k] = _datum(value, model, vocabulary)
    return tuple(map(tuple, data))
