"""Asking the nodes for their sums, after training."""

import itertools
from collections.abc import Callable
from typing import Concatenate

from pushsaga_ray.inference.sums import NodeSums
from pushsaga_ray.models.cost import Cost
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
        tests = [
            Cost(problem.family, problem.model.outputs, *part) if len(part[1]) else None
            for part in (block.test.by_node() if block.test else ())
        ]
        classifies = problem.classifies and not problem.data.encoder.schema.shares
        nodes = [
            NodeSums(cost, test, problem.model.scores, classifies, problem.min_cell)
            for cost, test in itertools.zip_longest(block.costs, tests)
        ]
        return each(self._of, nodes, block.threads)
