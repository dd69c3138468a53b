"""The optimisers that have a name."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import optim


class Named(NamedTuple):
    make: Callable[[Any, float, float], optim.Optimizer]
    """From the parameters, the momentum and the weight decay."""
    step: Callable[[float, float], float]
    """The automatic step, from that of `sgd` and the momentum."""
    weight_decay: float = 0.0


OPTIMIZERS = {
    "sgd": Named(
        lambda params, _, decay: optim.SGD(params, 1.0, weight_decay=decay, fused=True),
        lambda plain, _: plain,
    ),
    "momentum": Named(
        lambda params, beta, decay: optim.SGD(params, 1.0, beta, weight_decay=decay, fused=True),
        lambda plain, beta: plain * min(2 * (1 - beta), 1),
    ),
    "adamw": Named(
        lambda params, beta, decay: optim.AdamW(
            params, 1.0, (beta, 0.999), weight_decay=decay, fused=True
        ),
        lambda *_: 1e-3,
        weight_decay=0.01,
    ),
}
