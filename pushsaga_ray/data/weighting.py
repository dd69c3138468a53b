"""What a row has beside its features and its label: a weight, an offset, an event or a group."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from pushsaga_ray.arrays import Array
from pushsaga_ray.data.formula.expressions import evaluate, parsed
from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.schema.schema import Schema
from pushsaga_ray.data.schema.values import key
from pushsaga_ray.data.table import Column, Table, repeated
from pushsaga_ray.data.words import TRUTHS
from pushsaga_ray.errors import InputError, some, unknown
from pushsaga_ray.text import fold

ClassWeight = str | Mapping[str, float]
"""The word balanced, or the weights of some labels; the others have 1."""


def with_roles(table: Table, options: ReadOptions) -> Table:
    """The columns of --offset, --weights, --event and the like become what they stand for."""
    if not (options.roles or options.offsets):
        return table
    grouping = {
        role: n for role, n in options.roles.items() if role.startswith(("strata", "cluster"))
    }
    values = {r: _numbers(table, r, name) for r, name in options.roles.items() if r not in grouping}
    if "exposure" in values:
        values["offset"] = values.get("offset", 0.0) + np.log(values["exposure"])
    for code in options.offsets:
        values["offset"] = values.get("offset", 0.0) + _offsets(table, code)
    extras = {"event": values["event"]} if "event" in values else {}
    for role, name in grouping.items():
        kind = role.partition(" ")[0]
        extras[kind] = extras.get(kind, np.uint64(0)) + _groups(table, kind, name, options)
    return replace(
        table,
        columns={name: c for name, c in table.columns.items() if options.is_feature(name)},
        weights=values.get("weights", table.weights),
        offsets=values.get("offset"),
        extras=extras,
    )


def with_site(table: Table, options: ReadOptions, name: str | None) -> Table:
    """With the column site, if one is needed and it has none. Without a name, it is empty."""
    if not options.needs_site or table.kind != "table" or "site" in map(fold, table.columns):
        return table
    cells = repeated(np.float64(np.nan), len(table)), np.full(len(table), -(name is None), np.int32)
    column = Column(*cells, () if name is None else (name,), is_text=True, is_category=True)
    return replace(table, columns=table.columns | {"site": column})


def checked_weights(values: ArrayLike, rows: int) -> Array:
    weights = np.asarray(values, float)
    if weights.shape != (rows,) or not np.isfinite(weights).all() or weights.min() < 0:
        raise InputError(f"sample_weight must be {rows} finite numbers, none of them negative.")
    if not weights.any():
        raise InputError("sample_weight is zero for every row; at least one must be non-zero.")
    return weights


def class_weights(wanted: ClassWeight, schema: Schema, totals: Sequence[Array]) -> Array:
    """A factor for each class. `totals` are each site's sums of the weights, class by class."""
    classes, total = schema.classes or [], np.sum(totals, axis=0)
    if isinstance(wanted, str):
        return np.asarray(total.sum() / (len(total) * total))
    factors = np.ones(len(classes))
    for label in wanted:
        if (place := schema.index(schema.label, label)) < 0:
            raise InputError(f"--class-weight names {label!r}; the classes are {some(classes)}.")
        factors[place] = wanted[label]
    return factors


def _column(table: Table, role: str, name: str) -> Column:
    if table.kind != "table":
        raise InputError(
            f"--{role} names a column, but {table.origin} has none: only a table or a dense "
            "matrix has."
        )
    column = next((c for key, c in table.columns.items() if fold(key) == fold(name)), None)
    if column is None:
        raise InputError(
            f"{table.origin}: {unknown(f'--{role} column', name, table.order).args[0]}"
        )
    return column


def _groups(table: Table, role: str, name: str, options: ReadOptions) -> Array:
    """For each row a digest of its value, which is the same at every site."""
    values, index = _column(table, role, name).distinct()
    if (index < 0).any():
        raise InputError(
            f"{table.where(index.argmin())}: {name}, given as --{role}, is empty. Fill it in, or "
            "train with --complete-rows."
        )
    words = (f"{fold(name)}\0{key(value, options.spelling)}" for value in values)
    digests = (hashlib.blake2b(w.encode(errors="replace"), digest_size=8).digest() for w in words)
    return np.frombuffer(b"".join(digests), np.uint64)[index]


def _offsets(table: Table, code: str) -> Array:
    with np.errstate(all="ignore"):
        values = evaluate(parsed(code), lambda name: _numbers(table, "formula", name), {})
    values = np.asarray(values + np.zeros(len(table)))
    if not np.isfinite(values).all():
        where = table.where(np.isfinite(values).argmin())
        raise InputError(f"{where}: offset({code}) is no finite number. Mend the cell.")
    return values


def _numbers(table: Table, role: str, name: str) -> Array:
    column = _column(table, role, name)
    if role == "event" and column.words:
        truths = np.array([*(TRUTHS.get(fold(word)) for word in column.words), None], float)
        column = column._replace(numbers=np.fmax(column.numbers, truths[column.codes]))
    numbers = column.numbers
    faults = {
        "is empty. Fill it in, or train with --complete-rows": column.empty,
        "is no code of an event. Write 1 for an event and 0 for a censored time": (
            ~np.isin(numbers, (0, 1, 2)) & (role == "event")
        ),
        "is not a number. Mend the cell": column.is_word,
        "is infinite. Mend the cell": np.isinf(numbers),
        "is negative. A weight is 0 or more": (numbers < 0) & (role == "weights"),
        "is 0 or less, and so has no logarithm. Mend the cell, or take the row out": (
            (numbers <= 0) & (role == "exposure")
        ),
    }
    for fault, rows in faults.items():
        if rows.any():
            raise InputError(f"{table.where(rows.argmax())}: {name}, given as --{role}, {fault}.")
    return numbers
