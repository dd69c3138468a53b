"""The schema of a model with a formula: its features are worked out from a table's columns."""

import ast
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from functools import cache, partial

import numpy as np

from pushsaga_ray.arrays import Array, Json
from pushsaga_ray.data.formula.expressions import column_of, columns_in, evaluate, parsed
from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.schema.schema import Reader, Schema
from pushsaga_ray.data.table import Table
from pushsaga_ray.data.words import number_in
from pushsaga_ray.errors import InputError
from pushsaga_ray.text import fold


class Columns:
    """A table's columns by name, each read once. An empty or unseen cell is NaN or None."""

    def __init__(self, base: Schema, table: Table) -> None:
        numeric, categorical = base.readers(table)
        readers = zip(map(fold, base.names), map(cache, [*numeric, *categorical]), strict=True)
        self._read, self.table = dict(readers), table
        self._levels = {fold(name): values for name, values in base.categories.items()}

    def __call__(self, name: str) -> Array:
        cells = self._read[fold(name)]()
        if (levels := self._levels.get(fold(name))) is None:
            return cells
        numbers = [float(v) if isinstance(v, bool) else number_in(str(v)) for v in levels]
        is_text = None in numbers
        return np.asarray(
            np.array([*(levels if is_text else numbers), None], object if is_text else float)[cells]
        )

    def categories(self, name: str) -> Array:
        return self._read[fold(name)]()

    def lacks(self, name: str) -> Array:
        cells = self._read[fold(name)]()
        return np.asarray(cells < 0 if fold(name) in self._levels else np.isnan(cells))

    def numbers(self, code: str, states: Mapping[str, Json]) -> Array:
        """An expression's values, with a column for each that it gives."""
        node, rows = parsed(code), len(self.table)
        lacks = np.any([self.lacks(name) for name in columns_in(node)], axis=0)
        shown = column_of(node) or ast.unparse(node)
        try:
            with np.errstate(all="ignore"):
                values = np.array(evaluate(node, self, states), float).reshape(rows, -1)
        except (TypeError, ValueError):
            raise InputError(
                f"--formula: {shown} cannot be worked out, since it computes with text, or with a "
                "function that gives several columns."
            ) from None
        if (is_faulty := ~np.isfinite(values).all(axis=1) & ~lacks).any():
            where = self.table.where(is_faulty.argmax())
            raise InputError(f"{where}: {shown} is no finite number. Mend the cell or --formula.")
        values[lacks] = np.nan
        return values


@dataclass(frozen=True)
class Designed(Schema):
    """`numeric` names the design's columns, and `base` is the schema of the table's own."""

    base: Schema = field(kw_only=True)
    design: Json = field(kw_only=True)
    """`factors` by their labels, the `products` of factors with their terms, and the `states`."""

    @classmethod
    def of(cls, base: Schema, design: Json) -> "Designed":
        names = [name for _, product in design["products"] for name in _names(design, product)]
        own: Json = {"numeric": names, "width": len(names), "shape": [len(names)], "order": []}
        own |= {"categories": {}, "dates": {}, "rare": {}}
        kept = {f.name: getattr(base, f.name) for f in fields(Schema)}
        return cls(**kept | own, base=base, design=design)

    @property
    def raw(self) -> Schema:
        return self.base

    @property
    def term_of(self) -> dict[str, str]:
        pairs = self.design["products"]
        return {name: term for term, product in pairs for name in _names(self.design, product)}

    def for_prediction(self, options: ReadOptions) -> ReadOptions:
        return self.base.for_prediction(options)

    def require_like(self, table: Table) -> None:
        self.base.require_like(table)

    def surprises(self, table: Table) -> list[str]:
        return self.base.surprises(table)

    def readers(self, table: Table) -> tuple[list[Reader], list[Reader]]:
        columns, states = Columns(self.base, table), self.design["states"]
        values = {
            label: columns.categories(f["column"])
            if "column" in f
            else columns.numbers(f["code"], states)
            for label, f in self.design["factors"].items()
        }

        def read(choice: tuple[tuple[str, int], ...]) -> Array:
            return np.asarray(math.prod(_part(values[label], i) for label, i in choice))

        products = (product for _, product in self.design["products"])
        return [
            partial(read, c) for product in products for c in _choices(self.design, product)
        ], []


def _part(values: Array, i: int) -> Array:
    """Column i of a factor. For categories, it marks the rows that have the i-th."""
    return values[:, i] if values.ndim == 2 else np.where(values < 0, np.nan, values == i)


def _choices(
    design: Json, product: list[tuple[str, bool]]
) -> Iterator[tuple[tuple[str, int], ...]]:
    """A column of each factor, for every column of their product. The first varies fastest."""
    options = [
        [(label, i) for i in range(len(f["columns"])) if not (is_reduced and i == f["reference"])]
        for label, is_reduced in product[::-1]
        for f in [design["factors"][label]]
    ]
    return (choice[::-1] for choice in itertools.product(*options))


def _names(design: Json, product: list[tuple[str, bool]]) -> Iterator[str]:
    def name(label: str, i: int) -> str:
        if (value := design["factors"][label]["columns"][i]) is None:
            return label
        if not design["has_formula"]:
            return f"{label}={value}"
        return f"{label}[{'T.' * dict(product)[label]}{value}]"

    return (":".join(name(*part) for part in choice) for choice in _choices(design, product))
