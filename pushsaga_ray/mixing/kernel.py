"""v ← Bv in place, a tile of columns at a time."""

import math
from collections.abc import Callable

import numpy as np
from numba import prange

from pushsaga_ray.arrays import Array
from pushsaga_ray.compiled import Kernel, device, fetch, fma
from pushsaga_ray.mixing.order import order_for
from pushsaga_ray.models.families import Numbers

Sparse = tuple[Array, Array, Array]
"""A block's rows of a matrix of weights, in CSR form."""

_TILE_BYTES = 1 << 19
_LEAST_ROW_BYTES = 1 << 12
_CACHED_BYTES = 1 << 23
"""Larger arrays are taken to come from memory, and short rows of them are asked for ahead."""
_FAR_ROW_BYTES, _FAR_TILE_BYTES = 1 << 15, 1 << 22
"""Memory gives long runs faster than short ones, which is worth a tile in the outer cache."""


def prepared(
    v: Array, nodes: int, sources: Array, targets: Array, threads: int
) -> tuple[Callable[..., None], tuple[object, ...]]:
    """The machine code for arrays like v on these in-edges, and its last arguments.

    Rows are not cut where they are narrow, or nearly so and many. Threads then share the nodes.
    """
    is_long = len(v) * _LEAST_ROW_BYTES > _CACHED_BYTES
    is_narrow = v.strides[0] <= _LEAST_ROW_BYTES * (4 if is_long else 1)
    order = order_for(nodes, len(v), sources, targets, threads if is_narrow else 1)
    if is_narrow:
        kernel, tiles = mix_narrow, _tiles(v, order.room, 1, v.strides[0])
    else:
        far = min(_FAR_ROW_BYTES, _FAR_TILE_BYTES // order.room) * (v.nbytes > _CACHED_BYTES)
        row_bytes = max(_TILE_BYTES // order.room, _LEAST_ROW_BYTES, far)
        kernel, tiles = mix, _tiles(v, order.room, threads, row_bytes)
    edges, last = np.zeros(1, np.int64), (order.packed(), tiles, threads)
    return kernel.bound(threads, v, (edges, edges, v[0]), v, 0.0, 0.0, *last), last


def _tiles(v: Array, rows: int, threads: int, row_bytes: int) -> Array:
    """Scratch space: for each thread, a copy of some columns of `rows` rows, sized for the cache.

    Its rows start on cache lines, so that no vector load straddles two.
    """
    size, line = v.shape[1], 64 // v.itemsize
    tiles = threads * math.ceil(size * v.itemsize / row_bytes / threads)
    width = line * math.ceil(size / tiles / line)
    memory = np.zeros(threads * rows * width + line, v.dtype)
    start = -memory.ctypes.data % 64 // memory.itemsize
    return memory[start : start + threads * rows * width].reshape(threads, rows, width)


@Kernel
def mix(
    v: Array,
    B: Sparse,
    w: Array,
    before: float,
    after: float,
    order: Array,
    tiles: Array,
    threads: int,
) -> None:
    """v ← B(v − before × w) − after × w. Ghost rows arrive complete."""
    for thread in prange(threads):
        width = tiles.shape[2]
        for lo in range(thread * width, v.shape[1], threads * width):
            hi = min(lo + width, v.shape[1])
            _sweep(v, B, w, before, after, order, tiles[thread], 0, len(B[0]) - 1, lo, hi)


@Kernel
def mix_narrow(
    v: Array,
    B: Sparse,
    w: Array,
    before: float,
    after: float,
    order: Array,
    tiles: Array,
    threads: int,
) -> None:
    """`mix` for whole rows in one tile."""
    rows, copied, slots = order[1], order[2], order[3]
    tile, count, size = tiles[0], len(B[0]) - 1, v.shape[1]
    for j in prange(copied[0]):
        _load(tile[slots[rows[j]]], v, w, before * (rows[j] < count), rows[j], 0, size)
    for thread in prange(threads):
        first, end = thread * count // threads, (thread + 1) * count // threads
        _sweep(v, B, w, before, after, order, tile, first, end, 0, size)


@device
def _sweep(
    v: Array,
    B: Sparse,
    w: Array,
    before: float,
    after: float,
    order: Array,
    tile: Array,
    first: int,
    end: int,
    lo: int,
    hi: int,
) -> None:
    """The steps from `first` to `end`, on the columns from `lo` to `hi`."""
    starts, sources, weights = B
    nodes, rows, copied, slots = order[0], order[1], order[2], order[3]
    count, is_short = len(starts) - 1, (hi - lo) * v.itemsize <= _LEAST_ROW_BYTES
    fetches = is_short and v.size * v.itemsize > _CACHED_BYTES
    for step in range(first, end):
        for j in range(copied[step], copied[step + 1]):
            if fetches and j + 2 < copied[end]:
                fetch(v[rows[j + 2], lo:hi])
                if before and rows[j + 2] < count:
                    fetch(w[rows[j + 2], lo:hi])
            _load(tile[slots[rows[j]]], v, w, before * (rows[j] < count), rows[j], lo, hi)
        if fetches and after and step + 2 < end:
            fetch(w[nodes[step + 2], lo:hi])
        i = nodes[step]
        edges = slice(starts[i], starts[i + 1])
        _sum(v[i, lo:hi], tile, slots, sources[edges], weights[edges], after, w[i, lo:hi])


@device
def _load(out: Array, v: Array, w: Array, alpha: float, r: int, lo: int, hi: int) -> None:
    if alpha:
        _descend(out, v[r, lo:hi], v.dtype.type(alpha), w[r, lo:hi])
    else:
        _copy(out, v[r, lo:hi])


@device
def _copy(out: Array, v: Array) -> None:
    for c in range(len(v)):
        out[c] = v[c]


@device
def _descend(out: Array, x: Array, alpha: float, w: Array) -> None:
    for c in range(len(x)):
        out[c] = x[c] - alpha * w[c]


@device
def _sum(
    out: Array, tile: Array, slots: Array, sources: Array, weights: Array, alpha: float, w: Array
) -> None:
    """Sum the in-edges from left to right, five in a pass. The last pass subtracts αw."""
    last = len(sources) - 1
    for first in range(0, len(sources), 5):
        a, b = tile[slots[sources[first]]], tile[slots[sources[min(first + 1, last)]]]
        c = tile[slots[sources[min(first + 2, last)]]]
        d = tile[slots[sources[min(first + 3, last)]]]
        e = tile[slots[sources[min(first + 4, last)]]]
        wa, wb, wc = _at(weights, first), _at(weights, first + 1), _at(weights, first + 2)
        wd, we = _at(weights, first + 3), _at(weights, first + 4)
        descends = alpha != 0 and first + 5 > last
        f, wf = w if descends else e, out.dtype.type(-alpha * descends)
        if first == 0:
            for j in range(len(out)):
                total = fma(wc, c[j], fma(wb, b[j], wa * a[j]))
                out[j] = fma(wf, f[j], fma(we, e[j], fma(wd, d[j], total)))
        else:
            for j in range(len(out)):
                total = fma(wc, c[j], fma(wb, b[j], fma(wa, a[j], out[j])))
                out[j] = fma(wf, f[j], fma(we, e[j], fma(wd, d[j], total)))


@device
def _at(weights: Array, e: int) -> Numbers:
    """Weights of zero fill the last pass."""
    return weights[e] if e < len(weights) else weights.dtype.type(0)
