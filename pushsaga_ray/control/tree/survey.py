"""A survey: what the root asks about one point, and what each node adds to the answer."""

from typing import NamedTuple

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.control.tree.gauges import Gauge
from pushsaga_ray.gradients.interface import Evaluation
from pushsaga_ray.node.block import Block
from pushsaga_ray.node.rows import Encoded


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
    correct_in_test: float
    gradient: Array
    curvature: Array

    def packed(self) -> Array:
        return np.concatenate([self[:4], self.gradient, self.curvature])

    @classmethod
    def unpacked(cls, message: Array, size: int) -> "Answer":
        loss, distance, correct, in_test = message[:4].tolist()
        return cls(loss, distance, correct, in_test, message[4 : 4 + size], message[4 + size :])


def sizes(gauge: Gauge, size: int) -> tuple[int, int]:
    """Of a packed question and a packed answer."""
    return 1 + size + gauge.asked, 4 + size + gauge.answered


def answer_of(block: Block, i: int, question: Question, own: Array, gauge: Gauge | None) -> Answer:
    """The share of the block's node i, which was at the point `own`."""
    z, curvature, in_test = question.z.astype(block.problem.dtype), np.zeros(0), 0.0
    found = _evaluated(block, block.train, i, z, True)
    if block.test and block.problem.data.encoder.schema.classes:
        in_test = _evaluated(block, block.test, i, z, False).correct[0]
    if gauge and gauge.answered:
        block.costs[i].move_to(question.z)
        curvature = gauge.measure(block.costs[i], question.probes)
    distance = float(np.sum((own - question.z) ** 2))
    return Answer(found.loss[0], distance, found.correct[0], in_test, found.gradient[0], curvature)


def _evaluated(block: Block, data: Encoded, i: int, z: Array, gradient: bool) -> Evaluation:
    nodes, starts = data.shards.nodes[i : i + 1], data.shards.starts[i : i + 2]
    shards = data.shards._replace(nodes=nodes, starts=starts)
    return block.gradients.evaluate(z, data.rows, shards, gradient)
