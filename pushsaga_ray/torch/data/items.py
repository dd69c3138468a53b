"""Rows that stay in a torch `Dataset`, and are read batch by batch where they are needed."""

import random
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset, default_collate

from pushsaga_ray.arrays import Array
from pushsaga_ray.data.read.streams import copied_item
from pushsaga_ray.errors import InputError, PushSagaError, RunError
from pushsaga_ray.torch.data.batches import Tree, as_tensors, split_item, tensors_in


@dataclass(frozen=True)
class Items:
    """Some items of a data set. Each has its own draw of any random transform, the same at every
    reading, so that a node's cost is a finite sum. Only with `augmented` is it drawn afresh.
    """

    dataset: Any
    positions: Array
    labels: Array | None = None
    """The numbers that the items' targets must equal; None for text or for several columns."""
    has_columns: bool = False
    """Whether a target has several columns, and so comes with its batch."""
    augmented: Any = None
    """The data set to read fresh draws from."""
    collate: Callable[[list[Tree]], Tree] | None = None
    target: str | None = None
    arity: int = 0
    """See `split_item`."""
    is_shipped: Callable[[], bool] | None = None
    """Whether an actor gets the data set itself, and not just copies of its own items."""

    def take(self, rows: Array | slice) -> "Items":
        labels = None if self.labels is None else self.labels[rows]
        return replace(self, positions=self.positions[rows], labels=labels)

    def batch(self, rows: Array | slice | list[int], draw: int | None = None) -> tuple[Tree, Tree]:
        """The inputs of these rows, and their targets if those have several columns."""
        dataset = _Seeded(self.dataset, 0)
        if draw is not None and self.augmented is not None:
            dataset = _Seeded(self.augmented, draw)
        positions = self.positions[rows].tolist()
        with forked_rng():
            loader = DataLoader(dataset, batch_sampler=[positions], collate_fn=self._collated)
            inputs, target = next(iter(loader))
        if self.labels is not None and not np.allclose(target.ravel(), self.labels[rows], 1e-6, 0):
            raise InputError(
                "The Dataset's labels change from one reading to the next. Keep them fixed, or "
                "give targets of several columns, such as class probabilities."
            )
        return inputs, target if self.has_columns else None

    def each(self, rows: Array | slice = slice(None), draw: int = 0) -> Iterator[Tree]:
        """The items as the data set gives them."""
        dataset, positions = _Seeded(self.dataset, draw), self.positions[rows].tolist()
        for first in range(0, len(positions), 16):
            with forked_rng():
                items = [dataset[position] for position in positions[first : first + 16]]
            yield from items

    def kept(self) -> "Items":
        """With copies of these items in place of the data set."""
        copies = dict(zip(self.positions.tolist(), map(copied_item, self.each()), strict=True))
        return replace(self, dataset=copies)

    def __getstate__(self) -> dict[str, object]:
        state = vars(self if self.is_shipped is None or self.is_shipped() else self.kept())
        return {name: value for name, value in state.items() if name != "is_shipped"}

    def _collated(self, items: list[Tree]) -> tuple[Tree, Tree]:
        wants_target = self.has_columns or self.labels is not None
        if self.collate is not None:
            with _reading("collate failed"):
                inputs, target = split_item(self.collate(items), self.target, self.arity)
            return as_tensors(inputs), as_tensors(target) if wants_target else None
        pairs = (split_item(item, self.target, self.arity) for item in items)
        inputs, targets = zip(*pairs, strict=True)
        return _stacked(inputs), _stacked(targets) if wants_target else None


class BlockItems:
    """The items of a block's nodes, numbered through."""

    def __init__(self, parts: Sequence[Items]) -> None:
        self._parts, self._starts = parts, np.cumsum([0, *(len(p.positions) for p in parts)])

    def batch(self, rows: Array, draw: int | None = None) -> tuple[Tree, Tree]:
        """`rows` lie in one part."""
        part = int(np.searchsorted(self._starts, rows[0], "right")) - 1
        return self._parts[part].batch(rows - self._starts[part], draw)

    def pieces(self, rows: Array) -> list[Array]:
        """Rising rows, cut where a part ends."""
        return [p for p in np.split(rows, np.searchsorted(rows, self._starts)) if len(p)]


class _Seeded(Dataset[Tree]):
    def __init__(self, dataset: Any, draw: int) -> None:
        self._dataset, self._draw = dataset, draw

    def __getitem__(self, position: int) -> Tree:
        seed = (self._draw + 2654435761 * position) % 2**32
        random.seed(seed)
        np.random.seed(seed)
        torch.default_generator.manual_seed(seed)
        with _reading(f"Item {position} of the Dataset cannot be read"):
            return self._dataset[position]


@contextmanager
def forked_rng() -> Iterator[None]:
    """Leave the global generators as they were."""
    states = random.getstate(), np.random.get_state(), torch.get_rng_state()
    try:
        yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])
        torch.set_rng_state(states[2])


@contextmanager
def _reading(failure: str) -> Iterator[None]:
    try:
        yield
    except PushSagaError:
        raise
    except Exception as error:
        raise RunError(f"{failure}: {type(error).__name__}: {error}") from error


def _stacked(values: Sequence[Tree]) -> Tree:
    rows = [as_tensors(value) for value in values]
    if len({tuple(tensor.shape for tensor in tensors_in(row)) for row in rows}) > 1:
        raise InputError(
            "The items of a Dataset must have one shape. Pad or resize them, or pass collate=."
        )
    return as_tensors(default_collate(rows))
