"""The sites agree on a formula's levels, centres and knots, so its design is the pooled one."""

import ast
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pushsaga_ray.arrays import Array, Json
from pushsaga_ray.data.formula.design import Columns, Designed
from pushsaga_ray.data.formula.expressions import (
    column_of,
    constants_of,
    function_of,
    parsed,
    walk,
)
from pushsaga_ray.data.formula.syntax import Factor, codings
from pushsaga_ray.data.formula.transforms import TRANSFORMS
from pushsaga_ray.data.schema.schema import Schema
from pushsaga_ray.data.words import number_in
from pushsaga_ray.errors import InputError, unknown
from pushsaga_ray.text import fold

if TYPE_CHECKING:
    from pushsaga_ray.data.site import Ask, Selection, Site

MOST_COLUMNS = 5000
"""A design is dense."""
_CUTS = 256
"""The thresholds that one question tries for each quantile."""


def designed(ask: "Ask", base: Schema, selection: "Selection") -> Designed:
    """Without a formula, each column is a term."""
    formula, states = selection.formula, dict[str, Json]()
    if base.kind != "table":
        raise InputError("--formula and --model cox need a table with named columns.")
    names = [name for name in base.order if name in base.names]
    terms = formula.terms if formula else tuple((Factor(n, f"Q({n!r})"),) for n in names)
    factors: dict[Factor, Json] = {}
    for factor in dict.fromkeys(factor for term in terms for factor in term):
        if (name := _category_of(factor, base, selection)) is not None:
            factors[factor] = _levels(factor, name, base, selection.reference)
            continue
        for node in walk(parsed(factor.code)):
            if isinstance(node, ast.Call) and function_of(node) in TRANSFORMS:
                pooled = _Pooled(ask, base, ast.unparse(node.args[0]), states, selection.min_cell)
                states[ast.unparse(node)] = states.get(ast.unparse(node)) or _learn(node, pooled)
        count = ask(_width, base, factor.code, states)[0]
        first = states.get(factor.code, {}).get("first", 1)
        is_plain = count == 1 and function_of(parsed(factor.code)) not in ("bs", "poly")
        labels = [None] if is_plain else list(range(first, first + count))
        factors[factor] = {"code": factor.code, "columns": labels}
    is_category = {factor: "column" in about for factor, about in factors.items()}
    has_level = selection.intercept or selection.reading.event is not None
    coded = (
        codings(terms, is_category, has_level)
        if formula
        else [[[(f, is_category[f])]] for (f,) in terms]
    )
    products = [
        (":".join(f.label for f in term), [(f.label, is_reduced) for f, is_reduced in product])
        for term, parts in zip(terms, coded, strict=True)
        for product in parts
    ]
    by_label = {factor.label: about for factor, about in factors.items()}
    width = sum(math.prod(len(by_label[f]["columns"]) - r for f, r in p) for _, p in products)
    if width > MOST_COLUMNS or not (width or selection.intercept):
        raise InputError(f"The model has {width:,} terms. It needs from 1 to {MOST_COLUMNS:,}.")
    design = {"factors": by_label, "products": products, "states": states}
    return Designed.of(base, design | {"has_formula": formula is not None})


def _category_of(factor: Factor, base: Schema, selection: "Selection") -> str | None:
    """Its column, if it is one of categories. C(dose) elsewhere leaves a bare dose a number."""
    wanted = fold(column_of(parsed(factor.code)) or "")
    name = next((name for name in base.categories if fold(name) == wanted), None)
    if name is None or factor.is_category or selection.formula is None:
        return name
    is_forced = [*map(fold, selection.reading.categorical)].count(wanted) == 1
    is_forced &= wanted in map(fold, selection.formula.categorical)
    is_number = all(number_in(str(value)) is not None for value in base.categories[name])
    return None if is_forced and is_number else name


def _levels(factor: Factor, name: str, base: Schema, given: Mapping[str, str]) -> Json:
    levels, named = base.categories[name], {fold(column): value for column, value in given.items()}
    value = factor.reference or named.get(fold(name))
    if (reference := 0 if value is None else base.index(name, value)) < 0:
        raise unknown(f"reference value of {name}", str(value), map(str, levels))
    return {"column": name, "columns": levels, "reference": reference}


def _learn(call: ast.Call, pooled: "_Pooled") -> Json:
    arguments, named = constants_of(call)
    try:
        return TRANSFORMS[function_of(call) or ""].learn(pooled, *arguments, **named)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        cause = str(error).rpartition("() ")[2]
        raise InputError(f"--formula: {ast.unparse(call)} cannot be made: {cause}.") from None


@dataclass
class _Pooled:
    ask: "Ask"
    base: Schema
    code: str
    states: dict[str, Json]
    min_cell: int

    def sum(self, of: Callable[..., Array], *args: Any) -> Array:
        return np.asarray(sum(self.ask(_of_values, self.base, self.code, self.states, of, args)))

    def quantiles(self, shares: Array) -> Array:
        """As NumPy's. Each lies between two values, which counts of the rows close in on."""
        if self.min_cell:
            raise InputError(
                "A spline's knots and bounds are values of single rows, which --min-cell keeps at "
                "the sites. Give them, as in bs(x, knots=[25, 30], lower_bound=15, upper_bound=50)."
            )
        places = shares * (self.sum(_at_most, np.array([np.inf]))[0] - 1)
        ranks = np.r_[np.floor(places), np.ceil(places)][:, None]
        top = int(np.float64(np.inf).view(np.int64))
        low, high = (np.full(len(ranks), end, object) for end in (-top, top))
        while (high - low > 1).any():  # a value lies above `low`, and at most at `high`
            cuts = (
                low[:, None] + (high - low)[:, None] * np.arange(_CUTS + 1, dtype=object) // _CUTS
            )
            short = np.sum(self.sum(_at_most, _as_floats(cuts)) <= ranks, axis=1)
            low, high = (cuts[np.arange(len(cuts)), short - i] for i in (1, 0))
        below, above = np.split(_as_floats(high), 2)
        return np.asarray(below + (above - below) * (places - np.floor(places)))


def _as_floats(places: Array) -> Array:
    """From their places in the order of all floats."""
    places = places.astype(np.int64)
    return np.asarray(np.copysign(np.abs(places).view(float), places))


def _at_most(x: Array, thresholds: Array) -> Array:
    return np.searchsorted(np.sort(x), thresholds, "right")


def _of_values(
    site: "Site",
    base: Schema,
    code: str,
    states: Json,
    of: Callable[..., Array],
    args: tuple[Any, ...],
) -> Array:
    x = Columns(base, site.train).numbers(code, states)[:, 0]
    return of(x[~np.isnan(x)], *args)


def _width(site: "Site", base: Schema, code: str, states: Json) -> int:
    return int(Columns(base, site.train.take(slice(1))).numbers(code, states).shape[1])
