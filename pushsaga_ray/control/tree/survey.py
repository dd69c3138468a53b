"""A survey: what the root asks about one point, and what each node adds to the answer."""

from typing import NamedTuple

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.control.tree.gauges import Gauge
from pushsaga_ray.node.block import Block


class Question(NamedTuple):
    z: Array
    restarts: bool
    """Whether the root has gone back to z, so that the nodes must fill their tables anew."""
    probes: Array

    def packed(self) -> Array:
        return np.concatenate([[float(self.restarts)], self.z, self.probes])

    @classmethod
    def unpacked(cls, message: Array, size: int) -> "Question":
        return cls(message[1 : 1 + size], bool(message[0]), message[1 + size :])


class Answer(NamedTuple):
    """Sums over the nodes of a subtree."""

    loss: float
    distance: float
    """The square of that from the question's point to the node's own, in the same round."""
    correct: float
    gradient: Array
    curvature: Array

    def packed(self) -> Array:
        return np.concatenate([self[:3], self.gradient, self.curvature])

    @classmethod
    def unpacked(cls, message: Array, size: int) -> "Answer":
        loss, distance, correct = message[:3].tolist()
        return cls(loss, distance, correct, message[3 : 3 + size], message[3 + size :])


def sizes(gauge: Gauge, size: int) -> tuple[int, int]:
    """Of a packed question and a packed answer."""
    return 1 + size + gauge.asked, 3 + size + gauge.answered


def answer_of(block: Block, i: int, question: Question, own: Array, gauge: Gauge | None) -> Answer:
    """The share of the block's node i, which was at the point `own`."""
    z, curvature = question.z.astype(block.problem.dtype), np.zeros(0)
    found = block.gradients.evaluate(z, block.train.rows, block.train.shards.of_node(i))
    if gauge and gauge.answered:
        block.costs[i].move_to(question.z)
        curvature = gauge.measure(block.costs[i], question.probes)
    distance = float(np.sum((own - question.z) ** 2))
    return Answer(found.loss[0], distance, found.correct[0], found.gradient[0], curvature)
