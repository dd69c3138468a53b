"""The user's own torch code: finding it, copying it, calling it and reporting its failures."""

import copy
import inspect
import os
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TypeVar, cast

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from pushsaga_ray.errors import InputError, PushSagaError, RunError
from pushsaga_ray.torch.data.batches import Tree
from pushsaga_ray.torch.hooks import carry, hooks_of
from pushsaga_ray.usercode import imported

T = TypeVar("T")


@contextmanager
def users_code(kind: type[PushSagaError] = RunError, doing: str = "") -> Iterator[None]:
    """A failure in the user's code becomes one message, with the place it arose."""
    try:
        yield
    except PushSagaError:
        raise
    except Exception as error:
        ours = (os.path.dirname(torch.__file__), os.path.dirname(os.path.dirname(__file__)))
        skipped = (*ours, os.path.dirname(os.__file__), "<fr")
        trace = traceback.extract_tb(error.__traceback__)
        frames = [frame for frame in trace if not frame.filename.startswith(skipped)]
        where = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
        raise kind(
            f"{doing or 'The model failed'}{where}: {type(error).__name__}: {error}"
        ) from None


@contextmanager
def autograd_on() -> Iterator[None]:
    """Training may have been started inside `no_grad` or `inference_mode`."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


@contextmanager
def holding(parameters: Iterable[Tensor], values: Iterable[Tensor]) -> Iterator[None]:
    """The parameters hold these values for a while, without a copy, and keep their identity."""
    before = [(parameter, parameter.data) for parameter in parameters]
    try:
        for (parameter, _), value in zip(before, values, strict=True):
            parameter.data = value
        yield
    finally:
        for parameter, value in before:
            parameter.data = value


def called(factory: Callable[..., T], *arguments: object, **offers: object) -> T:
    """A factory is given those of the offers that it names."""
    named = inspect.signature(factory).parameters
    return factory(*arguments, **{name: value for name, value in offers.items() if name in named})


def instance(model: object, **offers: object) -> nn.Module:
    """The user's module, from itself, a factory or `package.module:factory`."""
    if isinstance(model, str):
        model = imported(model, "--model")
    if callable(model) and not isinstance(model, nn.Module):
        with users_code(InputError, "The model's factory failed"):
            model = called(model, **offers)
    if not isinstance(model, nn.Module):
        raise InputError(f"The model must be a torch.nn.Module; got {type(model).__name__}.")
    if any(isinstance(m, torch.jit.ScriptModule) and m.state_dict() for m in model.modules()):
        raise InputError(
            "The model is TorchScript, or has such a part, which the nodes cannot train. Pass "
            "the module as it was before torch.jit.script or torch.jit.trace, with the weights "
            "from load_state_dict, and script result.module afterwards."
        )
    return model


def sendable(model: object) -> object:
    """A pickle of the module itself would drop its hooks."""
    return copied(model) if isinstance(model, nn.Module) else model


def copied(module: nn.Module) -> nn.Module:
    """A deep copy that can be pickled, also of hooks and of layers that compute their weights."""
    computed: dict[int, Tensor] = {
        id(value): value.detach().clone()
        for layer in module.modules()
        for value in vars(layer).values()
        if isinstance(value, Tensor) and not value.is_leaf
    }
    for buffer in filter(nn.parameter.is_lazy, module.buffers()):  # which torch cannot copy
        computed[id(buffer)] = nn.UninitializedBuffer().to(buffer.device, buffer.dtype)
    module, hooks = copy.deepcopy((module, hooks_of(module)), computed)
    carry(module, hooks)
    for layer in filter(parametrize.is_parametrized, module.modules()):
        # torch gives such a layer a class that refuses pickling and refers to the original.
        names = cast(nn.ModuleDict, layer.parametrizations)
        weights = {name: _parametrized(name) for name in names}
        layer.__class__ = type(type(layer).__name__, type(layer).__bases__, weights)
    return module


def _parametrized(name: str) -> property:
    return property(lambda layer: layer.parametrizations[name]())


def in_precision(tensor: Tensor, dtype: torch.dtype, device: str = "cpu") -> Tensor:
    """Complex numbers stay complex, and integers stay as they are."""
    if tensor.is_complex():
        return tensor.to(device, dtype.to_complex())
    return tensor.to(device, dtype if tensor.is_floating_point() else None)


def converted(module: nn.Module, dtype: torch.dtype) -> nn.Module:
    """The same module on the CPU. `Module.to` would drop imaginary parts."""
    apply: Callable[..., object] = module._apply  # torch leaves it untyped
    apply(lambda tensor: in_precision(tensor, dtype))
    return module


def as_real(tensor: Tensor) -> Tensor:
    """A complex tensor gets a last axis for its two parts."""
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def like(tensor: Tensor, real: Tensor) -> Tensor:
    """The inverse of `as_real`, for new values of `tensor`."""
    return torch.complex(*real.unbind(-1)) if tensor.is_complex() else real


def mapped(function: Callable[[Tensor], object], tree: Tree) -> Tree:
    """The same dicts and tuples, with `function` applied to each tensor in them."""
    if isinstance(tree, Mapping):
        values = {name: mapped(function, value) for name, value in tree.items()}
        return type(tree)(**values) if hasattr(tree, "logits") else values
    if isinstance(tree, tuple | list):
        parts = [mapped(function, part) for part in tree]
        return type(tree)(*parts) if hasattr(tree, "_fields") else tuple(parts)
    return function(tree) if isinstance(tree, Tensor) else tree


def main_output(output: Tree) -> Tree:
    """Of whatever a module returns: its `logits`, or else its first tensor."""
    if hasattr(output, "logits"):
        return output.logits
    if isinstance(output, Mapping) and output:
        return main_output(output.get("logits", next(iter(output.values()))))
    return main_output(output[0]) if isinstance(output, tuple | list) and output else output


def with_rows(output: Tensor, rows: int) -> Tensor:
    """A module that squeezes loses the axis of a lone row."""
    return output if output.shape[:1] == (rows,) else output[None]


def require_device(device: str) -> None:
    if device != "cuda":
        raise InputError(f"--device is cpu or cuda (Ray picks each actor's GPU); got {device!r}.")
    if not torch.cuda.is_available():
        raise InputError("--device cuda: torch sees no GPU here. Use --device cpu.")
