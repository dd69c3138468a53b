"""v ← Bv in place, a tile of columns at a time."""

import math
from typing import Any

import numpy as np
from numba import prange

from pushsaga_ray.arrays import Array
from pushsaga_ray.compiled import Kernel, device

TILE_BYTES = 1 << 19
LEAST_ROW_BYTES = 1 << 11


def make_tiles(rows: int, size: int, dtype: Any, threads: int) -> Array:
    """Scratch space: for each thread, a copy of some columns of every row, sized for the cache."""
    row_bytes = max(TILE_BYTES // rows, LEAST_ROW_BYTES)
    tiles = threads * math.ceil(size * np.dtype(dtype).itemsize / row_bytes / threads)
    return np.zeros((threads, rows, math.ceil(size / tiles)), dtype)


@Kernel
def mix(
    v: Array,
    starts: Array,
    sources: Array,
    weights: Array,
    w: Array,
    before: float,
    after: float,
    tiles: Array,
) -> None:
    """v ← B(v − before × w) − after × w, with B in CSR form. Ghost rows arrive complete."""
    for thread in prange(len(tiles)):
        tile, nodes, width = tiles[thread], len(starts) - 1, tiles.shape[2]
        for lo in range(thread * width, v.shape[1], len(tiles) * width):
            hi = min(lo + width, v.shape[1])
            for r in range(len(v)):
                if before and r < nodes:
                    _descend(tile[r], v[r, lo:hi], v.dtype.type(before), w[r, lo:hi])
                else:
                    _copy(tile[r], v[r, lo:hi])
            for i in range(nodes):
                out = v[i, lo:hi]
                _weighted_sum(out, tile, sources, weights, starts[i], starts[i + 1])
                if after:
                    _subtract(out, v.dtype.type(after), w[i, lo:hi])


@device
def _copy(out: Array, v: Array) -> None:
    for c in range(len(v)):
        out[c] = v[c]


@device
def _descend(out: Array, x: Array, alpha: float, w: Array) -> None:
    for c in range(len(x)):
        out[c] = x[c] - alpha * w[c]


@device
def _subtract(out: Array, alpha: float, w: Array) -> None:
    for c in range(len(out)):
        out[c] -= alpha * w[c]


@device
def _weighted_sum(
    out: Array, tile: Array, sources: Array, weights: Array, first: int, end: int
) -> None:
    """Sum the in-edges from left to right, three in each pass; weights of zero fill a pass."""
    zero = weights.dtype.type(0)
    for e in range(first, end, 3):
        a, b, c = tile[sources[e]], tile[sources[min(e + 1, end - 1)]], tile[sources[min(e + 2, end - 1)]]
        wa = weights[e]
        wb = weights[e + 1] if e + 1 < end else zero
        wc = weights[e + 2] if e + 2 < end else zero
        if e == first:
            for j in range(len(out)):
                out[j] = wa * a[j] + wb * b[j] + wc * c[j]
        else:
            for j in range(len(out)):
                out[j] = out[j] + wa * a[j] + wb * b[j] + wc * c[j]
