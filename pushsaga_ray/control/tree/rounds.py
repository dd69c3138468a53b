"""The round of Tree-SAGA on one block. `methods/tree_saga.py` has its equation."""

from collections.abc import Mapping

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.control.tree.gauges import gauge_for
from pushsaga_ray.control.tree.root import Root
from pushsaga_ray.control.tree.surveying import Surveys
from pushsaga_ray.gradients.interface import Gradients
from pushsaga_ray.gradients.state import State
from pushsaga_ray.methods.direction import Direction
from pushsaga_ray.mixing.exchange import Exchanges
from pushsaga_ray.mixing.relay import Load, Relay
from pushsaga_ray.node.block import Block


def on_trees(block: Block, owner: Array, number: int) -> "tuple[Relay, TreeRounds]":
    relay = Relay(block.problem.links, owner, number)
    return relay, TreeRounds(block, relay)


class TreeRounds:
    """x is each node's z. `s` is its own estimate plus the last sums heard from its children."""

    exchanges = 1.0

    def __init__(self, block: Block, relay: Relay) -> None:
        problem, self._nodes, self._relay = block.problem, block.nodes.tolist(), relay
        self._problem, self._trees = problem, problem.links.trees
        self._row = {node: i for i, node in enumerate(self._nodes)}
        self.state = State.zeros(len(self._nodes), 0, problem.model.size, problem.dtype, False)
        self.estimates, self._s = np.zeros(len(self._nodes)), np.zeros_like(self.state.g)
        self._ridge = problem.ridge.astype(problem.dtype)
        up = self._trees.up
        children = [up.senders[up.receivers == node].tolist() for node in self._nodes]
        self._heard = [np.zeros((len(own), problem.model.size), problem.dtype) for own in children]
        self._heard_from = {
            child: row
            for own, rows in zip(children, self._heard, strict=True)
            for child, row in zip(own, rows, strict=True)
        }
        gauge = gauge_for(problem)
        self.root = Root(problem, gauge) if self._trees.root in self._row else None
        self._surveys = Surveys(block, gauge, self.root)

    def attach(self, gradients: Gradients, direction: Direction, threads: int) -> None:
        self._gradients = gradients

    @property
    def z(self) -> Array:
        return self.state.x.copy()

    def variables(self) -> dict[str, Array]:
        return {"g": self.state.g, "s": self._s}

    def start(self, z: Array, k: int, w: Array | None = None) -> None:
        """The root waits for the first survey, which also brings it the first whole sum."""
        self.state.x[:] = z
        self._gradients.estimate(k, first=True)
        for rows in self._heard:
            rows[:] = 0
        self._add_up()
        if self.root:
            self.root.start(self.state.x[self._row[self._trees.root]])
        self._surveys.start(k - 1, self.state.x)

    def round(self, k: int, alpha: float) -> Exchanges:
        links, (root, down, up, *_), z = self._problem.links, self._trees, self.state.x
        used, arrives = links.weights(k) > 0, links.arrives(k)
        loads = [
            Load(tree, used[tree.edges], arrives[tree.edges], rows, z.shape[1], z.dtype.name)
            for tree, rows in ((down, self._by_node(self.z)), (up, self._by_node(self._s)))
        ]
        points, sums, *surveyed = yield from self._relay.exchange(
            *loads, *self._surveys.loads(k, used)
        )
        with np.errstate(all="ignore"):
            for _, node, point in points:
                z[self._row[node]] = point
            for child, _, total in sums:
                self._heard_from[child][:] = total
            restarting = self._surveys.hear(k, *surveyed)
            if self.root:
                i = self._row[root]
                z[i] = self.root.step(k, alpha, z[i], self._own(i) + self._heard[i].sum(axis=0))
            restarting |= self._surveys.ask_if_due(k, z)
            if restarting.any():
                self._gradients.estimate(k + 1, True, restarting)
            self._gradients.estimate(k + 1, False, ~restarting)
            self._add_up()
        self.estimates += 1

    def refill(self) -> None:
        self._gradients.estimate(0, first=True)

    def memory(self) -> dict[str, list[Array]]:
        own = {"x": list(self.state.x), "g": list(self.state.g), "s": list(self._s)}
        own |= {"heard": self._heard} | self._surveys.memory()
        for name, array in self.root.memory().items() if self.root else ():
            own[name] = [
                array if node == self._trees.root else array.ravel()[:0] for node in self._nodes
            ]
        return own

    def make_room(self, saved: Mapping[int, dict[str, Array]]) -> None:
        self._surveys.restore(saved)
        if self.root and self._trees.root in saved:
            self.root.restore(saved[self._trees.root])

    def _own(self, rows: int | slice) -> Array:
        """The estimates without the penalty, which the root adds at its own, newer z."""
        return np.asarray(self.state.g[rows] - self._ridge * self.state.x[rows])

    def _add_up(self) -> None:
        self._s[:] = self._own(slice(None))
        for total, heard in zip(self._s, self._heard, strict=True):
            if len(heard):
                total += heard.sum(axis=0)

    def _by_node(self, rows: Array) -> dict[int, Array]:
        return dict(zip(self._nodes, rows, strict=True))
