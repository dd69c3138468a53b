"""The optimisers that have a name."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from torch import optim
from torch.nn import Parameter

from pushsaga_ray.usercode import imported

SchedulerFactory = Callable[..., optim.lr_scheduler.LRScheduler]
_MOMENTUM = 0.9


class Named(NamedTuple):
    make: Callable[[list[Parameter], float, float], optim.Optimizer]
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


def optimizer_for(
    optimizer: str | Callable[..., optim.Optimizer],
    momentum: float | None,
    weight_decay: float | None,
    plain_step: float,
) -> tuple[Callable[..., optim.Optimizer], float | None]:
    """Its factory, and its automatic step. The user's own keeps the step that it sets."""
    if not isinstance(optimizer, str):
        return optimizer, None
    if ":" in optimizer:
        return imported(optimizer, "--optimizer"), None
    named, beta = OPTIMIZERS[optimizer], _MOMENTUM if momentum is None else momentum
    decay = named.weight_decay if weight_decay is None else weight_decay
    step = float(f"{named.step(plain_step, beta):.1e}")
    return partial(_named, name=optimizer, beta=beta, decay=decay), step


def scheduler_for(schedule: str | SchedulerFactory) -> SchedulerFactory | None:
    """The user's factory, or None for a name of ours."""
    if isinstance(schedule, str):
        return imported(schedule, "--schedule") if ":" in schedule else None
    return schedule


def _named(params: list[Parameter], name: str, beta: float, decay: float) -> optim.Optimizer:
    return OPTIMIZERS[name].make(params, beta, decay)
