"""The forms of a data set's items and batches: what is input, what is target, and their layout."""

from collections.abc import Iterable, Mapping
from numbers import Number
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from pushsaga_ray.errors import InputError, some

Tree: TypeAlias = Any
"""What a module takes or returns: a tensor, or tensors in whatever containers its author chose."""
Layout = list[Any]
"""JSON, as `layout_of` writes it."""
_TARGET_KEYS = ("labels", "label", "target", "y")


def split_item(item: Tree, target: str | None, arity: int) -> tuple[Tree, Tree]:
    """The inputs and the target of an item or a batch.

    `arity` is the number of inputs where the target may be absent, as in rows to predict; else 0.
    """
    if isinstance(item, Mapping):
        key = next((key for key in ([target] if target else _TARGET_KEYS) if key in item), None)
        if key is None and not arity:
            raise InputError(
                f"The Dataset's items have the keys {some(item)}. Name the label's with --target."
            )
        return {name: value for name, value in item.items() if name != key}, item.get(key)
    is_several = isinstance(item, tuple) or (
        isinstance(item, list) and not (arity and _is_numbers(item))
    )
    if not arity and not (is_several and len(item) > 1):
        raise InputError("Each item of a Dataset must be a pair (input, label), or a dict.")
    if not is_several:
        return item, None
    is_nested = isinstance(item[0], Mapping | tuple | list)
    has_target = not arity or len(item) > (1 if is_nested else arity)
    inputs = item[:-1] if has_target else item
    inputs = [np.array(part) if isinstance(part, Number) else part for part in inputs]
    return inputs[0] if len(inputs) == 1 else tuple(inputs), item[-1] if has_target else None


def as_tensors(value: object) -> Tree:
    """The same dicts and tuples, of tensors. Text in a dict is left out: no module takes it."""
    if isinstance(value, Tensor):
        return value
    if isinstance(value, Mapping):
        return {name: as_tensors(part) for name, part in value.items() if not _is_text(part)}
    if isinstance(value, tuple | list) and not _is_numbers(value):
        return tuple(map(as_tensors, value))
    array = np.array(value)
    if array.dtype.kind not in "biuf":
        raise InputError(
            f"The Dataset gives a {type(value).__name__} where numbers are needed. Turn it into a "
            "tensor, in the Dataset or with collate=."
        )
    return torch.from_numpy(array)


def tensors_in(tree: Tree) -> list[Tensor]:
    if isinstance(tree, Tensor):
        return [tree]
    parts = tree.values() if isinstance(tree, Mapping) else tree
    return [tensor for part in parts for tensor in tensors_in(part)]


def layout_of(batch: Tree) -> Layout:
    """For JSON: a row's tensors with their types and shapes, and whether 1 is a value they take."""
    if isinstance(batch, Tensor):
        return [str(batch.dtype).removeprefix("torch."), list(batch.shape[1:]), bool(batch.any())]
    if isinstance(batch, Mapping):
        return ["dict", {name: layout_of(part) for name, part in batch.items()}]
    return ["tuple", [layout_of(part) for part in batch]]


def dummy_batch(layout: Layout) -> Tree:
    """Two rows of this layout. Ones are valid as indices, masks, lengths and pixels alike."""
    if layout[0] == "dict":
        return {name: dummy_batch(part) for name, part in layout[1].items()}
    if layout[0] == "tuple":
        return tuple(map(dummy_batch, layout[1]))
    return torch.full((2, *layout[1]), int(layout[2]), dtype=getattr(torch, layout[0]))


def arity_of(layout: Layout) -> int:
    return len(layout[1]) if layout[0] == "tuple" else 1


def _is_numbers(value: Iterable[object]) -> bool:
    return all(isinstance(v, Number) or (isinstance(v, list) and _is_numbers(v)) for v in value)


def _is_text(value: object) -> bool:
    first = value[0] if isinstance(value, tuple | list) and value else value
    return first is None or isinstance(first, str | bytes)
