"""Read plain values as people type them: lists, choices, tables of keys and truth values."""

from __future__ import annotations

import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from hpcfrac.data.text import plain
from hpcfrac.errors import InputError, shown, suggestion


def is_list(value: object) -> bool:
    """Return whether the value is a list, a tuple or an array. A string is none of them."""
    return isinstance(value, Sequence | np.ndarray) and not isinstance(value, str)


def as_list(value: Any) -> list[Any]:
    """Return the value as a list. A lone value counts as a list of one."""
    return list(value) if is_list(value) else [value]


def _squeezed(word: str) -> str:
    """Return a word in lower case, without its hyphens, underscores and spaces."""
    return re.sub(r"[-_\s]", "", plain(word)).lower()


def choice(value: object, choices: Iterable[str], kind: str = "choice") -> str:
    """Return the choice that `value` spells, in any case and with any or no hyphens.

    If there is none, raise an error that calls the value an unknown `kind`.
    """
    known = {_squeezed(name): name for name in choices}
    if isinstance(value, str) and _squeezed(value) in known:
        return known[_squeezed(value)]
    word = value if isinstance(value, str) else shown(value)
    raise InputError(f"unknown {kind} {shown(value)}; {suggestion(word, known.values())}")


def is_choice(word: str, choices: Iterable[str]) -> bool:
    """Return whether `choice` would accept a word."""
    return _squeezed(word) in map(_squeezed, choices)


def keyed(table: object, keys: Iterable[str], kind: str = "key") -> dict[str, Any]:
    """Return a mapping under the proper spelling of its keys. Refuse any not among `keys`."""
    if not isinstance(table, Mapping):
        raise InputError(f"expected a table of keys and values, not {shown(table)}")
    result: dict[str, Any] = {}
    for key, value in table.items():
        name = choice(key, keys, kind)
        if name in result:
            raise InputError(f"the {kind} '{name}' is given twice")
        result[name] = value
    return result


def flag(value: object) -> bool:
    """Read a truth value: a boolean, 0 or 1, or one of the words true, false, yes and no."""
    zero_or_one = isinstance(value, numbers.Integral) and value in (0, 1)
    if isinstance(value, bool | np.bool_) or zero_or_one:
        return bool(value)
    return choice(value, ("true", "false", "yes", "no"), "truth value") in ("true", "yes")
