"""Hooks on parameters. torch drops them from copies and pickles, so a module carries them."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

_CARRIED = "_hooks_on_parameters"


class Hook(NamedTuple):
    parameter: str
    function: Callable[[Tensor], Tensor | None]
    after_accumulating: bool


def hooks_of(module: nn.Module) -> list[Hook]:
    """Those that the module carries, and those that are registered."""
    registered = [
        Hook(name, function, after)
        for name, p in module.named_parameters()
        if not nn.parameter.is_lazy(p) and p.requires_grad
        for after, table in ((False, p._backward_hooks), (True, p._post_accumulate_grad_hooks))
        for function in (table or {}).values()
    ]
    return [*vars(module).get(_CARRIED, ()), *registered]


def carry(module: nn.Module, hooks: list[Hook]) -> None:
    if hooks:
        vars(module)[_CARRIED] = hooks


def attach(module: nn.Module) -> None:
    """Register the carried hooks for good."""
    for hook in vars(module).pop(_CARRIED, ()):
        _register(module, hook)


@contextmanager
def hooked(module: nn.Module) -> Iterator[None]:
    """Register the carried hooks for a while."""
    with ExitStack() as handles:
        for hook in vars(module).get(_CARRIED, ()):
            handles.enter_context(_register(module, hook))
        yield


def _register(module: nn.Module, hook: Hook) -> RemovableHandle:
    p = module.get_parameter(hook.parameter)
    register: Callable[..., RemovableHandle] = (
        p.register_post_accumulate_grad_hook if hook.after_accumulating else p.register_hook
    )
    return register(hook.function)
