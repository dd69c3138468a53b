"""The running nodes as one object. Whatever they answer is put in node order before it is summed,
which is what keeps the driver's numbers independent of the placement.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from typing import Concatenate, NamedTuple

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.compiled import is_cache_empty
from pushsaga_ray.data.site import Site
from pushsaga_ray.data.source import Shards, Source
from pushsaga_ray.errors import InputError
from pushsaga_ray.graphs.cut import owners
from pushsaga_ray.mixing.exchange import Wiring
from pushsaga_ray.models.cost import Cost, Costs
from pushsaga_ray.models.optimum import Minimum, Shortcut, minimum
from pushsaga_ray.node.block import Block, Message
from pushsaga_ray.node.job import Job
from pushsaga_ray.node.problem import Problem
from pushsaga_ray.node.queries import (
    Call,
    Evaluate,
    Iterates,
    OfCosts,
    OfSites,
    P,
    Points,
    Query,
    R,
    T,
)
from pushsaga_ray.node.workers import Launcher, LocalWorkers, Move, WorkerPool
from pushsaga_ray.progress import Reporter


class Measurement(NamedTuple):
    """The network at z̄, the nodes' mean. Where the vectors stay with the nodes, they are empty
    here, and `gradient` holds just its length.
    """

    z: Array
    objective: float
    gradient: Array
    """With a penalty that is not smooth, the least subgradient."""
    curvature: Array
    consensus_error: float
    separates: bool
    """Whether every training row is classified correctly."""
    tracked: Array
    """The gradient without that penalty, which is what w tends to."""


class Tally(NamedTuple):
    """Of the rounds since the last one."""

    points: list[Array]
    """Each node's z, if that was asked for."""
    bytes_sent: Array
    estimates: Array
    seconds: Array
    """For each node: its bytes, its estimates of g, and the time that it has computed."""


class Network(Costs):
    job: Job
    problem: Problem
    _known: Problem | None

    def __init__(self, job: Job, reporter: Reporter, launcher: Launcher) -> None:
        """Check all that can be checked before any worker starts."""
        self._reporter, self._launcher = reporter, launcher
        for note in job.graph.notes:
            reporter.note(note)
        self.workers: WorkerPool = LocalWorkers()
        self.blocks: list[Array] = []
        self._take(job)
        launcher.check(self._known)

    def launch(self) -> None:
        """Start workers, in place of any earlier ones, and give each block its rows."""
        self._reporter.phase("starting")
        self.workers.close()
        self.job.source.wait(self.job.placement.start_timeout)
        self.workers = self._launcher.start(self._known)
        self.placement = self._launcher.placement
        blocks = self.blocks = [spec.nodes for spec in self.placement.specs]
        self._order = np.argsort(np.concatenate(blocks))
        self._reporter.phase("reading")
        self._reporter.status("Loading the rows")
        self._load()
        self._reporter.phase("building")
        self._reporter.status("Compiling")
        if is_cache_empty():
            self._reporter.say("Compiling the kernels. They are kept, so later runs start sooner.")
        self.workers.connect(self._build())
        self.problem.backend.connect(self)
        self._reporter.phase("training")

    def switch(self, job: Job) -> None:
        """Give the workers another problem on the same graph, with the same method.

        If its source is the same, they keep their encoded rows.
        """
        if not self.blocks:
            self._take(job)
            self.launch()
            return
        if job.source is self.job.source:
            self.job = job
            self.problem = job.resolve(self.problem.data, self.problem.rows)
            self._known = self.problem
        else:
            self._take(job)
            self._load()
        self._build()
        self.problem.backend.connect(self)

    def close(self) -> None:
        with closing(self._launcher):
            self.workers.close()

    def call(self, message: Message[T]) -> list[T]:
        """Each block's answer."""
        return self.workers.call(dict.fromkeys(range(len(self.blocks)), message))

    def tell(self, message: Message[object]) -> None:
        """Without waiting for an answer."""
        self.workers.tell(message)

    def ask(self, query: Query[T, R]) -> R:
        return query.reduce(self.by_node(self.call(query)))

    def each(self, of: Callable[Concatenate[Cost, P], T], *args: P.args, **kw: P.kwargs) -> list[T]:
        return self.ask(OfCosts(of, *args, **kw))

    def move_to(self, z: Array) -> None:
        self.tell(OfCosts(Cost.move_to, z))

    def iterates(self) -> Tally:
        return self.tally(with_points=True)

    def mean(self) -> Array:
        """z̄. Unlike `iterates`, this leaves the tally running."""
        return mean_of(self.ask(Points()))

    def tally(self, with_points: bool = False) -> Tally:
        points, *figures = map(self.by_node, zip(*self.call(Iterates(with_points)), strict=True))
        return Tally(points, *map(np.array, figures))

    def hosts(self) -> list[str]:
        """Each node's."""
        pairs = zip(self.workers.hosts(), self.blocks, strict=True)
        return self.by_node([host] * len(nodes) for host, nodes in pairs)

    def reason_to_move(self, may_spread: bool) -> Move | None:
        """Each is given once. `may_spread` says that a move would cost no extra checkpoint."""
        return self._launcher.reason_to_move(self.problem, may_spread)

    def note(self, text: str) -> None:
        self._reporter.note(text)

    @property
    def driver_memory(self) -> float:
        """The bytes that this process may use."""
        return self._launcher.driver_memory()

    @np.errstate(all="ignore")
    def measure(self, iterates: Sequence[Array], refill: bool = False) -> Measurement:
        problem, z = self.problem, mean_of(iterates)
        spread = math.sqrt(sum(_square(row - z) for row in iterates) / len(iterates))
        problem.backend.synchronize(self)
        answers = self.call(Evaluate(z, refill))
        losses, gradients, curvature, right = map(self.by_node, zip(*answers, strict=True))
        loss = math.fsum(losses) / len(losses) if np.isfinite(np.sum(losses)) else math.nan
        objective, gradient, tracked = problem.with_penalty(z, loss, mean_of(gradients))
        separates = problem.is_separated_by(sum(right))
        return Measurement(z, objective, gradient, np.array(curvature), spread, separates, tracked)

    def optimum(self, shortcut: Shortcut | None = None) -> Minimum:
        self._reporter.phase("optimum")
        found = self.job.pooled_optimum(self.problem, shortcut)
        found = found or minimum(self, self.problem.ridge, shortcut)
        self._reporter.phase("training")
        return found

    def _take(self, job: Job) -> None:
        self.job = job
        self._known = job.known_problem()
        self._is_pooled = self._known is not None
        if self._known:
            self.problem = self._known

    def _load(self) -> None:
        self._open(self.job.source)
        if not self._is_pooled:
            self._describe()

    def _build(self) -> list[Wiring]:
        owner, threads = owners(self.blocks), self.placement.threads
        builds = (
            Call(Block.build, self.problem, owner, b, threads) for b in range(len(self.blocks))
        )
        return self.workers.call(dict(enumerate(builds)))

    def _open(self, source: Source) -> None:
        source = source if self.placement.transport else source.in_process()
        sites = ([source.site(int(i)) for i in nodes] for nodes in self.blocks)
        threads = self.placement.threads
        self.workers.call({b: Call(Block.open, own, threads) for b, own in enumerate(sites)})

    def _ask_sites(
        self, of: Callable[Concatenate[Site, P], T], /, *args: P.args, **kw: P.kwargs
    ) -> list[T]:
        return self.ask(OfSites(of, *args, **kw))

    def _describe(self) -> None:
        data = self.job.source.describe(self._ask_sites, self.job.selection, self._open)
        if self._known and data.fingerprint != self._known.data.fingerprint:
            raise InputError(
                "A shard has changed since the run began. Put it back, and resume."
                if isinstance(self.job.source, Shards)
                else "The rows have changed since the run began. Put them back, and resume."
            )
        self.problem = self._known = self.job.resolve(data, data.site_rows)
        self._launcher.fit(self.problem)
        self.placement = self._launcher.placement

    def by_node(self, answers: Iterable[Iterable[T]]) -> list[T]:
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
