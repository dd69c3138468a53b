"""Two spanning trees of a directed graph: one leads out of a root, and one into it."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import shortest_path

from pushsaga_ray.arrays import Array, Matrix
from pushsaga_ray.graphs.graph import Graph

_MOST_WORK = 3e7
"""The edges times the nodes that are tried as the root. A larger graph has fewer tried."""


class Tree(NamedTuple):
    """Its links are some of the graph's `edges`, one for each node but the root, in node order."""

    edges: Array
    senders: Array
    receivers: Array


class Trees(NamedTuple):
    root: int
    down: Tree
    up: Tree
    depth: int
    """D: the hops from the root to the farthest node, plus those from the farthest to the root."""
    round_trip: int
    """The most hops from the root to a node and back. On a ring it is half of D."""


def spanning_trees(graph: Graph) -> Trees:
    """Breadth-first, from the first node that has the least D."""
    inward = graph.weighted(np.ones(len(graph.sources)))
    outward = inward.T.tocsr()
    tried = np.arange(0, graph.nodes, 1 + int(graph.nodes * len(graph.sources) / _MOST_WORK))
    depths = _hops(outward, tried).max(axis=1) + _hops(inward, tried).max(axis=1)
    root = int(tried[depths.argmin()])
    out, back = _hops(outward, root), _hops(inward, root)
    down = _tree(graph, out, graph.sources, graph.targets)
    up = _tree(graph, back, graph.targets, graph.sources)
    return Trees(root, down, up, int(depths.min()), int((out + back).max()))


def _hops(links: Matrix, starts: Array | int) -> Array:
    return np.asarray(shortest_path(links, "D", unweighted=True, indices=starts), int)


def _tree(graph: Graph, hops: Array, parents: Array, children: Array) -> Tree:
    """Each node's parent is its first neighbour that is one hop nearer to the root."""
    suited = np.flatnonzero(hops[parents] + 1 == hops[children])
    edges = suited[np.unique(children[suited], return_index=True)[1]]
    return Tree(edges, graph.sources[edges], graph.targets[edges])
