"""Messages along the links of two spanning trees, as one block sees them. Nothing is mixed."""

from collections import defaultdict
from collections.abc import Generator, Mapping
from typing import NamedTuple

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.graphs.trees import Tree
from pushsaga_ray.mixing.exchange import Exchange, Wiring
from pushsaga_ray.mixing.links import Links


class Load(NamedTuple):
    """One kind of message on a tree. Every block knows the two masks over the tree's links."""

    tree: Tree
    sent: Array
    heard: Array
    """Those that arrive, and are news to their receivers. No other is copied."""
    messages: Mapping[int, Array]
    """Of the block's senders."""
    size: int
    dtype: str


class Delivery(NamedTuple):
    sender: int
    receiver: int
    message: Array


class Relay:
    def __init__(self, links: Links, owner: Array, block: int) -> None:
        self._sent, self._owner, self._block = np.zeros(len(owner), int), owner, block
        edges = np.r_[links.trees.down.edges, links.trees.up.edges]
        origin, destination = owner[links.graph.sources[edges]], owner[links.graph.targets[edges]]
        senders = np.setdiff1d(origin[destination == block], [block]).tolist()
        receivers = np.setdiff1d(destination[origin == block], [block]).tolist()
        self.wiring = Wiring(senders, [[receiver] for receiver in receivers])

    def exchange(self, *loads: Load) -> Generator[Exchange, None, list[list[Delivery]]]:
        """What the block's nodes hear of each load, in the order of the tree's links."""
        outbox: dict[int, list[memoryview]] = defaultdict(list)
        inbox: dict[int, list[memoryview]] = defaultdict(list)
        deliveries = [self._posted(load, outbox, inbox) for load in loads]
        if self.wiring.senders:
            yield Exchange.of(
                [outbox[block] for (block,) in self.wiring.receiver_groups],
                [inbox[block] for block in self.wiring.senders],
            )
        return deliveries

    def take_sent(self) -> Array:
        sent, self._sent = self._sent[self._owner == self._block], 0 * self._sent
        return np.asarray(sent)

    def memory(self) -> dict[str, list[Array]]:
        """The links remember nothing."""
        return {}

    def _posted(
        self, load: Load, outbox: dict[int, list[memoryview]], inbox: dict[int, list[memoryview]]
    ) -> list[Delivery]:
        """A message from another block is empty until the exchange has been served."""
        tree, own, deliveries = load.tree, self._block, []
        origin, destination = self._owner[tree.senders], self._owner[tree.receivers]
        np.add.at(self._sent, tree.senders[load.sent], load.size * np.dtype(load.dtype).itemsize)
        ours = load.heard & ((origin == own) | (destination == own))
        ends = (v[ours].tolist() for v in (tree.senders, tree.receivers, origin, destination))
        for sender, receiver, start, end in zip(*ends, strict=True):
            message = load.messages[sender] if start == own else np.empty(load.size, load.dtype)
            if start != own:
                inbox[start].append(message.data)
            if end != own:
                outbox[end].append(message.data)
            else:
                deliveries.append(Delivery(sender, receiver, message))
        return deliveries
