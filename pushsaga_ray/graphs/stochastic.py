"""Weights that the user gave as a stochastic matrix, and that are therefore kept as they are."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from pushsaga_ray.arrays import Array, Matrix
from pushsaga_ray.graphs.graph import Graph

_ROUNDING = 0.0201
"""How far from 1 the weights may add up, as those that are typed with two decimals do."""
_MOST_SCALINGS = 5000


def with_given(graph: Graph, sources: Array, targets: Array, weights: Array) -> Graph:
    """The graph of these edges, which keeps their weights for `pull` if its rows add up to 1."""
    A = sparse.csr_array((weights, (targets, sources)), (graph.nodes, graph.nodes), float)
    A.eliminate_zeros()
    has_loops = A.diagonal().all()
    if (A.data == 1).all() and not has_loops:
        return graph
    by_row, by_column = (np.abs(A.sum(axis=axis) - 1).max() for axis in (1, 0))
    notes = []
    if by_column <= _ROUNDING and not has_loops:
        notes.append(
            "The weights have zeros on the diagonal. In a push, such a node keeps as much as its "
            "average out-link carries, and its column is scaled to add up to 1."
        )
    if by_row > _ROUNDING:
        return replace(graph, notes=(*graph.notes, *notes))
    W = _balanced(A) if by_column <= _ROUNDING else None
    if W is None:
        W = sparse.csr_array(A / A.sum(axis=1)[:, None])
        notes.append(
            "The weights are row stochastic only. A pull uses them as they are, and a push scales "
            "each column to add up to 1."
        )
    elif has_loops:
        graph = replace(graph, phases=graph.on_edges([W]))
    if (change := abs(W - A).max()) > 1e-6:
        notes.append(f"The weights are changed by up to {change:.2g}, to add up to exactly 1.")
    return replace(graph, given=graph.on_edges([W]), notes=(*graph.notes, *notes))


def _balanced(A: Matrix) -> Matrix | None:
    """With rows and columns scaled until both add up to 1, if they come to."""
    W = sparse.coo_array(A, copy=True)
    for _ in range(_MOST_SCALINGS):
        rows, columns = (np.bincount(index, W.data) for index in W.coords)
        if np.abs(np.r_[rows, columns] - 1).max() < 1e-13:
            return W.tocsr()
        W.data /= np.sqrt(rows[W.row] * columns[W.col])
    return None


def pull_weights(graph: Graph, k: int, used: Array) -> Array:
    """The row stochastic weights of round k, over the edges that are `used`."""
    shares = used if graph.given is None else used * graph.given[k % graph.period]
    hears_none = np.bincount(graph.targets, shares) == 0
    shares = shares + (hears_none[graph.targets] & ~graph.links)
    return np.asarray(shares / np.bincount(graph.targets, shares)[graph.targets])


def in_turn(graphs: Sequence[Graph]) -> Graph:
    """The graph that goes through the rounds of all of these."""
    rounds = [(g, k) for g in graphs for k in range(g.period)]
    graph = Graph.from_matrices([g.matrix(k) for g, k in rounds])
    if all(g.given is None for g in graphs):
        return graph
    pulls = [g.weighted(pull_weights(g, k, g.phases[k] > 0)) for g, k in rounds]
    return replace(graph, given=graph.on_edges(pulls))


def if_mixing(graph: Graph) -> Graph:
    """The connected graph, without its given weights if values could circle under them forever."""
    from scipy.sparse.csgraph import shortest_path

    if graph.given is None or graph.given[:, ~graph.links].all():
        return graph
    if graph.period == 1:
        sources, targets = (ends[graph.given[0] > 0] for ends in (graph.sources, graph.targets))
        hops = shortest_path(graph.matrix().T, unweighted=True, indices=0).astype(int)
        if np.gcd.reduce(hops[sources] + 1 - hops[targets]) == 1:
            return graph
    note = (
        "The stochastic weights are not used as they are: with their zeros on the diagonal, the "
        "nodes may never agree. Give every node a weight on itself."
    )
    return replace(graph, given=None, notes=(*graph.notes, note))
