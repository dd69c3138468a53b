"""Preprocessing. Each site sends sums over its columns, and the sums decide the encoder."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from pushsaga_ray.arrays import Array, Matrix
from pushsaga_ray.data.chunks import spans
from pushsaga_ray.data.limits import MANY_CATEGORIES
from pushsaga_ray.data.normalisation import Normalisation
from pushsaga_ray.data.one_hot import OneHot
from pushsaga_ray.data.options import RULES
from pushsaga_ray.data.parallel import each_column
from pushsaga_ray.data.pixels import on_byte_scale
from pushsaga_ray.data.schema.schema import Reader, Schema
from pushsaga_ray.data.schema.units import Moments
from pushsaga_ray.data.table import Label, Table
from pushsaga_ray.errors import InputError

if TYPE_CHECKING:
    from pushsaga_ray.torch.data.items import Items

_CELLS_A_CHUNK = 1_000_000
_ROWS_A_BLOCK = 1 << 16
_STAND_INS = 100
"""Of a column with many categories, so many of the commonest stand in for an unseen one."""
_ROUNDING = 1e-14
"""A column whose deviation is less than this share of its mean is constant."""


class Survey(NamedTuple):
    """All that leaves a site for the preprocessing. Arrays have an entry for each feature."""

    rows: int
    weight: float
    is_sparse: bool
    present: Array
    """The weight of the cells that are not empty."""
    total: Array
    scatter: Array
    """The sum of squares about the site's own mean."""
    nonzero: Array
    extremes: Array | None
    """The least and the greatest value, only where max-abs needs them."""
    target: Moments | None = None
    """Of one site's target, if that is a quantity."""


@dataclass(frozen=True)
class Encoder:
    """A row becomes (its features, empty ones filled, − centre) / scale, and then a constant."""

    schema: Schema
    preprocess: str
    fill: Array
    centre: Array
    scale: Array
    constant: float
    """The input that the intercept multiplies; 0 where the model has none."""
    normalisation: Normalisation = field(default_factory=Normalisation)
    """Of image files that are read batch by batch."""
    through_origin: bool = False
    """Whether it is for a linear model without an intercept."""

    @property
    def width(self) -> int:
        return self.schema.width + bool(self.constant)

    def encode(self, table: Table, dtype: DTypeLike) -> Matrix:
        """Several threads may call this at once."""
        if self.through_origin:
            return self._encode_without_constant(table, dtype)
        if self.schema.kind == "table":
            return self._encode_columns(table, dtype)
        if self.schema.is_sparse(table) and self.constant:
            return self._encode_sparse(self.schema.features(table)).astype(dtype, copy=False)
        out = np.full((len(table), self.width), self.constant, dtype)
        for rows, A in _dense_chunks(self.schema, table):
            if self.preprocess == "unit-norm":
                length = np.sqrt(np.einsum("ij,ij->i", A, A) + 1)[:, None]
                out[rows, self.schema.width :], A = 1 / length, A / length
            elif self.preprocess != "none":
                A = (A - self.centre) / self.scale
            out[rows, : self.schema.width] = A
        return out

    def without_intercept(self) -> "Encoder":
        """Nothing is centred, since that would bring one back."""
        return replace(self, centre=0 * self.centre, constant=0.0, through_origin=True)

    @cached_property
    def with_constant(self) -> "Encoder":
        """This encoder with a 1 after the features, and without unit-norm."""
        preprocess = "none" if self.preprocess == "unit-norm" else self.preprocess
        return replace(self, preprocess=preprocess, constant=1.0, through_origin=False)

    def items(self, table: Table) -> "Items":
        """Rows that are read batch by batch. Image files get the scale of training."""
        items: Items = table.items
        if table.kind != "folder":
            return items
        scale = {"ranges": self.schema.pixel_ranges, "normalisation": self.normalisation}
        augmented = items.augmented and replace(items.augmented, **scale)
        return replace(items, dataset=replace(items.dataset, **scale), augmented=augmented)

    def had_empty(self, features: range) -> bool:
        """Whether training had an empty cell in the column with these categories."""
        return bool(self.fill[features.start : features.stop].sum() < 1 - 1e-11)

    @cached_property
    def stand_ins(self) -> Matrix:
        """For each column of categories, the features of a row that has none of them.

        If every training row had one, training leaves open what a row without would predict. It
        gets the categories' shares of the rows.
        """
        rows = []
        for name, start in self.schema.starts.items():
            features = range(start, start + len(self.schema.categories[name]))
            is_open = RULES[self.schema.reading].unseen and not self.had_empty(features)
            shares = self.fill[start : features.stop if is_open else start]
            chosen = np.arange(len(shares))
            if len(shares) > MANY_CATEGORIES:
                chosen = np.sort(np.argsort(-shares, kind="stable")[:_STAND_INS])
                shares = shares[chosen] / shares[chosen].sum()
            indices, ends = (start + chosen).astype(np.int32), np.array([0, len(chosen)], np.int32)
            rows.append(sparse.csr_array((shares, indices, ends), (1, self.width)))
        return sparse.vstack(rows, "csr")

    def _encode_without_constant(self, table: Table, dtype: DTypeLike) -> Matrix:
        A = self.with_constant.encode(table, float)[:, :-1]
        if self.preprocess == "unit-norm" and sparse.issparse(A):
            A.eliminate_zeros()
            _to_unit_length(A)
        elif self.preprocess == "unit-norm":
            A = A / np.maximum(np.linalg.norm(A, axis=1, keepdims=True), 1e-300)
        return A.astype(dtype, copy=False) if sparse.issparse(A) else np.ascontiguousarray(A, dtype)

    def _encode_columns(self, table: Table, dtype: DTypeLike) -> Matrix:
        numbers, categories = ([read() for read in part] for part in self.schema.readers(table))
        count, is_unit = len(numbers), self.preprocess == "unit-norm"
        rows = OneHot(
            len(table),
            self.width,
            numbers,
            self.fill[:count],
            self.centre[:count],
            self.scale[:count],
            categories,
            list(self.schema.starts.values()),
            self.constant,
        )
        is_sparse = self.schema.is_sparse(table) and bool(self.constant)
        A = (rows.sparse if is_sparse else rows.dense)(float if is_unit else dtype)
        if any(found.min(initial=0) < 0 for found in categories) and self.stand_ins.nnz:
            A = self._with_stand_ins(A, np.column_stack([found < 0 for found in categories]))
        if is_unit and is_sparse:
            _to_unit_length(A)
        elif is_unit:
            A /= np.sqrt(np.einsum("ij,ij->i", A, A) + (not self.constant))[:, None]
        return A.astype(dtype, copy=False)

    def _with_stand_ins(self, A: Matrix, lacks: Array) -> Matrix:
        """`lacks` says for each row and each column of categories whether it has none."""
        shares, held = self.stand_ins, np.flatnonzero(np.diff(self.stand_ins.indptr))
        if not lacks[:, held].any():
            return A
        # Over the features in use alone, since SciPy's product takes time for each column.
        used = np.arange(shares.nnz, dtype=np.int32)
        narrow = sparse.csr_array((shares.data, used, shares.indptr), (shares.shape[0], shares.nnz))
        added = (sparse.csr_array(lacks, dtype=float) @ narrow).sorted_indices()
        added = sparse.csr_array((added.data, shares.indices[added.indices], added.indptr), A.shape)
        return A + added

    def _encode_sparse(self, A: Matrix) -> Matrix:
        ones = sparse.csr_array(np.ones((A.shape[0], 1)))
        if self.centre.any():
            A = A - ones @ sparse.csr_array(self.centre[None])
        A = sparse.hstack([A, self.constant * ones], format="csr", dtype=float)
        A.data /= np.r_[self.scale, 1][A.indices]
        if self.preprocess == "unit-norm":
            _to_unit_length(A)
        return A


def _to_unit_length(A: Matrix) -> None:
    A.data /= np.repeat(np.sqrt(A.power(2).sum(axis=1)), np.diff(A.indptr))


@np.errstate(over="ignore", invalid="ignore")
def survey(table: Table, schema: Schema, extremes: bool) -> Survey:
    weights = np.ones(len(table)) if table.weights is None else table.weights
    sums = _survey_features(table, schema, weights, extremes)
    if schema.classes is not None or schema.target_layout is not None or table.labels is None:
        return sums
    y, shares = schema.labels(table), weights / weights.sum()
    mean = float(shares @ y)
    # Its zeros are not counted, since they may be few.
    return sums._replace(target=Moments(len(y), mean, math.sqrt(shares @ (y - mean) ** 2), 1))


def _survey_features(table: Table, schema: Schema, weights: Array, extremes: bool) -> Survey:
    if table.items is not None:  # they are not preprocessed, so they need not be read
        whole, zeros = np.full(schema.width, weights.sum()), np.zeros(schema.width)
        return Survey(len(table), weights.sum(), False, whole, zeros, zeros, whole, None)
    if schema.kind == "table":
        return _survey_columns(table, schema, float(weights.sum()), extremes)
    if schema.is_sparse(table):
        A = schema.features(table).astype(float, copy=False)
        step = len(table) * max(_CELLS_A_CHUNK, 10 * schema.width) // (A.nnz + 1) + 1
        chunks = (slice(start, start + step) for start in range(0, len(table), step))
        return merge([_survey_sparse(A[rows], weights[rows], extremes) for rows in chunks])
    parts = []
    for rows, A in _dense_chunks(schema, table):
        w, seen = weights[rows], ~np.isnan(A)
        bounds = np.array([np.fmin.reduce(A), np.fmax.reduce(A)]) if extremes else None
        is_full = seen.all()
        if not is_full:
            A[~seen] = 0
        present = np.full(schema.width, w.sum()) if is_full else w @ seen
        total, nonzero = w @ A, np.einsum("i,ij->j", w, A != 0)
        A -= _mean(total, present)
        if not is_full:
            A *= seen
        total, scatter = _corrected(present, total, w @ A, w @ np.square(A, out=A))
        parts.append(Survey(len(w), w.sum(), False, present, total, scatter, nonzero, bounds))
    return merge(parts)


def _survey_columns(table: Table, schema: Schema, weight: float, extremes: bool) -> Survey:
    """One thread sums a whole column, so the sums do not depend on the number of threads."""
    (numeric, categorical), w = schema.readers(table), table.weights

    def of_categories(column: tuple[Reader, list[Label]]) -> Array:
        read, values = column
        found = read()
        total = np.bincount(found + 1, w, len(values) + 1).astype(float)
        total = total[1:] * (weight / total.sum())  # without the drift of a running sum
        whole = np.full(len(values), weight)
        scatter = (total * (1 - total / weight)).clip(0)
        return np.array([whole, total, scatter, total, total >= weight, total > 0])

    listed = zip(categorical, schema.categories.values(), strict=True)
    parts = each_column(lambda read: _column_sums(read(), w, extremes), numeric, len(table))
    sums = np.hstack([np.zeros((6, 0)), *parts, *each_column(of_categories, listed, len(table))])
    present, total, scatter, nonzero = sums[:4]
    bounds = sums[4:] if extremes else None
    is_sparse = schema.is_sparse(table)
    return Survey(len(table), weight, is_sparse, present, total, scatter, nonzero, bounds)


def _column_sums(x: Array, w: Array | None, extremes: bool) -> Array:
    """As a column: present, total, scatter and nonzero of a `Survey`, and the two extremes."""
    if (is_empty := np.isnan(x)).any():
        x, w = x[~is_empty], None if w is None else w[~is_empty]
    present, total = (len(x), x.sum()) if w is None else (w.sum(), (w * x).sum())
    mean, residue, scatter, nonzero = total / (present or 1), 0.0, 0.0, 0.0
    for rows in spans(len(x), _ROWS_A_BLOCK):
        about, is_nonzero = x[rows] - mean, x[rows] != 0
        weighted = about if w is None else about * w[rows]
        residue += weighted.sum()
        scatter += np.multiply(weighted, about, out=about).sum()
        nonzero += np.count_nonzero(is_nonzero) if w is None else w[rows][is_nonzero].sum()
    low, high = (x.min(), x.max()) if extremes and len(x) else (np.nan, np.nan)
    sums = np.array([present, total, scatter, nonzero, low, high], float)[:, None]
    sums[1], sums[2] = _corrected(sums[0], sums[1], np.array([residue]), sums[2])
    return sums


@np.errstate(over="ignore", invalid="ignore")
def merge(parts: Sequence[Survey]) -> Survey:
    rows, weight = sum(p.rows for p in parts), sum(p.weight for p in parts)
    present, total = _sum(p.present for p in parts), _sum(p.total for p in parts)
    nonzero, mean = _sum(p.nonzero for p in parts), _mean(total, present)
    scatter = _sum(p.scatter + p.present * (_mean(p.total, p.present) - mean) ** 2 for p in parts)
    bounds = [row for part in parts if part.extremes is not None for row in part.extremes]
    extremes = np.array([np.fmin.reduce(bounds), np.fmax.reduce(bounds)]) if bounds else None
    is_sparse = all(part.is_sparse for part in parts)
    return Survey(rows, float(weight), is_sparse, present, total, scatter, nonzero, extremes)


def fit_encoder(schema: Schema, sums: Survey, preprocess: str, constant: float) -> Encoder:
    if not np.isfinite(sums.scatter).all():
        raise InputError("Some values are so large that their squares overflow. Rescale them.")
    mean = _mean(sums.total, sums.present)
    centre, scale = np.zeros(schema.width), np.ones(schema.width)
    numeric = np.arange(schema.width) < (len(schema.numeric) if schema.names else schema.width)
    if preprocess in ("standardize", "max-abs"):
        # Centring a column that is mostly zeros would make sparse data dense. Leaving it alone
        # changes no prediction of a linear model, whose free intercept takes up the difference.
        filled = (sums.weight - sums.present) * RULES[schema.reading].compact
        centred = numeric & (
            (2 * (sums.nonzero + filled) > sums.weight) | (schema.kind == "images")
        )
        centre[centred] = mean[centred]
    if preprocess == "standardize":
        deviation = np.sqrt(sums.scatter / sums.weight)
        varies = numeric & (deviation > _ROUNDING * np.abs(mean))
        scale[varies] = deviation[varies]
    elif sums.extremes is not None:
        if schema.kind == "images":
            centre[:] = mean.mean()  # A network learns faster than with a mean for each pixel.
        scale[numeric] = (
            np.nan_to_num(np.abs(sums.extremes - centre))[:, numeric].max(initial=0) or 1
        )
    return Encoder(schema, preprocess, mean, centre, scale, constant)


def small_constant(sums: Survey) -> float:
    """A constant on the scale of very sparse features, as a power of two.

    Next to those, an input of 1 in every row is so steep that it alone would limit the step. The
    intercept has no penalty, so the optimum's predictions are the same with any constant.
    """
    mean = _mean(sums.total, sums.present)
    square = max(float(mean @ mean), float(sums.scatter.max()) / sums.weight) or 1
    return min(2.0 ** math.ceil(math.log2(square) / 2 + 1e-9), 1.0)


def _sum(arrays: Iterable[Array]) -> Array:
    return np.asarray(sum(arrays))


def _mean(total: Array, present: Array) -> Array:
    return np.divide(total, present, out=np.zeros_like(total), where=present > 0)


def _corrected(present: Array, total: Array, residue: Array, scatter: Array) -> tuple[Array, Array]:
    """The total and the scatter, rid of the first mean's rounding where that is not negligible.

    `residue` is the sum about that mean. It matters for a column that lies far from zero.
    """
    error = _mean(residue, present) * residue
    matters = error > 1e-12 * scatter
    return total + residue * matters, (scatter - error * matters).clip(0)


def _dense_chunks(schema: Schema, table: Table) -> Iterator[tuple[slice, Array]]:
    step = _CELLS_A_CHUNK // max(schema.width, 1) + 1
    for start in range(0, len(table), step):
        rows = slice(start, start + step)
        chunk = table.take(rows)
        A: Matrix = on_byte_scale(schema.features(chunk), chunk.levels, schema.pixel_ranges)
        A = A.toarray() if sparse.issparse(A) else A
        yield rows, A.astype(float, order="C")


def _survey_sparse(A: Matrix, weights: Array, extremes: bool) -> Survey:
    weight, entries = float(weights.sum()), np.repeat(weights, np.diff(A.indptr))

    def by_column(values: Array | float) -> Array:
        return np.bincount(A.indices, entries * values, A.shape[1])

    present, values, seen = np.full(A.shape[1], weight), A.data, ~np.isnan(A.data)
    is_full = np.bincount(A.indices, minlength=A.shape[1]) == len(weights)
    zeros = np.where(is_full, 0, weight - by_column(1.0))
    if not seen.all():
        values, present = np.where(seen, values, 0), zeros + by_column(seen)
    total = by_column(values)
    mean = _mean(total, present)
    about = (values - mean[A.indices]) * seen
    residue, scatter = by_column(about) - zeros * mean, by_column(about**2) + zeros * mean**2
    total, scatter = _corrected(present, total, residue, scatter)
    bounds = np.array([A.nanmin(0).toarray(), A.nanmax(0).toarray()]) if extremes else None
    return Survey(
        len(weights), weight, True, present, total, scatter, by_column(values != 0), bounds
    )
