"""Tables from Python objects: arrays, sparse matrices, data frames and torch data sets."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pushsaga_ray.arrays import Array, Matrix
from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.read.streams import is_stream, listed
from pushsaga_ray.data.table import Column, Label, Table, without_gaps
from pushsaga_ray.data.words import numbers_in
from pushsaga_ray.errors import InputError, reason
from pushsaga_ray.text import fold


def is_frame(source: object) -> bool:
    """A data frame of any library, eager or lazy, or an Arrow table."""
    if hasattr(source, "iloc"):
        return getattr(source, "ndim", 0) == 2
    return any(
        hasattr(type(source), name) for name in ("collect_schema", "column_names", "columns")
    )


def from_arrays(X: Any, y: Any, origin: str, options: ReadOptions = ReadOptions()) -> Table:  # noqa: B008
    """X has a row for each sample; more than two dimensions make it images."""
    if not options.rules.uniform and options.labelled:
        options = ReadOptions(reading=options.reading)
    unlabelled = replace(options, target=None, labelled=False)
    if isinstance(X, np.ndarray) and options.rules.types:
        X = _typed(X, options)
    if is_frame(X):
        from pushsaga_ray.data.read.frames import from_frame

        table = from_frame(X, origin, unlabelled)
    else:
        table = _from_matrix(X, origin)
        if options.rules.uniform:
            table = _with_options(table, unlabelled)
    if y is None:
        return table
    is_category = options.rules.types and str(getattr(y, "dtype", "")) == "category"
    levels: tuple[Label, ...] = ()
    if options.rules.codes and not isinstance(y, np.ndarray | list):
        from pushsaga_ray.data.read.frames import declared_order

        levels = declared_order(y)
    if hasattr(y, "notna") and y.ndim == 1 and y.dtype.kind not in "iuf":
        y = y.astype(object).where(y.notna(), None)
    y = np.asarray(y)
    if options.wide_targets and y.shape[:1] == (len(table),) and y.size > len(table):
        return _with_targets(table, y)
    if y.shape not in ((len(table),), (len(table), 1)):
        raise InputError(
            f"{origin}: y must hold one label for each of the {len(table)} rows of X; its shape "
            f"is {y.shape}."
        )
    exact = options.rules.types
    labels = Column.of(y.ravel().astype(str) if y.dtype.kind == "S" else y.ravel(), exact)
    if labels.empty.any():
        raise InputError(f"{table.where(labels.empty.argmax())}: the label is NaN. Drop the row.")
    if options.missing:
        is_gap = np.array([*(fold(w) in map(fold, options.missing) for w in labels.words), False])
        numbers = without_gaps(labels.numbers, numbers_in(options.missing))
        codes = np.where(is_gap[labels.codes], -1, labels.codes)
        labels = labels._replace(numbers=numbers, codes=codes)
    return replace(table, labels=labels._replace(is_category=is_category, levels=levels))


def _typed(X: Array, options: ReadOptions) -> object:
    """A cast to float would give dates in their own unit, and make the codes 01 and 1 one."""
    if X.dtype.kind in "mM":
        return (X - np.datetime64(0, "D") if X.dtype.kind == "M" else X) / np.timedelta64(1, "D")
    if X.dtype.kind in "OU" and X.ndim == 2 and options.categorical:
        import pandas as pd

        return pd.DataFrame(X, columns=options.by_position(X.shape[1]))
    return X


def _with_targets(table: Table, y: Array) -> Table:
    if y.dtype.kind not in "biuf" or not np.isfinite(y).all():
        raise InputError(f"{table.origin}: a y of several columns must hold finite numbers.")
    dtype = "float64" if y.dtype.kind == "f" else "int64"
    layout = [dtype, list(y.shape[1:]), True]
    labels = Column.of_numbers(np.zeros(len(y)))
    return replace(table, labels=labels, targets=y.astype(dtype), target_layout=layout)


def _with_options(table: Table, options: ReadOptions) -> Table:
    """Options on columns make a dense matrix a table, whose columns are called 1, 2, ..."""
    is_dense = table.kind == "array" and not sparse.issparse(table.matrix)
    by_column = options.drop or options.categorical or options.layouts or options.roles
    if is_dense and (by_column or numbers_in(options.missing)):
        from pushsaga_ray.data.read.columns import from_typed

        return from_typed(table.origin, None, list(np.asarray(table.matrix).T), options)
    require_no_gaps(table, options)
    return table


def require_no_gaps(table: Table, options: ReadOptions) -> None:
    """Sparse rows and images have no empty cells, so a gap code in them cannot be honoured."""
    A: Matrix = table.matrix
    gaps = numbers_in(options.missing) * options.rules.uniform
    if gaps and np.isnan(without_gaps(A.data if sparse.issparse(A) else A, gaps)).any():
        raise InputError(
            f"{table.origin} holds a value of --missing, but only a table or a dense matrix can "
            "have empty cells. Fill them in."
        )


def from_dataset(dataset: Any, options: ReadOptions) -> Table:
    """From a torch `Dataset` of (input, label) pairs. Its transforms are applied once."""
    items = listed(dataset) if is_stream(dataset) else (dataset[i] for i in range(len(dataset)))
    inputs, labels, labelled = [], [], options.labelled
    for item in items:
        if not isinstance(item, tuple | list) or len(item) < 1 + labelled:
            raise InputError("Each item of a Dataset must be a pair (input, label).")
        inputs.append(np.asarray(item[0]))
        labels.append(np.asarray(item[-1]))
    if len({array.shape for array in inputs}) != 1:
        raise InputError("A Dataset must have items, and their inputs must have one shape.")
    y = np.stack(labels) if labelled else None
    plain = ReadOptions(reading=options.reading, wide_targets=options.wide_targets)
    table = from_arrays(np.stack(inputs), y, "the Dataset", plain)
    require_no_gaps(table, options)
    return replace(table, kind="dataset")


def _from_matrix(X: Matrix, origin: str) -> Table:
    try:
        X = X.astype(float).filled(np.nan) if np.ma.is_masked(X) else X
        X = sparse.csr_array(X) if sparse.issparse(X) else np.asarray(X)
        if X.dtype.kind not in "biufc":
            X = X.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{origin}: X must be an array of numbers ({reason(error)}). For text, pass a "
            "DataFrame."
        ) from None
    if X.ndim < 2 or 0 in X.shape or X.dtype.kind == "c":
        raise InputError(
            f"{origin}: X must hold real numbers, in rows and columns; got {X.dtype} with the "
            f"shape {X.shape}."
        )
    lines = np.arange(1, X.shape[0] + 1)
    if sparse.issparse(X) and not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    if X.ndim == 2:
        return Table(origin, "array", lines, matrix=X, shape=X.shape[1:])
    return Table(origin, "images", lines, matrix=X.reshape(len(X), -1), shape=X.shape[1:])
