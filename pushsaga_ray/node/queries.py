"""What the driver asks of the blocks. A message is a small object that runs where a block is.

A new statistic is a subclass of `Query`, in any file: `network.ask(query)` gives its value.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Concatenate, Generic, ParamSpec, TypeVar

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.data.site import Site
from pushsaga_ray.gradients.interface import Evaluation
from pushsaga_ray.methods.preconditioner import Preconditioner
from pushsaga_ray.models.cost import Cost
from pushsaga_ray.models.smoothness import Smoothness, smoothness
from pushsaga_ray.node.block import Block, NodeState
from pushsaga_ray.threads import each

P = ParamSpec("P")
T = TypeVar("T")
R = TypeVar("R")


class Query(ABC, Generic[T, R]):
    @abstractmethod
    def run(self, block: Block) -> Sequence[T]:
        """An answer for each of the block's nodes."""

    @abstractmethod
    def reduce(self, answers: list[T]) -> R:
        """At the driver. They are in node order, so that no placement changes a sum."""


class EachNode(Query[T, list[T]]):
    def reduce(self, answers: list[T]) -> list[T]:
        return answers


class Call(Generic[T]):
    """A function of the whole block, such as one of its methods."""

    def __init__(
        self, of: Callable[Concatenate[Block, P], T], *args: P.args, **kw: P.kwargs
    ) -> None:
        self._of = Applied(of, args, kw)

    def run(self, block: Block) -> T:
        return self._of(block)


class OfSites(EachNode[T]):
    """A function of each node's site, before the block is built."""

    def __init__(
        self, of: Callable[Concatenate[Site, P], T], *args: P.args, **kw: P.kwargs
    ) -> None:
        self._of = Applied(of, args, kw)

    def run(self, block: Block) -> list[T]:
        return [site.answer(self._of) for site in block.sites]


class OfCosts(EachNode[T]):
    """A function of each node's cost."""

    def __init__(
        self, of: Callable[Concatenate[Cost, P], T], *args: P.args, **kw: P.kwargs
    ) -> None:
        self._of = Applied(of, args, kw)

    def run(self, block: Block) -> list[T]:
        with block.computing():
            return each(self._of, block.costs, block.cost_threads)


class Points(EachNode[Array]):
    def run(self, block: Block) -> list[Array]:
        return list(block.z)


class Snapshot(EachNode[NodeState]):
    def run(self, block: Block) -> list[NodeState]:
        return block.snapshot()


class RowSmoothness(Query[tuple[float, float, float], Smoothness]):
    def run(self, block: Block) -> list[tuple[float, float, float]]:
        found = [smoothness(A, weights) for A, _, weights, _ in block.train.by_node()]
        is_open = not block.problem.min_cell
        return [(top, typical, largest if is_open else np.nan) for top, typical, largest in found]

    def reduce(self, answers: list[tuple[float, float, float]]) -> Smoothness:
        return Smoothness(*np.array(answers).T)


@dataclass
class UsePreconditioner(EachNode[Array]):
    """Descend along Pw from now on. `mu` is the strong convexity in the metric of P."""

    P: Preconditioner
    mu: float
    measures: bool = False
    """Whether to answer with each node's `Cost.smoothness`, where its cost was last taken."""

    def run(self, block: Block) -> list[Array]:
        block.direction.use(self.P, self.mu)
        share = block.problem.ridge / block.problem.graph.nodes
        return OfCosts(Cost.smoothness, self.P.times, share).run(block) if self.measures else []


@dataclass
class Iterates:
    with_points: bool

    def run(self, block: Block) -> tuple[Array, Array, Array, Array]:
        """Each node's z. Since the last call: its bytes sent, its estimates of g, and its seconds.

        The nodes of a block work together, so its time is divided by their rows.
        """
        estimates, rows = block.method.estimates.copy(), block.problem.rows[block.nodes]
        seconds, block.seconds, block.method.estimates[:] = block.seconds, 0.0, 0
        points = block.z if self.with_points else np.zeros((len(estimates), 0))
        return points, block.mixer.take_sent(), estimates, seconds * rows / rows.sum()


@dataclass
class Evaluate:
    z: Array
    refill: bool
    """Whether the table takes the gradients at z."""

    def run(self, block: Block) -> Evaluation:
        z = np.array(self.z, block.state.x.dtype)
        with block.computing():
            return block.gradients.evaluate(z, *block.train, self.refill)


@dataclass
class Applied(Generic[T]):
    """A function with all arguments but its first. Unlike a lambda, it pickles in a few bytes.

    A method is taken from the class of that argument, which may override it.
    """

    of: Callable[..., T]
    args: tuple[object, ...]
    kw: dict[str, object]

    def __call__(self, first: object) -> T:
        of, owner = self.of, getattr(self.of, "__qualname__", "").partition(".")[0]
        if any(kind.__name__ == owner for kind in type(first).__mro__[1:]):
            of = getattr(type(first), of.__name__)
        return of(first, *self.args, **self.kw)
