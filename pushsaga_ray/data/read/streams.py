"""A data set that can only be iterated, such as an `IterableDataset`, read into a list."""

import copy
from collections.abc import Iterable, Mapping
from operator import length_hint

import psutil

from pushsaga_ray.errors import InputError, PushSagaError

MOST_ITEMS = 1_000_000
"""Of a stream without a length. One that goes on is taken to be endless."""


def is_stream(dataset: object) -> bool:
    kinds = {kind.__name__ for kind in type(dataset).__mro__}
    return "IterableDataset" in kinds or not hasattr(dataset, "__len__")


def listed(stream: Iterable[object]) -> list[object]:
    """Copies of the items, since a stream may fill one array again and again."""
    items: list[object] = []
    room = psutil.virtual_memory().available // 2
    try:
        most = max(MOST_ITEMS, 2 * length_hint(stream))
        for item in stream:
            items.append(copied_item(item))
            room -= _bytes_in(item)
            if len(items) > most or room < 0:
                raise InputError(
                    "A Dataset without an index is read into memory, and this one has not ended "
                    f"after {len(items):,} items. Let it end after one pass, or write it as a "
                    "Dataset with __getitem__ and __len__."
                )
    except PushSagaError:
        raise
    except Exception as error:
        raise InputError(
            f"Item {len(items)} of the Dataset cannot be read: {type(error).__name__}: {error}"
        ) from error
    return items


def copied_item(item: object) -> object:
    """A view of a tensor would take all of its storage along."""
    if isinstance(item, Mapping):
        return {name: copied_item(value) for name, value in item.items()}
    if isinstance(item, tuple | list):
        return (list if isinstance(item, list) else tuple)(map(copied_item, item))
    return item.detach().clone() if hasattr(item, "detach") else copy.copy(item)


def _bytes_in(item: object) -> int:
    if isinstance(item, Mapping | tuple | list):
        return sum(map(_bytes_in, item.values() if isinstance(item, Mapping) else item))
    return getattr(item, "nbytes", 32)
