"""The surveys as they pass through one block, beside its rounds."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.control.tree.gauges import Gauge
from pushsaga_ray.control.tree.root import Root
from pushsaga_ray.control.tree.survey import Answer, Question, answer_of, sizes
from pushsaga_ray.methods.tree_saga import delay
from pushsaga_ray.mixing.relay import Delivery, Load
from pushsaga_ray.mixing.timetable import Timetable
from pushsaga_ray.node.block import Block
from pushsaga_ray.node.problem import Problem
from pushsaga_ray.threads import one_blas_thread


def spacing(problem: Problem) -> int:
    """The rounds from the start of one survey to that of the next."""
    return math.ceil(2 * delay(problem.links, problem.batches))


class Surveys:
    """A node holds the question until the survey ends, and its answer until that is heard."""

    def __init__(self, block: Block, gauge: Gauge, root: Root | None) -> None:
        self._block, self._gauge, self._root = block, gauge, root
        self._links, self._size = block.problem.links, block.problem.model.size
        self._spacing, self._table = spacing(block.problem), Timetable(self._links, -1)
        self._questions: dict[int, Array] = {}
        self._answers: dict[int, Array] = {}
        self._points = np.zeros((len(block.nodes), self._size), block.problem.dtype)
        """Each node's z when the survey began."""

    def start(self, k: int, z: Array) -> Array:
        """Begin one at the end of round k. Gives what `hear` does."""
        self._table, self._points[:], root = Timetable(self._links, k), z, self._links.trees.root
        if self._root:
            point = z[np.searchsorted(self._block.nodes, root)]
            self._questions[root] = self._root.question(k, point).packed()
        return self.hear(k, (), ())

    def ask_if_due(self, k: int, z: Array) -> Array:
        is_due = k == self._table.next_start(self._spacing)
        return self.start(k, z) if is_due else np.zeros(len(z), bool)

    def loads(self, k: int, used: Array) -> tuple[Load, Load]:
        table, (_, down, up, *_) = self._table, self._links.trees
        (asking, answering), (asked, answered) = table.sending(k), sizes(self._gauge, self._size)
        heard = table.asked[down.receivers] == k, table.delivered[up.senders] == k
        return (
            Load(down, asking & used[down.edges], heard[0], self._questions, asked, "float64"),
            Load(up, answering & used[up.edges], heard[1], self._answers, answered, "float64"),
        )

    def hear(self, k: int, questions: Sequence[Delivery], answers: Sequence[Delivery]) -> Array:
        """Take in round k's messages. Gives the nodes that have just been told to restart."""
        table, nodes = self._table, self._block.nodes
        self._questions |= {node: question for _, node, question in questions}
        for _, node, answer in answers:
            self._add(node, answer)
        for node in nodes[table.delivered[nodes] == k].tolist():
            del self._answers[node]
        restarting = table.asked[nodes] == k
        for i in np.flatnonzero(restarting):
            restarting[i] = self._question(nodes[i]).restarts
        if len(ready := np.flatnonzero(table.ready[nodes] == k)):
            with one_blas_thread(), np.errstate(all="ignore"):
                self._answer(ready)
        if k == table.end:
            self._questions.clear()
        return np.asarray(restarting)

    def memory(self) -> dict[str, list[Array]]:
        nodes, nothing = self._block.nodes.tolist(), np.zeros(0)
        return {
            "survey": [np.array(self._table.start)] * len(nodes),
            "point": list(self._points),
            "question": [self._questions.get(node, nothing) for node in nodes],
            "answer": [self._answers.get(node, nothing) for node in nodes],
        }

    def restore(self, saved: Mapping[int, dict[str, Array]]) -> None:
        for node, state in saved.items():
            if state["survey"] != self._table.start:
                self._table = Timetable(self._links, int(state["survey"]))
            for name, held in ("question", self._questions), ("answer", self._answers):
                held.pop(node, None)
                if state[name].size:
                    held[node] = state[name].copy()

    def _answer(self, ready: Array) -> None:
        """These nodes of the block have the question and all their children's answers."""
        for i in ready.tolist():
            node = int(self._block.nodes[i])
            question = self._question(node)
            own = answer_of(self._block, i, question, self._points[i], self._gauge)
            self._add(node, own.packed())
            if self._root and node == self._links.trees.root:
                self._root.hear(question, Answer.unpacked(self._answers.pop(node), self._size))

    def _question(self, node: int) -> Question:
        return Question.unpacked(self._questions[node], self._size)

    def _add(self, node: int, answer: Array) -> None:
        """The first answer's memory is taken over, since its sender is done with it."""
        if node in self._answers:
            self._answers[node] += answer
        else:
            self._answers[node] = answer
