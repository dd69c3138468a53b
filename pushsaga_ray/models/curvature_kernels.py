"""The passes over rows behind a `Cost`'s curvature, for which NumPy would copy them."""

from numba import uint64 as uint  # spares an index the test of its sign

from pushsaga_ray.arrays import Array
from pushsaga_ray.compiled import Kernel
from pushsaga_ray.models.rows import Rows, SparseRows


@Kernel
def add_squares(rows: Rows, factors: Array, out: Array) -> None:
    """out[c] += Σ factors[r, c] × (row r)², entry by entry."""
    for r in range(len(factors)):
        for c in range(len(out)):
            rows.add_square_to(r, factors[r, c], out[c])


@Kernel
def add_products(
    rows: SparseRows,
    stride: int,
    factors: Array,
    groups: Array,
    weights: Array,
    out: Array,
    places: Array,
    entries: Array,
) -> None:
    """out + outᵀ gains Σ factors[r] × uuᵀ over every `stride`-th row, whose column j adds its
    entry times weights[j] to u[groups[j]]. `places` and `entries` are room for one row.
    """
    for r in range(0, len(factors), stride):
        start, count = rows.starts[r], rows.starts[r + 1] - rows.starts[r]
        for e in range(count):
            j = rows.columns[start + e]
            places[e], entries[e] = groups[j], rows.values[start + e] * weights[j]
        for e in range(count):
            line, scaled = out[places[e]], factors[r] * entries[e]
            line[places[e]] += scaled * entries[e] / 2
            for f in range(uint(e + 1), uint(count)):
                line[places[f]] += scaled * entries[f]
