"""`Gradients` for a torch module: an estimator over the gradients of its mini-batches."""

from functools import partial

from pushsaga_ray.arrays import Array
from pushsaga_ray.gradients.batched import BatchedGradients
from pushsaga_ray.gradients.interface import Evaluation
from pushsaga_ray.gradients.state import State
from pushsaga_ray.models.rows import Rows, Shards, SparseRows
from pushsaga_ray.torch.costs import TorchCosts


class TorchGradients(BatchedGradients):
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
        gradients = partial(costs.gradients, shards, shuffle and estimator == "sampled")
        super().__init__(gradients, estimator, shards, state, penalty, seed, shuffle)
        self._costs = costs

    def compile(self) -> None:
        self._costs.try_batching()

    def estimate(self, k: int, first: bool = False, awake: Array | None = None) -> None:
        if awake is None or awake.any():
            self._costs.buffers.begin(k)
        super().estimate(k, first, awake)

    def evaluate(self, z: Array, rows: Rows, shards: Shards, refill: bool = False) -> Evaluation:
        assert not isinstance(rows, SparseRows)
        return self._costs.evaluate(z, rows, shards)

    def memory(self) -> dict[str, list[Array]]:
        return super().memory() | self._costs.buffers.memory()
