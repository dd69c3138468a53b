"""Tables from Python objects: arrays, sparse matrices, data frames and torch data sets."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pushsaga_ray.data.columns import ReadOptions, from_frame
from pushsaga_ray.data.table import Column, Table
from pushsaga_ray.errors import InputError


def from_arrays(X: Any, y: Any, origin: str) -> Table:
    """X has a row for each sample; more than two dimensions make it images."""
    if hasattr(X, "iloc") and X.ndim == 2:
        table = from_frame(X, origin, ReadOptions(labelled=False))
    else:
        table = _from_matrix(X, origin)
    if y is None:
        return table
    if hasattr(y, "notna") and y.ndim == 1 and y.dtype.kind not in "iuf":
        y = y.astype(object).where(y.notna(), None)
    y = np.asarray(y)
    if y.shape not in ((len(table),), (len(table), 1)):
        raise InputError(
            f"{origin}: y must hold one label for each of the {len(table)} rows of X; its shape "
            f"is {y.shape}."
        )
    labels = Column.of(y.ravel().astype(str) if y.dtype.kind == "S" else y.ravel())
    if labels.empty.any():
        raise InputError(f"{table.where(labels.empty.argmax())}: the label is NaN. Drop the row.")
    return replace(table, labels=labels)


def from_dataset(dataset: Any, labelled: bool) -> Table:
    """From a torch `Dataset` of (input, label) pairs. Its transforms are applied once."""
    items = (
        dataset if not hasattr(dataset, "__len__") else (dataset[i] for i in range(len(dataset)))
    )
    inputs, labels = [], []
    for item in items:
        if not isinstance(item, tuple | list) or len(item) < 1 + labelled:
            raise InputError("Each item of a Dataset must be a pair (input, label).")
        inputs.append(np.asarray(item[0]))
        labels.append(np.asarray(item[-1]))
    if len({array.shape for array in inputs}) != 1:
        raise InputError("A Dataset must have items, and their inputs must have one shape.")
    table = from_arrays(np.stack(inputs), np.stack(labels) if labelled else None, "the Dataset")
    return replace(table, kind="dataset")


def _from_matrix(X: Any, origin: str) -> Table:
    try:
        X = sparse.csr_array(X) if sparse.issparse(X) else np.asarray(X)
        if X.dtype.kind not in "biufc":
            X = X.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{origin}: X must be an array of numbers ({error}). For text, pass a DataFrame."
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
