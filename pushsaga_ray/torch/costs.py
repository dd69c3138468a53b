"""The costs of a block's nodes under a torch module: their batches' gradients, and evaluation.

A batch's gradient is that of its share of the node's cost, times the number of batches, so that
their mean is the node's gradient even where their sizes differ.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.func import grad, vmap

from pushsaga_ray import draws
from pushsaga_ray.arrays import Array
from pushsaga_ray.data.chunks import spans
from pushsaga_ray.errors import InputError
from pushsaga_ray.gradients.interface import Evaluation, Tested
from pushsaga_ray.models.rows import DenseRows, Rows, Shards, SparseRows
from pushsaga_ray.torch.buffers import Buffers
from pushsaga_ray.torch.code import as_real, autograd_on, require_device, users_code
from pushsaga_ray.torch.data.batches import Tree
from pushsaga_ray.torch.data.items import BlockItems
from pushsaga_ray.torch.hooks import hooked, hooks_of
from pushsaga_ray.torch.module import TorchModule

_AUGMENT, _SHUFFLE = 100, 101
"""Purposes of draws, as those in `draws.py`."""


class Batch(NamedTuple):
    inputs: Tree
    target: Tensor
    weights: Tensor


class TorchCosts:
    """`rows` are a matrix, or have a method `batch` that reads some of them from a data set."""

    @autograd_on()
    def __init__(
        self,
        model: TorchModule,
        rows: Rows | BlockItems,
        shards: Shards,
        batch_size: int,
        evaluate_rows: int | None,
        seed: int,
        threads: int,
    ) -> None:
        if model.device != "cpu":
            require_device(model.device)
        assert not isinstance(rows, SparseRows)
        _require_rows_to_train(model.least_to_train, shards, batch_size)
        torch.set_num_threads(threads)
        self._model = model.on_device()
        assert self._model.loss is not None
        self._loss, self.scale = self._model.loss, 1.0
        """`scale` is the factor that makes the loss on all rows of a mean over them."""
        self._rows, self._shards, self._seed = rows, shards, seed
        self._batch_size, self._evaluate_rows = batch_size, evaluate_rows
        self._at_once = model.rows_at_once(batch_size, isinstance(rows, DenseRows))
        self._out: Array | None = None
        self._orders: dict[int, tuple[int, Array]] = {}
        self.buffers = Buffers(model.buffers(), len(shards.nodes))
        self._can_split = not model.couples_rows and self._loss.reduction != "other"
        self._can_batch = self._can_split and not model.is_random and self._loss.route != "batches"
        self._can_batch &= isinstance(rows, DenseRows) and self._at_once >= 2 * batch_size
        self._has_hooks = bool(hooks_of(self._model.module))

    @autograd_on()
    def try_batching(self) -> None:
        """Find out whether torch.func can batch this module over nodes, to the same gradient."""
        self._can_batch &= not self._has_hooks
        if not self._can_batch:
            return
        self._model.set_mode(training=True)
        z, row = self._model.start(self._seed), np.array([0])
        z += np.random.default_rng(0).normal(0, 0.01, len(z))  # zeros would hide a difference
        plain = self._tensor(0 * z).cpu().numpy()
        try:
            with warnings.catch_warnings(action="error", category=UserWarning):
                batched = self._batched(z[None], row[None], np.ones((1, 1)))[0]
                self._add_gradient(z, self._batch(self._rows, self._shards, row, 1.0), plain)
            self._can_batch = bool(abs(batched - plain).max() <= 1e-3 * abs(plain).max() + 1e-6)
        except Exception:  # a real fault comes again, node by node
            self._can_batch = False

    @autograd_on()
    def gradients(
        self, shards: Shards, reshuffle: bool, nodes: Array, drawn: Array, points: Array, k: int
    ) -> Array:
        """For each of `nodes`, the gradient of its `drawn` batch at its point.

        With `reshuffle`, the rows are dealt into other batches in each pass over them.
        """
        start, end, stride = (
            a[nodes, None] for a in (shards.starts, shards.starts[1:], shards.batches)
        )
        widest = int(np.max(-((start - end) // stride)))
        members = start + drawn[:, None] + stride * np.arange(widest)
        # A short batch is filled up with a row of its own, at no weight.
        scale = (members < end) * stride / (end - start)
        members = np.where(members < end, members, members[:, :1])
        for row, i in enumerate(nodes if reshuffle else ()):
            order = self._shuffled(i, k // shards.batches[i])
            members[row] = order[members[row] - shards.starts[i]]
        if self._out is None:
            self._out = np.zeros((len(shards.nodes), points.shape[1]), points.dtype)
        out = self._out[: len(nodes)]
        self._model.set_mode(training=True)
        group = max(self._at_once // widest, 1) if self._can_batch else 1
        for a in range(0, len(nodes), group):
            if len(part := np.arange(len(nodes))[a : a + group]) > 1:
                with users_code():
                    out[part] = self._batched(points[part], members[part], scale[part])
            else:
                self._single(nodes[a], points[a], members[a, scale[a] > 0], scale[a, 0], k, out[a])
        return out

    @autograd_on()
    def evaluate(self, z: Array, rows: DenseRows | BlockItems, shards: Shards) -> Evaluation:
        out, least = (
            Evaluation.zeros(len(shards.nodes), len(z), z.dtype),
            self._model.least_to_predict,
        )
        for i, members in enumerate(_by_node(shards)):
            if len(members) > (most := max(self._evaluate_rows or len(members), least)):
                members = members[np.arange(most) * len(members) // most]
            for chunk in self._to_evaluate(rows, members):
                batch = self._batch(rows, shards, chunk, 1 / len(members))
                out.loss[i] += self._add_gradient(z, batch, out.gradient[i])
        return out

    def test(
        self, z: Array, rows: DenseRows | BlockItems, shards: Shards, out: Tested, classifies: bool
    ) -> None:
        model, has_classes = self._model, self._loss.targets is not None
        for chunk in (c for own in _by_node(shards) for c in self._to_evaluate(rows, own)):
            labels = shards.labels[chunk]
            batch = self._batch(rows, shards, chunk, 1 / self.scale)
            weights = batch.weights
            if has_classes and labels.ndim == 1:  # A class that training never saw has no loss.
                weights = weights * self._tensor(labels >= 0)
            with users_code(), torch.no_grad(), model.at(z):
                output = model.forward(batch.inputs)
                if classifies and has_classes:
                    guesses, out.scores[chunk] = model.readout.verdicts(output, len(chunk))
                    out.correct[chunk] = np.where(
                        np.isin(labels, self._loss.ignored), -1, guesses == labels
                    )
                else:
                    out.scores[chunk] = model.readout.values(output, len(chunk))
                out.weights[chunk] = (weights.cpu() * self._loss.mass(batch.target).cpu()).numpy()
                try:
                    out.losses[chunk[0]] = self._loss.total(output, batch.target, weights).item()
                except Exception:  # a loss may need gradients, or targets like those of training
                    out.losses[chunk[0]] = np.nan

    def node_buffers(self) -> list[Array]:
        return list(self.buffers.current)

    def masses(self) -> list[float]:
        """Each node's mean of weight × mass over its rows."""
        shards, rows, masses = self._shards, self._rows, []
        for members in _by_node(shards):
            total = 0.0
            for chunk in _chunks(members, self._at_once):
                labels = shards.labels[chunk]
                if self._loss.targets is None and isinstance(rows, BlockItems):
                    labels = rows.batch(chunk)[1]
                mass = self._loss.mass(self._loss.target(labels))
                total += float(np.sum(mass.cpu().numpy() * shards.weights[chunk]))
            masses.append(total / len(members))
        return masses

    def _to_evaluate(self, rows: DenseRows | BlockItems, members: Array) -> Iterator[Array]:
        """A node's rows in chunks, with the model ready for each."""
        model = self._model
        model.set_mode(training=False)
        model.set_buffers(self.buffers.pooled)
        for piece in [members] if isinstance(rows, DenseRows) else rows.pieces(members):
            for chunk in _chunks(piece, self._at_once, model.least_to_predict):
                model.require_rows_to_predict(len(chunk), "a node holds only one test row")
                yield chunk

    def _shuffled(self, i: int, turn: int) -> Array:
        """Node i's rows, in their order for this pass over them."""
        if i not in self._orders or self._orders[i][0] != turn:
            rng = np.random.default_rng([self._seed, _SHUFFLE, self._shards.nodes[i], turn])
            self._orders[i] = turn, rng.permutation(np.arange(*self._shards.starts[i : i + 2]))
        return self._orders[i][1]

    def _batched(self, points: Array, members: Array, scale: Array) -> Array:
        """The gradients of several nodes in one pass."""

        def cost(z: Tensor, *batch: Tree) -> Tensor:
            inputs, target, weights = batch
            return self._loss.total(self._model.functional(z, inputs), target, weights)

        batch = self._batch(self._rows, self._shards, members, scale)
        return np.asarray(vmap(grad(cost))(self._tensor(points), *batch).cpu().numpy())

    def _single(self, i: int, z: Array, members: Array, scale: float, k: int, out: Array) -> None:
        """Node i's gradient. What is random depends only on the seed, node, batch and round.

        Where rows affect each other, a full gradient is put together from the fixed mini-batches,
        so that every method has the same objective.
        """
        least = self._model.least_to_train
        count = min(-(-len(members) // self._batch_size), len(members) // least)
        chunks = [members[j::count] for j in range(count)]
        if self._can_split:  # a hook may clip, and so must see the whole gradient
            chunks = [members] if self._has_hooks else _chunks(members, self._at_once)
        self._model.set_buffers(self.buffers.current[i])
        for chunk in chunks:
            who = int(self._shards.nodes[i]), int(chunk[0] - self._shards.starts[i]), k
            batch = self._batch(self._rows, self._shards, chunk, scale, who)
            with self._seeded(who), hooked(self._model.module):
                self._add_gradient(z, batch, out, afresh=chunk[0] == members[0])
        self.buffers.pending[i] = self._model.buffers()

    def _add_gradient(self, z: Array, batch: Batch, out: Array, afresh: bool = False) -> float:
        """Add the batch's gradient at z to `out`, or `afresh` put it there, and return its cost."""
        with users_code(), self._model.at(z):
            cost = self._loss.total(self._model.forward(batch.inputs), batch.target, batch.weights)
            torch.autograd.backward(cost)
            found = (p.grad for p in self._model.trainable.values())
            gradients = [None if gradient is None else as_real(gradient) for gradient in found]
        totals = self._model.parameters(torch.from_numpy(out)).values()
        for total, gradient in zip(totals, gradients, strict=True):
            if afresh and gradient is not None and not gradient.is_sparse:
                total.copy_(gradient)
                continue
            if afresh:
                total.zero_()
            if gradient is not None:
                total += gradient.cpu()
        return cost.item()

    def _batch(
        self,
        rows: DenseRows | BlockItems,
        shards: Shards,
        members: Array,
        scale: Array | float,
        who: tuple[int, ...] = (),
    ) -> Batch:
        """`who` seeds the transforms of a training batch, where they are drawn afresh."""
        is_flat = isinstance(rows, DenseRows)
        if isinstance(rows, DenseRows):
            inputs, target = torch.from_numpy(rows.values[members]), None
        else:
            inputs, target = rows.batch(members, self._draw(_AUGMENT, who) if who else None)
        return Batch(
            self._model.inputs(inputs, self._model.device, is_flat),
            self._loss.target(shards.labels[members] if target is None else target),
            self._tensor(shards.weights[members]) * self._tensor(scale * self.scale),
        )

    @contextmanager
    def _seeded(self, who: tuple[int, ...]) -> Iterator[None]:
        is_cuda, is_random = self._model.device == "cuda", self._model.is_random
        with torch.random.fork_rng(devices=[0] * is_cuda, enabled=is_random):
            if is_random:
                generator = torch.cuda.default_generators[0] if is_cuda else torch.default_generator
                generator.manual_seed(self._draw(draws.DROPOUT, who))
            yield

    def _draw(self, purpose: int, who: tuple[int, ...]) -> int:
        return int(np.random.SeedSequence([self._seed, purpose, *who]).generate_state(1)[0])

    def _tensor(self, array: Array | float) -> Tensor:
        return torch.as_tensor(array, dtype=self._model.dtype, device=self._model.device)


def _by_node(shards: Shards) -> list[Array]:
    return np.split(np.arange(shards.starts[-1]), shards.starts[1:-1])


def _chunks(members: Array, most: int, least: int = 1) -> list[Array]:
    return [members[rows] for rows in spans(len(members), most, least)]


def _require_rows_to_train(least: int, shards: Shards, batch_size: int) -> None:
    needs = "The model's BatchNorm needs two rows in a batch, but"
    if batch_size < least:
        raise InputError(f"{needs} --batch-size is 1. Raise it, or use LayerNorm.")
    if len(lone := shards.nodes[np.diff(shards.starts) < least]):
        raise InputError(
            f"{needs} node {lone[0]} holds only one. Use fewer --nodes, another --partition or "
            "larger shards, or use LayerNorm."
        )
