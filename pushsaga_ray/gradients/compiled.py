"""A block's gradient work behind one interface, and its implementation for compiled models."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from numba import prange

from pushsaga_ray.arrays import Array
from pushsaga_ray.compiled import Kernel, device
from pushsaga_ray.gradients import estimators
from pushsaga_ray.gradients.state import State
from pushsaga_ray.methods.catalog import Estimator
from pushsaga_ray.models.losses import loss_of, predicted_class, to_slopes
from pushsaga_ray.models.rows import Rows, Shards

_GAP = 32
"""Unused entries after each thread's scratch space, so that no two share a cache line."""


class Evaluation(NamedTuple):
    """Means over each node's rows at one point, without the penalty. A row for each node."""

    loss: Array
    gradient: Array
    curvature: Array
    """Of the loss with respect to the scores."""
    correct: Array
    """Not a mean, but the number of rows that are classified correctly."""

    @classmethod
    def zeros(cls, nodes: int, size: int, dtype: Any) -> "Evaluation":
        loss, curvature, correct = np.zeros((3, nodes))
        return cls(loss, np.zeros((nodes, size), dtype), curvature, correct)


class Gradients(Protocol):
    def compile(self) -> None:
        """Do now what would otherwise slow the first round down."""

    def estimate(self, k: int, first: bool = False, awake: Array | None = None) -> None:
        """Form g⁺ with the sample of round k, and add g⁺ − g to w. `first` fills the memory.

        With the mask `awake`, the other nodes are left as they are.
        """

    def evaluate(self, z: Array, rows: Rows, shards: Shards, gradient: bool) -> Evaluation:
        """Without `gradient`, as on test rows, only `correct` is worked out."""

    def memory(self) -> dict[str, list[Array]]:
        """What a checkpoint must hold, as views for each node."""


class CompiledGradients:
    def __init__(
        self,
        model: Any,
        estimator: Estimator,
        rows: Rows,
        shards: Shards,
        state: State,
        penalty: Array,
        seed: int,
        threads: int,
    ) -> None:
        def zeros(*shape: int) -> Array:
            return np.zeros(shape, state.x.dtype)

        def scratch(width: int) -> Array:
            return zeros(threads, width + _GAP)

        nodes = len(shards.nodes)
        self._memory: Any = estimators.Sampled(zeros(1, model.size))
        if estimator == "saga":
            table = zeros(len(shards.labels), model.factors)
            self._memory = estimators.Saga(table, zeros(nodes, model.size))
        elif estimator == "svrg":
            self._memory = estimators.Svrg(zeros(nodes, model.size), zeros(nodes, model.size))
        self._model, self._rows, self._shards, self._threads = model, rows, shards, threads
        self._work = estimators.Work(
            scratch(model.factors), scratch(model.factors), scratch(model.size), model.factors
        )
        self._arguments: tuple[Any, ...] = (
            *(self._memory, model, rows, shards, state),
            *(penalty, self._work, state.tracking, seed),
        )

    def compile(self) -> None:
        self._all = np.ones(len(self._shards.nodes), bool)
        arguments = *self._arguments, 0, False, self._all
        self._kernel = estimators.estimate.bound(self._threads, *arguments)
        nobody = self._shards._replace(nodes=self._shards.nodes[:0])
        self.evaluate(self._work.change[0], self._rows, nobody, gradient=True)

    def estimate(self, k: int, first: bool = False, awake: Array | None = None) -> None:
        self._kernel(*self._arguments, k, first, self._all if awake is None else awake)

    def evaluate(
        self, z: Array, rows: Rows, shards: Shards, gradient: bool, refill: bool = False
    ) -> Evaluation:
        """With `refill`, the gradients that it takes anyway become the estimator's older ones."""
        out = Evaluation.zeros(len(shards.nodes), len(z) * gradient, z.dtype)
        scratch = self._work.new, np.zeros(self._work.factors, z.dtype)
        kernel = _evaluate.using(self._threads)
        kernel(self._memory, refill, self._model, rows, shards, z, *scratch, out)
        return out

    def memory(self) -> dict[str, list[Array]]:
        if isinstance(self._memory, estimators.Sampled):
            return {}
        return {
            name: np.split(array, self._shards.starts[1:-1]) if name == "table" else list(array)
            for name, array in self._memory._asdict().items()
        }


@Kernel
def _evaluate(
    memory: Any,
    refill: bool,
    model: Any,
    rows: Rows,
    shards: Shards,
    z: Array,
    scratch: Array,
    zeros: Array,
    out: Evaluation,
) -> None:
    threads, nodes = len(scratch), len(shards.nodes)
    for thread in prange(threads):
        for i in range(thread * nodes // threads, (thread + 1) * nodes // threads):
            keeps, f = (
                refill and memory.renews(i, z, 1.0, True, False),
                scratch[thread, : len(zeros)],
            )
            _evaluate_node(memory, keeps, model, rows, shards, i, z, f, zeros, out)


@device
def _evaluate_node(
    memory: Any,
    keeps: bool,
    model: Any,
    rows: Rows,
    shards: Shards,
    i: int,
    z: Array,
    f: Array,
    zeros: Array,
    out: Evaluation,
) -> None:
    scores, gradient = f[: model.outputs], out.gradient[i]
    first, end = shards.starts[i], shards.starts[i + 1]
    total, dropped, curvature, correct = 0.0, 0.0, 0.0, 0
    for r in range(first, end):
        label, weight = shards.labels[r], shards.weights[r]
        model.forward(rows, r, z, 1.0, f)
        if len(shards.offsets):
            f[0] += shards.offsets[r]
        correct += predicted_class(scores) == label
        if len(gradient):
            # Kahan's sum: a plain one would bury a gap of 1e-15 in rounding.
            term = weight * loss_of(model.loss, scores, label) - dropped
            dropped, total = (total + term - total) - term, total + term
            curvature += to_slopes(model.loss, scores, label, weight)
            model.backward(z, 1.0, f)
            model.add_change(rows, r, f, zeros, gradient)
            if keeps:
                memory.remember(i, r, f)
    count = max(end - first, 1)
    for c in range(len(gradient)):
        gradient[c] /= count
        if keeps:
            memory.older_mean(i)[0][c] = gradient[c]
    out.loss[i], out.curvature[i], out.correct[i] = total / count, curvature / count, correct
