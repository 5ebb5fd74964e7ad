"""Whether a model makes sense as a whole: its boundary conditions, its tables, its type."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from sympy import Expr

from hpcfrac.arrays import Array
from hpcfrac.errors import InputError, shown_time
from hpcfrac.expressions.functions import derivative
from hpcfrac.expressions.symbols import highest_derivative, holds_u, jet
from hpcfrac.expressions.tables import TableCall
from hpcfrac.problem.model import SIDES, Model

_PROBES = 257


def total_order(model: Model) -> int:
    return model.q + highest_derivative(model.K)


def _leading(model: Model) -> Expr:
    """The coefficient of the highest derivative in the linearised equation."""
    return derivative(model.K, jet(highest_derivative(model.K)))


def _on_domain(model: Model, expression: Expr, x: Array | None = None, **state: Array) -> Array:
    x = np.linspace(*model.x, _PROBES) if x is None else x
    return model.numeric(expression)(x=x[:, None], t=np.linspace(0, model.span, _PROBES), **state)


def _sign(values: Array) -> int:
    """The sign that the values share, or 0."""
    values = values[np.isfinite(values)]
    return int((values > 0).any()) - int((values < 0).any())


def _split(model: Model) -> list[tuple[int, int]]:
    """The numbers of conditions, left and right, that make the equation well posed."""
    n = total_order(model)
    few, many = n // 2, (n + 1) // 2
    if few == many:
        return [(few, few)]
    leading = _leading(model)
    known = not holds_u(leading) and model.alpha <= 1
    # An odd equation needs its extra condition where its short waves come in.
    towards_left = _sign(_on_domain(model, leading)) * (-1) ** few if known else 0
    return [[(many, few), (few, many)], [(few, many)], [(many, few)]][towards_left]


def _lower_q(model: Model, given: tuple[int, ...]) -> str:
    """A hint for those who wrote a flux, or the whole right side, as K."""
    r = highest_derivative(model.K)
    q = sum(given) - r
    if 0 < q < model.q and given in _split(replace(model, q=q)):
        term = "dK/dx" if q == 1 else f"d^{q}K/dx^{q}"
        return f". If the equation's term is {term}, set q = {q}, which these conditions fit"
    if q == 0 and r:
        return (
            f". K is differentiated q times: for the term {jet(r)}, "
            f'set q = 1 and K = "{jet(r - 1)}"'
        )
    return ""


def check_conditions(model: Model) -> None:
    if not model.ends:
        return
    n, splits = total_order(model), _split(model)
    kinds = ", ".join(jet(d).name for d in range(n))
    needs = (
        f"this equation is of order {n} in x (q = {model.q}, plus {n - model.q} for the highest "
        f"derivative in K), so it needs {n} condition(s): "
        + ", or ".join(f"{left} on the left and {right} on the right" for left, right in splits)
        + f", chosen from {kinds} and flux; or periodic = true"
    )
    for side, end in zip(SIDES, model.ends, strict=True):
        for d in end.derivatives:
            if d >= n:
                raise InputError(f"boundary.{side}: {jet(d)} is too high a derivative: {needs}")
    given = tuple(len(end.conditions()) for end in model.ends)
    if given not in splits:
        raise InputError(
            f"boundary: there are {given[0]} on the left and {given[1]} on the right, but {needs}"
            + _lower_q(model, given)
        )
    for side, end in zip(SIDES, model.ends, strict=True):
        if end.flux is not None and n - 1 in end.derivatives:
            raise InputError(
                f"boundary.{side}: flux and {jet(n - 1)} both fix the same derivative; "
                f"drop one: {needs}"
            )


def check_tables(model: Model) -> None:
    """Tables of x and t must cover the domain. Those of u are checked against the solution."""
    exact = [] if model.exact is None else [("equation.exact", model.exact)]
    for key, formula in [*model.formulas(), *exact]:
        end = [x for x, side in zip(model.x, SIDES, strict=True) if f".{side}." in key]
        for call in formula.atoms(TableCall):
            if not holds_u(call):
                asked = _on_domain(model, call.args[0], np.array(end) if end else None)
                if gap := uncovered(call, float(asked.min()), float(asked.max())):
                    raise InputError(f"{key}: {gap}; extend the table or narrow the domain")


def uncovered(call: TableCall, least: float, most: float) -> str | None:
    first, last = call.points[[0, -1]]
    slack = 1e-6 * (last - first)  # an end such as 2 pi is printed with few digits
    if first - slack <= least and most <= last + slack:
        return None
    covered, needed = (
        ", ".join(shown_time(end, 1e3 * slack) for end in ends)
        for ends in ((first, last), (least, most))
    )
    return f"the table {call.label} covers [{covered}], but is needed on [{needed}]"


def _typical_state(model: Model) -> dict[str, Array]:
    """u and its derivatives as the data suggest them; with no data, a small positive u."""
    x = np.linspace(*model.x, _PROBES)
    u = np.zeros_like(x)
    with np.errstate(all="ignore"):
        for exponent, datum in model.initial_terms.items():
            u += datum(x=x) * np.float64(model.span / 100) ** exponent
        for position, end in zip(model.x, model.ends, strict=False):
            if end.value is not None and not u.any():
                u += model.numeric(end.value)(x=position, t=model.span / 2)
        state = [u if u.any() else u + 1e-3]
        for _ in range(highest_derivative(model.K)):
            state.append(np.gradient(state[-1], x[1] - x[0]))
    return {jet(d).name: values[:, None] for d, values in enumerate(state)}


def ill_posed(model: Model, K: Expr) -> str | None:
    """Why short waves grow without bound, if they do. `K` is the model's, as it is solved.

    A Fourier mode of the linearised equation obeys D^alpha y = mu y, and stays bounded only
    if |arg mu| >= alpha pi / 2.
    """
    r = highest_derivative(K)
    n = model.q + r
    state = _typical_state(model)
    leading = _on_domain(model, derivative(K, jet(r)), **state)
    leading = np.where(np.isfinite(leading), leading, 0.0)
    if not leading.any():
        return None
    if n % 2 and model.alpha > 1:
        cause = f"an equation of odd order in x needs alpha <= 1, and alpha is {model.alpha:g}"
    elif n % 2 == 0 and (leading * (-1) ** (n // 2) > 1e-9 * np.abs(leading).max()).any():
        wanted = "fall" if n % 4 == 0 else "rise"
        cause = f"K has the sign of backward diffusion; it must {wanted} with {jet(r)}"
    elif model.alpha > 2:
        cause = f"diffusion needs alpha <= 2, and alpha is {model.alpha:g}"
    else:
        return None
    return (
        f"the problem is ill-posed: {cause}. Short waves grow without bound, and the faster the "
        "shorter they are, so refining the grid will not converge"
    )
