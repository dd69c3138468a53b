"""Any `torch.nn.Module` as a function of one flat vector z."""

import hashlib
import inspect
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import functional_call

from pushsaga_ray.arrays import Array
from pushsaga_ray.data.chunks import spans
from pushsaga_ray.errors import InputError
from pushsaga_ray.torch.code import (
    as_real,
    autograd_on,
    copied,
    holding,
    in_precision,
    like,
    main_output,
    mapped,
    users_code,
    with_rows,
)
from pushsaga_ray.torch.data.batches import Tree
from pushsaga_ray.torch.hooks import attach
from pushsaga_ray.torch.loss import Loss
from pushsaga_ray.torch.readout import Readout

ROWS_A_CHUNK = 512
_CELLS_A_CHUNK = 2**20


@dataclass(frozen=True)
class TorchModule:
    """z holds the parameters that require a gradient. The rest stay fixed, and are never sent.
    A complex entry takes two places in z.

    Buffers that change in training, such as BatchNorm's, make a second flat vector, of which each
    node has its own. `trial.py` finds out what the fields hold.
    """

    module: nn.Module
    shape: tuple[int, ...]
    dtype: torch.dtype
    device: str
    outputs: int
    """What a factory was told."""
    in_eval: frozenset[str]
    """The normalising layers that the user has put in evaluation mode, where they stay."""
    loss: Loss | None = None
    """None in a stored model, which only predicts."""
    readout: Readout = Readout()  # noqa: RUF009
    integers: bool = False
    """Whether it fails on rows of floats."""
    looks_up: bool = False
    """Whether its rows choose the entries of an embedding, and so must not be scaled."""
    takes_first: bool = False
    """Whether it takes just the first of several inputs."""
    has_columns: bool = False
    """Whether its target has several columns, so that its output is not read as a class."""
    is_random: bool = False
    """Whether it draws random numbers in training, as dropout does."""
    moving: tuple[str, ...] = ()
    """The buffers that change in training."""
    couples_rows: bool = False
    """Whether a row's output depends on the rest of its batch."""
    least_to_train: int = 1
    """The rows that a batch needs: 2, where BatchNorm sees one value a row and channel."""
    least_to_predict: int = 1
    """The same in evaluation mode, where only BatchNorm without running statistics needs 2."""

    @cached_property
    def trainable(self) -> dict[str, nn.Parameter]:
        return {name: p for name, p in self.module.named_parameters() if p.requires_grad}

    @cached_property
    def shapes(self) -> dict[str, torch.Size]:
        return {name: as_real(p).shape for name, p in self.trainable.items()}

    @property
    def size(self) -> int:
        return sum(shape.numel() for shape in self.shapes.values())

    @property
    def is_sum(self) -> bool:
        return self.loss is not None and self.loss.reduction == "sum"

    @cached_property
    def frozen_digest(self) -> str:
        """Of the parameters that are not trained, and so not stored. Empty if there are none."""
        digest = hashlib.sha256()
        frozen = [p for p in self.module.parameters() if not p.requires_grad]
        for parameter in frozen:
            digest.update(parameter.cpu().contiguous().numpy().tobytes())
        return digest.hexdigest() if frozen else ""

    def rows_at_once(self, batch_size: int, in_memory: bool) -> int:
        """For one pass. Where rows may be heavy, only a mini-batch is known to fit."""
        fitting = _CELLS_A_CHUNK // math.prod(self.shape) if in_memory else 1
        return min(max(fitting, batch_size), ROWS_A_CHUNK)

    def start(self, seed: int) -> Array:
        parameters = (as_real(p.detach()) for p in self.trainable.values())
        return torch.cat([p.cpu().ravel() for p in parameters]).double().numpy()

    def intercepts(self) -> Array:
        is_bias = [np.full(s.numel(), name.endswith("bias")) for name, s in self.shapes.items()]
        return np.flatnonzero(np.concatenate(is_bias))

    @autograd_on()
    def scores(self, z: Array, A: Tree) -> Array:
        """For encoded rows, or for a batch of a data set's inputs."""
        self.set_mode(training=False)
        chunks, scores = [A], []
        if is_flat := isinstance(A, np.ndarray):
            cuts = spans(len(A), self.rows_at_once(8, True), self.least_to_predict)
            chunks = [torch.tensor(A[rows]) for rows in cuts]
        with torch.no_grad(), users_code(), self.at(z.copy()):
            for chunk in chunks:
                X = self.inputs(chunk, "cpu", is_flat)
                self.require_rows_to_predict(_rows(X), "only one is given")
                output = self.forward(X)
                scores.append(
                    with_rows(main_output(output), _rows(X))
                    if self.has_columns
                    else self.readout.scores(output, _rows(X))
                )
        return torch.cat(scores).numpy()

    @autograd_on()
    def trained(self, z: Array) -> nn.Module:
        self.set_mode(training=True)  # which gives recurrent layers their dropout back
        module = copied(self.module).eval()
        with torch.no_grad():
            for name, values in self.parameters(torch.tensor(z)).items():
                module.get_parameter(name).copy_(like(self.trainable[name], values))
        attach(module)
        return module

    def stored(self, buffers: Array) -> dict[str, Array]:
        """What model.npz needs beside z, so that it predicts without the loss."""
        parts = zip(self.moving, self.buffer_parts(buffers), strict=True)
        facts = {"outputs": self.outputs, "frozen": self.frozen_digest, **self.readout._asdict()}
        stored = {name: np.array(value) for name, value in facts.items() if value is not None}
        return stored | {f"buffer.{name}": part for name, part in parts}

    def on_device(self) -> "TorchModule":
        """A copy to train."""
        assert self.loss is not None
        module = copied(self.module).to(self.device)
        return replace(self, module=module, loss=self.loss.to(self.device))

    def set_mode(self, training: bool) -> None:
        self.module.train(training)
        for name in self.in_eval:
            self.module.get_submodule(name).training = False
        for layer in self.module.modules():
            if isinstance(layer, nn.RNNBase):
                # cuDNN has no gradient in evaluation mode, which differs only in its dropout.
                dropout = vars(layer).setdefault("dropout_in_training", layer.dropout)
                layer.dropout, layer.training = dropout * layer.training, True

    def parameters(self, z: Tensor) -> dict[str, Tensor]:
        parts = torch.split(z, [shape.numel() for shape in self.shapes.values()])
        return {
            name: part.view(s) for (name, s), part in zip(self.shapes.items(), parts, strict=True)
        }

    @contextmanager
    def at(self, z: Array) -> Iterator[None]:
        """The module's own parameters hold z, and no gradient, for a forward and a backward pass.

        Stand-ins would not do: checkpointing runs layers again during the backward pass.
        """
        values, start = [], 0
        for p, shape in zip(self.trainable.values(), self.shapes.values(), strict=True):
            # Cut in NumPy, since view_as_complex refuses a tensor at an odd place of its storage.
            part = z[start : (start := start + shape.numel())].reshape(shape)
            values.append(like(p, torch.as_tensor(part, dtype=self.dtype, device=p.device)))
        try:
            with holding(self.trainable.values(), values):
                yield
        finally:
            for p in self.trainable.values():
                p.grad = None

    def require_rows_to_predict(self, rows: int, but: str) -> None:
        if rows < self.least_to_predict:
            raise InputError(
                f"BatchNorm without running statistics needs two rows to predict, but {but}. Give "
                "it more rows, or use track_running_stats=True or LayerNorm."
            )

    def inputs(self, batch: Tree, device: str, flat: bool) -> Tree:
        """Flat rows are given their shape. Of a data set's tensors, signed integers stay so."""
        if flat:
            if self.looks_up:
                self._require_exact(batch)
            rows = batch.to(device, torch.int64 if self.integers else self.dtype)
            return rows.reshape(*rows.shape[:-1], *self.shape)
        if self.takes_first:
            batch = next(iter(batch.values() if isinstance(batch, Mapping) else batch))
        if isinstance(batch, Tensor) and not batch.is_complex():
            return batch.to(device, torch.int64 if self.integers else self.dtype)
        return mapped(lambda t: in_precision(t, self.dtype, device), batch)

    def forward(self, inputs: Tree) -> Tree:
        arguments, keywords = self.arguments(inputs)
        return self.module(*arguments, **keywords)

    def functional(self, z: Tensor, inputs: Tree) -> Tree:
        """The output at z, for the transforms of `torch.func`."""
        parts = {name: like(self.trainable[name], p) for name, p in self.parameters(z).items()}
        return functional_call(self.module, parts, *self.arguments(inputs))

    def arguments(self, inputs: Tree) -> tuple[tuple[Tree, ...], dict[str, Tree]]:
        """A dict or a tuple is spread over the arguments of `forward`, if it has room for that."""
        if isinstance(inputs, Tensor):
            return (inputs,), {}
        named = inspect.signature(self.module.forward).parameters
        kinds = {parameter.kind for parameter in named.values()}
        if not isinstance(inputs, Mapping):
            has_room = len(named) >= len(inputs) or inspect.Parameter.VAR_POSITIONAL in kinds
            return tuple(inputs) if has_room else (inputs,), {}
        known = {name: value for name, value in inputs.items() if name in named}
        if inspect.Parameter.VAR_KEYWORD in kinds:
            return (), dict(inputs)
        return ((), known) if known else ((inputs,), {})

    def buffers(self) -> Array:
        """The module's moving buffers, as one vector."""
        parts = (self._buffer(name).cpu().numpy() for name in self.moving)
        return np.concatenate([np.zeros(0), *(part.ravel() for part in parts)])

    def set_buffers(self, buffers: Array) -> None:
        for name, part in zip(self.moving, self.buffer_parts(buffers), strict=True):
            buffer = self._buffer(name)
            buffer.copy_(torch.tensor(part).view(buffer.shape))

    def buffer_parts(self, buffers: Array) -> list[Array]:
        """Views, cut along the last axis."""
        ends = np.cumsum([self._buffer(name).numel() for name in self.moving], dtype=int)
        return np.split(buffers, ends, axis=-1)[:-1]

    def pooled(self, buffers: Sequence[Array], shares: Array) -> Array:
        """The buffers of all rows from the nodes': their mean, and a variance about that mean."""
        each = np.array(buffers)
        out = np.add.reduce(shares[:, None] * each)
        parts, nodes = (
            dict(zip(self.moving, self.buffer_parts(v), strict=True)) for v in (out, each)
        )
        for name, part in parts.items():
            mean = name.removesuffix("running_var") + "running_mean"
            if not self._buffer(name).is_floating_point():
                part[:] = nodes[name].max(axis=0)
            elif name.endswith("running_var") and mean in parts:
                part += np.add.reduce(shares[:, None] * (nodes[mean] - parts[mean]) ** 2)
        return np.asarray(out)

    def _buffer(self, name: str) -> Tensor:
        return as_real(self.module.get_buffer(name).detach())

    def _require_exact(self, rows: Tensor) -> None:
        if self.integers and (rows != rows.round()).any():
            raise InputError("The model takes integers, but some rows hold fractions.")
        if rows.abs().max() >= 2 / torch.finfo(rows.dtype).eps:
            raise InputError("The rows hold indices that a float32 rounds. Use --dtype float64.")


def _rows(inputs: Tree) -> int:
    lengths: list[int] = []
    mapped(lambda tensor: lengths.append(len(tensor)), inputs)
    return lengths[0]
