"""v ← Bv in place, for a block with so few rows that a strip of all fits the innermost cache."""

from collections.abc import Callable

from numba import prange
from numba import uint64 as uint  # spares an index the test of its sign

from pushsaga_ray import lanes
from pushsaga_ray.arrays import Array, aligned_zeros
from pushsaga_ray.compiled import Kernel, device
from pushsaga_ray.mixing.kernel import Sparse

_MOST_ROWS, _MOST_BYTES = 32, 1 << 22


def suits(v: Array) -> bool:
    """A larger array comes from memory, which gives the long runs of `kernel.mix` faster."""
    return len(v) <= _MOST_ROWS and v.nbytes <= _MOST_BYTES


def prepared(v: Array, threads: int) -> tuple[Callable[..., None], tuple[object, ...]]:
    """The machine code for arrays like v, and its last argument."""
    strips = aligned_zeros((threads, len(v) * lanes.BYTES // v.itemsize), v.dtype)
    edges = aligned_zeros((1,), int)
    return mix.bound(threads, v, (edges, edges, v[0]), v, 0.0, 0.0, strips), (strips,)


@Kernel
def mix(v: Array, B: Sparse, w: Array, before: float, after: float, strips: Array) -> None:
    """v ← B(v − before × w) − after × w, with the bits of `kernel.mix`."""
    threads, count = len(strips), -(-v.shape[1] // lanes.width(v))
    for thread in prange(threads):
        for number in range(thread * count // threads, (thread + 1) * count // threads):
            _mix_strip(v, B, w, before, after, strips[thread], number * lanes.width(v))


@device
def _mix_strip(
    v: Array, B: Sparse, w: Array, before: float, after: float, strip: Array, first: int
) -> None:
    (starts, sources, weights), width, left = B, lanes.width(v), v.shape[1] - first
    for r in range(len(v)):
        row = lanes.load(v[r], first, left)
        if before and r < len(starts) - 1:  # Ghost rows arrive complete.
            step = lanes.fma(before, lanes.load(w[r], first, left), lanes.zeros(v))
            row = lanes.fma(-1, step, row)  # rounded twice, as a row that is sent is
        lanes.store(strip, r * width, width, row)
    for i in range(len(starts) - 1):
        total = lanes.zeros(v)
        for e in range(uint(starts[i]), uint(starts[i + 1])):
            total = lanes.fma(weights[e], lanes.load(strip, sources[e] * width, width), total)
        if after:
            total = lanes.fma(-after, lanes.load(w[i], first, left), total)
        lanes.store(v[i], first, left, total)
