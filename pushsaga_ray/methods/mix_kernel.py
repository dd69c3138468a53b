"""v ← Bv in place, a tile of columns at a time."""

import math
from typing import Any

import numpy as np
from numba import prange

from pushsaga_ray.arrays import Array
from pushsaga_ray.compiled import Kernel, device, fetch

_TILE_BYTES = 1 << 19
_LEAST_ROW_BYTES = 1 << 12
_CACHED_BYTES = 1 << 23
"""Larger arrays are taken to come from memory, and their rows are asked for ahead."""


def prepared(v: Array, threads: int) -> tuple[Any, Array]:
    """The machine code for arrays like v, and its tiles.

    Rows are not cut where they are narrow, or nearly so and too many for any tile to be cached.
    """
    is_long = len(v) * _LEAST_ROW_BYTES > _CACHED_BYTES
    if v.strides[0] <= _LEAST_ROW_BYTES * (4 if is_long else 1):
        kernel, tiles = mix_narrow, _tiles(v, 1, v.strides[0])
    else:
        kernel, tiles = mix, _tiles(v, threads, max(_TILE_BYTES // len(v), _LEAST_ROW_BYTES))
    edges = np.zeros(1, np.int64)
    return kernel.bound(threads, v, edges, edges, v[0], v, 0.0, 0.0, tiles), tiles


def _tiles(v: Array, threads: int, row_bytes: int) -> Array:
    """Scratch space: for each thread, a copy of some columns of every row, sized for the cache.

    Its rows start on cache lines, so that no vector load straddles two.
    """
    (rows, size), line = v.shape, 64 // v.itemsize
    tiles = threads * math.ceil(size * v.itemsize / row_bytes / threads)
    width = line * math.ceil(size / tiles / line)
    memory = np.zeros(threads * rows * width + line, v.dtype)
    start = -memory.ctypes.data % 64 // memory.itemsize
    return memory[start : start + threads * rows * width].reshape(threads, rows, width)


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
        is_far = v.size * v.itemsize > _CACHED_BYTES
        for lo in range(thread * width, v.shape[1], len(tiles) * width):
            hi = min(lo + width, v.shape[1])
            for r in range(len(v)):
                if is_far and r + 2 < nodes:
                    fetch(v[r + 2, lo:hi])
                    if before:
                        fetch(w[r + 2, lo:hi])
                if before and r < nodes:
                    _descend(tile[r], v[r, lo:hi], v.dtype.type(before), w[r, lo:hi])
                else:
                    _copy(tile[r], v[r, lo:hi])
            for i in range(nodes):
                if is_far and after and i + 2 < nodes:
                    fetch(w[i + 2, lo:hi])
                edges = slice(starts[i], starts[i + 1])
                _sum(v[i, lo:hi], tile, sources[edges], weights[edges], after, w[i, lo:hi])


@Kernel
def mix_narrow(
    v: Array,
    starts: Array,
    sources: Array,
    weights: Array,
    w: Array,
    before: float,
    after: float,
    tiles: Array,
) -> None:
    """`mix` for whole rows in one tile."""
    tile, nodes = tiles[0], len(starts) - 1
    for r in prange(len(v)):
        if before and r < nodes:
            _descend(tile[r], v[r], v.dtype.type(before), w[r])
        else:
            _copy(tile[r], v[r])
    for i in prange(nodes):
        first, end = starts[i], starts[i + 1]
        _sum(v[i], tile, sources[first:end], weights[first:end], after, w[i])


@device
def _copy(out: Array, v: Array) -> None:
    for c in range(len(v)):
        out[c] = v[c]


@device
def _descend(out: Array, x: Array, alpha: float, w: Array) -> None:
    for c in range(len(x)):
        out[c] = x[c] - alpha * w[c]


@device
def _sum(out: Array, tile: Array, sources: Array, weights: Array, alpha: float, w: Array) -> None:
    """Sum the in-edges from left to right, five in a pass. The last pass subtracts αw."""
    last = len(sources) - 1
    for first in range(0, len(sources), 5):
        a, b = tile[sources[first]], tile[sources[min(first + 1, last)]]
        c, d = tile[sources[min(first + 2, last)]], tile[sources[min(first + 3, last)]]
        e = tile[sources[min(first + 4, last)]]
        wa, wb, wc = _at(weights, first), _at(weights, first + 1), _at(weights, first + 2)
        wd, we = _at(weights, first + 3), _at(weights, first + 4)
        descends = alpha != 0 and first + 5 > last
        f, wf = w if descends else e, out.dtype.type(alpha * descends)
        if first == 0:
            for j in range(len(out)):
                out[j] = wa * a[j] + wb * b[j] + wc * c[j] + wd * d[j] + we * e[j] - wf * f[j]
        else:
            for j in range(len(out)):
                out[j] += wa * a[j] + wb * b[j] + wc * c[j] + wd * d[j] + we * e[j] - wf * f[j]


@device
def _at(weights: Array, e: int) -> Any:
    """Weights of zero fill the last pass."""
    return weights[e] if e < len(weights) else weights.dtype.type(0)
