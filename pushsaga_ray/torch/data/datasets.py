"""From a torch `Dataset`, or from arrays in a dict or a tuple, to a table that holds no inputs."""

import functools
import hashlib
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor
from torch.utils.data import Subset, TensorDataset

from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.read.in_memory import from_arrays, from_dataset
from pushsaga_ray.data.read.streams import is_stream, listed
from pushsaga_ray.data.table import Column, Kind, Table
from pushsaga_ray.errors import InputError
from pushsaga_ray.torch.data.batches import (
    Tree,
    arity_of,
    as_tensors,
    layout_of,
    split_item,
    tensors_in,
)
from pushsaga_ray.torch.data.items import Items

_SAMPLE = 16
_HOLDS_ROWS = 1 / 16
"""A data set whose pickle has this share of its items' bytes is taken to hold them in memory."""


class Columns:
    """Arrays in a dict or a tuple, with a row for each item."""

    def __init__(self, X: Tree, y: ArrayLike | None) -> None:
        self._names = list(X) if isinstance(X, Mapping) else None
        self._inputs = [np.asarray(part) for part in (X.values() if self._names else X)]
        self._y = [] if y is None else [np.asarray(y)]
        lengths = [len(part) if part.ndim else 0 for part in (*self._inputs, *self._y)]
        if len(set(lengths)) != 1:
            raise InputError(f"The inputs and y must have as many rows each; they have {lengths}.")

    def __len__(self) -> int:
        return len(self._inputs[0])

    def __getitem__(self, row: int) -> Tree:
        parts = [np.asarray(part[row]) for part in self._inputs]
        inputs = dict(zip(self._names, parts, strict=True)) if self._names else tuple(parts)
        return inputs, *(y[row] for y in self._y)


def read_dataset(dataset: Any, options: ReadOptions, origin: str = "the Dataset") -> Table:
    if is_stream(dataset):
        if options.augment:
            raise InputError("--augment needs a Dataset whose items have an index.")
        dataset = listed(dataset)
    if not len(dataset):
        raise InputError(f"{origin} has no items.")
    inner = dataset.dataset if isinstance(dataset, Subset) else dataset
    if type(inner) is TensorDataset and len(inner.tensors) == 2 and not options.collate:
        return from_dataset(dataset, options)  # it has no transforms, and a matrix is quicker
    items, notes = _items(dataset, options), []
    sample = np.unique(np.linspace(0, len(dataset) - 1, _SAMPLE).astype(int))
    first, again, other = (_digest(items, items.each(sample, draw)) for draw in (0, 0, 1))
    if options.augment:
        items = replace(items, augmented=dataset)
        notes += ["--augment may change nothing: no random transform was seen."] * (first == other)
    elif first != again:
        items = items.kept()
        notes.append("Its randomness cannot be seeded, so it is read once, into memory.")
    elif first != other and options.labelled:
        notes.append("Each item keeps one draw of its random transforms. See --augment.")
    row_bytes = sum(tensor.nbytes for tensor in tensors_in(items.batch([0])[0]))
    item_bytes = row_bytes * len(dataset)
    is_shipped = functools.partial(_is_shipped, items.dataset, item_bytes, options.augment)
    items = replace(items, is_shipped=functools.cache(is_shipped))
    if not options.labelled:
        return table_of(items, origin, "dataset", None, "")
    targets = _listed_targets(dataset)
    if targets is None:
        targets = []
        first = _digest(items, items.each(), targets)
    if any(target is None for target in targets):
        items, labels = replace(items, has_columns=True), Column.of_numbers(np.zeros(len(dataset)))
    else:
        labels = _labels(np.array(targets), origin, options)
        items = replace(items, labels=None if labels.is_text else np.array(targets, float))
    return table_of(items, origin, "dataset", labels, first).noting(*notes)


def table_of(items: Items, origin: str, kind: Kind, labels: Column | None, digest: str) -> Table:
    inputs, target = items.batch(slice(2))
    tensors = tensors_in(inputs)
    if not tensors:
        raise InputError(f"The items of {origin} hold no numbers beside their label.")
    return Table(
        *(origin, kind, items.positions + 1, labels),
        shape=tuple(tensors[0].shape[1:]) or (1,),
        unit="item",
        items=items,
        digest=digest,
        layout=layout_of(inputs),
        target_layout=None if target is None else layout_of(target),
    )


def _items(dataset: Any, options: ReadOptions) -> Items:
    arity = 0 if options.labelled else arity_of(options.layout)
    items = Items(dataset, np.arange(len(dataset)))
    return replace(items, collate=options.collate, target=options.target, arity=arity)


def _labels(y: np.ndarray, origin: str, options: ReadOptions) -> Column:
    if y.dtype == object:
        raise InputError(f"A label of {origin} must be a number, a text or an array of numbers.")
    plain = ReadOptions(missing=options.missing, reading=options.reading)
    labels = from_arrays(np.zeros((len(y), 1)), y, origin, plain).labels
    assert labels is not None
    return labels


def _listed_targets(dataset: Any) -> list[object] | None:
    """torchvision's data sets list their labels, which saves reading every image."""
    if type(dataset) is Subset:
        targets = _listed_targets(dataset.dataset)
        return targets and [targets[i] for i in dataset.indices]
    is_listed = type(dataset).__module__.startswith("torchvision.") and hasattr(dataset, "targets")
    if not is_listed or getattr(dataset, "target_transform", None):
        return None
    labels = np.asarray(dataset.targets)
    return labels.tolist() if labels.shape == (len(dataset),) else None


def _digest(items: Items, read: Iterable[Tree], targets: list[object] | None = None) -> str:
    """Of the items' numbers. Their labels go into `targets`; None for several columns."""
    digest = hashlib.sha256()
    for position, item in enumerate(read):
        inputs, target = split_item(item, items.target, items.arity)
        target = np.asarray(target.detach() if isinstance(target, Tensor) else target)
        if targets is not None and target.dtype.kind == "c":
            raise InputError("The Dataset's targets are complex. Give two real columns instead.")
        for part in (*_arrays(inputs if items.collate else as_tensors(inputs)), target):
            if targets is not None and part.dtype.kind == "f" and not np.isfinite(part).all():
                raise InputError(f"Item {position} of the Dataset holds NaN or an infinite value.")
            digest.update(b"" if part.dtype == object else part.tobytes())
        if targets is not None:
            targets.append(target.item() if target.size == 1 else None)
    return digest.hexdigest()


def _arrays(tree: Tree) -> list[np.ndarray]:
    is_nested = isinstance(tree, tuple | list) and not all(map(np.isscalar, tree))
    if is_nested or isinstance(tree, Mapping):
        parts = tree.values() if isinstance(tree, Mapping) else tree
        return [array for part in parts for array in _arrays(part)]
    if isinstance(tree, Tensor) and tree.is_complex():
        return _arrays((tree.real, tree.imag))
    return [np.asarray(tree.detach().float() if isinstance(tree, Tensor) else tree)]


def _is_shipped(dataset: object, item_bytes: int, augment: bool) -> bool:
    """A data set that reads files goes to the actors. Of one in memory each gets its own items."""
    from ray import cloudpickle

    try:
        size: float = len(cloudpickle.dumps(dataset))
    except Exception as error:
        if augment:
            raise InputError(
                f"With --augment the Dataset goes to the actors, but it cannot be pickled ({error})"
                ". Open its files or connections in __getitem__, or use --actors none."
            ) from None
        size = math.inf
    return augment or size < _HOLDS_ROWS * item_bytes
