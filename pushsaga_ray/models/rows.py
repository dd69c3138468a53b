"""A block's rows, dense or sparse, behind the few operations that every model needs."""

from typing import NamedTuple

import numpy as np
from numba import uint64 as uint  # spares an index the test of its sign
from scipy import sparse

from pushsaga_ray.arrays import Array, Matrix
from pushsaga_ray.compiled import fetch, fma, method, prefetch, reduction
from pushsaga_ray.models.families import Numbers
from pushsaga_ray.threads import each

Four = tuple[int, int, int, int]
"""The numbers of some rows."""
_SHORT_ROW = 20
"""A loop over the cache lines of so few entries would cost more than their arithmetic does."""


@reduction
def dot(a: Array, b: Array) -> Numbers:
    total = a.dtype.type(0)
    for c in range(len(a)):
        total += a[c] * b[c]
    return total


@reduction
def _four_dots(a: Array, b: Array, c: Array, d: Array, v: Array, out: Array) -> None:
    p = q = r = s = v.dtype.type(0)
    for j in range(len(v)):
        p, q, r, s = p + a[j] * v[j], q + b[j] * v[j], r + c[j] * v[j], s + d[j] * v[j]
    out[0], out[1], out[2], out[3] = p, q, r, s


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
            out[c] = fma(factor, row[c], out[c])

    @method
    def times_four(self, four: Four, v: Array, out: Array) -> None:
        """`times` of each, with a single pass over v."""
        A = self.values
        _four_dots(A[four[0]], A[four[1]], A[four[2]], A[four[3]], v, out)

    @method
    def add_four_to(self, four: Four, factors: Array, out: Array) -> None:
        """`add_to` for each in turn, with a single pass over `out`."""
        A, p, q, r, s = self.values, factors[0], factors[1], factors[2], factors[3]
        a, b, c, d = A[four[0]], A[four[1]], A[four[2]], A[four[3]]
        for j in range(len(out)):
            out[j] = fma(s, d[j], fma(r, c[j], fma(q, b[j], fma(p, a[j], out[j]))))

    @method
    def add_square_to(self, r: int, factor: float, out: Array) -> None:
        row = self.values[r]
        for c in range(len(row)):
            out[c] += factor * row[c] * row[c]

    @method
    def fetch(self, r: int) -> None:
        """Start loading row r, which is needed next."""
        fetch(self.values[r])

    @method
    def dense_width(self) -> int:
        """The entries of each row if all are stored, and otherwise 0."""
        return int(self.values.shape[1])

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
        for e in range(uint(self.starts[r]), uint(self.starts[r + 1])):
            total += self.values[e] * v[self.columns[e]]
        return total

    @method
    def add_to(self, r: int, factor: float, out: Array) -> None:
        for e in range(uint(self.starts[r]), uint(self.starts[r + 1])):
            out[self.columns[e]] += factor * self.values[e]

    @method
    def times_four(self, four: Four, v: Array, out: Array) -> None:
        for q in range(4):
            out[q] = self.times(four[q], v)

    @method
    def add_four_to(self, four: Four, factors: Array, out: Array) -> None:
        for q in range(4):
            self.add_to(four[q], factors[q], out)

    @method
    def add_square_to(self, r: int, factor: float, out: Array) -> None:
        for e in range(uint(self.starts[r]), uint(self.starts[r + 1])):
            out[self.columns[e]] += factor * self.values[e] * self.values[e]

    @method
    def fetch(self, r: int) -> None:
        first, end = self.starts[r], self.starts[r + 1]
        if end - first > _SHORT_ROW:
            fetch(self.values[first:end])
            fetch(self.columns[first:end])
            return
        for e in first, (first + end) // 2, end - 1:
            prefetch(self.values, e)
        prefetch(self.columns, first)
        prefetch(self.columns, end - 1)

    @method
    def dense_width(self) -> int:
        return 0

    def matrix(self, start: int, stop: int) -> Matrix:
        starts = self.starts[start : stop + 1]
        entries = slice(starts[0], starts[-1])
        A = sparse.csr_array((stop - start, self.width), dtype=self.values.dtype)
        # The constructor would copy a part of a larger array.
        A.data, A.indices = self.values[entries], self.columns[entries].view(np.int32)
        A.indptr = (starts - starts[0]).astype(np.int32 if A.data.size < 2**31 else np.int64)
        return A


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

    def of_node(self, i: int) -> "Shards":
        """With the block's node i alone."""
        return self._replace(nodes=self.nodes[i : i + 1], starts=self.starts[i : i + 2])


def rows_of(A: Matrix) -> Rows:
    """A matrix as the kernels take it. A sparse one must have its columns in order."""
    if not sparse.issparse(A):
        return DenseRows(np.ascontiguousarray(A))
    columns = A.indices.astype(np.int32, copy=False).view(np.uint32)
    return SparseRows(A.data, columns, A.indptr.astype(np.int64, copy=False), A.shape[1])


def stack_sparse(matrices: list[Matrix], threads: int) -> Rows:
    """One block of rows from its nodes' matrices, which it takes out of the list."""
    if len(matrices) == 1:
        matrices[0].sort_indices()
        return rows_of(matrices.pop())
    firsts = np.cumsum([0, *(A.nnz for A in matrices)])
    starts = np.concatenate(
        [[0], *(A.indptr[1:] + first for A, first in zip(matrices, firsts, strict=False))]
    )
    values, width = np.empty(firsts[-1], matrices[0].dtype), matrices[0].shape[1]
    rows = SparseRows(values, np.empty(firsts[-1], np.uint32), starts, width)

    def move(i: int) -> None:
        A, matrices[i] = matrices[i], None
        A.sort_indices()
        rows.values[firsts[i] : firsts[i + 1]] = A.data
        rows.columns[firsts[i] : firsts[i + 1]] = A.indices

    each(move, range(len(matrices)), threads)
    return rows
