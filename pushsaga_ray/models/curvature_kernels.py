"""The passes over rows behind a `Cost`'s curvature, for which NumPy would copy them."""

from numba import uint64 as uint  # spares an index the test of its sign

from pushsaga_ray.arrays import Array
from pushsaga_ray.compiled import Kernel, fma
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
        start = uint(rows.starts[r])
        for e in range(uint(rows.starts[r + 1]) - start):
            j = rows.columns[start + e]
            place, entry = uint(groups[j]), rows.values[start + e] * weights[j]
            places[e], entries[e], line, scaled = place, entry, out[place], factors[r] * entry
            line[place] += scaled * entry / 2
            for f in range(e):
                line[places[f]] = fma(scaled, entries[f], line[places[f]])
