"""SARAH's estimator, for every model: g⁺ = ∇f_j(z) − ∇f_j(z⁻) + g, and now and then ∇f(z)."""

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.gradients.interface import Evaluation, Gradients
from pushsaga_ray.gradients.state import State
from pushsaga_ray.models.rows import Rows, Shards


class Sarah:
    """`sampled` and `full` both work on `state`, whose y is 1 and which has no tracker."""

    def __init__(self, sampled: Gradients, full: Gradients, state: State, batches: Array) -> None:
        self._sampled, self._full, self._state = sampled, full, state
        self._previous = np.zeros_like(state.x)
        self._batches = batches
        """Of all nodes. Their mean is the rounds from one full gradient to the next."""

    def compile(self) -> None:
        self._sampled.compile()
        self._full.compile()

    def estimate(self, k: int, first: bool = False, awake: Array | None = None) -> None:
        x, _, _, g = self._state
        if first or k % round(self._batches.mean()) == 0:
            self._full.estimate(k, awake=awake)
        else:
            z, correction = x.copy(), g.copy()
            x[:] = self._previous
            self._sampled.estimate(k, awake=awake)
            correction -= g
            x[:] = z
            self._sampled.estimate(k, awake=awake)
            g += correction
        np.copyto(self._previous, x, where=True if awake is None else awake[:, None])

    def evaluate(self, z: Array, rows: Rows, shards: Shards, refill: bool = False) -> Evaluation:
        return self._sampled.evaluate(z, rows, shards)

    def memory(self) -> dict[str, list[Array]]:
        own = {"snapshot": list(self._previous), "mean": list(self._state.g)}
        return self._sampled.memory() | own
