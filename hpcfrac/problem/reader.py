"""Read a problem file in TOML into a `Problem`, and write a `Problem` back as such a file.

This module knows which key belongs in which section. The values are checked by `interpret.py`.
"""

from __future__ import annotations

import os
import re
import tomllib
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from hpcfrac import limits
from hpcfrac.data.selection import source_keys
from hpcfrac.data.tables import Table, is_labelled
from hpcfrac.data.text import decode, plain, read_bytes
from hpcfrac.data.values import choice, is_choice, is_list, keyed
from hpcfrac.errors import HpcfracWarning, InputError, located, shown
from hpcfrac.problem.arguments import Default, DefaultCount, Global, Slabs
from hpcfrac.problem.gridded import initial_entries, is_array, recorded, recorded_field
from hpcfrac.problem.statement import Problem

_METHOD_KEYS = {"slabs": ("rtol", "atol", "breakpoints"), "global": ("N", "nodes", "basis")}
_KEYS = {
    "equation": ("alpha", "derivative", "q", "K", "source", "exact"),
    "domain": ("x", "y", "z", "t", "geometry", "inside"),
    "boundary": ("left", "right", "bottom", "top", "back", "front", "all", "periodic"),
    "space": ("M", "order", "points", "rtol", "check"),
    "time": ("method", *_METHOD_KEYS["slabs"], *_METHOD_KEYS["global"]),
    "fit": ("vary", "data"),
    "output": ("times", "stride", "probes", "exact"),
}
#: The sections whose keys are the user's own names.
_NAMED = ("parameters", "tables", "equations", "initial")
_SECTIONS = (*_NAMED, *_KEYS)
_TABLE_KEYS = (
    "file",
    "column",
    "along",
    "interpolation",
    "decimal",
    "variable",
    "time_unit",
    "origin",
    "polygon",
    "x",
    "y",
    "z",
)
#: The section in which each key belongs, for messages about one that stands elsewhere.
_HOMES = {key.lower(): section for section, keys in reversed(_KEYS.items()) for key in keys}
_HOMES |= {"values": "initial", "rtol": "time"}
_PART_OF_KEY = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+\."""
_DEEP_KEY = re.compile(rf"(?m)(?:^|[\[{{,])(?:{_PART_OF_KEY}){{{limits.EXPRESSION_DEPTH}}}")

Document = dict[str, dict[str, Any]]


def _toml(text: str) -> dict[str, Any]:
    """Parse TOML. If that fails, try again with plain quotes and lower-case true and false."""
    # tomllib is quadratic in the length of a dotted key, and recursive in brackets.
    if _DEEP_KEY.search(text) or _DEEP_KEY.search(plain(text)):
        raise InputError(f"a key is nested deeper than the limit of {limits.EXPRESSION_DEPTH}")
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            text = re.sub(r"(?i)(=\s*)(true|false)\b", lambda m: m[1] + m[2].lower(), plain(text))
            return tomllib.loads(text)
    except RecursionError:
        raise InputError("its brackets are nested too deeply") from None
    except ValueError as error:
        # Before Python 3.14, tomllib gives the line in its message alone. We only quote that line.
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        raise InputError(
            f"not valid TOML: {error}{': ' + shown(line) if line else ''}; put expressions and "
            "words in quotes, write decimals as 0.5, and give each key once"
        ) from None


def _section(name: str, entries: object) -> dict[str, Any]:
    """Return the entries of one section, under the proper spelling of their keys.

    A key of [boundary] that is no face may name a wall. It is kept as it is, for `_walls`.
    """
    with located(f"[{name}]"):
        if not isinstance(entries, Mapping):
            raise InputError(f"expected a section of keys, not {shown(entries)}")
        if name in _NAMED:
            listed = name == "initial"
            return {
                "values" if listed and k.lower() == "values" else k: v for k, v in entries.items()
            }
        others = {key: value for key, value in entries.items() if not is_choice(key, _KEYS[name])}
        if name != "boundary":
            _refuse_keys(others, _KEYS[name])
        return keyed({k: v for k, v in entries.items() if k not in others}, _KEYS[name]) | others


def _refuse_keys(unknown: Iterable[str], known: Iterable[str]) -> None:
    """Raise an error for the first of some keys that a section does not have, if there is any."""
    for key in unknown:
        if key.lower() in _HOMES:
            raise InputError(f"the key '{key}' belongs under [{_HOMES[key.lower()]}]")
        choice(key, known, "key")


def _walls(document: Document) -> dict[str, Any] | None:
    """Take the tables of the walls out of [boundary], and return them. Refuse any other key."""
    inside, boundary = document["domain"].get("inside"), document["boundary"]
    names = [] if inside is None else list(inside) if isinstance(inside, Mapping) else ["wall"]
    others = [key for key in boundary if key not in _KEYS["boundary"]]
    with located("[boundary]"):
        _refuse_keys((k for k in others if not is_choice(k, names)), [*_KEYS["boundary"], *names])
    return {key: boundary.pop(key) for key in others} or None


def _document(text: str) -> Document:
    """Parse a file into all the sections. Those that it lacks are empty."""
    raw = _toml(text)
    for key in raw:
        if key.lower() in _HOMES and not isinstance(raw[key], Mapping):
            raise InputError(f"the key '{key}' belongs under [{_HOMES[key.lower()]}]")
    sections = keyed(raw, _SECTIONS, "section")
    return {name: _section(name, sections.get(name, {})) for name in _SECTIONS}


def _with_inner_key(table: object, key: str, value: object, any_case: bool) -> dict[str, Any]:
    """Return an inline table with one key set. With `any_case`, it replaces that in other case."""
    entries = dict(table) if isinstance(table, dict) else {}
    replaced = key
    if any_case and key not in entries:
        replaced = next((k for k in entries if k.lower() == key.lower()), key)
    entries.pop(replaced, None)
    return {**entries, key: value}


def _override(document: Document, setting: str) -> str | None:
    """Apply SECTION.KEY=VALUE, where VALUE is TOML or else a bare expression.

    Return the name of the parameter that this adds, if it adds one.
    """
    path, equals, text = setting.partition("=")
    parts = [part.strip() for part in path.split(".")]
    if not equals or len(parts) not in (2, 3):
        home = _HOMES.get(parts[0].lower(), "equation")
        raise InputError(f"expected SECTION.KEY=VALUE, as in {home}.{parts[0] or 'alpha'}=...")
    try:
        (value,) = _toml(f"value = {text}").values()
    except ValueError:
        value = text.strip()
    section = choice(parts[0], _SECTIONS, "section")
    (key,) = _section(section, {parts[1]: value})
    entries = document[section]
    if section == "equation" and key == "alpha" and document["equations"]:
        raise InputError("with [equations], an order is a parameter: write parameters.alpha=...")
    adds_parameter = section == "parameters" and key not in entries
    if len(parts) == 3:
        value = _with_inner_key(
            entries.get(key), parts[2], value, any_case=key not in ("probes", "inside")
        )
    if key == "nodes" and is_list(value):
        entries.pop("N", None)
    if key == "periodic" and value is True:
        entries.clear()
    entries[key] = value
    return key if adds_parameter else None


def _apply_settings(document: Document, settings: Iterable[str]) -> None:
    """Apply each --set. Refuse one that adds a parameter which nothing uses, as a likely typo."""
    added = {}
    for setting in settings:
        with located(f"--set {shown(setting)}"):
            name = _override(document, setting)
        if name is not None:
            added[name] = setting
    for name, setting in added.items():
        all_values = shown([list(section.values()) for section in document.values()], 10**9)
        if not re.search(rf"\b{re.escape(name)}\b", all_values):
            with located(f"--set {shown(setting)}"):
                # This raises, with the nearest name, unless the two differ only in spelling.
                choice(name, set(document["parameters"]) - {name}, "parameter")
                raise InputError(f"no expression uses '{name}'; parameters are case-sensitive")


def _table(name: str, entry: object, folder: Path) -> Table:
    """Return the `Table` of an entry of [tables], whose file is named relative to `folder`."""
    with located(f"tables.{name}"):
        keys = source_keys(entry, _TABLE_KEYS)
        file = keys.pop("file", None)
        if is_list(file) or isinstance(file, Mapping):
            return Table(file, **keys)
        if not isinstance(file, str):
            raise InputError(f'expected a file, as {name} = "data.csv"')
        return Table(folder / file, **keys)


def _with_absolute_files(folder: Path, data: Any) -> Any:
    """Return [fit.data] with the names of its files, which are relative to `folder`, absolute."""

    def absolute(entry: Any) -> Any:
        if isinstance(entry, Mapping):
            return {k: absolute(v) if k.lower() == "file" else v for k, v in entry.items()}
        if isinstance(entry, list):
            return list(map(absolute, entry))
        return os.path.abspath(folder / entry) if isinstance(entry, str) else entry

    if not isinstance(data, dict):
        return data
    return {name: absolute(entry) for name, entry in data.items()}


def _time(entries: dict[str, Any]) -> Slabs | Global:
    """Return the time scheme of [time]. The keys of the method that is not chosen are ignored."""
    with located("time.method"):
        method = choice(entries.get("method", "slabs"), _METHOD_KEYS, "method")
    idle = [key for key in _METHOD_KEYS["global"] if key in entries]
    if idle and "method" not in entries:
        message = f'time.{idle[0]} has no effect without method = "global"'
        warnings.warn(message, HpcfracWarning, stacklevel=2)
    settings = {key: entries[key] for key in _METHOD_KEYS[method] if key in entries}
    return Slabs(**settings) if method == "slabs" else Global(**settings)


def parse_problem(text: str, folder: Path, settings: Iterable[str] = ()) -> Problem:
    """Read a problem file's text, with `settings` applied. Its files are relative to `folder`."""
    document = _document(text)
    _apply_settings(document, settings)
    walls = _walls(document)
    stated = {
        key: value
        for section in ("equation", "domain", "boundary", "space", "output")
        for key, value in document[section].items()
    }
    if document["equation"] and document["equations"]:
        raise InputError(
            "a file has [equation] or [equations], not both. With the latter, alpha goes under "
            "[parameters], and exact under [output]"
        )
    if "t" not in stated:
        raise InputError("domain.t is missing; add t = [0, 2] under [domain]")
    initial = document["initial"]
    if "values" in initial and len(initial) > 1:
        raise InputError("[initial]: give either values, or each unknown by its name")
    fit = document["fit"]
    if "data" in fit:
        fit["data"] = _with_absolute_files(folder, fit["data"])
    return Problem(
        **stated,
        walls=walls,
        equations=document["equations"] or None,
        initial=initial.get("values", initial or None),
        time=_time(document["time"]),
        parameters=document["parameters"],
        fit=fit,
        tables={name: _table(name, entry, folder) for name, entry in document["tables"].items()},
    )


def load(path: str | os.PathLike[str], *settings: str) -> Problem:
    """Read a problem file. Each setting is ``"SECTION.KEY=VALUE"``, as for ``--set``."""
    file = Path(path)
    with located(file):
        return parse_problem(decode(read_bytes(file, limits.PROBLEM_BYTES)), file.parent, settings)


def _is_stated(value: object) -> bool:
    return value is not None and not isinstance(value, Default | DefaultCount)


def _storable(value: Any) -> Any:
    """Convert a value to what TOML can hold, leaving out the entries that were not stated."""
    if isinstance(value, Table):
        entries = dict(vars(value))
        data = entries.pop("data")
        file = os.path.abspath(data) if isinstance(data, str | os.PathLike) else data
        file = recorded_field(data) if is_labelled(value) else file
        file = getattr(file, "__geo_interface__", file)
        return _storable({"file": file, **entries})
    if isinstance(value, Mapping):
        return {str(k): _storable(v) for k, v in value.items() if _is_stated(v)}
    if is_list(value):
        return [_storable(entry) for entry in value]
    if isinstance(value, np.generic) and not isinstance(value, np.datetime64):
        return value.item()
    return value if isinstance(value, str | int | float) else str(value)


def _initial_section(problem: Problem) -> dict[str, Any]:
    """Return the section [initial], with long arrays only described."""
    values = problem.initial
    model = problem._model
    if isinstance(values, Mapping):
        return {key: recorded(entry) for key, entry in values.items()}
    if is_array(values):
        values = [recorded(entry) for entry in initial_entries(values, model.p, len(model.axes))]
    return {"values": values.item() if isinstance(values, np.ndarray) else values}


def as_toml(problem: Problem) -> str:
    """Return the problem as a file's text, with most defaults filled in.

    A Python function leaves only its name, so such a file cannot be read back.
    """
    method = "slabs" if isinstance(problem.time, Slabs) else "global"
    stated = {**vars(problem.time), "method": method}
    sections = {
        section: {key: (stated if section == "time" else vars(problem)).get(key) for key in keys}
        for section, keys in _KEYS.items()
    }
    if problem.equations is None:
        del sections["output"]["exact"]
    else:
        del sections["equation"]
    sections["output"]["probes"] = problem.probes or None
    sections["boundary"] |= problem.walls or {}
    sections["fit"] = dict(problem.fit)
    if problem.x is None:
        del sections["space"]
    document = {
        "parameters": problem.parameters,
        "tables": {
            name: table if isinstance(table, Table) else Table(table)
            for name, table in problem.tables.items()
        },
        "equations": problem.equations,
        "initial": _initial_section(problem),
        **sections,
    }
    return tomli_w.dumps({name: keys for name, keys in _storable(document).items() if keys})
