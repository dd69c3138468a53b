"""`Gradients` over any function that gives the gradients of mini-batches, but for `evaluate`."""

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.gradients.batch_estimators import ALL, ESTIMATORS, BatchGradients
from pushsaga_ray.gradients.state import State
from pushsaga_ray.models.rows import Shards


class BatchedGradients:
    def __init__(
        self,
        gradients: BatchGradients,
        estimator: str,
        shards: Shards,
        state: State,
        penalty: Array,
        seed: int,
        shuffle: bool,
    ) -> None:
        self._state, self._z = state, np.zeros_like(state.g)
        self._penalty = penalty if penalty.any() else None
        self._estimator = ESTIMATORS[estimator](
            gradients, shards, len(penalty), penalty.dtype, seed, shuffle
        )

    def compile(self) -> None:
        """Nothing is compiled."""

    def estimate(self, k: int, first: bool = False, awake: Array | None = None) -> None:
        if awake is not None and not awake.any():
            return
        (x, y, w, g), who = self._state, ALL if awake is None else awake
        z = np.divide(x[: len(g)], y[: len(g)], out=self._z)
        fresh = self._estimator(z, k, first, who)
        if self._penalty is not None:
            fresh += self._penalty * z[who]
        if self._state.tracking:
            old = g[who]
            w[: len(g)][who] += np.subtract(fresh, old, out=old)
        g[who] = fresh

    def memory(self) -> dict[str, list[Array]]:
        return self._estimator.memory()
