"""v ← Bv in place, a tile of columns at a time."""

import math
from collections.abc import Callable

import numpy as np
from numba import prange
from numba import uint64 as uint  # spares an index the test of its sign

from pushsaga_ray.arrays import LINE, Array, aligned_zeros
from pushsaga_ray.compiled import Kernel, device, fetch, fma
from pushsaga_ray.mixing.order import order_for
from pushsaga_ray.models.families import Numbers

Sparse = tuple[Array, Array, Array]
"""A block's rows of a matrix of weights, in CSR form."""

_TILE_BYTES = 1 << 16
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
    """For each thread, room for a copy of some columns of `rows` rows, sized for the cache."""
    size, line = v.shape[1], LINE // v.itemsize
    tiles = threads * math.ceil(size * v.itemsize / row_bytes / threads)
    width = line * math.ceil(size / tiles / line)
    return aligned_zeros((threads, rows, width), v.dtype)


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
        count = -(-v.shape[1] // width)
        for number in range(thread * count // threads, (thread + 1) * count // threads):
            lo, hi = number * width, min((number + 1) * width, v.shape[1])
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
    nodes, rows, copied, slots = order[0], order[1], order[2], order[3]
    count, is_short = len(B[0]) - 1, (hi - lo) * v.itemsize <= _LEAST_ROW_BYTES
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
        _sum(v[uint(i)], tile, slots, B, i, after, w[uint(i)], lo, hi)


@device
def _load(out: Array, v: Array, w: Array, alpha: float, r: int, lo: int, hi: int) -> None:
    row, factor = v[uint(r)], v.dtype.type(alpha)
    if alpha:
        direction = w[uint(r)]
        for c in range(hi - lo):
            out[c] = row[uint(lo + c)] - factor * direction[uint(lo + c)]
    else:
        for c in range(hi - lo):
            out[c] = row[uint(lo + c)]


@device
def _sum(
    out: Array,
    tile: Array,
    slots: Array,
    B: Sparse,
    i: int,
    alpha: float,
    w: Array,
    lo: int,
    hi: int,
) -> None:
    """Sum node i's in-edges from left to right, five in a pass. The last pass subtracts αw."""
    start, end = B[0][i], B[0][i + 1]
    for first in range(start, end, 5):
        a, wa = _edge(tile, slots, B, first, end)
        b, wb = _edge(tile, slots, B, first + 1, end)
        c, wc = _edge(tile, slots, B, first + 2, end)
        d, wd = _edge(tile, slots, B, first + 3, end)
        e, we = _edge(tile, slots, B, first + 4, end)
        descends = alpha != 0 and first + 5 >= end
        f, wf = w[lo:hi] if descends else e, out.dtype.type(-alpha * descends)
        if first == start:
            for j in range(hi - lo):
                total = fma(wc, c[j], fma(wb, b[j], fma(wa, a[j], out.dtype.type(0))))
                out[uint(lo + j)] = fma(wf, f[j], fma(we, e[j], fma(wd, d[j], total)))
        else:
            for j in range(hi - lo):
                total = fma(wc, c[j], fma(wb, b[j], fma(wa, a[j], out[uint(lo + j)])))
                out[uint(lo + j)] = fma(wf, f[j], fma(we, e[j], fma(wd, d[j], total)))


@device
def _edge(tile: Array, slots: Array, B: Sparse, e: int, end: int) -> tuple[Array, Numbers]:
    """The copy of its source, and its weight. Weights of zero fill the last pass."""
    _, sources, weights = B
    weight = weights[uint(e)] if e < end else weights.dtype.type(0)
    return tile[uint(slots[uint(sources[uint(min(e, end - 1))])])], weight
