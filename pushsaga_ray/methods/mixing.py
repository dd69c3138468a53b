"""B as one block sees it: edges inside are memory reads, edges across are messages."""

import itertools
from collections.abc import Generator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.methods import mix_kernel
from pushsaga_ray.methods.links import Links
from pushsaga_ray.methods.state import State


class Exchange(NamedTuple):
    outbox: list[bytes]
    """One message for each audience."""
    sizes: list[int]
    """The length of the message that is due from each sender."""


Exchanges = Generator[Exchange, Sequence[Any], None]
"""Yields at each exchange, and is then sent one message from each sender."""


class Wiring(NamedTuple):
    """All that a transport needs to know about a block. The numbers are those of blocks."""

    senders: list[int]
    audiences: list[list[int]]
    """The receivers, grouped so that those in a group get the same message."""
    exchanges: int = 1
    """In a round."""


class Plan(NamedTuple):
    """One round's work for a block."""

    weights: Array
    """Of all the graph's edges."""
    sent_rows: list[Array]
    heard_rows: list[Array]
    used_links: int
    routes: dict[int, "Route"]
    """For the exchange that begins with an array, by the array's id."""


class Route(NamedTuple):
    """Where the bytes of one exchange's messages lie in the state, piece by piece."""

    sent: list[list[memoryview]]
    heard: list[list[tuple[memoryview, slice]]]
    """Each piece with its place in the message."""
    sizes: list[int]

    @classmethod
    def of(cls, plan: Plan, arrays: Sequence[Array]) -> "Route":
        heard = []
        for rows in plan.heard_rows:
            pieces = _pieces(arrays, rows)
            places = itertools.pairwise(itertools.accumulate(map(len, pieces), initial=0))
            heard.append([(piece, slice(*at)) for piece, at in zip(pieces, places, strict=True)])
        sizes = [sum(len(piece) for piece, _ in message) for message in heard]
        return cls([_pieces(arrays, rows) for rows in plan.sent_rows], heard, sizes)


class Mixer:
    """Messages hold rows of the state itself: just those that the receiver needs."""

    def __init__(self, links: Links, owner: Array, block: int) -> None:
        self.links, self.bytes_sent = links, 0
        graph = self.graph = links.graph
        self.nodes = np.flatnonzero(owner == block)
        self.row = np.full(graph.nodes, -1)
        self.row[self.nodes] = np.arange(len(self.nodes))
        origin, destination = owner[graph.sources], owner[graph.targets]
        self.incoming = np.flatnonzero(destination == block)
        outgoing = np.flatnonzero((origin == block) & graph.links)
        self.outgoing = outgoing[np.argsort(graph.sources[outgoing], kind="stable")]

        senders = [int(b) for b in np.unique(origin[self.incoming]) if b != block]
        self.edges_from = [self.incoming[origin[self.incoming] == b] for b in senders]
        groups: dict[object, tuple[Array, list[int]]] = {}
        for b in np.setdiff1d(destination[outgoing], [block]):
            edges = outgoing[destination[outgoing] == b]
            constant = graph.period == 1 and not links.is_random
            key = np.unique(graph.sources[edges]).tobytes() if constant else b
            groups.setdefault(key, (edges, []))[1].append(int(b))
        self.edges_to = [edges for edges, _ in groups.values()]
        self.wiring = Wiring(senders, [blocks for _, blocks in groups.values()])
        self.ghosts = self._place_ghosts()

    def _place_ghosts(self) -> int:
        """Give each in-edge the row that it reads, and return the number of ghost rows."""
        self.known = np.r_[
            self.nodes, np.setdiff1d(self.graph.sources[self.incoming], self.nodes)
        ].astype(int)
        self.row[self.known] = np.arange(len(self.known))
        self.source_rows = self.row[self.graph.sources[self.incoming]]
        return len(self.known) - len(self.nodes)

    def attach(self, state: State, threads: int) -> None:
        """Take the arrays to mix. They must have `self.ghosts` ghost rows."""
        self.state = state
        self._kernel, self._tiles = mix_kernel.prepared(state.x, threads)
        self._thin_kernel, self._thin_tile = mix_kernel.prepared(state.y, 1)
        self._cycle = []
        for k in range(0 if self.links.is_random else self.graph.period):
            plan = self._plan(k)
            self._cycle.append((plan, self._compress(plan.weights[self.incoming])))
        self.links.lost(0)  # compiles the draws before the clock starts

    def exchange(self, k: int, *arrays: Array, first_descend: float = 0.0) -> Exchanges:
        """Send this block's rows of `arrays`, and fill their ghost rows with what it hears.

        With `first_descend` = α, the first array is sent as x − αw.
        """
        if self._cycle:
            plan, self._B = self._cycle[k % len(self._cycle)]
        else:
            plan = self._plan(k)
        for v in arrays:
            self.bytes_sent += plan.used_links * v.strides[0]
        if plan.sent_rows:
            key = id(arrays[0])
            route = plan.routes.get(key) or plan.routes.setdefault(key, Route.of(plan, arrays))
            if first_descend:
                outbox = [self._descended(arrays, rows, first_descend) for rows in plan.sent_rows]
            else:
                outbox = [b"".join(pieces) for pieces in route.sent]
            inbox = yield Exchange(outbox, route.sizes)
            for message, pieces in zip(inbox, route.heard, strict=True):
                content = memoryview(message)
                for piece, place in pieces:
                    piece[:] = content[place]
        if not self._cycle and arrays[0] is self.state.x:
            weights = self.links.hold_back(plan.weights, self.known, self.state.y[:, 0])
            self._B = self._compress((weights * ~self.links.lost(k))[self.incoming])

    def mix(self, v: Array, first_descend: float = 0.0, then_descend: float = 0.0) -> None:
        """v ← B(v − first_descend × w) − then_descend × w, with the last exchange's B."""
        starts, sources, weights = self._B
        if v is self.state.y:
            self._thin_kernel(v, starts, sources, weights, v, 0.0, 0.0, self._thin_tile)
        else:
            w = self.state.w
            self._kernel(v, starts, sources, weights, w, first_descend, then_descend, self._tiles)

    def memory(self) -> dict[str, list[Array]]:
        """What a checkpoint must hold for each node. Reliable links remember nothing."""
        return {}

    def _plan(self, k: int) -> Plan:
        weights = self.links.weights(k)

        def rows(edges: Array) -> Array:
            return np.asarray(self.row[np.unique(self.graph.sources[edges[weights[edges] > 0]])])

        sent, heard = ([rows(e) for e in group] for group in (self.edges_to, self.edges_from))
        return Plan(weights, sent, heard, int(np.count_nonzero(weights[self.outgoing])), {})

    def _compress(self, weights: Array) -> tuple[Array, Array, Array]:
        """The block's rows of B in CSR form, from the weights of its in-edges."""
        used = np.flatnonzero(weights)
        targets = self.row[self.graph.targets[self.incoming[used]]]
        starts = np.searchsorted(targets, np.arange(len(self.nodes) + 1))
        return starts, self.source_rows[used], weights[used].astype(self.state.x.dtype)

    def _descended(self, arrays: Sequence[Array], rows: Array, alpha: float) -> bytes:
        parts = [v.take(rows, axis=0) for v in arrays]
        parts[0] -= alpha * self.state.w.take(rows, axis=0)
        return b"".join(parts)  # type: ignore[arg-type]


def _pieces(arrays: Sequence[Array], rows: Array) -> list[memoryview]:
    """The bytes of these rows of one array after another, a piece for each run of rows."""
    runs = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1) if len(rows) else []
    return [v[run[0] : run[-1] + 1].data.cast("B") for v in arrays for run in runs]
