"""Cutting a graph into blocks so that few edges cross."""

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pushsaga_ray.arrays import Array
from pushsaga_ray.graphs.graph import Graph


def cut(graph: Graph, nodes: Array, blocks: int) -> list[Array]:
    """Split `nodes` into `blocks` of nearly equal size. Blocks next in the list tend to be
    neighbours. Of a few cheap orderings, the one that cuts the fewest edges wins.
    """
    A = graph.weighted(np.ones(len(graph.sources)))[nodes][:, nodes]
    index = np.arange(len(nodes))
    orders = [
        index,
        np.argsort(index % blocks, kind="stable"),
        reverse_cuthill_mckee((A + A.T).tocsr(), symmetric_mode=True),
    ]
    if graph.positions is not None:
        orders += [np.argsort(axis[nodes], kind="stable") for axis in graph.positions.T]
    targets, sources = A.nonzero()

    def crossings(order: Array) -> int:
        owner = owners(np.array_split(order, blocks))
        return int((owner[sources] != owner[targets]).sum())

    return [np.sort(nodes[part]) for part in np.array_split(min(orders, key=crossings), blocks)]


def owners(blocks: list[Array]) -> Array:
    """For each node, the number of its block."""
    owner = np.empty(sum(map(len, blocks)), np.int64)
    for number, nodes in enumerate(blocks):
        owner[nodes] = number
    return owner
