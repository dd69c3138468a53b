"""The backend of a user's costs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pushsaga_ray.arrays import Array, Matrix
from pushsaga_ray.costs.calls import NodeCost
from pushsaga_ray.costs.cost import NO_PREDICTIONS
from pushsaga_ray.costs.source import CostSite
from pushsaga_ray.data.description import Description
from pushsaga_ray.errors import InputError
from pushsaga_ray.gradients.batched import BatchedGradients
from pushsaga_ray.gradients.interface import Estimator, Evaluation, Gradients, Tested
from pushsaga_ray.gradients.state import State
from pushsaga_ray.models.rows import Shards
from pushsaga_ray.node.backend import Backend, Engine
from pushsaga_ray.node.block import Block
from pushsaga_ray.node.rows import Encoded
from pushsaga_ray.threads import one_blas_thread


class Point(NamedTuple):
    """The model is z itself."""

    size: int
    outputs: int = 1

    def start(self, seed: int) -> Array:
        return np.zeros(self.size)

    def intercepts(self) -> Array:
        return np.zeros(0, int)

    def scores(self, z: Array, A: Matrix) -> Array:
        raise InputError(NO_PREDICTIONS)


class CostBackend(Backend):
    is_loss = False

    def __init__(self, size: int) -> None:
        self.model = Point(size)

    def encode(self, block: Block) -> tuple[Encoded, None]:
        problem, nodes, nothing = block.problem, block.nodes, np.zeros(0)
        starts = np.r_[0, np.cumsum(problem.rows[nodes])]
        costs = {site.own.node: site.own for site in block.sites if isinstance(site, CostSite)}
        return Encoded(costs, Shards(nodes, starts, problem.batches[nodes], nothing, nothing)), None

    def engine(self, block: Block) -> Engine:
        return _Engine(block)

    def batch_size(self, data: Description, rows: Array) -> int:
        return 1

    def numbers_kept(self, rows: Array, batches: Array) -> tuple[int, int]:
        return int(batches.sum()) * self.model.size, 0


class _Engine:
    def __init__(self, block: Block) -> None:
        self._block, self.threads = block, 1

    def gradients(self, estimator: Estimator, shards: Shards, state: State) -> Gradients:
        problem, costs = self._block.problem, self._block.train.rows
        ridge = problem.ridge.astype(problem.dtype)
        return CostGradients(list(costs.values()), estimator, shards, state, ridge, problem.seed)

    def test(self, z: Array, rows: object, shards: Shards, out: Tested) -> None:
        raise InputError(NO_PREDICTIONS)


class CostGradients(BatchedGradients):
    def __init__(
        self,
        costs: Sequence[NodeCost],
        estimator: str,
        shards: Shards,
        state: State,
        penalty: Array,
        seed: int,
    ) -> None:
        self._costs, self._shards = {own.node: own for own in costs}, shards
        super().__init__(self._of_batches, estimator, shards, state, penalty, seed, False)

    def evaluate(self, z: Array, rows: object, shards: Shards, refill: bool = False) -> Evaluation:
        out = Evaluation.zeros(len(shards.nodes), len(z), z.dtype)
        with one_blas_thread():
            for i, own in enumerate(map(self._costs.__getitem__, shards.nodes)):
                out.loss[i] = own.value(z)
                out.gradient[i] = own.gradient(z, np.arange(own.cost.samples))
        return out

    def _of_batches(self, rows: Array, batches: Array, points: Array, k: int) -> Array:
        """A batch with more terms than another counts for more."""
        out = np.empty_like(points)
        with one_blas_thread():
            for place, (i, batch, z) in enumerate(zip(rows, batches, points, strict=True)):
                own, count = self._costs[self._shards.nodes[i]], self._shards.batches[i]
                samples = np.arange(batch, own.cost.samples, count)
                out[place] = own.gradient(z, samples) * (len(samples) * count / own.cost.samples)
        return out
