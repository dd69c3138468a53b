"""A linear model's terms in the data's own units, as a change of variables from its features.

Training gives every value of a text column a feature. Taking one as the reference moves its
coefficient into the intercept, and so changes no prediction.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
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
    if schema.raw is not schema:  # a design has left its references out already
        return references(schema.raw, given, by_default)._replace(columns={})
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
    The intercept is first, if there is one, and the columns follow in the order of the file.
    """

    def __init__(self, encoder: Encoder, reference: Mapping[str, int]) -> None:
        has_intercept, last = not encoder.through_origin, encoder.schema.width
        if not has_intercept:
            encoder = replace(
                encoder.with_constant, fill=0 * encoder.fill, centre=0 * encoder.centre
            )
        schema = encoder.schema
        numeric = _numeric_names(schema)
        count = len(numeric)
        self.centre = np.zeros(last + 1)
        self.centre[:count] = ((encoder.fill - encoder.centre) / encoder.scale)[:count]
        one = _row([last], 1 / encoder.constant, last + 1)
        own = _units(np.arange(count), last + 1)
        names = ["intercept", *(name + " (column)" * (name == "intercept") for name in numeric)]
        designs, from_z, bases = [one, own], [own], []
        groups = ["intercept", *(schema.term_of.values() or numeric)]
        places = {fold(name): place for place, name in enumerate(schema.order)}
        ranks = [-1, *([places.get(fold(name), 0) for name in numeric] if places else [0] * count)]
        for column, start in schema.starts.items():
            values, base = schema.categories[column], reference.get(column)
            features = np.arange(start, start + len(values))
            others = values if base is None else values[:base] + values[base + 1 :]
            names += [f"{column}={value}" for value in others]
            designs.append(
                _units(features if base is None else np.delete(features, base), last + 1)
            )
            from_z.append(designs[-1])
            if base is not None:
                bases.append(start + base)
                from_z[-1] = from_z[-1] - _units(np.full(len(others), start + base), last + 1)
                if encoder.had_empty(range(start, start + len(values))):  # which has no feature
                    names.append(f"{column}=(empty)")
                    designs.append(one - _row(features, 1, last + 1))
                    from_z.append(_row([start + base], -1, last + 1))
            groups += [column] * (len(names) - len(groups))
            ranks += [places.get(fold(column), 0)] * (len(names) - len(ranks))
        constant = np.r_[self.centre[:count], np.ones(len(bases)), encoder.constant]
        from_z.insert(0, _row(np.r_[:count, bases, last], constant, last + 1))

        order = np.argsort(ranks, kind="stable")
        self.names: list[str] = list(map(names.__getitem__, order.tolist()))
        self.groups: list[str] = list(map(groups.__getitem__, order.tolist()))
        """For each, the column or the formula's term that it comes from."""
        self.design = sparse.vstack(designs, "csr")[order].T
        self.from_z = sparse.vstack(from_z, "csr")[order]
        numbers = np.where(order <= count, order - 1, -1)
        scale, mean = np.r_[encoder.scale, 1][numbers], np.r_[encoder.fill, 0][numbers]
        shift = sparse.csr_array((-mean / scale)[None])
        shift.resize(len(names), len(names))
        self.to_units = sparse.csr_array(sparse.diags_array(1 / scale) + shift)
        if not has_intercept:
            self.names, self.groups, self.centre = self.names[1:], self.groups[1:], self.centre[:-1]
            self.design, self.from_z = self.design.tocsr()[:-1, 1:], self.from_z[1:, :-1]
            self.to_units = self.to_units[1:, 1:]


def _numeric_names(schema: Schema) -> list[str]:
    """A matrix's columns are x1, x2, ...; those of a LIBSVM file keep their indices."""
    if schema.kind == "table":
        return schema.numeric
    first = schema.first if schema.kind == "libsvm" else 1
    return [f"x{first + j}" for j in schema.kept or range(schema.width)]


def _row(features: ArrayLike, values: Array | float, width: int) -> Matrix:
    indices = np.asarray(features, int)
    return sparse.csr_array(
        (np.ones(len(indices)) * values, indices, [0, len(indices)]), (1, width)
    )


def _units(features: Array, width: int) -> Matrix:
    """A row with a single 1 for each feature."""
    count = len(features)
    return sparse.csr_array((np.ones(count), features, np.arange(count + 1)), (count, width))
