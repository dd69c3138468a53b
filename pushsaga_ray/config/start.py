"""From the option `init` to the nodes' first z."""

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.data.encoder import Encoder
from pushsaga_ray.data.transfer import transferred
from pushsaga_ray.errors import InputError, brief
from pushsaga_ray.storage.model_file import StoredModel


def given_start(init: object, nodes: int, size: int, hint: str = "") -> Array:
    """One point for all nodes, or a row for each."""
    try:
        z = np.array(init, float)
    except (TypeError, ValueError):
        raise InputError(
            f"init must be a run folder, a result or an array of numbers; got {brief(init)}."
        ) from None
    z = np.full(size, z) if z.ndim == 0 else z
    if z.shape not in ((size,), (nodes, size)):
        raise InputError(
            f"init must have the shape {(size,)}, or {nodes, size} for a point at each node; got "
            f"{z.shape}.{hint}"
        )
    if not np.isfinite(z).all():
        raise InputError("init holds NaN or an infinity.")
    return z


def warm_start(earlier: StoredModel, encoder: Encoder, size: int, outputs: int | None) -> Array:
    """From an earlier model. `outputs` is None unless the new one is linear."""
    z, old, new = earlier.z, earlier.encoder.schema, encoder.schema
    if not np.isfinite(z).all():
        raise InputError("The model of init has diverged, so it is no start.")
    if outputs is not None:
        scores = len(old.classes or ()) if len(old.classes or ()) > 2 else 1
        if len(z) != scores * earlier.encoder.width:
            raise InputError("init is a network, but this model is linear.")
        return transferred(z, earlier.encoder, encoder, outputs)
    inputs = [(s.width, s.numeric, s.categories, s.classes) for s in (old, new)]
    if len(z) != size or inputs[0] != inputs[1]:
        raise InputError(
            f"Only a linear model is matched by name. Any other needs an init with the same "
            f"columns, categories and classes, and its {size:,} parameters; init has {len(z):,}."
        )
    return z
