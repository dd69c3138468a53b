"""The weights as one block sees them: edges inside are memory reads, edges across are messages."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.mixing import few_rows
from pushsaga_ray.mixing import kernel as mix_kernel
from pushsaga_ray.mixing.exchange import Exchange, Exchanges, Pieces, Wiring
from pushsaga_ray.mixing.kernel import Sparse
from pushsaga_ray.mixing.links import Links
from pushsaga_ray.mixing.requests import Weights


class RoundPlan(NamedTuple):
    """One round's work for a block."""

    weights: Array
    """Of all the graph's edges."""
    sent_rows: list[Array]
    heard_rows: list[Array]
    used_links: Array
    """How many lead out of each of the block's nodes."""
    matrices: dict[Weights, Sparse]
    """Those that were needed before."""
    exchanges: dict[tuple[int, ...], Exchange]
    """Those that were needed before, by the ids of their arrays."""


class Mixer:
    """Mixes the arrays that it carries, in place: `exchange` some of them, then `mix` each.

    Messages hold rows of those arrays themselves: just the rows that the receiver needs. On
    random links the push-sum weights y must be in a round's first exchange, and in no other.
    """

    def __init__(self, links: Links, owner: Array, block: int) -> None:
        self.links = links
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
        self._bytes, self._widths = np.zeros(len(self.nodes), int), [0] * graph.period
        """Each node's bytes; and those on a link of each graph of the period, not yet added."""

    def take_sent(self) -> Array:
        """The bytes that each node has sent since the last call."""
        cycle = zip(self._widths, self._cycle, strict=False)
        sent = self._bytes + sum(width * plan.used_links for width, plan in cycle)
        self._bytes, self._widths = 0 * sent, [0] * len(self._widths)
        return np.asarray(sent)

    def _links_from(self, is_used: Array) -> Array:
        """From a mask of the block's out-edges, the number for each node."""
        senders = self.row[self.graph.sources[self.outgoing[is_used]]]
        return np.bincount(senders, minlength=len(self.nodes))

    def _place_ghosts(self) -> int:
        """Give each in-edge the row that it reads, and return the number of ghost rows."""
        self.known = np.r_[
            self.nodes, np.setdiff1d(self.graph.sources[self.incoming], self.nodes)
        ].astype(int)
        self.row[self.known] = np.arange(len(self.known))
        self.source_rows = self.row[self.graph.sources[self.incoming]]
        return len(self.known) - len(self.nodes)

    def attach(self, y: Array, threads: int, d: Array | None = None) -> None:
        """Take the push-sum weights y, and the direction d if `mix` is to descend along one."""
        self._y, self._d, self._threads = y, y if d is None else d, threads
        self._kernels: dict[int, tuple[Callable[..., None], tuple[object, ...]]] = {}
        self._cycle = [self._plan(k) for k in range(self.graph.period * (not self.links.is_random))]
        if self.links.is_random:
            self.links.lost(0)  # compiles the draws before the clock starts
        self.carry("y", y)

    def carry(self, name: str, v: Array) -> None:
        """Prepare to mix v, which has `self.ghosts` ghost rows. `name` is for checkpoints."""
        if v.shape[1] not in self._kernels:
            threads = self._threads if v.shape[1] > 1 else 1
            edges = self.source_rows, self.row[self.graph.targets[self.incoming]]
            self._kernels[v.shape[1]] = (
                few_rows.prepared(v, threads)
                if few_rows.suits(v)
                else mix_kernel.prepared(v, len(self.nodes), *edges, threads)
            )

    def exchange(self, k: int, *arrays: Array, first_descend: float = 0.0) -> Exchanges:
        """Send this block's rows of `arrays`, and fill their ghost rows with what it hears.

        With `first_descend` = α, the first array is sent as x − αd.
        """
        opens = not self._cycle and self._opens(arrays)
        if self._cycle or opens:
            self._k = k
            self._now = self._plan(k) if opens else self._cycle[k % len(self._cycle)]
        plan = self._now
        for v in arrays:
            if self._cycle:
                self._widths[k % len(self._cycle)] += v.strides[0]
            else:
                self._bytes += plan.used_links * v.strides[0]
        if plan.sent_rows:
            exchange = _exchange(plan, arrays)
            if first_descend:
                outbox = [self._descended(arrays, rows, first_descend) for rows in plan.sent_rows]
                exchange = exchange._replace(outbox=outbox)
            yield exchange
        if opens:
            weights = self.links.hold_back(plan.weights, self.known, self._y[:, 0])
            plan.matrices["push"] = self._sparse((weights * ~self.links.lost(k))[self.incoming])

    def mix(
        self,
        v: Array,
        first_descend: float = 0.0,
        then_descend: float = 0.0,
        weights: Weights = "push",
    ) -> None:
        """v ← B(v − first_descend × d) − then_descend × d, with the last exchange's weights."""
        B = self._now.matrices.get(weights) or self._matrix(weights)
        kernel, last = self._kernels[v.shape[1]]
        d = self._d if first_descend or then_descend else v
        kernel(v, B, d, first_descend, then_descend, *last)

    def mix_with(self, v: Array, weights: Array) -> None:
        """With these weights on the graph's edges, which must be in use in the last exchange."""
        kernel, last = self._kernels[v.shape[1]]
        kernel(v, self._sparse(weights[self.incoming]), v, 0.0, 0.0, *last)

    def awake(self, k: int) -> Array | None:
        """Which of the block's nodes are awake in round k; None if no node ever sleeps."""
        return self.links.awake(k, self.nodes) if self.links.node_use < 1 else None

    def memory(self) -> dict[str, list[Array]]:
        """What a checkpoint must hold for each node. Reliable links remember nothing."""
        return {}

    def _plan(self, k: int) -> RoundPlan:
        weights = self.links.weights(k)

        def rows(edges: Array) -> Array:
            return np.asarray(self.row[np.unique(self.graph.sources[edges[weights[edges] > 0]])])

        sent, heard = ([rows(e) for e in group] for group in (self.edges_to, self.edges_from))
        return RoundPlan(
            weights, sent, heard, self._links_from(weights[self.outgoing] != 0), {}, {}
        )

    def _opens(self, arrays: Sequence[Array]) -> bool:
        """Whether these arrays make a round's first exchange on random links."""
        return any(v is self._y for v in arrays)

    def _matrix(self, kind: Weights) -> Sparse:
        push = self._now.weights
        weights = push if kind == "push" else self.links.weights_of(kind, self._k, push)
        return self._now.matrices.setdefault(kind, self._sparse(weights[self.incoming]))

    def _sparse(self, weights: Array) -> Sparse:
        """From the weights of the block's in-edges."""
        used = np.flatnonzero(weights)
        targets = self.row[self.graph.targets[self.incoming[used]]]
        starts = np.searchsorted(targets, np.arange(len(self.nodes) + 1))
        return starts, self.source_rows[used], weights[used].astype(self._y.dtype)

    def _descended(self, arrays: Sequence[Array], rows: Array, alpha: float) -> Pieces:
        parts = [v.take(rows, axis=0) for v in arrays]
        parts[0] -= alpha * self._d.take(rows, axis=0)
        return [part.data for part in parts]


def _exchange(plan: RoundPlan, arrays: Sequence[Array]) -> Exchange:
    """Its messages lie in the arrays themselves, so it serves whenever the plan returns."""
    key = tuple(map(id, arrays))
    if key not in plan.exchanges:
        sides = plan.sent_rows, plan.heard_rows
        plan.exchanges[key] = Exchange.of(*([_pieces(arrays, r) for r in side] for side in sides))
    return plan.exchanges[key]


def _pieces(arrays: Sequence[Array], rows: Array) -> Pieces:
    """These rows of one array after another, a piece for each run of rows."""
    runs = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1) if len(rows) else []
    return [v[run[0] : run[-1] + 1].data for v in arrays for run in runs]
