"""From the settings to a network's automatic step, and to the recipe of its optimiser."""

from functools import partial
from typing import Any, NamedTuple

from pushsaga_ray.config.settings import Settings
from pushsaga_ray.usercode import imported

_MOMENTUM = 0.9


class Optimizing(NamedTuple):
    step: float
    recipe: Any
    """None for the plain step −αw, which needs no torch."""
    note: str = ""


def optimizing(s: Settings, model: Any, plain_step: float, rounds_an_epoch: float) -> Optimizing:
    """`plain_step` is the automatic one of `sgd`."""
    if not s.has_optimizer:
        return Optimizing(plain_step, None)
    from pushsaga_ray.torch.optimizer import Recipe
    from pushsaga_ray.torch.optimizers import OPTIMIZERS

    step = None if isinstance(s.step_size, str) else s.step_size
    factory, scheduler = _code(s.optimizer, "--optimizer"), _code(s.schedule, "--schedule")
    if factory is None:
        named, beta = OPTIMIZERS[s.optimizer], _MOMENTUM if s.momentum is None else s.momentum
        decay = named.weight_decay if s.weight_decay is None else s.weight_decay
        factory = partial(_named, name=s.optimizer, beta=beta, decay=decay)
        step = step or float(f"{named.step(plain_step, beta):.1e}")
    recipe = Recipe(model, factory, scheduler, step, s.epochs or 0, rounds_an_epoch)
    step, by_round = recipe.tried()
    note = f"The scheduler moves after each {'round' if by_round else 'epoch'}."
    return Optimizing(step, recipe, note if scheduler else "")


def _named(params: Any, name: str, beta: float, decay: float) -> Any:
    from pushsaga_ray.torch.optimizers import OPTIMIZERS

    return OPTIMIZERS[name].make(params, beta, decay)


def _code(value: Any, option: str) -> Any:
    """The user's factory, or None for a name of ours."""
    if isinstance(value, str):
        return imported(value, option) if ":" in value else None
    return value
