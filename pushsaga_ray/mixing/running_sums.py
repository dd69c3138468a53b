"""Mixing over unreliable links, by robust ratio consensus.

A sender does not send a link's share, but the running sum of all its shares so far. The receiver
takes the difference to the last sum that it heard, so missing mass arrives with the next message.
That one rule covers a message that is lost, is overtaken, or finds its receiver asleep.

A sum grows with every round while the differences stay small. Each is therefore kept as a pair
of floats (high, low), whose low part holds what rounding drops from the high one.
"""

from collections.abc import Sequence

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.compiled import Kernel
from pushsaga_ray.mixing.exchange import Exchange, Exchanges
from pushsaga_ray.mixing.mixer import Mixer, RoundPlan


class Transit:
    """The late messages of some links. Each waits in the slot of the round in which it is due."""

    def __init__(self, heard: Array, delay: int) -> None:
        self.sums = np.zeros((len(heard), delay + 1, *heard.shape[1:]), heard.dtype)
        self.stamps = np.zeros((len(heard), delay + 1), np.int64)
        """One more than the round in which each was sent; 0 in an empty slot."""

    def put(self, k: int, links: Array, lateness: Array, sums: Array) -> None:
        slots = (k + lateness) % self.stamps.shape[1]
        self.sums[links, slots], self.stamps[links, slots] = sums, k + 1

    def take(self, k: int, hears: Array) -> tuple[Array, Array, Array]:
        """The links that deliver in round k, and sums with their positions among those."""
        stamps, slots = self.stamps, self.stamps.shape[1]
        links = np.flatnonzero(hears & (stamps[:, k % slots] > 0))
        stamps[links] *= stamps[links] > stamps[links, k % slots, None]  # what was overtaken
        stamps[:, k % slots] = 0
        return links, self.sums.reshape(-1, *self.sums.shape[2:]), links * slots + k % slots


class RunningSumMixer(Mixer):
    """Each in-link has a ghost row, which holds the mass that it delivered this round."""

    def _place_ghosts(self) -> int:
        self._is_link = self.graph.links[self.incoming]
        self._in_links = self.incoming[self._is_link]
        self.source_rows = self.row[self.graph.sources[self.incoming]]
        self.source_rows[self._is_link] = len(self.nodes) + np.arange(len(self._in_links))
        self._in_slot, self._out_slot = np.full((2, len(self.graph.sources)), -1)
        self._in_slot[self._in_links] = np.arange(len(self._in_links))
        self._out_slot[self.outgoing] = np.arange(len(self.outgoing))
        self._inside = np.intersect1d(self._in_links, self.outgoing)
        self._pushers = self.row[self.graph.sources[self.outgoing]]
        self._mixed: dict[str, Array] = {}
        self._sent: dict[int, Array] = {}
        self._heard: dict[int, Array] = {}
        self._transit: dict[int, Transit] = {}
        return len(self._in_links)

    def carry(self, name: str, v: Array) -> None:
        super().carry(name, v)
        self._mixed[name] = v
        for sums, edges in (self._sent, self.outgoing), (self._heard, self._in_links):
            sums[id(v)] = np.zeros((len(edges), 2, v.shape[1]), v.dtype)
        if self.links.delay:
            self._transit[id(v)] = Transit(self._heard[id(v)], self.links.delay)
        none = self._pushers[:0]
        _push(self._sent[id(v)], v, none, np.zeros(0, v.dtype), v, 0.0)
        _collect(v, self._heard[id(v)], none, self._sent[id(v)], none)

    def exchange(self, k: int, *arrays: Array, first_descend: float = 0.0) -> Exchanges:
        if self._opens(arrays):
            self._open(k)
        sums = [self._sent[id(v)] for v in arrays]
        for v, sent in zip(arrays, sums, strict=True):
            alpha = first_descend if v is arrays[0] else 0.0
            _push(sent, v, self._pushers, self._shares, self._d if alpha else v, alpha)
            self._bytes += self._links_from(self._used[self.outgoing]) * 2 * v.strides[0]
        self._receive(arrays, sums, self._inside, self._out_slot[self._inside])
        if self.edges_to:
            slots = [self._out_slot[edges[self._used[edges]]] for edges in self.edges_to]
            due = [edges[self._used[edges]] for edges in self.edges_from]
            heard = [
                [np.empty_like(sent, shape=(len(e), *sent.shape[1:])) for sent in sums] for e in due
            ]
            yield Exchange.of(
                [[sent[s].data for sent in sums] for s in slots],
                [[part.data for part in parts] for parts in heard],
            )
            for parts, edges in zip(heard, due, strict=True):
                self._receive(arrays, parts, edges, np.arange(len(edges)))
        for v in arrays if self.links.delay else ():
            v[len(self.nodes) :] = 0
            due_now = self._transit[id(v)].take(k, self._hears[self._in_links])
            _collect(v[len(self.nodes) :], self._heard[id(v)], *due_now)

    def _open(self, k: int) -> None:
        """Draw what happens in round k."""
        links = self.links
        weights, self._k = links.weights(k), k
        self._used = weights > 0
        self._arrives = self._used & ~links.lost(k)
        self._hears = links.awake(k)[self.graph.targets]
        if links.delay:
            self._lateness = links.lateness(k)
        else:
            self._arrives &= self._hears
        weights = links.hold_back(weights, self.nodes, self._y[: len(self.nodes), 0])
        self._shares = weights[self.outgoing].astype(self._y.dtype)
        may_deliver = (self._hears if links.delay else self._arrives)[self.incoming]
        heeded = np.where(self._is_link, may_deliver, weights[self.incoming])
        self._now = RoundPlan(weights, [], [], np.zeros(0), {"push": self._sparse(heeded)}, {})

    def _receive(
        self, arrays: Sequence[Array], sums: Sequence[Array], edges: Array, positions: Array
    ) -> None:
        """Take in `edges`, whose sums stand at `positions`, except those that are lost."""
        arrives = self._arrives[edges]
        slots, positions = self._in_slot[edges[arrives]], positions[arrives]
        for v, part in zip(arrays, sums, strict=True):
            if self.links.delay:
                lateness = self._lateness[edges[arrives]]
                self._transit[id(v)].put(self._k, slots, lateness, part[positions])
            else:
                _collect(v[len(self.nodes) :], self._heard[id(v)], slots, part, positions)

    def memory(self) -> dict[str, list[Array]]:
        out_cuts = np.searchsorted(self.graph.sources[self.outgoing], self.nodes[1:])
        in_cuts = np.searchsorted(self.graph.targets[self._in_links], self.nodes[1:])
        memory = {}
        for name, v in self._mixed.items():
            memory[f"sent_{name}"] = np.split(self._sent[id(v)], out_cuts)
            memory[f"heard_{name}"] = np.split(self._heard[id(v)], in_cuts)
            if transit := self._transit.get(id(v)):
                memory[f"late_{name}"] = np.split(transit.sums, in_cuts)
                memory[f"stamps_{name}"] = np.split(transit.stamps, in_cuts)
        return memory


@Kernel
def _push(sums: Array, v: Array, rows: Array, shares: Array, w: Array, alpha: float) -> None:
    """Add each out-link's share of v − αw to its sum, keeping the rounding error (TwoSum)."""
    step = v.dtype.type(alpha)
    for e in range(len(rows)):
        high, low, value, slope, weight = sums[e, 0], sums[e, 1], v[rows[e]], w[rows[e]], shares[e]
        for c in range(len(value)):
            share = weight * (value[c] - step * slope[c] if alpha else value[c])
            total = high[c] + share
            taken = total - high[c]
            rest = low[c] + ((high[c] - (total - taken)) + (share - taken))
            high[c] = total + rest
            low[c] = rest - (high[c] - total)


@Kernel
def _collect(ghosts: Array, heard: Array, slots: Array, sums: Array, positions: Array) -> None:
    """What a link delivers is its sum now, minus its sum when it was last heard."""
    for e in range(len(slots)):
        out, high, low = ghosts[slots[e]], heard[slots[e], 0], heard[slots[e], 1]
        new_high, new_low = sums[positions[e], 0], sums[positions[e], 1]
        for c in range(len(out)):
            out[c] = (new_high[c] - high[c]) + (new_low[c] - low[c])
            high[c], low[c] = new_high[c], new_low[c]
