"""Columns of numbers and of categories become the rows of a matrix, with no copy between."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from pushsaga_ray.arrays import Array, Matrix
from pushsaga_ray.data.chunks import spans

_CELLS_A_BLOCK = 1 << 17
"""So many are turned from columns into rows at a time, which keeps them in the cache."""
_LEAST_ROWS_A_BLOCK = 512


class OneHot(NamedTuple):
    """A row is its numbers, a 1 for each of its categories, and a constant unless that is 0."""

    rows: int
    width: int
    numbers: Sequence[Array]
    fill: Array
    centre: Array
    scale: Array
    """Each of these three has an entry for each column of numbers."""
    categories: Sequence[Array]
    """For each column, each row's category, or -1."""
    starts: Sequence[int]
    constant: float

    def dense(self, dtype: DTypeLike) -> Array:
        A = np.zeros((self.rows, self.width), dtype)
        for rows in self._blocks():
            A[rows, : len(self.numbers)] = self._scaled(rows).T
            if self.constant:
                A[rows, -1] = self.constant
        for start, found in zip(self.starts, self.categories, strict=True):
            held = np.flatnonzero(found >= 0)
            A[held, start + found[held]] = 1
        return A

    def sparse(self, dtype: DTypeLike) -> Matrix:
        """CSR, with sorted indices and no zeros. It needs a constant and a column of categories."""
        count, entries = len(self.numbers), len(self.numbers) + len(self.categories) + 1
        index = np.int32 if self.rows * entries < 2**31 else np.int64
        data, indices = np.empty((self.rows, entries), dtype), np.empty((self.rows, entries), index)
        firsts = np.array([*range(count), *self.starts, self.width - 1], index)
        for rows in self._blocks():
            found = np.stack([column[rows] for column in self.categories])
            data[rows, :count] = self._scaled(rows).T
            data[rows, count:-1], data[rows, -1] = (found >= 0).T, self.constant
            indices[rows] = firsts
            indices[rows, count:-1] = (found.clip(0) + firsts[count:-1, None]).T
        starts = np.arange(self.rows + 1, dtype=index) * entries
        A = sparse.csr_array((data.ravel(), indices.ravel(), starts), (self.rows, self.width))
        A.eliminate_zeros()
        A.has_canonical_format = True
        return A

    def _blocks(self) -> list[slice]:
        columns = len(self.numbers) + len(self.categories) + 1
        return spans(self.rows, max(_CELLS_A_BLOCK // columns, _LEAST_ROWS_A_BLOCK))

    def _scaled(self, rows: slice) -> Array:
        """Columns × rows."""
        if not self.numbers:
            return np.zeros((0, rows.stop - rows.start))
        block = np.concatenate([column[rows] for column in self.numbers], dtype=float)
        block = block.reshape(len(self.numbers), -1)
        if (is_empty := np.isnan(block)).any():
            np.copyto(block, self.fill[:, None], where=is_empty)
        block -= self.centre[:, None]
        block /= self.scale[:, None]
        return block
