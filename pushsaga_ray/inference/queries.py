"""Asking the nodes for their sums, after training."""

from collections.abc import Callable
from typing import Concatenate

from pushsaga_ray.inference.sums import NodeSums
from pushsaga_ray.inference.survival import CoxSums
from pushsaga_ray.node.block import Block
from pushsaga_ray.node.queries import Applied, EachNode, P, T
from pushsaga_ray.threads import each


class OfSums(EachNode[T]):
    """A method of each node's `NodeSums`."""

    def __init__(
        self, of: Callable[Concatenate[NodeSums, P], T], *args: P.args, **kw: P.kwargs
    ) -> None:
        self._of = Applied(of, args, kw)

    def run(self, block: Block) -> list[T]:
        problem = block.problem
        classifies = problem.classifies and not problem.data.encoder.schema.shares
        kind: Callable[..., NodeSums] = NodeSums if problem.backend.is_sum_of_rows else CoxSums
        nodes = [
            kind(cost, problem.model.scores, classifies, extras.get("cluster"))
            for cost, extras in zip(block.costs, block.extras, strict=True)
        ]
        return each(self._of, nodes, block.cost_threads)
