"""Finding out, in a backward pass, whether a module's copy would train as the module itself."""

import warnings
from contextlib import suppress

import torch
from torch import Tensor, nn

from pushsaga_ray.errors import InputError
from pushsaga_ray.torch.code import holding, main_output, users_code
from pushsaga_ray.torch.data.batches import Tree
from pushsaga_ray.torch.hooks import hooked
from pushsaga_ray.torch.module import TorchModule


def tried_backward(model: TorchModule, original: nn.Module, inputs: Tree) -> bool:
    """Whether a pass draws random numbers, as a hook may. The model is spoilt afterwards."""
    model.set_mode(training=True)
    state = torch.get_rng_state()
    with warnings.catch_warnings(action="ignore"):  # training gives the same ones
        with users_code(InputError, "The backward pass of the model's copy fails"):
            is_finite = _is_finite_pass(model, inputs)
        is_random = not torch.equal(state, torch.get_rng_state())
        if is_finite:
            _require_own_parameters(model, original, inputs)
        _require_unchanged_parameters(model, inputs)
    return is_random


def _is_finite_pass(model: TorchModule, inputs: Tree) -> bool:
    model.module.zero_grad()
    with hooked(model.module):
        output: Tensor = main_output(model.forward(inputs))
        if output.requires_grad:
            torch.autograd.backward(output.sum())
    gradients = [p.grad for p in model.trainable.values() if p.grad is not None]
    return all(tensor.sum().isfinite() for tensor in (output, *gradients))


def _require_own_parameters(model: TorchModule, original: nn.Module, inputs: Tree) -> None:
    """A copied closure still refers to the original, whose parameters are never trained."""
    theirs = [p for p in original.parameters() if not nn.parameter.is_lazy(p) and p.requires_grad]
    spoilt = [p.new_full((), torch.nan).expand(p.shape) for p in theirs]
    with suppress(Exception), holding(theirs, spoilt):
        if _is_finite_pass(model, inputs):
            return
    raise InputError(
        "A hook or another function of the model reaches its parameters through an outer "
        "variable, but each node trains a copy. Use the hook's own arguments, or make the function "
        "a method of the module."
    )


def _require_unchanged_parameters(model: TorchModule, inputs: Tree) -> None:
    """Large values provoke any clipping. A mask, which only zeroes, does the same at every z."""
    given = {name: 10 * torch.randn_like(p) for name, p in model.trainable.items()}
    for name, p in model.trainable.items():
        p.data = given[name].clone()
    with suppress(Exception):
        _is_finite_pass(model, inputs)
    for name, p in model.trainable.items():
        if ((p != given[name]) & (p != 0)).any():
            raise InputError(
                f"The model changes its parameter {name} by itself, as max_norm or a hook that "
                "clips or steps does, and the nodes would lose that change. Constrain it with "
                "torch.nn.utils.parametrize, and leave the steps to --optimizer."
            )
