"""A linear model's terms in the data's own units, as a change of variables from its features.

Training gives every value of a text column a feature. Taking one as the reference moves its
coefficient into the intercept, and so changes no prediction.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pushsaga_ray.arrays import Array, Matrix
from pushsaga_ray.data.encoder import Encoder
from pushsaga_ray.data.schema.schema import Schema
from pushsaga_ray.errors import InputError, unknown
from pushsaga_ray.text import fold


class References(NamedTuple):
    """Each is a position among a column's values, or among the classes."""

    columns: dict[str, int]
    label: int | None


def references(schema: Schema, given: Mapping[str, str], by_default: bool) -> References:
    """Those `given`, and with `by_default` the first value of everything else."""
    target, listed = schema.target or "class", dict(schema.categories)
    if schema.classes:
        listed[target] = schema.classes
    chosen = dict.fromkeys(listed if by_default else (), 0)
    names = {fold(name): name for name in listed}
    for column, value in given.items():
        if fold(column) in map(fold, schema.numeric):
            raise InputError(
                f"{column} is read as a number, so it has no reference. Pass --categorical "
                f"{column!r} too."
            )
        if (name := names.get(fold(column))) is None:
            raise unknown("--reference column", column, listed)
        chosen[name] = schema.index(name, value)
        if chosen[name] < 0:
            raise unknown(f"--reference value of {name}", value, map(str, listed[name]))
    label = chosen.pop(target, 0 if len(schema.classes) == 2 else None) if schema.classes else None
    return References(chosen, label)


class Terms:
    """A row's terms are (its encoded features − `centre`) @ `design`.

    Their coefficients are `from_z` @ z, and `to_units` turns those into the data's own units.
    The intercept is first, and the columns follow in the order of the file.
    """

    def __init__(self, encoder: Encoder, reference: Mapping[str, int]) -> None:
        schema, last = encoder.schema, encoder.schema.width
        numeric = _numeric_names(schema)
        count = len(numeric)
        self.centre = np.zeros(last + 1)
        self.centre[:count] = ((encoder.fill - encoder.centre) / encoder.scale)[:count]
        constant = dict(enumerate(self.centre[:count].tolist())) | {last: encoder.constant}
        one = {last: 1 / encoder.constant}
        terms = [
            _Term(name + " (column)" * (name == "intercept"), name, {j: 1.0}, {j: 1.0}, j)
            for j, name in enumerate(numeric)
        ]
        start = count
        for column, values in schema.categories.items():
            features = range(start, start + len(values))
            base = {features[reference[column]]: -1.0} if column in reference else {}
            terms += [
                _Term(f"{column}={value}", column, {j: 1.0}, {j: 1.0} | base)
                for j, value in zip(features, values, strict=True)
                if j not in base
            ]
            if base and encoder.had_empty(features):  # an empty cell has no feature
                absent = one | dict.fromkeys(features, -1.0)
                terms.append(_Term(f"{column}=(empty)", column, absent, base))
            constant |= dict.fromkeys(base, 1.0)
            start += len(values)
        if places := {fold(name): place for place, name in enumerate(schema.order)}:
            terms.sort(key=lambda term: places.get(fold(term.column), 0))
        terms.insert(0, _Term("intercept", "", one, constant))

        self.names = [term.name for term in terms]
        self.design = _matrix([term.design for term in terms], last + 1).T
        self.from_z = _matrix([term.from_z for term in terms], last + 1)
        numbers = np.array([term.number for term in terms])
        scale, mean = np.r_[encoder.scale, 1][numbers], np.r_[encoder.fill, 0][numbers]
        shift = sparse.csr_array((-mean / scale)[None])
        shift.resize(len(terms), len(terms))
        self.to_units = sparse.csr_array(sparse.diags_array(1 / scale) + shift)


class _Term(NamedTuple):
    name: str
    column: str
    design: dict[int, float]
    from_z: dict[int, float]
    number: int = -1
    """Its feature, if that is a number."""


def _numeric_names(schema: Schema) -> list[str]:
    """A matrix's columns are x1, x2, ...; those of a LIBSVM file keep their indices."""
    if schema.kind == "table":
        return schema.numeric
    first = schema.first if schema.kind == "libsvm" else 1
    return [f"x{first + j}" for j in schema.kept or range(schema.width)]


def _matrix(rows: list[dict[int, float]], width: int) -> Matrix:
    starts: Array = np.cumsum([0, *map(len, rows)])
    values, columns = [v for row in rows for v in row.values()], [j for row in rows for j in row]
    return sparse.csr_array((values, columns, starts), (len(rows), width))
