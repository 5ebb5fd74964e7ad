"""Checks of a model as a whole: its conditions on a line, and well-posedness."""

from __future__ import annotations

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from sympy import Expr

from hpcfrac.arrays import Array
from hpcfrac.errors import InputError
from hpcfrac.expressions.calculus import pointwise_form
from hpcfrac.expressions.functions import Call, derivative
from hpcfrac.expressions.operators import PARTIALS, TimeCall
from hpcfrac.expressions.smoothness import switch_of
from hpcfrac.expressions.symbols import (
    COORDINATES,
    atoms,
    highest_derivative,
    holds_u,
    jet,
    jets_in,
    remembered,
    unknown,
)
from hpcfrac.problem.model import SIDES, Condition, LineModel, Model

_SAMPLE_POINTS = 257  # at which the sign of the highest derivative's coefficient is examined
_NEGLIGIBLE = 1e-9  # of that coefficient's largest size: a wrong sign this small is ignored


def total_order(model: LineModel) -> int:
    """Return the order of the equation in x, which is the number of conditions that it needs."""
    has_K = model.K != 0 or model.short
    in_K = model.q + highest_derivative(model.K) if has_K else 0
    return max(in_K, highest_derivative(model.source - model.equations[0].time))


@remembered
def _without_memory(expression: Expr) -> Expr:
    """Replace each operator in time by what it acts on."""
    return expression.replace(lambda e: isinstance(e, TimeCall), lambda e: e.args[0])


def _leading(model: LineModel, K: Expr) -> Expr:
    """Return the coefficient of the highest derivative in the linearised equation."""
    n = total_order(model)
    K, source = _without_memory(K), _without_memory(model.source)
    return derivative(source, jet(n)) + (derivative(K, jet(n - model.q)) if n >= model.q else 0)


def _sign(values: Array) -> int:
    """Return the sign that the finite values share, or 0 if they have both or none."""
    values = values[np.isfinite(values)]
    return int((values > 0).any()) - int((values < 0).any())


def _well_posed_counts(model: LineModel) -> list[tuple[int, int]]:
    """Return each pair of numbers of conditions, left and right, that may be well posed."""
    n = total_order(model)
    few, many = n // 2, (n + 1) // 2
    if few == many:
        return [(few, few)]
    # An odd equation needs its extra condition where its short waves come in.
    leading = _leading(model, model.K)
    if not holds_u(leading) and model.alpha <= 1:
        towards_left = _sign(model.everywhere(leading)) * (-1) ** few
        if towards_left:
            return [(few, many)] if towards_left > 0 else [(many, few)]
    return [(many, few), (few, many)]


def _lower_q(model: LineModel, given: tuple[int, ...]) -> str:
    """Return a hint for those who wrote a flux, or the whole right side, as K.

    `given` is the number of conditions at each end. The hint is empty if no other q would fit them.
    """
    if not model.short:
        return ""
    r = highest_derivative(model.K)
    q = sum(given) - r
    if 0 < q < model.q and given in _well_posed_counts(replace(model, q=q)):
        term = "dK/dx" if q == 1 else f"d^{q}K/dx^{q}"
        return f". If the equation's term is {term}, set q = {q}, which these conditions fit"
    if q == 0 and r:
        return (
            f". K is differentiated q times: for the term {jet(r)}, "
            f'set q = 1 and K = "{jet(r - 1)}"'
        )
    return ""


def check_conditions(model: LineModel) -> None:
    """Refuse boundary conditions on the paper's line that are wrong in number or kind."""
    if not model.ends:
        return
    n = total_order(model)
    splits = _well_posed_counts(model)
    kinds = ", ".join(model.spelled(jet(d)) for d in range(n))
    why = ""
    if model.short:
        why = f" (q = {model.q}, plus {n - model.q} for the highest derivative in K)"
    needs = (
        f"this equation is of order {n} in x{why}, so it needs {n} condition(s): "
        + ", or ".join(f"{left} on the left and {right} on the right" for left, right in splits)
        + f", chosen from {kinds} and flux; or periodic = true"
    )
    for side, end in zip(SIDES, model.ends, strict=True):
        for d in end.derivatives:
            if d >= n:
                raise InputError(
                    f"boundary.{side}: {model.spelled(jet(d))} is too high a derivative: {needs}"
                )
    given = tuple(len(end.conditions()) for end in model.ends)
    if given not in splits:
        raise InputError(
            f"boundary: there are {given[0]} on the left and {given[1]} on the right, but {needs}"
            + _lower_q(model, given)
        )
    for side, end in zip(SIDES, model.ends, strict=True):
        if end.flux is not None and model.q + highest_derivative(model.K) < n:
            raise InputError(
                f"boundary.{side}.flux: the highest derivative is no part of the flux; "
                f"give a value or a derivative instead: {needs}"
            )
        if end.flux is not None and n - 1 in end.derivatives:
            raise InputError(
                f"boundary.{side}: flux and {model.spelled(jet(n - 1))} both fix the same "
                "derivative; "
                f"drop one: {needs}"
            )


def _typical_state(model: LineModel, derivatives: int) -> dict[str, Array]:
    """Guess u and its derivatives early in the run, by name, as arrays (points, 1).

    The guess is the initial data, else a Dirichlet value, else a small positive constant.
    """
    x = model.sample_points(_SAMPLE_POINTS)["x"]
    u = np.zeros_like(x)
    with np.errstate(all="ignore"):
        for exponent, data in model.initial_terms.items():
            u += data[0](x=x) * np.float64(model.span / 100) ** exponent
        for position, end in zip(model.x, model.ends, strict=False):
            if end.value is not None and not u.any():
                u += model.numeric(end.value)(x=position, t=model.span / 2)
        state = [u if u.any() else u + 1e-3]
        for _ in range(derivatives):
            state.append(np.gradient(state[-1], x))
    return {jet(d).name: values[:, None] for d, values in enumerate(state)}


def ill_posed(model: LineModel, K: Expr) -> str | None:
    """Return a warning if short waves grow without bound on a line, and else None.

    `K` is the model's, with its powers continued as they are solved. A Fourier mode of the
    linearised equation obeys D^alpha y = mu y, and stays bounded only if |arg mu| >= alpha pi / 2.
    """
    n = total_order(model)
    r = highest_derivative(K)
    slope = _leading(model, K)
    state = _typical_state(model, highest_derivative(slope)) if holds_u(slope) else {}
    leading = (
        model.everywhere(slope, None, **state)
        if slope.free_symbols
        else np.array(model.value(slope))
    )
    leading = np.where(np.isfinite(leading), leading, 0.0)
    if not leading.any():
        return None
    if n % 2 and model.alpha > 1:
        cause = f"an equation of odd order in x needs alpha <= 1, and alpha is {model.alpha:g}"
    elif n % 2 == 0 and (leading * (-1) ** (n // 2) > _NEGLIGIBLE * np.abs(leading).max()).any():
        wanted = "fall" if n % 4 == 0 else "rise"
        cause = f"K has the sign of backward diffusion; it must {wanted} with {jet(r)}"
        if not model.short:
            cause = f"{model.spelled(jet(n))} has the sign of backward diffusion"
    elif model.alpha > 2:
        cause = f"diffusion needs alpha <= 2, and alpha is {model.alpha:g}"
    else:
        return None
    return _ill_posed(cause)


def backward_diffusion(model: Model) -> list[str]:
    """Return a list of one warning if some unknown diffuses backwards, and else an empty list.

    This is `ill_posed` for finite volumes. It examines the coefficient of each unknown's second
    derivative in its own equation, at the initial values. Cross-diffusion is not judged.
    """
    points = model.sample_points(_SAMPLE_POINTS)
    start = model.initial_terms.get(0.0, {})
    warnings = []
    for (index, e), (k, axis) in product(enumerate(model.equations), enumerate(model.axes)):
        whole = pointwise_form(PARTIALS[k](e.K[k]) + e.source)
        curvature = unknown(index, axis.name * 2)
        second = [symbol for symbol, (_, axes) in jets_in(whole).items() if axes == axis.name * 2]
        if second != [curvature] or not model.order_of[index]:
            continue
        slope = derivative(whole, curvature)
        state = {}
        for symbol, (i, axes) in jets_in(slope).items():
            value = start[i](**points) if i in start and not axes else 0.0
            state[symbol.name] = np.reshape(value, (-1, 1))
        values = np.nan_to_num(model.everywhere(slope, None, **state), posinf=0, neginf=0)
        if values.min() < -_NEGLIGIBLE * np.abs(values).max():
            cause = f"{model.spelled(curvature)} has the sign of backward diffusion"
            warnings.append(_ill_posed(cause))
    return warnings[:1]


def masked_shapes(model: Model) -> list[str]:
    """Return a list of one warning if a curved shape is stated by a diffusivity that is zero
    outside it, and else an empty list. The grid makes a staircase of such a wall."""
    for index, equation in enumerate(model.equations):
        switches = (switch_of(call) for call in atoms(equation.K[0], Call))
        if not any(s is not None and sum(map(s.has, COORDINATES)) > 1 for s in switches):
            continue
        diffusivity = derivative(pointwise_form(equation.K[0]), unknown(index, "x"))
        if not holds_u(diffusivity) and 0.01 < np.mean(model.everywhere(diffusivity) == 0) < 1:
            return [
                f"{model.key(index)}: the diffusivity is zero in a part of the domain, whose edge "
                "the grid makes a staircase of. Its error falls slowly, whatever the grid; state "
                'where the equation holds under [domain] instead, as inside = "x^2 + y^2 < 1"'
            ]
    return []


def unreached_faces(model: Model) -> list[str]:
    """Return a warning for each condition that was meant to drive an unknown in a sealed shape, but
    is on a face that the shape does not reach."""

    def drives(condition: Condition[Any]) -> bool:
        return condition.is_dirichlet or condition.value != 0

    driven = {c.unknown for c in model.wall_conditions if drives(c)}
    return [
        f"{c.key}: the shape does not reach this face, so this condition has no effect, and "
        "the walls are sealed; narrow the box to the shape, or remove it"
        for c in model.unreached
        if drives(c) and c.unknown not in driven
    ]


def _ill_posed(cause: str) -> str:
    return (
        f"the problem is ill-posed: {cause}. Short waves grow without bound, and the faster the "
        "shorter they are, so refining the grid will not converge"
    )
