"""The passes over rows behind a `Cost`'s curvature, for which NumPy would copy them."""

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
    rows: SparseRows, stride: int, factors: Array, groups: Array, weights: Array, out: Array
) -> None:
    """out + outᵀ gains Σ factors[r] × uuᵀ over every `stride`-th row, whose column j adds its
    entry times weights[j] to u[groups[j]].
    """
    for r in range(0, len(factors), stride):
        end = rows.starts[r + 1]
        for e in range(rows.starts[r], end):
            own = rows.values[e] * weights[rows.columns[e]]
            line, scaled = out[groups[rows.columns[e]]], factors[r] * own
            line[groups[rows.columns[e]]] += scaled * own / 2
            for f in range(e + 1, end):
                j = rows.columns[f]
                line[groups[j]] += scaled * rows.values[f] * weights[j]
