"""How pooled rows are dealt to the nodes. Every node gets at least one."""

import math

import numpy as np
from numpy.random import Generator

from pushsaga_ray.arrays import Array
from pushsaga_ray.errors import InputError, unknown

PARTITIONS = ("iid", "contiguous", "uneven", "by-label", "dirichlet")


def partition(spec: str, labels: Array, nodes: int, seed: int) -> list[Array]:
    """The rows of each node."""
    name, _, text = spec.partition(":")
    rows, rng = len(labels), np.random.default_rng([seed, 3])
    if name not in PARTITIONS:
        raise unknown("partition", name, PARTITIONS)
    if nodes > rows:
        raise InputError(f"There are more nodes ({nodes}) than rows ({rows}). Use fewer --nodes.")
    if name == "dirichlet":
        return _dirichlet(labels, nodes, _concentration(text), rng)
    if text:
        raise InputError(f"The partition {name} takes no parameter; got {spec!r}.")
    if name == "contiguous":
        return np.array_split(np.arange(rows), nodes)
    if name == "by-label":
        return np.array_split(np.argsort(labels, kind="stable"), nodes)
    order = rng.permutation(rows)
    if name == "uneven":
        return np.split(order, 1 + np.sort(rng.choice(rows - 1, nodes - 1, replace=False)))
    return np.array_split(order, nodes)


def by_strata(strata: Array, nodes: int) -> list[Array]:
    """Each stratum goes whole to the node that has the fewest rows, the largest first."""
    _, index, sizes = np.unique(strata, return_inverse=True, return_counts=True)
    if nodes > len(sizes):
        raise InputError(
            f"A Cox model compares the rows of a stratum, so each lies whole on one node. There "
            f"are {nodes} nodes, but only {len(sizes)} strata. Lower --nodes, name the column of "
            "the sites with --strata, or give a file for each with --shards."
        )
    owner, loads = np.empty(len(sizes), int), np.zeros(nodes, int)
    for stratum in np.argsort(-sizes, kind="stable"):
        owner[stratum] = loads.argmin()
        loads[owner[stratum]] += sizes[stratum]
    return [np.flatnonzero(owner[index] == node) for node in range(nodes)]


def _concentration(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise InputError(f"Write dirichlet:A with A above 0, such as dirichlet:0.5; got {text!r}.")
    return value


def _dirichlet(labels: Array, nodes: int, concentration: float, rng: Generator) -> list[Array]:
    """Each class is spread by a draw from Dirichlet(A): a small A means few classes a node."""
    owner = np.empty(len(labels), int)
    for label in np.unique(labels):
        rows = np.flatnonzero(labels == label)
        owner[rows] = rng.choice(nodes, len(rows), p=rng.dirichlet([concentration] * nodes))
    counts = np.bincount(owner, minlength=nodes)
    for node in np.flatnonzero(counts == 0):
        richest = counts.argmax()
        owner[np.argmax(owner == richest)] = node
        counts[[richest, node]] += -1, 1
    return np.split(np.argsort(owner, kind="stable"), np.cumsum(counts)[:-1])
