"""The few numbers about a node's rows that step sizes depend on."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pushsaga_ray.arrays import Array, Matrix

_MOST_ROWS = 2000


class Smoothness(NamedTuple):
    """Each is a number for one node, or an array with an entry for each."""

    top: Array
    """The largest eigenvalue of the rows' second moment."""
    typical: Array
    """The mean of weight × ‖row‖², each row counted in proportion to its ‖row‖²."""
    largest: Array
    """The largest weight × ‖row‖²."""


def smoothness(A: Matrix, weights: Array) -> tuple[float, float, float]:
    """In float64, since the squares of a float32 can overflow."""
    is_sparse = sparse.issparse(A)
    squares = A.power(2, float).sum(1) if is_sparse else np.einsum("ij,ij->i", A, A, dtype=float)
    sample = A[:: -(-A.shape[0] // _MOST_ROWS)].astype(float, copy=False)
    v, top = np.cos(np.arange(A.shape[1])) + 0.5, 0.0
    for _ in range(10):
        v = sample.T @ (sample @ (v / np.linalg.norm(v))) / sample.shape[0]
        top = float(np.linalg.norm(v))
    return top, (weights * squares) @ squares / squares.sum(), (weights * squares).max()
