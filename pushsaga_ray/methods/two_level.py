"""P for one-hot columns: a forest of nested categories, and an exact solve among a few groups.

    P = M⁻¹ + Z C Zᵀ,  with  C = (ZᵀHZ)⁻¹ − (ZᵀMZ)⁻¹

M is the Hessian without the products of columns that are not nested. Each column belongs to one
group, so Z has one entry a row. A product with P takes a few operations for each column.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from pushsaga_ray.arrays import Array
from pushsaga_ray.compiled import Kernel, device
from pushsaga_ray.methods.preconditioner import centre, centred
from pushsaga_ray.models.rows import dot


class TwoLevel(NamedTuple):
    """`pivots`, `shares`, `weights` and `C` have a row for each class."""

    parents: Array
    """The column that each is nested in, or -1."""
    children: Array
    """The columns that have a parent, each before its parent."""
    strays: Array
    """The share of each column's rows that its children do not explain."""
    units: Array
    """The column that stands for each one's unit, which no group splits."""
    terms: Array
    """For each column, the term that its tree begins in."""
    groups: Array
    weights: Array
    """The entries of Z."""
    pivots: Array
    """The inverses of those of M."""
    shares: Array
    """The part of each pivot that comes from the rows, and not from the penalty."""
    C: Array

    @property
    def rank(self) -> int:
        return int(self.C.shape[1])

    def times(self, v: Array) -> Array:
        out = np.zeros((1, len(v)))
        self.apply(np.array(centred(v, len(self.C))[None], float), out, 1)
        return np.asarray(out[0])

    def square(self, v: Array) -> float:
        return float(v @ self.times(v))

    def spread(self) -> Array:
        coarse = np.diagonal(self.C, axis1=1, axis2=2)[:, self.groups] * self.weights**2
        return np.ravel(self.pivots + abs(coarse))

    def apply(self, w: Array, d: Array, threads: int) -> None:
        scratch = np.zeros((threads, 2 * self.rank + len(self.parents) * bool(len(self.children))))
        _apply.using(threads)(self, w, d, scratch)


@Kernel
def _apply(P: TwoLevel, w: Array, d: Array, scratch: Array) -> None:
    threads, classes, width, k = len(scratch), len(P.C), len(P.parents), P.C.shape[1]
    for thread in prange(threads):
        room = scratch[thread]
        for i in range(thread * len(d) // threads, (thread + 1) * len(d) // threads):
            for c in range(classes):
                v, out = w[i, c * width : (c + 1) * width], d[i, c * width : (c + 1) * width]
                _solve_forest(P, P.pivots[c], P.shares[c], v, out, room[2 * k :])
                _add_coarse(P.groups, P.weights[c], P.C[c], v, out, room[:k], room[k : 2 * k])
            if classes > 1:
                centre(d[i], classes)


@device
def _solve_forest(
    P: TwoLevel, pivots: Array, shares: Array, v: Array, out: Array, sums: Array
) -> None:
    """out = M⁻¹v: eliminate each child from its parent, and then substitute back."""
    for j in range(len(v)):
        out[j] = pivots[j] * v[j]
    if not len(sums):
        return
    for j in range(len(v)):
        sums[j] = 0
    for j in P.children:
        sums[P.parents[j]] += sums[j] - shares[j] * (v[j] + sums[j])
    for j in range(len(v)):
        out[j] += pivots[j] * sums[j]
        sums[j] = out[j]
    for j in P.children[::-1]:  # `sums` becomes each column's effect with those of its ancestors
        out[j] -= shares[j] * sums[P.parents[j]]
        sums[j] = out[j] + sums[P.parents[j]]


@device
def _add_coarse(
    groups: Array, weights: Array, C: Array, v: Array, out: Array, sums: Array, solved: Array
) -> None:
    for g in range(len(sums)):
        sums[g] = 0
    for j in range(len(v)):
        sums[groups[j]] += weights[j] * v[j]
    for g in range(len(sums)):
        solved[g] = dot(C[g], sums)
    for j in range(len(v)):
        out[j] += weights[j] * solved[groups[j]]
