"""The running nodes as one object. Whatever they answer is put in node order before it is summed,
which is what keeps the driver's numbers independent of the placement.
"""

import math
from collections.abc import Iterable, Sequence
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.config.inputs import Inputs, selection_of
from pushsaga_ray.data.site import describe
from pushsaga_ray.errors import InputError
from pushsaga_ray.graphs.cut import owners
from pushsaga_ray.methods.proximal import least_subgradient
from pushsaga_ray.mixing.exchange import Wiring
from pushsaga_ray.models.optimum import Minimum, minimum
from pushsaga_ray.models.smoothness import Smoothness
from pushsaga_ray.node.problem import Problem, pooled_optimum
from pushsaga_ray.node.workers import Launcher, LocalWorkers, WorkerPool
from pushsaga_ray.progress import Reporter
from pushsaga_ray.training.pooling import loss_scale, pooled_buffers


class Measurement(NamedTuple):
    """The network at z̄, the nodes' mean."""

    z: Array
    objective: float
    gradient: Array
    """With an L1 penalty, the least subgradient."""
    curvature: Array
    consensus_error: float
    test_accuracy: float | None
    separates: bool
    """Whether every training row is classified correctly."""
    tracked: Array
    """The gradient without the L1 penalty, which is what w tends to."""


class Network:
    problem: Problem

    def __init__(self, inputs: Inputs, reporter: Reporter, launcher: Launcher) -> None:
        """Check all that can be checked before any worker starts."""
        self.inputs, self._reporter, self._launcher = inputs, reporter, launcher
        for note in inputs.graph.notes:
            reporter.note(note)
        self._is_described = inputs.pool is not None
        self.workers: WorkerPool = LocalWorkers()
        if self._is_described:
            self.problem = Problem.of(inputs)
        launcher.check(self.problem if self._is_described else None)

    def launch(self) -> None:
        """Start workers, in place of any earlier ones, and give each block its rows."""
        self.workers.close()
        self.workers = self._launcher.start(self.problem if self._is_described else None)
        self.placement = self._launcher.placement
        blocks = self.blocks = [spec.nodes for spec in self.placement.specs]
        self._order = np.argsort(np.concatenate(blocks))
        self._reporter.status("Loading the rows")
        sites = {b: ([self.inputs.site(int(i)) for i in nodes],) for b, nodes in enumerate(blocks)}
        self.workers.call("open", sites)
        del sites
        if self.inputs.pool is None:
            self._describe_shards()
        self._reporter.status("Compiling")
        self.workers.connect(self._build())
        self._test_rows = self.problem.data.test_rows
        if self.problem.settings.is_torch:
            self.tell("ask_module", "use_scale", loss_scale(self.problem, self.ask))
            self._test_rows -= sum(self.call("ignored_test_rows"))

    def close(self) -> None:
        with closing(self._launcher):
            self.workers.close()

    def call(self, name: str, *arguments: Any) -> list[Any]:
        """Call every block with the same arguments."""
        return self.workers.call(name, dict.fromkeys(range(len(self.blocks)), arguments))

    def tell(self, name: str, *arguments: Any) -> None:
        """The same, without waiting for an answer."""
        self.workers.tell(name, *arguments)

    def ask(self, name: str, *arguments: Any) -> list[Any]:
        """`call`, for a method that answers for each node."""
        return self._by_node(self.call(name, *arguments))

    def iterates(self) -> tuple[list[Array], int, Array]:
        """Each node's z. Since the last call: the bytes sent, and each node's estimates of g."""
        iterates, sent, estimates = zip(*self.call("iterates"), strict=True)
        return self._by_node(iterates), sum(sent), np.array(self._by_node(estimates))

    def measure(self, iterates: Sequence[Array], refill: bool = False) -> Measurement:
        problem = self.problem
        with np.errstate(all="ignore"):
            z = mean_of(iterates)
            spread = math.sqrt(sum(_square(row - z) for row in iterates) / len(iterates))
            if problem.settings.is_torch:
                self.tell("ask_module", "use_buffers", pooled_buffers(problem, self.ask))
            answers, correct = zip(*self.call("evaluate", z, refill), strict=True)
            losses, gradients, curvature = (
                self._by_node(getattr(answer, name) for answer in answers)
                for name in ("loss", "gradient", "curvature")
            )
            penalty = float(np.sum(problem.penalty * z * z)) / 2
            is_finite = np.isfinite(np.sum(losses))
            loss = math.fsum(losses) / len(losses) if is_finite else math.nan
            gradient = tracked = mean_of(gradients) + problem.penalty * z
            if problem.settings.l1:
                penalty += float(np.sum(problem.l1 * np.abs(z)))
                gradient = least_subgradient(tracked, z, problem.l1)
        has_test = self._test_rows and problem.data.encoder.schema.classes
        accuracy = sum(correct) / self._test_rows if has_test else None
        right = sum(answer.correct.sum() for answer in answers)
        separates = problem.settings.classifies and right == problem.rows.sum()
        bends = np.array(curvature)
        return Measurement(z, loss + penalty, gradient, bends, spread, accuracy, separates, tracked)

    def smoothness(self) -> Smoothness:
        return Smoothness(*np.array(self.ask("smoothness")).T)

    def optimum(self) -> Minimum:
        if self.inputs.pool is not None:
            return pooled_optimum(self.inputs, self.problem)
        return minimum(self.ask_costs, self.problem.penalty)

    def ask_costs(self, name: str, *arguments: Any) -> list[Any]:
        """Call a method of each node's `Cost`."""
        return self.ask("ask_costs", name, *arguments)

    def _build(self) -> list[Wiring]:
        """One block of each host fills its cache of compiled kernels, which the others load."""
        specs, owner = self.placement.specs, owners(self.blocks)
        wirings: dict[int, Wiring] = {}
        firsts = {(spec.host, spec.resource): b for b, spec in enumerate(specs)}.values()
        for turn in sorted(firsts), sorted(set(range(len(specs))).difference(firsts)):
            builds = {b: (self.problem, owner, b, self.placement.threads) for b in turn}
            wirings.update(zip(turn, self.workers.call("build", builds), strict=True))
        return [wirings[b] for b in range(len(specs))]

    def _describe_shards(self) -> None:
        selection = selection_of(self.inputs.settings)
        data = describe(lambda *question: self.ask("ask_sites", *question), selection)
        if self._is_described and data.fingerprint != self.problem.data.fingerprint:
            raise InputError("A shard has changed since the run began. Put it back, and resume.")
        self.problem, self._is_described = Problem.of(self.inputs, data), True
        self._launcher.require_room(self.problem)

    def _by_node(self, answers: Iterable[Sequence[Any]]) -> list[Any]:
        flat = [entry for block in answers for entry in block]
        return [flat[position] for position in self._order]


def mean_of(rows: Sequence[Array]) -> Array:
    total = np.zeros(len(rows[0]))
    for row in rows:
        total += row
    return total / len(rows)


def norm(v: Array) -> float:
    return math.sqrt(_square(v))


def _square(v: Array) -> float:
    """Not through BLAS, whose sums depend on its threads."""
    with np.errstate(all="ignore"):
        return float(np.add.reduce(v * v))
