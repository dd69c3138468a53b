"""Made-up tables like a cluster's: normal columns, text columns with Zipf counts, and a label."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from pushsaga_ray.arrays import Array


def table(
    rows: int,
    numbers: int = 13,
    levels: Sequence[int] = (),
    exponent: float = 1.2,
    nested: bool = False,
    classes: int = 2,
    seed: int = 0,
) -> pa.Table:
    """Effects are N(0, 0.3²) for numbers and N(0, 0.5²) for levels, and the intercept is −1.

    With `nested`, each text column is a function of the next, as regions are of shops.
    """
    rng, outputs = np.random.default_rng(seed), 1 if classes == 2 else classes
    X = rng.standard_normal((numbers, rows))
    scores = X.T @ rng.normal(0, 0.3 * min(50 / numbers, 1) ** 0.5, (numbers, outputs)) - 1
    columns: dict[str, pa.Array | Array] = {f"x{j}": X[j] for j in range(numbers)}
    codes = np.zeros(0, int)
    for j, count in reversed(list(enumerate(levels))):
        codes = (codes if nested and len(codes) else rng.zipf(exponent, rows)) % count
        scores += rng.normal(0, 0.5, (count, outputs))[codes]
        columns[f"c{j}"] = pa.array([f"v{level}" for level in range(count)]).take(codes)
    if classes == 2:
        return pa.table(columns | {"y": (scores[:, 0] + rng.logistic(size=rows) > 0) * 1})
    return pa.table(columns | {"y": np.argmax(scores + rng.gumbel(size=scores.shape), axis=1)})
