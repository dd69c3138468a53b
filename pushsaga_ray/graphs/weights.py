"""Doubly stochastic weights, which DSGD, DSGT and GT-SAGA need."""

from dataclasses import replace

import numpy as np

from pushsaga_ray.graphs.graph import Graph


def doubly_stochastic(graph: Graph) -> Graph | None:
    """The graph with doubly stochastic weights, or None if it is not balanced.

    Weights that were given so are kept. Other undirected graphs get Metropolis weights. Directed
    ones keep their weights if those qualify, and otherwise need each node's in-degree to equal
    its out-degree.
    """
    if (given := _as_given(graph)) is not None:
        return given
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


def with_note_on_unused(graph: Graph, pulls: bool) -> Graph:
    """For a method that averages, or that may also pull."""
    is_unequal = graph.is_weighted or graph.given is not None
    balanced = doubly_stochastic(graph)
    is_replaced = balanced is not None and not np.allclose(balanced.phases, graph.phases)
    notes = list(graph.notes)
    if pulls and graph.is_weighted and graph.given is None:
        notes.append(
            "The graph's weights are not row stochastic, so any `pull` takes the plain mean of "
            "what a node hears. To have them used, make the weights into each node add up to 1."
        )
    if is_unequal and is_replaced and _as_given(graph) is None:
        notes.append(
            "The graph's weights are not doubly stochastic, so any `average` uses weights made "
            "from the nodes' degrees. To have them used, make every row and column add up to 1."
        )
    return replace(graph, notes=tuple(notes))


def _as_given(graph: Graph) -> Graph | None:
    if graph.given is None:
        return None
    outflow = [np.bincount(graph.sources, weights) for weights in graph.given]
    is_balanced = np.allclose(outflow, 1, rtol=0, atol=1e-12)
    return replace(graph, phases=graph.given) if is_balanced else None
