"""What a row has beside its features and its label: a weight, and an offset to its score."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from pushsaga_ray.arrays import Array
from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.schema.schema import Schema
from pushsaga_ray.data.table import Table
from pushsaga_ray.errors import InputError, some, unknown
from pushsaga_ray.text import fold

ClassWeight = str | Mapping[str, float]
"""The word balanced, or the weights of some labels; the others have 1."""


def with_roles(table: Table, options: ReadOptions) -> Table:
    """The columns of --offset, --exposure and --weights become what they stand for."""
    if not options.roles:
        return table
    values = {role: _numbers(table, role, name) for role, name in options.roles.items()}
    if "exposure" in values:
        values["offset"] = values.get("offset", 0.0) + np.log(values["exposure"])
    return replace(
        table,
        columns={name: c for name, c in table.columns.items() if not options.has_role(name)},
        weights=values.get("weights", table.weights),
        offsets=values.get("offset"),
    )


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


def _numbers(table: Table, role: str, name: str) -> Array:
    if table.kind != "table":
        raise InputError(
            f"--{role} names a column, but {table.origin} has none: only a table or a dense "
            "matrix has."
        )
    column = next((c for key, c in table.columns.items() if fold(key) == fold(name)), None)
    if column is None:
        raise InputError(
            f"{table.origin}: {unknown(f'--{role} column', name, table.columns).args[0]}"
        )
    numbers = column.numbers
    faults = {
        "is empty. Fill it in, or train with --complete-rows": column.empty,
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
