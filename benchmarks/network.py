"""A round of the two-layer network on MNIST over 500 nodes, against plain NumPy."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from benchmarks import harness
from benchmarks.harness import Data
from pushsaga_ray.arrays import Array
from pushsaga_ray.models.mlp import Mlp
from pushsaga_ray.node.problem import Problem

ROWS_A_NODE = 4
"""For the plain version, whose table holds whole gradients. Its round costs the same with more."""


class PlainNumPy:
    """Push-SAGA in the atc order, with a dense B and a Python loop over the nodes."""

    def __init__(self, problem: Problem, A: Array, labels: Array, dtype: Any) -> None:
        self.model, n = problem.model, problem.graph.nodes
        self.B, self.rng = problem.graph.matrix().toarray().astype(dtype), np.random.default_rng(0)
        self.rows = A.astype(dtype).reshape(n, ROWS_A_NODE, -1)
        self.labels = labels.astype(int).reshape(n, ROWS_A_NODE)
        self.x, self.y = np.tile(self.model.start(0), (n, 1)).astype(dtype), np.ones((n, 1), dtype)
        self.table = np.array(
            [[self.gradient(self.x[i], i, j) for j in range(ROWS_A_NODE)] for i in range(n)]
        )
        self.mean = self.table.mean(axis=1)
        self.g, self.w = self.mean.copy(), self.mean.copy()

    def gradient(self, z: Array, i: int, j: int) -> Array:
        assert isinstance(self.model, Mlp)
        (W1, W2), a = self.model.layers(z), self.rows[i, j]
        h = np.append(special.expit(W1 @ a), z.dtype.type(1))
        slopes = special.softmax(W2 @ h)
        slopes[self.labels[i, j]] -= 1
        delta = (slopes @ W2 * h * (1 - h))[:-1]
        return np.concatenate([np.outer(delta, a).ravel(), np.outer(slopes, h).ravel()])

    def round(self) -> None:
        self.x, self.y = self.B @ (self.x - 0.5 * self.w), self.B @ self.y
        z, g = self.x / self.y, np.empty_like(self.g)
        for i, j in enumerate(self.rng.integers(ROWS_A_NODE, size=len(z))):
            fresh = self.gradient(z[i], i, j)
            change = fresh - self.table[i, j]
            g[i] = change + self.mean[i]
            self.mean[i] += change / ROWS_A_NODE
            self.table[i, j] = fresh
        self.w, self.g = self.B @ (self.w + g - self.g), g


def run(data: Data) -> Iterator[str]:
    shared = harness.network_problem(data.mnist)
    with harness.side_by_side(harness.ON_TWO_CORES, **shared) as drivers:
        contenders = {name: harness.rounds_of(driver, 10) for name, driver in drivers.items()}
        problem, pool = drivers["auto"].problem, harness.pool_of(drivers["auto"].network)
        assert pool is not None
        few = slice(500 * ROWS_A_NODE)
        A = problem.data.encoder.encode(pool.site.train.take(few), float)
        for dtype in ("float64", "float32"):
            plain = PlainNumPy(problem, A, pool.labels[few], np.dtype(dtype))
            contenders[f"NumPy, {dtype}"] = harness.timed(plain.round)
        times = harness.interleaved(contenders)
    yield from harness.listing(times)
    yield harness.ratio(times, "NumPy, float64", "two threads")
    yield harness.ratio(times, "NumPy, float32", "two threads", "at least 14")
    yield harness.auto_against(times, drivers.keys() - {"auto"})
