"""From the option `init` to the nodes' first z."""

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.errors import InputError, brief


def given_start(init: object, nodes: int, size: int, hint: str = "") -> Array:
    """One point for all nodes, or a row for each."""
    try:
        z = np.array(init, float)
    except (TypeError, ValueError):
        raise InputError(f"init must be an array of numbers; got {brief(init)}.") from None
    z = np.full(size, z) if z.ndim == 0 else z
    if z.shape not in ((size,), (nodes, size)):
        raise InputError(
            f"init must have the shape {(size,)}, or {nodes, size} for a point at each node; got "
            f"{z.shape}.{hint}"
        )
    if not np.isfinite(z).all():
        raise InputError("init holds NaN or an infinity.")
    return z
