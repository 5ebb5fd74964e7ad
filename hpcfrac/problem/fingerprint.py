"""A digest of each part of a model, by which a checkpoint or a study knows its problem.

Released checkpoints hold these digests, so they must never change. They depend on the names of the
expressions' node classes, and on the names of the fields of `Equation`, `Condition` and the
settings.
"""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import is_dataclass

import numpy as np
import sympy

from hpcfrac.expressions.symbols import stated_name
from hpcfrac.problem.axes import Axis
from hpcfrac.problem.faces import Face
from hpcfrac.problem.model import Condition, End, LineModel, Model, SlabSettings
from hpcfrac.problem.shape import Wall


def _spelled(value: object) -> str:
    """Return a text for the value that no version of SymPy changes, unlike its `repr`."""
    if isinstance(value, sympy.Basic):
        if not value.args:
            return repr(float(value)) if value.is_Number else stated_name(str(value))
        parts = [_spelled(arg) for arg in value.args]
        commutes = value.is_Add or value.is_Mul
        return f"{type(value).__name__}({','.join(sorted(parts) if commutes else parts)})"
    if isinstance(value, np.ndarray):
        return _digest(value)
    if isinstance(value, End):
        return _spelled(value.conditions())
    if isinstance(value, SlabSettings):
        return _spelled({key: getattr(value, key) for key in ("rtol", "atol", "breakpoints")})
    if isinstance(value, Condition):
        digested = ("key", "face", "unknown", "order", "value", "equation")
        return _spelled({name: getattr(value, name) for name in digested})
    if isinstance(value, Face | Wall):
        return repr(int(value))
    if isinstance(value, Axis):
        return value.label
    if is_dataclass(value):
        return _spelled(vars(value))
    if isinstance(value, Mapping):
        return _spelled(tuple(sorted(value.items())))
    if isinstance(value, tuple):
        return f"({','.join(map(_spelled, value))})"
    return repr(value)


def _digest(value: object) -> str:
    text = value.tobytes() if isinstance(value, np.ndarray) else _spelled(value).encode()
    return hashlib.sha256(text).hexdigest()[:16]


def fingerprint(model: Model) -> dict[str, str]:
    """Return a digest for each part of the model, under a name that messages can show.

    A problem that format 1 could state has the parts, and the digests, that it had there.
    """
    parts: dict[str, object] = {
        key: getattr(model, key) for key in ("caputo", "t", "order", "time", "times", "stride")
    }
    parts["parameters"] = {stated_name(name): value for name, value in model.parameters.items()}
    if isinstance(model, LineModel) and model.short:
        parts |= {
            key: getattr(model, key) for key in ("alpha", "q", "K", "source", "x", "ends", "M")
        }
        parts |= {"exact": model.exact.get(0), "initial": model.initial[0]}
    else:
        keys = ("unknowns", "equations", "initial", "conditions", "exact", "axes")
        parts |= {key: getattr(model, key) for key in keys}
    if model.space_rtol:
        parts["space.rtol"] = model.space_rtol
    if model.shape:
        parts["inside"] = tuple(model.shape.conditions.items())
        parts["walls"] = model.wall_conditions
    if model.probes:
        parts["probes"] = model.probes
    return {key: _digest(value) for key, value in parts.items()}
