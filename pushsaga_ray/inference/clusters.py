"""The filling of the sandwich for rows in clusters, which may span sites."""

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.errors import counted
from pushsaga_ray.inference.queries import OfSums
from pushsaga_ray.inference.sums import NodeSums
from pushsaga_ray.node.network import Network

FEW = 30


def cluster_scatter(network: Network, z: Array, V: Array) -> tuple[Array, int, list[str]]:
    """Σ ggᵀ over the clusters' gradients along V, times G / (G − 1); G itself; and notes."""
    problem, shared, notes = network.problem, np.zeros(0, np.uint64), []
    column, has_sites = (
        problem.inference.cluster,
        len(problem.data.site_rows) == len(problem.data.censuses) > 1,
    )
    if not problem.min_cell:
        digests = np.concatenate(network.ask(OfSums(NodeSums.cluster_digests)))
        values, counts = np.unique(digests, return_counts=True)
        shared = values[counts > 1]
    elif column != "site":
        notes.append(f"Under --min-cell no {column} is compared among sites: each has its own.")
    answers = network.ask(OfSums(NodeSums.cluster_scatter, z, V, shared))
    own, scatter, parts = (np.sum(found, axis=0) for found in zip(*answers, strict=True))
    if len(shared) and has_sites:
        notes.append(
            f"{counted(len(shared), 'value')} of {column} occur at several sites, and each is one "
            "cluster. If sites number theirs independently, make the values unique."
        )
    if (count := int(own) + len(shared)) < FEW:
        notes.append(
            f"There are only {counted(count, 'cluster')}. With so few, clustered errors tend to be "
            "too small, and p-values with them."
            if count > 1
            else "No standard errors: all rows are in one cluster."
        )
    return (
        (scatter + parts.T @ parts) * (count / (count - 1) if count > 1 else np.nan),
        count,
        notes,
    )
