"""Finding out, on two made-up rows, what the user's module needs and what it does in training."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from itertools import product

import numpy as np
import torch
from torch import Tensor, nn

from pushsaga_ray.arrays import Array
from pushsaga_ray.data.schema.schema import Schema
from pushsaga_ray.errors import InputError
from pushsaga_ray.torch.backward_trial import tried_backward
from pushsaga_ray.torch.code import (
    autograd_on,
    converted,
    copied,
    instance,
    main_output,
    mapped,
    users_code,
)
from pushsaga_ray.torch.data.batches import Layout, Tree, dummy_batch
from pushsaga_ray.torch.loss_trial import ignored_label, tried_loss
from pushsaga_ray.torch.module import TorchModule
from pushsaga_ray.torch.readout import Readout


@autograd_on()
def tried_module(
    source: object,
    loss: object,
    schema: Schema,
    precision: str | None,
    device: str,
    seed: int,
    stored: Mapping[str, Array],
) -> TorchModule:
    """The user's module, copied and tried. `stored` is from `TorchModule.stored`, or empty."""
    dtype, classes = getattr(torch, precision or "float32"), schema.classes or ()
    shape = tuple(schema.shape)
    outputs = int(stored.get("outputs", len(classes) - ignored_label(loss, classes) or 1))
    columns = _dummy_target(schema.target_layout)
    if columns is not None and not stored:
        if loss is None:
            raise InputError(
                "The target has several columns. Say how they are fitted, with --loss."
            )
        outputs = columns[0].numel()
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        original = instance(source, shape=shape, inputs=schema.width, outputs=outputs)
        with users_code(InputError, "The model cannot be copied"):
            module = converted(copied(original), dtype)
        in_eval = [
            name
            for name, layer in module.named_modules()
            if module.training and not layer.training and hasattr(layer, "running_mean")
        ]
        model = TorchModule(module, shape, dtype, device, outputs, frozenset(in_eval))
        model = replace(model, has_columns=columns is not None)
        blank = dummy_batch(schema.layout) if schema.layout else torch.zeros(2, *shape)
        shapes = mapped(lambda tensor: tuple(tensor.shape[1:]), blank)
        with users_code(InputError, f"The model fails on rows of shape {shapes}"):
            model, output = _observed(model, blank)
        if not isinstance(main := main_output(output), Tensor) or main.shape[:1] != (2,):
            gives = tuple(main.shape) if isinstance(main, Tensor) else type(output).__name__
            raise InputError(
                f"The model's output does not fit the labels: for 2 rows it gives {gives}, and "
                "not a tensor with a row for each. Change its last layer."
            )
        if main.is_complex():
            raise InputError("The model's output is complex. Return real numbers, such as its abs.")
        if not model.size:
            raise InputError("The model has no parameter to train.")
        if stored:
            return _restored(model, stored)
        fitted, readout = tried_loss(loss, output, schema.classes, columns)
        kept = replace(model, module=copied(module), loss=fitted, readout=readout)
        is_random = tried_backward(model, original, model.inputs(_varied(blank), "cpu", False))
    return replace(kept, is_random=kept.is_random or is_random)


def _observed(model: TorchModule, blank: Tree) -> tuple[TorchModule, Tree]:
    """The model with what it was seen to do, and an output. Its buffers are left as they were."""
    module = model.module
    indices: list[list[Tensor]] = []

    def run(inputs: Tree) -> Tree:
        indices.append([])
        return model.forward(model.inputs(inputs, "cpu", flat=False))

    def least_rows(training: bool) -> int:
        model.set_mode(training)
        try:
            run(mapped(lambda tensor: tensor[:1], blank))
        except Exception as failure:
            return 1 + ("more than 1 value per channel" in str(failure))
        return 1

    model.set_mode(training=not any(True for _ in module.buffers()))
    failures, given, firsts = [], model, [False] if isinstance(blank, Tensor) else [False, True]
    for takes_first, integers in product(firsts, (False, True)):
        model = replace(given, takes_first=takes_first, integers=integers)
        try:
            run(blank)  # gives lazy layers their shapes
            break
        except Exception as failure:
            failures.append(failure)
    else:
        raise failures[0]
    hooks = [
        layer.register_forward_pre_hook(lambda _, given: indices[-1].extend(given[:1]))
        for layer in module.modules()
        if isinstance(layer, nn.Embedding | nn.EmbeddingBag)
    ]
    buffers = {n: b.clone() for n, b in module.named_buffers() if not nn.parameter.is_lazy(b)}
    model.set_mode(training=True)
    run(blank)
    on_blank = indices[-1]
    for name, tensor in (*module.named_parameters(), *module.named_buffers()):
        if nn.parameter.is_lazy(tensor):
            raise InputError(f"The lazy {name} is never used, so it has no shape. Remove it.")
    with warnings.catch_warnings(action="ignore"):
        least_to_predict, least_to_train = least_rows(training=False), least_rows(training=True)
    state, varied = torch.get_rng_state(), _varied(blank)
    output = run(varied)
    for hook in hooks:
        hook.remove()
    norms = [
        name
        for name, layer in module.named_modules()
        if isinstance(layer, nn.modules.batchnorm._BatchNorm)
        and (layer.training or layer.running_mean is None)
    ]
    moving = tuple(
        name
        for name, buffer in module.named_buffers()
        if name.rpartition(".")[0] in norms or not _is_same(buffer, buffers.get(name))
    )
    for name in moving:
        if name not in buffers or buffers[name].shape != module.get_buffer(name).shape:
            raise InputError(
                f"The buffer {name} changes its shape in training. Give it a fixed one."
            )
        owner, _, attribute = name.rpartition(".")
        setattr(module.get_submodule(owner), attribute, buffers[name])
    return replace(
        model,
        looks_up=model.integers or not all(map(_is_same, on_blank, indices[-1])),
        is_random=not torch.equal(state, torch.get_rng_state()),
        moving=moving,
        couples_rows=bool(norms or moving) or least_to_train > 1,
        least_to_train=least_to_train,
        least_to_predict=least_to_predict,
    ), output


def _varied(blank: Tree) -> Tree:
    """A row of ones, and one of zeros and ones: valid as indices, masks and pixels alike."""
    if not isinstance(blank, Tensor):
        return mapped(lambda t: _varied(t) if t.is_floating_point() else t, blank)
    varied = torch.ones_like(blank)
    varied[1:].view(-1)[::2] = 0
    return varied


def _dummy_target(layout: Layout | None) -> Tensor | None:
    """Two rows: shares that add up to 1, or a single 1 among zeros."""
    if layout is None:
        return None
    target = torch.zeros_like(dummy_batch(layout))
    target.view(2, -1)[:, 0] = 1
    return (target + 1) / (target[0].numel() + 1) if target.is_floating_point() else target.long()


def _is_same(a: Tensor, b: Tensor | None) -> bool:
    return b is not None and a.shape == b.shape and bool(((a == b) | (a != a) & (b != b)).all())


def _restored(model: TorchModule, stored: Mapping[str, Array]) -> TorchModule:
    if str(stored.get("frozen", model.frozen_digest)) != model.frozen_digest:
        raise InputError(
            "The model's frozen parameters are not those that it was trained with. Load the run's "
            "state_dict.pt into it, freeze the same ones, and pass it as model=."
        )
    buffers = {name[7:]: part for name, part in stored.items() if name.startswith("buffer.")}
    columns = stored["columns"].tolist() if "columns" in stored else None
    readout = Readout(str(stored["link"]), float(stored["threshold"]), columns)
    model = replace(model, readout=readout, moving=tuple(buffers))
    with users_code(InputError, "This is not the model that was trained"):
        model.set_buffers(np.concatenate([np.zeros(0), *buffers.values()]))
    return model
