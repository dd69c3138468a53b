"""A weight matrix of the user's, as weights on the graph's edges."""

import numpy as np
from scipy import sparse

from pushsaga_ray.arrays import Array, Matrix
from pushsaga_ray.errors import InputError
from pushsaga_ray.mixing.links import Links
from pushsaga_ray.mixing.requests import Request

_SUMS = {"push": ("column",), "pull": ("row",), "average": ("row", "column")}
"""What must add up to 1."""


def edge_weights(request: Request, links: Links, k: int) -> Array:
    """For round k."""
    graph, where = links.graph, f"The matrix in `ps.{request.weights}`"
    if links.is_random or links.compressor:
        raise InputError(
            f"{where} needs every message whole and in its round. Leave it out, or leave out "
            "--link-loss, --link-use, --link-delay, --node-use and --compress."
        )
    M = _checked(request.matrix, graph.nodes, where)
    weights = np.where(links.weights(k) > 0, M[graph.targets, graph.sources], 0.0)
    if np.count_nonzero(weights) < (M != 0).sum():
        is_off = sparse.coo_array(sparse.csr_array(M) - graph.weighted(weights))
        i, j = (int(index[is_off.data != 0][0]) for index in is_off.coords)
        is_reversed = np.count_nonzero(M[graph.sources, graph.targets]) == (M != 0).sum()
        raise InputError(
            f"{where} is off the graph: its entry [{i}, {j}] is not 0, but there is no link from "
            f"node {j} to node {i}"
            + f" in round {k}" * (graph.period > 1)
            + (". Its transpose would fit." if is_reversed else ".")
        )
    for line in _SUMS[request.weights]:
        sums = np.bincount(graph.targets if line == "row" else graph.sources, weights)
        if abs(sums[worst := np.abs(sums - 1).argmax()] - 1) > 1e-6:
            raise InputError(
                f"{where} must have {line}s that add up to 1, but {line} {worst} adds up to "
                f"{sums[worst]:.7g}. `push` is for columns, `pull` for rows, `average` for both."
            )
    return weights


def _checked(matrix: object, nodes: int, where: str) -> Matrix:
    try:
        M = sparse.csr_array(matrix) if sparse.issparse(matrix) else np.asarray(matrix, float)
    except (TypeError, ValueError):
        raise InputError(f"{where} must hold numbers; got {type(matrix).__name__}.") from None
    if M.shape != (nodes, nodes):
        raise InputError(
            f"{where} must have a row and a column for each node of the whole graph, so the shape "
            f"{nodes, nodes}; got {M.shape}."
        )
    if not np.isfinite(M.sum()):
        raise InputError(f"{where} holds NaN or an infinity.")
    return M
