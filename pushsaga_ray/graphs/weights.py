"""Doubly stochastic weights, which DSGD, DSGT and GT-SAGA need."""

from dataclasses import replace

import numpy as np

from pushsaga_ray.graphs.graph import Graph


def doubly_stochastic(graph: Graph) -> Graph | None:
    """The graph with doubly stochastic weights, or None if it is not balanced.

    Undirected graphs get Metropolis weights. Directed ones keep their weights if those qualify,
    and otherwise need each node's in-degree to equal its out-degree.
    """
    if graph.period > 1:
        return graph if graph.is_balanced else None
    links, n = graph.links, graph.nodes
    sources, targets = graph.sources[links], graph.targets[links]
    degree = np.bincount(sources, minlength=n)
    if np.array_equal(np.sort(sources * n + targets), targets * n + sources):
        shares = 1 / (1 + np.maximum(degree[sources], degree[targets]))
    elif graph.is_balanced:
        return graph
    elif np.array_equal(degree, np.bincount(targets, minlength=n)):
        shares = np.full(len(sources), 1 / (1 + degree.max()))
    else:
        return None
    weights = np.empty(len(links))
    weights[links] = shares
    weights[~links] = 1 - np.bincount(sources, shares, minlength=n)
    return replace(graph, phases=weights[None])
