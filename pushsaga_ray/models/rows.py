"""A block's rows, dense or sparse, behind the few operations that every model needs."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pushsaga_ray.arrays import Array, Matrix
from pushsaga_ray.compiled import fetch, method, prefetch, reduction
from pushsaga_ray.models.families import Numbers


@reduction
def dot(a: Array, b: Array) -> Numbers:
    total = a.dtype.type(0)
    for c in range(len(a)):
        total += a[c] * b[c]
    return total


class DenseRows(NamedTuple):
    values: Array

    @method
    def times(self, r: int, v: Array) -> Numbers:
        """Row r · v."""
        return dot(self.values[r], v)

    @method
    def add_to(self, r: int, factor: float, out: Array) -> None:
        """out += factor × row r."""
        row = self.values[r]
        for c in range(len(row)):
            out[c] += factor * row[c]

    @method
    def fetch(self, r: int) -> None:
        """Start loading row r, which is needed next."""
        fetch(self.values[r])

    def matrix(self, start: int, stop: int) -> Matrix:
        return self.values[start:stop]


class SparseRows(NamedTuple):
    values: Array
    columns: Array
    starts: Array
    width: int

    @method
    def times(self, r: int, v: Array) -> Numbers:
        total = v.dtype.type(0)
        for e in range(self.starts[r], self.starts[r + 1]):
            total += self.values[e] * v[self.columns[e]]
        return total

    @method
    def add_to(self, r: int, factor: float, out: Array) -> None:
        for e in range(self.starts[r], self.starts[r + 1]):
            out[self.columns[e]] += factor * self.values[e]

    @method
    def fetch(self, r: int) -> None:
        prefetch(self.values, self.starts[r])
        prefetch(self.columns, self.starts[r])

    def matrix(self, start: int, stop: int) -> Matrix:
        starts = self.starts[start : stop + 1]
        entries = slice(starts[0], starts[-1])
        parts = self.values[entries], self.columns[entries].view(np.int32), starts - starts[0]
        return sparse.csr_array(parts, shape=(stop - start, self.width))


Rows = DenseRows | SparseRows


class Shards(NamedTuple):
    """Which of a block's rows belong to which node, and what they are labelled.

    Node i's cost is f_i(z) = mean over its rows of weight × loss, plus the penalty. Its rows are
    dealt into `batches[i]` fixed mini-batches: batch j holds rows j, j + batches[i], ...
    """

    nodes: Array
    """The nodes' numbers in the graph."""
    starts: Array
    batches: Array
    labels: Array
    weights: Array
    offsets: Array = np.zeros(0)
    """Added to each row's score, if there are any."""


def stack_rows(matrices: Iterator[Matrix], counts: Sequence[int], dtype: str) -> Rows:
    """One block of rows from its nodes' matrices, which an iterator yields one at a time."""
    first = next(matrices)
    if sparse.issparse(first):
        A = sparse.vstack([first, *matrices], format="csr", dtype=dtype)
        A.sort_indices()  # or SciPy would later sort `values` in place, and a copy of `columns`
        return SparseRows(
            A.data, A.indices.astype(np.uint32), A.indptr.astype(np.int64), A.shape[1]
        )
    values = np.empty((sum(counts), first.shape[1]), dtype)
    first_part, *parts = np.split(values, np.cumsum(counts)[:-1])
    first_part[:] = first
    for part, matrix in zip(parts, matrices, strict=True):
        part[:] = matrix
    return DenseRows(values)
