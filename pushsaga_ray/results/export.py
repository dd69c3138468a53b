"""A linear model as a pipeline of scikit-learn's own classes, which runs without this package."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from sklearn.compose import ColumnTransformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.pipeline import Pipeline, make_pipeline, make_union
from sklearn.preprocessing import (
    FunctionTransformer,
    Normalizer,
    OneHotEncoder,
    PolynomialFeatures,
    StandardScaler,
)

from pushsaga_ray.arrays import Array
from pushsaga_ray.data.encoder import Encoder
from pushsaga_ray.data.read.records import columns_table
from pushsaga_ray.data.schema.schema import Schema
from pushsaga_ray.data.words import EMPTY_UNLESS_LABEL, TRUTHS, empty_words, number_in, numbers_in
from pushsaga_ray.errors import InputError, some
from pushsaga_ray.models.families import GAUSSIAN, POISSON
from pushsaga_ray.results.model import Model

Step = object
"""A fitted transformer."""


def pipeline_of(model: Model) -> Pipeline:
    for reason in _inexpressible(model):
        raise InputError(f"scikit-learn's own classes cannot express {reason}.")
    encoder = model.encoder
    Z = model.z.reshape(-1, encoder.width).astype(float)
    level = Z[:, -1] * encoder.constant
    if encoder.schema.kind == "table":
        steps, weights, shift = _of_table(model, Z)
    else:
        (steps, weights), shift = _of_matrix(encoder, Z), 0 * level
    level = level * (encoder.preprocess != "unit-norm") + shift
    if model.classes is not None:
        last = LogisticRegression()
        last.classes_, last.coef_, last.intercept_ = model.classes, weights, level
    else:
        last = PoissonRegressor() if model.backend.family is POISSON else LinearRegression()
        if model.backend.family is POISSON:
            last.fit([[0.0], [1.0]], [1.0, 1.0])  # which gives it its link
        last.coef_, last.intercept_ = weights[0], float(level[0])
    last.n_features_in_ = weights.shape[1]
    return make_pipeline(*steps, last)


def _inexpressible(model: Model) -> Iterator[str]:
    s, encoder, schema = model.settings, model.encoder, model.encoder.schema
    if not s.is_convex:
        yield (
            "costs of your own"
            if s.costs is not None
            else "a network, such as mlp or a torch module"
        )
    if schema.raw is not schema:
        yield "a formula" if s.formula else "a Cox model"
    if model.classes is None and model.backend.family not in (GAUSSIAN, POISSON):
        yield (
            "a share of successes"
            if schema.shares
            else "a family other than the Gaussian and Poisson"
        )
    for role, name in model.read_options.roles.items():
        yield f"the {role} column {name}"
    if schema.dates:
        yield f"the date column {some(schema.dates)}. Train on it as a number of days"
    if schema.kind == "folder" or schema.pixel_ranges:
        yield "the reading of image files"
    if schema.kind == "table" and encoder.preprocess == "unit-norm":
        yield "--preprocess unit-norm on a table"
    if len({isinstance(label, str) for label in schema.classes or ()}) > 1:
        yield f"classes that are partly numbers and partly text ({some(schema.classes or ())})"


def _of_matrix(encoder: Encoder, Z: Array) -> tuple[list[Step], Array]:
    """The steps, and the coefficients of what they give."""
    schema, steps = encoder.schema, list[Step]()
    span, kept = schema.span or schema.width, schema.kept or slice(None)
    if len(schema.shape) > 1:
        steps.append(_function(np.reshape, shape=(-1, span)))
    if schema.kept is not None:
        steps.append(ColumnTransformer([("used", "passthrough", kept)]).fit(np.zeros((1, span))))
    row, weights = np.ones((1, schema.width)), Z[:, : schema.width]
    if encoder.preprocess != "unit-norm":
        return [*steps, _scaler(encoder, schema.width)], weights
    if encoder.constant:
        steps.append(PolynomialFeatures(1).fit(row))
        row, weights = np.c_[1, row], np.c_[Z[:, -1], weights]
    return [*steps, Normalizer().fit(row)], weights


def _of_table(model: Model, Z: Array) -> tuple[list[Step], Array, Array]:
    """The steps, the coefficients of what they give, and what the intercept gains.

    The one-hot encoder gives an unseen category no feature, so each column's effects are counted
    from that of an unseen one.
    """
    encoder, schema = model.encoder, model.encoder.schema
    count, missing = len(schema.numeric), model.settings.missing
    gaps = sorted({*empty_words(missing), *EMPTY_UNLESS_LABEL})
    is_numbered = not schema.has_header
    features = [name for name in schema.order if name != schema.target]

    def selected(names: Iterable[str]) -> list[int] | list[str]:
        return [features.index(name) for name in names] if is_numbered else list(names)

    parts, weights, shift = [], [Z[:, :count]], np.zeros(len(Z))
    if count:
        cells: list[object] = [*_cases([*gaps, *missing]), *numbers_in(missing)]
        values = dict.fromkeys(cells, np.nan) | {
            w: n for t, n in TRUTHS.items() for w in _cases([t])
        }
        steps = [
            _function(pd.DataFrame.to_numpy, dtype=object, na_value=np.nan, copy=True),
            _function(pd.DataFrame, dtype=object),
            _function(pd.DataFrame.replace, to_replace=values),
            _function(pd.DataFrame.to_numpy, dtype=float),
        ]
        numbers = make_pipeline(*steps, SimpleImputer(), StandardScaler(with_mean=False))
        parts.append(("numbers", numbers, selected(schema.numeric)))
    spellings = []
    for name in schema.categories:
        texts, effects, unseen = _effects(model, Z, name, gaps)
        spellings.append(texts)
        weights.append(effects - unseen[:, None])
        shift += unseen
    if spellings:
        one_hot = OneHotEncoder(categories=spellings, handle_unknown="ignore")
        categories = make_pipeline(*_to_text(schema, len(spellings)), one_hot)
        parts.append(("categories", categories, selected(schema.categories)))
    names = features if is_numbered else schema.names
    row = pd.DataFrame(
        [dict.fromkeys(names, 1.0) | dict(zip(schema.numeric, encoder.fill, strict=False))]
    )
    row = row.set_axis(range(len(names)), axis=1) if is_numbered else row
    columns = ColumnTransformer(parts).fit(row)
    if count:
        fitted = columns.named_transformers_["numbers"]
        fitted[-2].statistics_ = encoder.fill[:count].copy()
        fitted.steps[-1] = fitted.steps[-1][0], _scaler(encoder, count)
    return [*[_function(pd.DataFrame)] * is_numbered, columns], np.hstack(weights), shift


def _effects(model: Model, Z: Array, name: str, gaps: list[str]) -> tuple[list[str], Array, Array]:
    """A column's values as `_to_text` gives them, their effects, and that of any other value.

    Every usual way to write a value is read as the model reads it, so the two cannot disagree.
    """
    encoder, schema = model.encoder, model.encoder.schema
    start, count = schema.starts[name], len(schema.categories[name])
    cells: list[object] = [*schema.lookup(name).known]
    cells += [value for entry in schema.codebooks.get(name, ()) for value in entry]
    numbers = [n for c in cells if (n := number_in(str(c))) is not None and abs(n) < 2**53]
    cells += [kind(n) for n in numbers for kind in _kinds_of(n)]
    cells += [*TRUTHS, False, True, 0, 1, 0.0, 1.0, None, *_cases(gaps)]
    cells += [kind(n) for n in numbers_in(model.settings.missing) for kind in _kinds_of(n)]
    cells += [str(cell) for cell in cells if not isinstance(cell, str | None)]
    table = columns_table({name: cells}, model.read_options)
    found = schema.categories_of(name, table.columns[name])
    stand_in = encoder.stand_ins[[list(schema.categories).index(name)]] @ Z.T
    effects = np.c_[Z[:, start : start + count], stand_in.T]
    frame = pd.DataFrame({name: cells}, dtype=object)
    texts = make_pipeline(*_to_text(schema, 1)).fit_transform(frame)
    chosen: dict[str, int] = {}
    for place, (text, i) in enumerate(zip(texts[:, 0].tolist(), found.tolist(), strict=True)):
        if chosen.setdefault(text, i) != i and place < count:
            raise InputError(f"scikit-learn's own classes cannot tell the values of {name} apart.")
    unseen = effects[:, count - 1 if name in schema.rare else -1]
    return list(chosen), effects[:, list(chosen.values())], unseen


def _kinds_of(number: float) -> tuple[type, ...]:
    return (float, int) if number.is_integer() else (float,)


def _to_text(schema: Schema, columns: int) -> list[Step]:
    """Each cell as text, followed by whether it was a number. An empty cell is "".

    The number 389 may be the code 0389, which the text "389" is not. Case and outer spaces count
    only if the spelling is exact.
    """
    text = [_function(np.asarray, dtype=str)]
    if schema.spelling != "exact":
        text += [_function(np.strings.strip), _function(np.strings.lower)]
    if schema.spelling == "loose":
        text.append(_function(np.strings.rstrip, chars="."))
    is_number = [
        _function(pd.DataFrame, dtype=object),
        _function(pd.DataFrame.map, func=pd.api.types.is_number),
        _function(np.asarray, dtype=str),
    ]
    halves = (make_pipeline(*s, _function(np.asarray, dtype=object)) for s in (text, is_number))
    return [
        _function(pd.DataFrame.to_numpy, dtype=object, na_value="", copy=True),
        make_union(*halves),
        _function(np.reshape, shape=(-1, 2, columns)),
        _function(np.sum, axis=1),
    ]


def _cases(words: Iterable[str]) -> list[str]:
    return [
        *dict.fromkeys(w for x in words for w in (x, x.upper(), x.title(), x.replace("nan", "NaN")))
    ]


def _function(function: object, /, **arguments: object) -> Step:
    return FunctionTransformer(function, kw_args=arguments or None)


def _scaler(encoder: Encoder, count: int) -> Step:
    scaler = StandardScaler(with_mean=bool(encoder.centre.any())).fit(np.zeros((1, count)))
    scaler.mean_, scaler.scale_ = encoder.centre[:count].copy(), encoder.scale[:count].copy()
    scaler.var_ = scaler.scale_**2
    return scaler
