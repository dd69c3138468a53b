"""The state of any torch optimiser, kept in a row of bytes for each node: no pickle, no copy."""

from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor, optim

from pushsaga_ray.errors import InputError
from pushsaga_ray.torch.data.batches import Tree

SCHEDULED = ("lr", "momentum", "betas", "weight_decay")
"""The options of a group that a scheduler may set, and that therefore are no state."""
_LINE = 64
Entry = tuple[Tree, object]
"""A dict or a list, and a key into it."""


class OptimizerState:
    """Each tensor and number starts on a cache line. The first line says whether there are any."""

    def __init__(self, stepped: optim.Optimizer, nodes: int) -> None:
        found = [_as_tensor(holder[key]) for holder, key in _entries(stepped)]
        starts = np.cumsum([_LINE, *(-(-part.nbytes // _LINE) * _LINE for part in found)])
        self.rows = np.zeros((nodes, starts[-1]), np.uint8)
        self._views = [
            [
                row[start : start + part.nbytes].view(part.dtype).view(part.shape)
                for start, part in zip(starts, found, strict=False)
            ]
            for row in torch.from_numpy(self.rows)
        ]

    def has(self, node: int) -> bool:
        return bool(self.rows[node, 0])

    def save(self, node: int, optimizer: optim.Optimizer) -> None:
        """After a step. What the optimiser changed in place is here already."""
        for (holder, key), view in self._pairs(node, optimizer):
            if holder[key] is not view:
                view.copy_(_as_tensor(holder[key]))
        self.rows[node, 0] = 1
        self.load(node, optimizer)

    def load(self, node: int, optimizer: optim.Optimizer) -> None:
        for (holder, key), view in self._pairs(node, optimizer):
            old = holder[key]
            holder[key] = view if isinstance(old, Tensor) else _as_number(view.item(), old)

    def _pairs(self, node: int, optimizer: optim.Optimizer) -> Iterator[tuple[Entry, Tensor]]:
        entries = list(_entries(optimizer))
        if len(entries) != len(self._views[node]):
            raise InputError(
                f"The state of {type(optimizer).__name__} changes its form after the first step, "
                "so a checkpoint cannot hold it. Choose another optimizer."
            )
        return zip(entries, self._views[node], strict=True)


def _entries(optimizer: optim.Optimizer) -> Iterator[Entry]:
    """Where each tensor and number of the state is held, in an order that all copies share."""
    yield from _within(optimizer.state, list(optimizer.state))
    for group in optimizer.param_groups:
        fixed = (*SCHEDULED, "params", *(k for k, v in group.items() if isinstance(v, bool)))
        yield from _within(group, [key for key in group if key not in fixed])


def _within(holder: Tree, keys: Iterable[object]) -> Iterator[Entry]:
    for key in keys:
        value = holder[key]
        if isinstance(value, dict | list):
            yield from _within(value, value if isinstance(value, dict) else range(len(value)))
        elif isinstance(value, Tensor | int | float):
            yield holder, key


def _as_tensor(value: Tensor | float) -> Tensor:
    return value.detach() if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64)


def _as_number(value: float, like: float) -> float:
    return type(like)(value) if value.is_integer() else value
