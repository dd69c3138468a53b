"""A block of nodes: their shards, SAGA tables and push-sum weights.

This is the node code of every placement. It knows nothing of Ray: an actor wraps it, and
`--actors none` calls it directly. Its answers are lists with an entry for each of its nodes.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.compiled import use_threads
from pushsaga_ray.control.step_rule import Schedule
from pushsaga_ray.data.site import Site
from pushsaga_ray.data.table import Table
from pushsaga_ray.errors import InputError
from pushsaga_ray.gradients.compiled import CompiledGradients, Evaluation, Gradients
from pushsaga_ray.gradients.sarah import Sarah
from pushsaga_ray.inference.sums import NodeSums
from pushsaga_ray.methods.adapter import MethodRounds
from pushsaga_ray.methods.catalog import Fused
from pushsaga_ray.methods.direction import Direction
from pushsaga_ray.methods.method import Estimator
from pushsaga_ray.methods.preconditioner import Preconditioned, Preconditioner
from pushsaga_ray.methods.proximal import Proximal
from pushsaga_ray.methods.round import FusedRounds
from pushsaga_ray.mixing.difference_coding import CompressedMixer
from pushsaga_ray.mixing.exchange import Exchanges, Wiring
from pushsaga_ray.mixing.links import Links
from pushsaga_ray.mixing.mixer import Mixer
from pushsaga_ray.mixing.running_sums import RunningSumMixer
from pushsaga_ray.models.compiled_family import address_of
from pushsaga_ray.models.cost import Cost
from pushsaga_ray.models.losses import FAMILY
from pushsaga_ray.models.rows import Rows, Shards, stack_rows
from pushsaga_ray.models.smoothness import smoothness
from pushsaga_ray.node.problem import Problem
from pushsaga_ray.threads import each


class Block:
    def open(self, sites: Sequence[Site | tuple[Any, ...]]) -> None:
        self._sites = [site if isinstance(site, Site) else Site.open(*site) for site in sites]

    def ask_sites(self, name: str, *arguments: Any) -> list[Any]:
        return [site.answer(name, *arguments) for site in self._sites]

    def build(self, problem: Problem, owner: Array, number: int, threads: int) -> Wiring:
        """Encode the rows, allocate the state and compile the kernels."""
        settings, links = problem.settings, problem.links
        self._problem, self._threads, self._batches = problem, threads, problem.batches.copy()
        self._costs: list[Cost] = []
        self._lacks_table = False
        self.mixer = _kind_of_mixer(links)(links, owner, number)
        nodes, method = self.mixer.nodes, settings.method
        tables = [[problem.data.weighted(site.train)] for site in self._sites]
        self._train = self._encode(tables, problem.batches[nodes])
        schema = problem.data.encoder.schema
        self._test = self._encode([site.usable_tests(schema) for site in self._sites])
        self._sites, tables = [], []
        shape = self.mixer, problem.model.size, settings.dtype
        self._stepper: FusedRounds | MethodRounds = (
            FusedRounds(settings.update, method.tracking, *shape)
            if isinstance(method, Fused)
            else MethodRounds(method, *shape, problem.mu)
        )
        self.state = self._stepper.state
        if settings.is_torch:
            self._module = self._torch_costs(threads)
        self._gradients = self._estimator(method.estimator, threads)
        self._direction = self._direction_of(problem, threads)
        threads = 1 if settings.is_torch else threads  # torch has a pool of its own
        use_threads(threads)
        self._stepper.attach(self._gradients, self._direction, threads)
        self._gradients.compile()
        return self.mixer.wiring._replace(exchanges=self._stepper.exchanges)

    def start(self, z: Array, k: int, w: Array | None = None) -> None:
        """Every node starts afresh from z at round k. `w` is where a tracker may start."""
        for views in self._parts_memory().values():
            for view in views:
                view[...] = 0
        self._lacks_table = False
        self._direction.start(z)
        self._stepper.start(z, k, w)

    def rounds(self, first: int, end: int, schedule: Schedule) -> Exchanges:
        if self._lacks_table:
            self._lacks_table = False
            self._stepper.refill()
        for k in range(first, end):
            yield from self._stepper.round(k, schedule.at(k))

    def run_alone(self, first: int, end: int, schedule: Schedule) -> None:
        """The rounds of a block that holds every node, and so never pauses."""
        with np.errstate(all="ignore"):
            paused = next(self.rounds(first, end, schedule), None)
        assert paused is None

    def iterates(self) -> tuple[Array, int, Array]:
        """Each node's z. Since the last call: the bytes sent, and each node's estimates of g."""
        sent, self.mixer.bytes_sent = self.mixer.bytes_sent, 0
        estimates = self._stepper.estimates.copy()
        self._stepper.estimates[:] = 0
        return self._direction.reported(self._stepper.z), sent, estimates

    def evaluate(self, z: Array, refill: bool = False) -> tuple[Evaluation, int]:
        """The training rows at z, and the number of test rows that z gets right.

        With `refill`, the table takes the gradients at z.
        """
        assert self._train is not None
        z, correct = np.array(z, self.state.x.dtype), 0
        if self._test is not None and self._problem.data.encoder.schema.classes:
            correct = int(self._gradients.evaluate(z, *self._test, gradient=False).correct.sum())
        if refill:
            assert isinstance(self._gradients, CompiledGradients)
            return self._gradients.evaluate(z, *self._train, gradient=True, refill=True), correct
        return self._gradients.evaluate(z, *self._train, gradient=True), correct

    def ask_module(self, name: str, *arguments: Any) -> Any:
        """For what only a torch module has: see `pooling.py`."""
        return getattr(self._module, name)(*arguments)

    def ignored_test_rows(self) -> int:
        return 0 if self._test is None else int(self._module.ignored(self._test[1]))

    def smoothness(self) -> list[tuple[float, float, float]]:
        found = [smoothness(A, weights) for A, _, weights, _ in self._by_node(self._train)]
        is_open = not self._problem.settings.min_cell
        return [(top, typical, largest if is_open else np.nan) for top, typical, largest in found]

    def ask_costs(self, name: str, *arguments: Any) -> list[Any]:
        """Call a method of each node's `Cost`. These add up to F, without its penalty."""
        return each(lambda cost: getattr(cost, name)(*arguments), self._cost_list(), self._threads)

    def ask_sums(self, name: str, *arguments: Any) -> list[Any]:
        """Call a method of each node's `NodeSums`, after training."""
        problem, s, costs = self._problem, self._problem.settings, self._cost_list()
        tests = [
            Cost(problem.family, problem.model.outputs, *part) if len(part[1]) else None
            for part in self._by_node(self._test)
        ]
        classifies = s.classifies and not problem.data.encoder.schema.shares
        nodes = [
            NodeSums(cost, test, problem.model.scores, classifies, s.min_cell)
            for cost, test in itertools.zip_longest(costs, tests)
        ]
        return each(lambda node: getattr(node, name)(*arguments), nodes, self._threads)

    def precondition(self, P: Preconditioner, mu: float, measure: bool = False) -> list[Any]:
        """Descend along Pw from now on. `mu` is the strong convexity in the metric of P.

        With `measure`, answer with each node's `steepness`, where its cost was last taken.
        """
        assert isinstance(self._direction, Preconditioned | Proximal)
        self._direction.use(P)
        if isinstance(self._stepper, MethodRounds):
            self._stepper.gradient.mu = mu
        share = self._problem.penalty / self._problem.graph.nodes
        return self.ask_costs("steepness", P.times, share) if measure else []

    def rebatch(self, batches: Array) -> None:
        """Deal the rows into this many mini-batches. The table has an entry a row, and stays."""
        assert self._train is not None
        batches = np.minimum(batches, self._problem.most_batches)
        self._batches[:], self._train[1].batches[:] = batches, batches[self.nodes]

    @property
    def nodes(self) -> Array:
        return self.mixer.nodes

    def apply(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Run a function where the block is."""
        return function(self, *arguments)

    def snapshot(self) -> list[dict[str, Array]]:
        """Each node's state for a checkpoint: any named arrays, and views rather than copies."""
        memory = self._memory()
        if self._problem.settings.min_cell:
            memory.pop("table", None)  # it has an entry for each row, and can be filled anew
        return [{name: memory[name][i] for name in memory} for i in range(len(self.state.g))]

    def restore(self, saved: Mapping[int, dict[str, Array]]) -> None:
        """Take back the state of some nodes, by their numbers. Format 1 gives flat arrays."""
        for stored in list(saved.values())[:1]:
            self._stepper.make_room(stored)
        self._lacks_table = bool(self._problem.settings.min_cell) and "table" in self._memory()
        for node, views in zip(self.nodes.tolist(), self.snapshot(), strict=True):
            for name, view in views.items() if node in saved else ():
                view[...] = saved[node][name].reshape(view.shape)

    def _memory(self) -> dict[str, list[Array]]:
        """Views of all that changes in training, for each node."""
        return self._stepper.memory() | self._parts_memory()

    def _parts_memory(self) -> dict[str, list[Array]]:
        return self._gradients.memory() | self.mixer.memory() | self._direction.memory()

    def _direction_of(self, problem: Problem, threads: int) -> Direction:
        if problem.settings.l1:
            return Proximal(self.state, problem.l1, threads)
        if problem.settings.is_preconditioned:
            return Preconditioned(self.state, threads)
        if problem.optimizing.recipe is None:
            return Direction(self.state)
        from pushsaga_ray.torch.optimizer import Optimized

        return Optimized(self.state, problem.optimizing.recipe, threads)

    def _estimator(self, name: Estimator, threads: int, whole: bool = False) -> Gradients:
        """With `whole`, each node's rows are one batch."""
        problem, settings = self._problem, self._problem.settings
        if name == "sarah":
            parts = self._estimator("sampled", threads), self._estimator("full", threads, True)
            return Sarah(*parts, self.state, self._batches)
        assert self._train is not None
        rows, shards = self._train
        if whole:
            shards = shards._replace(batches=np.ones_like(shards.batches))
        penalty = problem.penalty.astype(settings.dtype)
        if settings.is_torch:
            from pushsaga_ray.torch.gradients import TorchGradients

            return TorchGradients(
                self._module, name, shards, self.state, penalty, settings.seed, settings.shuffle
            )
        model = problem.model
        if settings.family and model.loss == FAMILY:
            model = model._replace(loss=address_of(settings.family))
        return CompiledGradients(
            model, name, rows, shards, self.state, penalty, settings.seed, threads
        )

    def _torch_costs(self, threads: int) -> Any:
        from pushsaga_ray.torch.costs import TorchCosts

        s, model = self._problem.settings, self._problem.model
        assert self._train is not None and s.batch_size is not None
        return TorchCosts(model, *self._train, s.batch_size, s.evaluate_rows, s.seed, threads)

    def _encode(
        self, tables: Sequence[Sequence[Table]], batches: Array | None = None
    ) -> tuple[Rows, Shards] | None:
        """One block of rows from each node's tables. Test rows have no `batches`."""
        problem, encoder = self._problem, self._problem.data.encoder
        filled = [table for node in tables for table in node if len(table)]
        if not filled:
            return None
        if filled[0].items is None:
            matrices = (encoder.encode(table, problem.settings.dtype) for table in filled)
            rows: Any = stack_rows(matrices, [*map(len, filled)], problem.settings.dtype)
        else:
            from pushsaga_ray.torch.data.items import BlockItems

            rows = BlockItems([encoder.items(table) for table in filled])
        starts = np.r_[0, np.cumsum([sum(map(len, node)) for node in tables])].astype(np.int64)
        labels = np.concatenate([encoder.schema.targets(table) for table in filled])
        parts = [np.ones(len(t)) if t.weights is None else t.weights for t in filled]
        if batches is None:
            weights, batches = np.concatenate(parts), np.ones_like(self.nodes)
        else:
            weights = np.concatenate([problem.row_weights(part) for part in parts])
        offsets = np.concatenate([[], *(t.offsets for t in filled if t.offsets is not None)])
        if (family := problem.settings.family) and labels.min() < family.least:
            origin = next(
                t.origin for t in filled if encoder.schema.targets(t).min() < family.least
            )
            raise InputError(f"{origin}: this --model needs targets of {family.least:g} or more.")
        return rows, Shards(self.mixer.nodes, starts, batches, labels, weights, offsets)

    def _cost_list(self) -> list[Cost]:
        problem, n = self._problem, self._problem.graph.nodes
        self._costs = self._costs or [
            Cost(problem.family, problem.model.outputs, A, y, weights / (n * len(y)), offsets)
            for A, y, weights, offsets in self._by_node(self._train)
        ]
        return self._costs

    @staticmethod
    def _by_node(part: tuple[Rows, Shards] | None) -> list[tuple[Any, Array, Array, Array | None]]:
        if part is None:
            return []
        rows, (_, starts, _, labels, weights, offsets) = part
        return [
            (rows.matrix(a, b), labels[a:b], weights[a:b], offsets[a:b] if len(offsets) else None)
            for a, b in itertools.pairwise(starts)
        ]


def _kind_of_mixer(links: Links) -> type[Mixer]:
    return RunningSumMixer if links.needs_sums else CompressedMixer if links.compressor else Mixer
