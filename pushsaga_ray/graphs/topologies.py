"""The built-in topologies. Each is a function of the size, a random generator and a parameter."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pushsaga_ray.arrays import Array
from pushsaga_ray.errors import InputError, unknown
from pushsaga_ray.graphs.graph import Graph

MOST_EDGES = 20_000_000


def exponential(n: int, rng: Generator) -> Graph:
    """Node i sends to i + 1, i + 2, i + 4, ..."""
    return _circulant(n, _powers_of_two(n))


def one_peer(n: int, rng: Generator) -> Graph:
    """The exponential graph, one hop length a round."""
    return Graph.from_matrices([_circulant(n, [hop]).matrix() for hop in _powers_of_two(n)])


def ring(n: int, rng: Generator) -> Graph:
    """The directed cycle."""
    return _circulant(n, [1])


def complete(n: int, rng: Generator) -> Graph:
    _require_room(n * (n - 1))
    return _circulant(n, list(range(n)))


def ring_plus(n: int, rng: Generator, fraction: float) -> Graph:
    """The directed cycle and a random `fraction` of the edges that it lacks."""
    hops = max(n - 2, 1)
    count = round(fraction * n * max(n - 2, 0))
    _require_room(count)
    sources, hop = np.divmod(rng.choice(n * hops, count, replace=False), hops)
    cycle = np.arange(n)
    return Graph.from_edges(n, np.r_[cycle, sources], np.r_[cycle + 1, sources + hop + 2] % n)


def random(n: int, rng: Generator, probability: float) -> Graph:
    """Each directed edge with this probability, redrawn until strongly connected."""
    pairs = n * (n - 1)
    _require_room(probability * pairs)

    def draw() -> Graph:
        chosen = rng.choice(pairs, rng.binomial(pairs, probability), replace=False)
        sources, hop = np.divmod(chosen, max(n - 1, 1))
        return Graph.from_edges(n, sources, (sources + hop + 1) % n)

    return _first_connected(draw, f"random:{probability:g}")


def geometric(n: int, rng: Generator, radius: float | None = None) -> Graph:
    """Points in the unit square, linked within `radius`, with 3% of the links one-way.

    The default radius is 0.07 at 500 nodes, and follows the threshold of connectivity.
    """
    from scipy.spatial import KDTree

    reach = radius or 0.07 * math.sqrt(500 / math.log(500) * math.log(max(n, 3)) / n)
    _require_room(min(1, math.pi * reach**2) * n * n)

    def draw() -> Graph:
        points = rng.random((n, 2))
        pairs = np.unique(KDTree(points).query_pairs(reach, output_type="ndarray"), axis=0)
        a, b = rng.permuted(pairs, axis=1).T
        back = rng.random(len(pairs)) >= 0.03
        return replace(Graph.from_edges(n, np.r_[a, b[back]], np.r_[b, a[back]]), positions=points)

    return _first_connected(draw, f"geometric:{reach:.3g}")


def grid(n: int, rng: Generator) -> Graph:
    """Two-way links in a lattice that is as square as it can be; its last row may be short."""
    width = math.ceil(n / math.isqrt(n))
    node = np.arange(n)
    across, down = node[(node % width < width - 1) & (node < n - 1)], node[node + width < n]
    graph = _two_way(n, np.r_[across, down], np.r_[across + 1, down + width])
    return replace(graph, positions=np.c_[node % width, -(node // width)].astype(float))


def star(n: int, rng: Generator) -> Graph:
    """Two-way links between node 0 and every other."""
    return _two_way(n, np.zeros(n - 1, int), np.arange(1, n))


class Topology(NamedTuple):
    build: Callable[..., Graph]
    parameter: str | None = None
    optional: bool = False


TOPOLOGIES = {
    "exponential": Topology(exponential),
    "ring": Topology(ring),
    "ring-plus": Topology(ring_plus, "FRACTION"),
    "geometric": Topology(geometric, "RADIUS", optional=True),
    "random": Topology(random, "P"),
    "complete": Topology(complete),
    "grid": Topology(grid),
    "star": Topology(star),
    "one-peer": Topology(one_peer),
}


def named_topology(spec: str, nodes: int, seed: int) -> Graph:
    """The graph for `NAME` or `NAME:PARAMETER`."""
    name, _, text = spec.strip().lower().partition(":")
    if name not in TOPOLOGIES:
        raise unknown("topology", name, TOPOLOGIES)
    build, parameter, optional = TOPOLOGIES[name]
    rng = np.random.default_rng([seed, 1])
    if not text and (parameter is None or optional):
        return build(nodes, rng)
    if parameter is None:
        raise InputError(f"The topology {name} takes no parameter; got {spec!r}.")
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 <= value <= 1:
        raise InputError(f"Write {name}:{parameter} with {parameter} from 0 to 1; got {spec!r}.")
    return build(nodes, rng, value)


def _powers_of_two(n: int) -> list[int]:
    return [1 << bit for bit in range(max(n - 1, 1).bit_length())]


def _circulant(n: int, hops: list[int]) -> Graph:
    sources = np.repeat(np.arange(n), len(hops))
    return Graph.from_edges(n, sources, (sources + np.tile(hops, n)) % n)


def _two_way(n: int, a: Array, b: Array) -> Graph:
    return Graph.from_edges(n, np.r_[a, b], np.r_[b, a])


def _first_connected(draw: Callable[[], Graph], spec: str) -> Graph:
    for _ in range(500):
        graph = draw()
        if not any(len(nodes) for nodes in graph.cut_off()):
            return graph
    try:
        graph.require_strongly_connected()
    except InputError as error:
        raise InputError(f"500 draws of {spec} failed; raise its parameter. {error}") from None
    return graph


def _require_room(edges: float) -> None:
    if edges > MOST_EDGES:
        raise InputError(
            f"This graph would have {edges:,.0f} edges; the limit is {MOST_EDGES:,}. "
            "Use fewer nodes or a sparser topology."
        )
