"""From what a user may type for an option to its value. Each function passes on what it does not
know, for pydantic to refuse.
"""

import contextlib
import json
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping

from pushsaga_ray.costs.cost import Cost
from pushsaga_ray.errors import InputError, brief, unknown


def as_list(value: object) -> object:
    if isinstance(value, str):
        return _split(value)
    if hasattr(value, "tolist"):
        value = value.tolist()
    return [value] if isinstance(value, int | float) else value


def as_text(value: object) -> object:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def as_start(value: object) -> object:
    """Of a result only the model is kept, and not the data that its settings hold."""
    return getattr(getattr(value, "model", value), "stored", as_text(value))


def as_shards(value: object) -> object:
    """A glob, a list of globs, or a list of data in memory."""
    if value is None or isinstance(as_text(value), str):
        return as_text(value)
    shards = [as_text(v) for v in value] if isinstance(value, list | tuple) else []
    kinds = {isinstance(v, str) for v in shards}
    is_data = all(isinstance(v, list | tuple) or not hasattr(v, "dtype") for v in shards)
    if len(kinds) != 1 or not is_data or any(isinstance(v, int | float | None) for v in shards):
        raise InputError(
            "--shards takes a glob, a list of files, or a list with each node's (X, y) or "
            f"DataFrame; got {brief(value)}. Rows that are to be dealt out go in --data."
        )
    return shards


def as_costs(value: object) -> object:
    if value is None:
        return None
    if not isinstance(value, Iterable) or isinstance(value, str):
        raise InputError(f"costs must be a list with a ps.Cost for each node; got {brief(value)}.")
    costs = tuple(value)
    for node, cost in enumerate(costs):
        if not isinstance(cost, Cost):
            got = f"the class {cost.__name__}" if isinstance(cost, type) else type(cost).__name__
            raise InputError(f"costs[{node}] must be an instance of a ps.Cost; got {got}.")
    return costs


def as_word(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


def as_pairs(value: object) -> object:
    return _pairs(value) if isinstance(value, str) else value


def as_references(value: object) -> object:
    """COLUMN=VALUE pairs. A value may hold commas."""
    if isinstance(value, str | list | tuple):
        pairs = re.split(",(?=[^,=]+=)", value) if isinstance(value, str) else value
        if not all("=" in str(pair) for pair in pairs):
            raise InputError(f"--reference takes COLUMN=VALUE; got {brief(value)}.")
        value = {k.strip(): v.strip() for k, v in (pair.split("=", 1) for pair in pairs)}
    return {str(k): str(v) for k, v in value.items()} if isinstance(value, Mapping) else value


def as_arguments(value: object) -> dict[str, object]:
    """A table, or NAME=VALUE with commas between the pairs. What is no JSON value is text."""
    if isinstance(value, Mapping):
        return dict(value)
    if not isinstance(value, str) or not all("=" in pair for pair in _split(value)):
        raise InputError(f"--arguments takes NAME=VALUE pairs or a table; got {brief(value)}.")
    return {name.strip(): as_value(text.strip()) for name, text in _pairs(value).items()}


def as_class_weight(value: object) -> object:
    if value is None or as_word(value) == "balanced":
        return as_word(value)
    with contextlib.suppress(ValueError, TypeError, AttributeError):
        pairs = value if isinstance(value, Mapping) else _pairs(str(value))
        weights = {str(label).strip(): float(weight) for label, weight in pairs.items()}
        if all(0 < weight < math.inf for weight in weights.values()):
            return weights
    raise InputError(
        f"--class-weight is balanced, or gives labels weights above 0, as in yes=5; "
        f"got {brief(value)}."
    )


def as_value(text: str) -> object:
    for parse in (json.loads, float, lambda word: {"True": True, "False": False}[word]):
        with contextlib.suppress(ValueError, KeyError):
            return parse(text)
    return text


def named_or_code(what: str, names: tuple[str, ...]) -> Callable[[object], object]:
    def checked(value: object) -> object:
        if isinstance(value, str) and ":" not in value and as_word(value) not in names:
            raise unknown(what, value, [*names, "package.module:factory"])
        if not (isinstance(value, str) or callable(value)):
            raise InputError(
                f"Each node needs its own {what}, so pass a factory: optimizer=lambda params: ..., "
                "schedule=lambda optimizer: ..."
            )
        return as_word(value) if isinstance(value, str) and ":" not in value else value

    return checked


def port_range(text: str) -> range:
    """Empty, if the text is no range of ports."""
    ends = [int(end) if end.strip().isdecimal() else 0 for end in text.split("-", 1)]
    return range(ends[0], ends[-1] + 1) if ends[0] > 0 and ends[-1] < 2**16 else range(0)


def _split(text: str) -> list[str]:
    return [part.strip() for part in text.split(",") if part.strip()]


def _pairs(text: str) -> dict[str, str]:
    if not all("=" in pair for pair in _split(text)):
        raise ValueError("write NODE=HOST, with commas between the pairs")
    return dict(pair.split("=", 1) for pair in _split(text))
