"""A linear model's parameters under other preprocessing, with its terms matched by name."""

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.data.encoder import Encoder
from pushsaga_ray.data.schema.codebook import Cells
from pushsaga_ray.data.schema.schema import Schema
from pushsaga_ray.errors import InputError, some
from pushsaga_ray.text import fold


def transferred(z: Array, old: Encoder, new: Encoder, outputs: int) -> Array:
    """The z that predicts under `new` what this z did under `old`, as far as their terms agree.

    A new term starts at 0. A column that is gone leaves its mean effect to the intercept.
    """
    places, is_gone = _places(old.schema, new.schema)
    Z, known = _by_class(z.reshape(-1, old.width), old.schema, new.schema, outputs), places >= 0
    slopes = Z[:, : old.schema.width] / old.scale
    level = Z[:, -1] * old.constant - slopes @ old.centre + slopes[:, is_gone] @ old.fill[is_gone]
    kept = np.where(known, slopes[:, places], 0)
    if not new.constant:
        return np.ravel(kept * new.scale)
    return np.ravel(np.c_[kept * new.scale, (level + kept @ new.centre) / new.constant])


def _places(old: Schema, new: Schema) -> tuple[Array, Array]:
    """For each new feature the old one, or -1; and for each old one, whether its column is gone."""
    was, now = _numeric(old), _numeric(new)
    places = [was.get(name, -1) for name in now]
    is_gone = np.array([name not in now for name in was] + [True] * (old.width - len(was)))
    columns = {fold(name): name for name in old.categories}
    for name, values in new.categories.items():
        if (own := columns.get(fold(name))) is None:
            places += [-1] * len(values)
            continue
        start, count = old.starts[own], len(old.categories[own])
        found = old.find(own, Cells(values, {}, ()))
        if own in old.rare:
            found = [i if 0 <= i < count else count - 1 for i in found]
        places += [start + i if i >= 0 else -1 for i in found]
        is_gone[start : start + count] = False
    if is_gone.all() and old.width:
        raise InputError(
            f"init has no column in common with this data. It has {some(old.names or was)}, and "
            f"the data has {some(new.names or now)}."
        )
    return np.array(places, int), is_gone.astype(bool)


def _numeric(schema: Schema) -> dict[str, int]:
    """A matrix's columns are named by their numbers, as those of a file without a header are."""
    if schema.kind == "table":
        return {fold(name): j for j, name in enumerate(schema.numeric)}
    first = schema.first if schema.kind == "libsvm" else 1
    return {str(first + column): j for j, column in enumerate(schema.kept or range(schema.width))}


def _by_class(Z: Array, old: Schema, new: Schema, outputs: int) -> Array:
    """A row for each new output. A new class starts as the mean of the old ones."""
    if (old.classes is None) != (new.classes is None):
        kinds = ["numbers" if schema.classes is None else "classes" for schema in (old, new)]
        raise InputError(f"init is a model of {kinds[0]}, but this one predicts {kinds[1]}.")
    if new.classes is None:
        return Z
    Z = np.r_[0 * Z, Z] if len(Z) == 1 else Z
    Z = np.r_[Z, Z.mean(axis=0, keepdims=True)][old.find(old.label, Cells(new.classes, {}, ()))]
    return np.asarray(Z[1:] - Z[:1] if outputs == 1 else Z)
