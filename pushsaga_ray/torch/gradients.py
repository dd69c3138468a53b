"""`Gradients` for a torch module: an estimator over the gradients of its mini-batches."""

from functools import partial

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.gradients.batch_estimators import ALL, ESTIMATORS
from pushsaga_ray.gradients.interface import Evaluation
from pushsaga_ray.gradients.state import State
from pushsaga_ray.models.rows import Rows, Shards, SparseRows
from pushsaga_ray.torch.costs import TorchCosts


class TorchGradients:
    def __init__(
        self,
        costs: TorchCosts,
        estimator: str,
        shards: Shards,
        state: State,
        penalty: Array,
        seed: int,
        shuffle: bool,
    ) -> None:
        self._costs, self._state, self._z = costs, state, np.zeros_like(state.g)
        self._penalty = penalty if penalty.any() else None
        gradients = partial(costs.gradients, shards, shuffle and estimator == "sampled")
        self._estimator = ESTIMATORS[estimator](
            gradients, shards, len(penalty), penalty.dtype, seed, shuffle
        )

    def compile(self) -> None:
        self._costs.try_batching()

    def estimate(self, k: int, first: bool = False, awake: Array | None = None) -> None:
        if awake is not None and not awake.any():
            return
        (x, y, w, g), who = self._state, ALL if awake is None else awake
        z = np.divide(x[: len(g)], y[: len(g)], out=self._z)
        self._costs.buffers.begin(k)
        fresh = self._estimator(z, k, first, who)
        if self._penalty is not None:
            fresh += self._penalty * z[who]
        if self._state.tracking:
            old = g[who]
            w[: len(g)][who] += np.subtract(fresh, old, out=old)
        g[who] = fresh

    def evaluate(
        self, z: Array, rows: Rows, shards: Shards, gradient: bool, refill: bool = False
    ) -> Evaluation:
        assert not isinstance(rows, SparseRows)
        return self._costs.evaluate(z, rows, shards, gradient)

    def memory(self) -> dict[str, list[Array]]:
        return self._estimator.memory() | self._costs.buffers.memory()
