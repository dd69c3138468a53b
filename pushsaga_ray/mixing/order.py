"""The order in which a mix visits a block's rows, so that it finds them in the cache.

To mix in place, a row is copied before it is overwritten. The copy is made just before its first
reader, and its slot is used again after its last. Where neighbours are visited close together,
few copies live at a time, and each array is read from memory once. No sum's own order changes.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pushsaga_ray.arrays import Array


class Order(NamedTuple):
    nodes: Array
    """The row that each step writes."""
    rows: Array
    """In the order of copying. First come those that several threads read."""
    copied: Array
    """How many of them precede each step, and then their number."""
    slots: Array
    """Where each row's copy lies."""

    @property
    def room(self) -> int:
        return int(self.slots.max()) + 1

    def packed(self) -> Array:
        """As the rows of one array, since each argument costs a kernel's call time."""
        return np.array([np.pad(part, (0, len(self.slots) + 1 - len(part))) for part in self])


def order_for(nodes: int, rows: int, sources: Array, targets: Array, parts: int) -> Order:
    """For the block's in-edges, by their rows. Each thread takes one of `parts` runs of steps."""
    own, inside = np.arange(nodes), sources < nodes
    with_own = rows, np.r_[sources, own], np.r_[targets, own], parts
    given = _ordered(own, *with_own)
    links = sparse.csr_array(
        (np.ones(inside.sum()), (targets[inside], sources[inside])), (nodes, nodes)
    )
    banded = _ordered(reverse_cuthill_mckee(links).astype(np.int64), *with_own)
    return banded if 2 * banded.room < given.room else given


def _ordered(nodes: Array, rows: int, sources: Array, targets: Array, parts: int) -> Order:
    count, steps = len(nodes), np.argsort(nodes)[targets]
    first, last = np.full(rows, count), np.full(rows, -1)
    np.minimum.at(first, sources, steps)
    np.maximum.at(last, sources, steps)
    cuts = np.arange(1, parts) * count // parts
    part, last_part = (np.searchsorted(cuts, ends, "right") for ends in (first, last))
    first[part < last_part] = -1
    copies = np.argsort(first, kind="stable")[: np.count_nonzero(last >= 0)]
    slots, room = np.zeros(rows, np.int64), 0
    for group in np.split(copies, np.searchsorted(first[copies], np.r_[0, cuts])):
        slots[group] = room + _slots(first[group], last[group])
        room = slots[group].max(initial=room - 1) + 1
    return Order(nodes, copies, np.searchsorted(first[copies], np.arange(count + 1)), slots)


def _slots(first: Array, last: Array) -> Array:
    """For copies that live from step `first`, which rises, to step `last`."""
    ending = np.argsort(last, kind="stable")
    slots, reused = np.zeros(len(first), np.int64), 0
    for j, ended in enumerate(np.searchsorted(last[ending], first)):
        slots[j] = slots[ending[reused]] if reused < ended else j - reused
        reused += reused < ended
    return slots
