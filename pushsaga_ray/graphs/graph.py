"""A directed graph with column-stochastic weights, which may change from round to round."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pushsaga_ray.arrays import Array, Matrix
from pushsaga_ray.errors import InputError, some


@dataclass(frozen=True, eq=False)
class Graph:
    """Edge `e` runs from `sources[e]` to `targets[e]`, with weight `phases[k % period, e]` in
    round `k`. Edges are sorted by target and then by source, and every node has its self-loop.

    >>> ps.Graph.from_edges(2, np.array([0, 1]), np.array([1, 0])).matrix().toarray().tolist()
    [[0.5, 0.5], [0.5, 0.5]]
    """

    names: tuple[str, ...]
    sources: Array
    targets: Array
    phases: Array
    positions: Array | None = None
    """Where to draw the nodes, if the topology has a geometry."""
    ids: tuple[str, ...] = ()
    """What the graph's file calls the nodes in its links, where `names` may be their labels."""
    notes: tuple[str, ...] = ()
    """What the user should know of how the graph was read."""
    given: Array | None = None
    """Like `phases`: the row stochastic weights that the user gave, for `pull` and `average`."""

    @classmethod
    def from_edges(
        cls, nodes: int, sources: Array, targets: Array, weights: Array | None = None
    ) -> "Graph":
        """Each node splits its mass over its out-edges, in proportion to `weights`.

        A node without a listed self-loop keeps as much as its average out-edge carries, so
        equal weights give 1 / out-degree with the self-loop counted.
        """
        shares = np.ones(len(sources)) if weights is None else weights
        A = sparse.csr_array((shares, (targets, sources)), shape=(nodes, nodes), dtype=float)
        A.eliminate_zeros()
        if weights is None:
            A.data[:] = 1.0
        out_degree = np.bincount(A.indices, minlength=nodes)
        average = np.where(out_degree, A.sum(axis=0) / np.maximum(out_degree, 1), 1.0)
        A = (A + sparse.diags_array(np.where(A.diagonal(), 0.0, average))).tocsr()
        A.data /= A.sum(axis=0)[A.indices]
        return cls.from_matrices([A])

    @classmethod
    def from_matrices(cls, matrices: Sequence[Matrix]) -> "Graph":
        """The graph that cycles through these column-stochastic matrices."""
        union = sparse.csr_array(sum(matrices[1:], start=matrices[0]))
        union.sort_indices()
        targets, sources = (index.astype(np.int64) for index in union.tocoo().coords)
        phases = np.stack([B.tocsr()[targets, sources] for B in matrices])
        return cls(tuple(map(str, range(union.shape[0]))), sources, targets, phases)

    @property
    def nodes(self) -> int:
        return len(self.names)

    @property
    def period(self) -> int:
        return len(self.phases)

    @cached_property
    def links(self) -> Array:
        """Which edges are not self-loops."""
        return np.asarray(self.sources != self.targets)

    @property
    def edges(self) -> int:
        """The number of links that any round uses."""
        return int(self.links.sum())

    def matrix(self, k: int = 0) -> Matrix:
        """B in round `k`: B[i, r] is the weight on the edge r → i."""
        B = self.weighted(self.phases[k % self.period])
        B.eliminate_zeros()
        return B

    def weighted(self, weights: Array) -> Matrix:
        shape = (self.nodes, self.nodes)
        return sparse.csr_array((weights, (self.targets, self.sources)), shape=shape)

    def on_edges(self, matrices: Sequence[Matrix]) -> Array:
        """The entries of each matrix on this graph's edges, in the form of `phases`."""
        return np.stack([A.tocsr()[self.targets, self.sources] for A in matrices])

    @property
    def is_weighted(self) -> bool:
        """Whether some node splits its mass unequally."""
        kept = self.phases[:, ~self.links][:, self.sources]
        return not np.allclose(self.phases, kept * (self.phases > 0))

    @property
    def is_balanced(self) -> bool:
        """Whether every round's weights are doubly stochastic."""
        inflow = [np.bincount(self.targets, weights) for weights in self.phases]
        return bool(np.allclose(inflow, 1, rtol=0, atol=1e-12))

    def named(self, names: Sequence[str]) -> "Graph":
        return replace(self, names=tuple(names), ids=())

    def renumbered(self, numbers: Sequence[int]) -> "Graph":
        """The same graph, in which node i has become node `numbers[i]`."""
        old = np.argsort(numbers)
        moved = Graph.from_matrices([self.matrix(k)[old][:, old] for k in range(self.period)])
        positions = None if self.positions is None else self.positions[old]
        names = tuple(self.names[i] for i in old)
        if self.given is not None:
            given = moved.on_edges([self.weighted(row)[old][:, old] for row in self.given])
            moved = replace(moved, given=given)
        return replace(moved, names=names, positions=positions, notes=self.notes)

    def two_way(self) -> "Graph":
        """Every link with its reverse. Each node splits its mass equally."""
        ends = (self.matrix(k).tocoo().coords for k in range(self.period))
        rounds = [Graph.from_edges(self.nodes, np.r_[a, b], np.r_[b, a]).matrix() for a, b in ends]
        both = Graph.from_matrices(rounds)
        return replace(
            both, names=self.names, positions=self.positions, ids=self.ids, notes=self.notes
        )

    def cut_off(self) -> tuple[Array, Array]:
        """The nodes that node 0 cannot reach, and the nodes that cannot reach it."""
        from scipy.sparse.csgraph import breadth_first_order

        def unreached(A: Matrix) -> Array:
            seen = breadth_first_order(A, 0, return_predecessors=False)
            return np.setdiff1d(np.arange(self.nodes), seen)

        union = self.weighted(np.ones(len(self.sources)))
        return unreached(union.T.tocsr()), unreached(union)

    def require_strongly_connected(self, advice: str = "") -> None:
        what = "The graph" if self.period == 1 else "The union of the graphs"
        for nodes, fault in zip(
            self.cut_off(), ("cannot be reached from", "cannot reach"), strict=True
        ):
            if len(nodes):
                raise InputError(
                    f"{what} is not strongly connected: node{'s' * (len(nodes) > 1)} "
                    f"{some(self.names[i] for i in nodes)} {fault} node {self.names[0]}. "
                    + (advice or "Add links until every node has a directed path to every other.")
                )
