"""A block of nodes: their shards, SAGA tables and push-sum weights.

This is the node code of every placement. It knows nothing of Ray: an actor wraps it, and
`--actors none` calls it directly. What the driver asks of it is in `queries.py`.
"""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Protocol, TypeVar

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.compiled import use_threads
from pushsaga_ray.data.site import Site
from pushsaga_ray.data.source import Opener, open_sites
from pushsaga_ray.errors import unknown
from pushsaga_ray.gradients.interface import Gradients, Tested
from pushsaga_ray.gradients.sarah import Sarah
from pushsaga_ray.methods.schedule import Schedule
from pushsaga_ray.mixing.exchange import Exchanges, Wiring
from pushsaga_ray.models.cost import Cost
from pushsaga_ray.node.problem import Problem
from pushsaga_ray.node.rows import encode_test, encode_train, extras_of

T_co = TypeVar("T_co", covariant=True)
NodeState = dict[str, Array]
_LEAST_ENTRIES = 100_000


class Message(Protocol[T_co]):
    def run(self, block: "Block") -> T_co:
        """Where the block is."""


class Block:
    tested: Tested
    """The test rows, at the point that they were last tested at."""
    seconds = 0.0
    """Spent computing, and not waiting for messages or for the driver, since the last tally."""

    def answer(self, message: Message[T_co]) -> T_co:
        return message.run(self)

    @contextmanager
    def computing(self) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.seconds += time.perf_counter() - began

    def open(self, sites: Sequence[Opener], threads: int = 1) -> None:
        self.sites: list[Site] = []  # Any earlier ones go first, for their memory.
        self.sites = open_sites(sites, threads)

    def build(self, problem: Problem, owner: Array, number: int, threads: int) -> Wiring:
        """Encode any sites that were opened, allocate the state and compile the kernels."""
        self.problem, self.threads, self._batches = problem, threads, problem.batches.copy()
        self.recorded: list[NodeState] = []
        self._lacks_table, self.nodes = False, np.flatnonzero(owner == number)
        if self.sites:
            self._costs: list[Cost] = []
            self.extras, self.test_extras = extras_of(problem, self.sites)
            self.train, self.test = problem.backend.encode(self) or (
                encode_train(problem, self.nodes, self.sites, threads),
                encode_test(problem, self.nodes, self.sites, threads),
            )
        self.sites, self.train.shards.batches[:] = [], problem.batches[self.nodes]
        self.mixer, self.method = problem.scheme(self, owner, number)
        self.state, self.engine = self.method.state, problem.backend.engine(self)
        self.gradients, self.direction = self._estimator(), problem.direction(self.state, threads)
        use_threads(self.engine.threads)
        self.method.attach(self.gradients, self.direction, self.engine.threads)
        self.gradients.compile()
        return self.mixer.wiring._replace(exchanges=self.method.exchanges)

    @property
    def costs(self) -> list[Cost]:
        """Each node's. Those of all nodes add up to F, without its penalty."""
        problem, n = self.problem, self.problem.graph.nodes
        self._costs = self._costs or [
            problem.backend.cost(problem, A, y, weights / (n * len(y)), offsets, extras)
            for (A, y, weights, offsets), extras in zip(
                self.train.by_node(), self.extras, strict=True
            )
        ]
        return self._costs

    @property
    def cost_threads(self) -> int:
        """On few sparse rows, threads would spend their gain in waiting for Python's lock."""
        data, entries = self.problem.data, self.problem.rows.mean() * self.problem.model.size
        is_little = data.is_sparse and entries * data.stored_share < _LEAST_ENTRIES
        return 1 if is_little else self.threads

    @property
    def z(self) -> Array:
        return self.direction.reported(self.method.z)

    def start(self, z: Array, k: int, w: Array | None = None) -> None:
        """Every node starts afresh at round k, from z or its row. `w` is where a tracker may."""
        z = z[self.nodes] if z.ndim == 2 else z
        for views in self._parts_memory().values():
            for view in views:
                view[...] = 0
        self._lacks_table = False
        self.direction.start(z)
        self.method.start(z, k, w)

    def rounds(self, first: int, end: int, schedule: Schedule) -> Exchanges:
        if self._lacks_table:
            self._lacks_table = False
            self.method.refill()
        began = time.perf_counter()
        for k in range(first, end):
            for exchange in self.method.round(k, schedule.at(k)):
                self.seconds += time.perf_counter() - began
                yield exchange
                began = time.perf_counter()
            if self.problem.record:
                self.record()
        self.seconds += time.perf_counter() - began

    def record(self) -> None:
        variables = self.method.variables() | {"z": self.z}
        for key in set(self.problem.record) - variables.keys():
            raise unknown("key to record", key, variables)
        self.recorded.append({key: variables[key].copy() for key in self.problem.record})

    def run_alone(self, first: int, end: int, schedule: Schedule) -> None:
        """The rounds of a block that holds every node, and so never pauses."""
        with np.errstate(all="ignore"):
            paused = next(self.rounds(first, end, schedule), None)
        assert paused is None

    def rebatch(self, batches: Array) -> None:
        """Deal the rows into this many mini-batches. The table has an entry a row, and stays."""
        batches = np.minimum(batches, self.problem.most_batches)
        self._batches[:], self.train.shards.batches[:] = batches, batches[self.nodes]

    def snapshot(self) -> list[NodeState]:
        """Each node's state for a checkpoint: any named arrays, and views rather than copies."""
        memory = self.method.memory() | self._parts_memory()
        if self.problem.min_cell:
            memory.pop("table", None)  # it has an entry for each row, and can be filled anew
        return [{name: memory[name][i] for name in memory} for i in range(len(self.nodes))]

    def restore(self, saved: Mapping[int, NodeState]) -> None:
        """Take back the state of some nodes, by their numbers. The arrays may be flat."""
        if saved:
            self.method.make_room(saved)
        self._lacks_table = bool(self.problem.min_cell) and "table" in self.gradients.memory()
        for node, views in zip(self.nodes.tolist(), self.snapshot(), strict=True):
            for name, view in views.items() if node in saved else ():
                if view.size:
                    view[...] = saved[node][name].reshape(view.shape)

    def _parts_memory(self) -> dict[str, list[Array]]:
        return self.gradients.memory() | self.mixer.memory() | self.direction.memory()

    def _estimator(self) -> Gradients:
        name, shards = self.problem.method.estimator, self.train.shards
        if name != "sarah":
            return self.engine.gradients(name, shards, self.state)
        whole = shards._replace(batches=np.ones_like(shards.batches))
        sampled = self.engine.gradients("sampled", shards, self.state)
        return Sarah(
            sampled, self.engine.gradients("full", whole, self.state), self.state, self._batches
        )
