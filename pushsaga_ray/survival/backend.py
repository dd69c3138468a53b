"""The backend of a Cox model. A node's rows are no independent terms, so they make one batch."""

from collections.abc import Mapping

import numpy as np

from pushsaga_ray.arrays import Array, Matrix
from pushsaga_ray.data.description import Description
from pushsaga_ray.gradients.batched import BatchedGradients
from pushsaga_ray.gradients.interface import Estimator, Evaluation, Gradients, Tested
from pushsaga_ray.gradients.state import State
from pushsaga_ray.models.families import HAZARD
from pushsaga_ray.models.linear import Linear
from pushsaga_ray.models.losses import FAMILY
from pushsaga_ray.models.rows import Shards
from pushsaga_ray.node.backend import Backend, Engine
from pushsaga_ray.node.block import Block
from pushsaga_ray.node.problem import Problem
from pushsaga_ray.survival.likelihood import PartialLikelihood
from pushsaga_ray.threads import one_blas_thread


class CoxBackend(Backend):
    family, is_sum_of_rows, least_to_train = HAZARD, False, 2**62

    def __init__(self, width: int) -> None:
        self.model = Linear(width, 1, FAMILY)

    def cost(
        self,
        problem: Problem,
        A: Matrix,
        labels: Array,
        weights: Array,
        offsets: Array | None,
        extras: Mapping[str, Array],
    ) -> PartialLikelihood:
        return _likelihood(problem, (A, labels, weights, offsets), extras, 1 / problem.data.weight)

    def engine(self, block: Block) -> Engine:
        return _Engine(block)

    def batch_size(self, data: Description, rows: Array) -> int:
        return int(rows.max())

    def numbers_kept(self, rows: Array, batches: Array) -> tuple[int, int]:
        return len(rows) * self.model.size, 3 * int(rows.sum()) * self.model.size


def _likelihood(
    problem: Problem,
    rows: tuple[Matrix, Array, Array, Array | None],
    extras: Mapping[str, Array],
    scale: float,
) -> PartialLikelihood:
    events = extras["event"] == problem.data.event_code
    return PartialLikelihood(*rows, events, extras.get("strata", np.zeros(len(events))), scale)


class _Engine:
    threads = 1

    def __init__(self, block: Block) -> None:
        self._block = block

    def gradients(self, estimator: Estimator, shards: Shards, state: State) -> Gradients:
        return _Gradients(self._block, estimator, shards, state)

    def test(self, z: Array, rows: object, shards: Shards, out: Tested) -> None:
        """A node's test rows are at risk among themselves."""
        block = self._block
        assert block.test is not None
        for i, part in enumerate(block.test.by_node()):
            first, end = block.test.shards.starts[i : i + 2]
            if first < end and block.nodes[i] in shards.nodes:
                extras = {name: values[first:end] for name, values in block.test_extras.items()}
                with one_blas_thread():
                    cost = _likelihood(block.problem, part, extras, 1.0)
                    out.weights[first:end], out.losses[first] = part[2], cost.value(z)
                out.pairs[first], out.concordant[first] = cost.pairs(z)


class _Gradients(BatchedGradients):
    def __init__(self, block: Block, estimator: str, shards: Shards, state: State) -> None:
        problem, costs = block.problem, block.costs
        self._costs = dict(zip(block.nodes.tolist(), costs, strict=True))
        self._nodes, self._count = shards.nodes, problem.graph.nodes
        ridge = problem.ridge.astype(problem.dtype)
        super().__init__(self._of_nodes, estimator, shards, state, ridge, problem.seed, False)

    def evaluate(self, z: Array, rows: object, shards: Shards, refill: bool = False) -> Evaluation:
        out = Evaluation.zeros(len(shards.nodes), len(z), z.dtype)
        with one_blas_thread():
            for i, node in enumerate(shards.nodes):
                out.loss[i], out.gradient[i], out.curvature[i] = self._at(node, z)
        return out

    def _of_nodes(self, rows: Array, batches: Array, points: Array, k: int) -> Array:
        with one_blas_thread():
            found = [
                self._at(node, z)[1] for node, z in zip(self._nodes[rows], points, strict=True)
            ]
        return np.array(found, points.dtype).reshape(points.shape)

    @np.errstate(all="ignore")
    def _at(self, node: int, z: Array) -> tuple[float, Array, float]:
        """F is the mean of the nodes' f, and the sum of their costs."""
        cost, count = self._costs[node], self._count
        assert isinstance(cost, PartialLikelihood)
        value, gradient, curvature = cost.derivatives(z.astype(float))
        return count * value, count * gradient, count * curvature
