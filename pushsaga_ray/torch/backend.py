"""The backend of a torch module."""

import io
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import torch

from pushsaga_ray.arrays import Array
from pushsaga_ray.data.description import Description
from pushsaga_ray.data.normalisation import declared
from pushsaga_ray.data.options import RULES
from pushsaga_ray.errors import InputError
from pushsaga_ray.gradients.interface import Estimator, Gradients, Tested
from pushsaga_ray.gradients.state import State
from pushsaga_ray.models.rows import DenseRows, Shards
from pushsaga_ray.node.backend import Backend
from pushsaga_ray.node.block import Block
from pushsaga_ray.node.network import Network
from pushsaga_ray.node.queries import Call, EachNode
from pushsaga_ray.torch.costs import TorchCosts
from pushsaga_ray.torch.data.items import BlockItems
from pushsaga_ray.torch.gradients import TorchGradients
from pushsaga_ray.torch.module import TorchModule

T = TypeVar("T")


class TorchBackend(Backend):
    model: TorchModule
    is_fixed = False
    caution = " If the shards differ much, use GroupNorm in place of any BatchNorm."

    def __init__(self, model: TorchModule, evaluate_rows: int | None, shuffle: bool) -> None:
        self.model, self.evaluate_rows, self.shuffle = model, evaluate_rows, shuffle
        self.least_to_train, self.least_to_predict = model.least_to_train, model.least_to_predict

    def engine(self, block: Block) -> "_Engine":
        return _Engine(self, block)

    def batch_size(self, data: Description, rows: Array) -> int:
        return 32

    def numbers_kept(self, rows: Array, batches: Array) -> tuple[int, int]:
        return int(batches.sum()) * self.model.size, len(rows) * self.model.size

    def suited(self, data: Description, may_unscale: bool) -> Description:
        module, encoder, notes = self.model, data.encoder, list(data.notes)
        if module.is_sum and RULES[encoder.schema.reading].sums:
            self.loss_divisor = data.weight
        if module.looks_up and encoder.preprocess != "none":
            if may_unscale:
                encoder = replace(encoder, preprocess="none", centre=0 * encoder.centre)
                encoder = replace(encoder, scale=encoder.scale**0)
                notes.append(
                    "The model looks its inputs up in an embedding, so they are not scaled."
                )
            elif module.integers:
                raise InputError(
                    "The model takes integers, so they cannot be scaled (--preprocess)."
                )
        has_pixels = encoder.schema.kind == "folder" and RULES[encoder.schema.reading].folders
        if has_pixels and (colours := declared(module.module.modules())):
            encoder = replace(encoder, normalisation=colours)
            notes.append(f"Images are normalised as the model declares: {colours}.")
        elif encoder.schema.kind == "images" and encoder.preprocess != "none":
            notes += [
                f"The normalisation that the model declares is not applied: the pixels are scaled "
                f"by {encoder.preprocess}. Give a folder of images and no --preprocess, or "
                "normalised arrays and --preprocess none."
            ] * any(hasattr(layer, "pretrained_cfg") for layer in module.module.modules())
        layout = encoder.schema.layout
        if module.takes_first and len(layout[1]) > 1:
            notes.append("The model takes one input, so it is given the first of each item's.")
        if module.loss and module.loss.reduction == "other":
            notes.append(
                "The loss is neither a mean nor a sum over the rows. Its mean over the "
                "mini-batches is minimised, as in a plain loop."
            )
        return replace(data, encoder=encoder, notes=notes)

    def fingerprint(self) -> dict[str, str]:
        digest = self.model.frozen_digest
        return {"frozen part of the model": digest} if digest else {}

    def connect(self, network: Network) -> None:
        """The nodes agree on the factor that turns the rows' mean loss into that on all rows."""
        scale = self.loss_divisor
        if self.model.loss and self.model.loss.options:
            if not any(masses := network.ask(_OfNodes(TorchCosts.masses))):
                raise InputError("The loss ignores every training row, or gives it no weight.")
            scale = len(masses) / math.fsum(masses)
        network.tell(Call(_use_scale, scale))

    def synchronize(self, network: Network) -> None:
        network.tell(Call(_use_buffers, self._buffers(network)))

    def stored(self, network: Network) -> dict[str, Array]:
        return self.model.stored(self._buffers(network))

    def files(self, z: Array) -> dict[str, bytes]:
        content = io.BytesIO()
        torch.save(self.module(z).state_dict(), content)
        return {"state_dict.pt": content.getvalue()}

    def module(self, z: Array) -> torch.nn.Module:
        return self.model.trained(z)

    def _buffers(self, network: Network) -> Array:
        shares = network.problem.rows / network.problem.rows.sum()
        return self.model.pooled(network.ask(_OfNodes(TorchCosts.node_buffers)), shares)


class _Engine:
    threads = 1
    """torch has a pool of its own."""

    def __init__(self, backend: TorchBackend, block: Block) -> None:
        problem = self._problem = block.problem
        self._shuffle, sizes = backend.shuffle, (problem.batch_size, backend.evaluate_rows)
        self.costs = TorchCosts(backend.model, *block.train, *sizes, problem.seed, block.threads)

    def gradients(self, estimator: Estimator, shards: Shards, state: State) -> Gradients:
        ridge, seed = self._problem.ridge.astype(self._problem.dtype), self._problem.seed
        return TorchGradients(self.costs, estimator, shards, state, ridge, seed, self._shuffle)

    def test(self, z: Array, rows: DenseRows | BlockItems, shards: Shards, out: Tested) -> None:
        self.costs.test(z, rows, shards, out, self._problem.classifies)


@dataclass
class _OfNodes(EachNode[T], Generic[T]):
    of: Callable[[TorchCosts], Sequence[T]]

    def run(self, block: Block) -> Sequence[T]:
        return self.of(_costs(block))


def _use_scale(block: Block, scale: float) -> None:
    _costs(block).scale = scale


def _use_buffers(block: Block, pooled: Array) -> None:
    """For evaluation. Training goes on with each node's own."""
    _costs(block).buffers.pooled = pooled


def _costs(block: Block) -> TorchCosts:
    assert isinstance(block.engine, _Engine)
    return block.engine.costs
