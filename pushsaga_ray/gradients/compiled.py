"""`Gradients` for the compiled models."""

import numpy as np
from numba import prange

from pushsaga_ray.arrays import Array, aligned_zeros
from pushsaga_ray.compiled import Kernel, device
from pushsaga_ray.gradients import estimators
from pushsaga_ray.gradients.estimators import Compiled, Memory
from pushsaga_ray.gradients.interface import Estimator, Evaluation
from pushsaga_ray.gradients.state import State
from pushsaga_ray.models.losses import loss_of, predicted_class, to_slopes
from pushsaga_ray.models.rows import Rows, Shards

_GAP = 32
"""Unused entries after each thread's scratch space, so that no two share a cache line."""


class CompiledGradients:
    def __init__(
        self,
        model: Compiled,
        estimator: Estimator,
        rows: Rows,
        shards: Shards,
        state: State,
        penalty: Array,
        seed: int,
        threads: int,
    ) -> None:
        def zeros(*shape: int) -> Array:
            return aligned_zeros(shape, state.x.dtype)

        def scratch(width: int) -> Array:
            return zeros(threads, width + _GAP)

        nodes = len(shards.nodes)
        self._memory: Memory = estimators.Sampled(zeros(1, model.size))
        if estimator == "saga":
            table = zeros(len(shards.labels), model.factors)
            self._memory = estimators.Saga(table, zeros(nodes, model.size))
        elif estimator == "svrg":
            self._memory = estimators.Svrg(zeros(nodes, model.size), zeros(nodes, model.size))
        self._model, self._rows, self._shards, self._threads = model, rows, shards, threads
        self._work = estimators.Work(
            scratch(model.factors), scratch(model.factors), scratch(model.size), model.factors
        )
        self._arguments: tuple[object, ...] = (
            *(self._memory, model, rows, shards, state),
            *(penalty, self._work, state.tracking, seed),
        )

    def compile(self) -> None:
        self._all = np.ones(len(self._shards.nodes), bool)
        arguments = *self._arguments, 0, False, self._all
        self._kernel = estimators.estimate.bound(self._threads, *arguments)
        nobody = self._shards._replace(nodes=self._shards.nodes[:0])
        self.evaluate(self._work.change[0], self._rows, nobody)

    def estimate(self, k: int, first: bool = False, awake: Array | None = None) -> None:
        self._kernel(*self._arguments, k, first, self._all if awake is None else awake)

    def evaluate(self, z: Array, rows: Rows, shards: Shards, refill: bool = False) -> Evaluation:
        out = Evaluation.zeros(len(shards.nodes), len(z), z.dtype)
        factors = np.zeros((self._threads, 4 + _GAP, self._work.factors), z.dtype)
        scratch = factors, np.zeros(self._work.factors, z.dtype)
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
    memory: Memory,
    refill: bool,
    model: Compiled,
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
            keeps, f = refill and memory.renews(i, z, 1.0, True, False), scratch[thread][:4]
            _evaluate_node(memory, keeps, model, rows, shards, i, z, f, zeros, out)


@device
def _evaluate_node(
    memory: Memory,
    keeps: bool,
    model: Compiled,
    rows: Rows,
    shards: Shards,
    i: int,
    z: Array,
    f: Array,
    zeros: Array,
    out: Evaluation,
) -> None:
    gradient, first, end = out.gradient[i], shards.starts[i], shards.starts[i + 1]
    total, dropped, curvature, correct = 0.0, 0.0, 0.0, 0
    for r in range(first, end, 4):
        # At the end, the last row fills the four, with factors of 0.
        four = r, min(r + 1, end - 1), min(r + 2, end - 1), min(r + 3, end - 1)
        model.forward_four(rows, four, z, f)
        for q in range(min(end - r, 4)):
            scores = f[q][: model.outputs]
            label, weight = shards.labels[r + q], shards.weights[r + q]
            if len(shards.offsets):
                scores[0] += shards.offsets[r + q]
            correct += predicted_class(scores) == label
            # Kahan's sum: a plain one would bury a gap of 1e-15 in rounding.
            term = weight * loss_of(model.loss, scores, label) - dropped
            dropped, total = (total + term - total) - term, total + term
            curvature += to_slopes(model.loss, scores, label, weight)
            model.backward(z, 1.0, f[q])
            if keeps:
                memory.remember(i, r + q, f[q])
        for q in range(end - r, 4):
            estimators.clear(f[q])
        model.add_four(rows, four, f, zeros, gradient)
    count = max(end - first, 1)
    for c in range(len(gradient)):
        gradient[c] /= count
        if keeps:
            memory.older_mean(i)[0][c] = gradient[c]
    out.loss[i], out.curvature[i], out.correct[i] = total / count, curvature / count, correct
