"""What a Cox model adds to the table: its sums, its concordance and a test of its assumption."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Concatenate

import numpy as np

from pushsaga_ray.arrays import Array, Json
from pushsaga_ray.inference.joint import chi_square, members
from pushsaga_ray.inference.sums import Fit, NodeSums
from pushsaga_ray.node.block import Block
from pushsaga_ray.node.network import Network
from pushsaga_ray.node.queries import Applied, EachNode, P, T
from pushsaga_ray.survival.likelihood import PartialLikelihood
from pushsaga_ray.threads import each


@dataclass(frozen=True)
class CoxSums(NodeSums):
    train: PartialLikelihood

    def fit(self, z: Array, in_full: bool = True) -> Fit:
        value = self.train.value(z)
        return Fit(float(self.train.weights.sum()), 2 * value, 0.0, value)

    def constant(self, level: Array) -> tuple[float, Array, Array]:
        """No intercept changes the likelihood."""
        return 2 * self.train.value(np.zeros(self.train.A.shape[1])), 0 * level, np.zeros((1, 1))

    def events(self) -> int:
        return self.train.events

    def _row_gradients(self, z: Array, V: Array) -> Iterator[Array]:
        yield self.train.row_gradients(z, V)


class _OfLikelihoods(EachNode[T]):
    def __init__(
        self, of: Callable[Concatenate[PartialLikelihood, P], T], *args: P.args, **kw: P.kwargs
    ) -> None:
        self._of = Applied(of, args, kw)

    def run(self, block: Block) -> list[T]:
        return each(self._of, block.costs, block.threads)


def concordance(network: Network, z: Array) -> float:
    pairs, concordant = np.sum(network.ask(_OfLikelihoods(PartialLikelihood.pairs, z)), axis=0)
    return float(concordant / pairs)


def proportional_hazards(network: Network, z: Array, V: Array, groups: Sequence[str]) -> Json:
    """Score tests of whether each term's effect, or any, changes with the logarithm of time. With
    an event at time 0 it is the time itself. The columns of V are the terms' directions in z.
    """
    is_logarithmic = not any(network.ask(_OfLikelihoods(PartialLikelihood.has_event_at_zero)))
    parts = network.ask(_OfLikelihoods(PartialLikelihood.trends, z, V, is_logarithmic))
    (rest, score), (plain, mixed, square) = (
        np.sum(own, axis=0) for own in zip(*parts, strict=True)
    )
    taken = np.linalg.lstsq(plain, mixed, rcond=None)[0].T  # by the effects that are fitted
    score, variance = score - taken @ rest, (square - taken @ mixed) / network.problem.data.weight
    tests = [
        {"term": term} | chi_square(score[own], variance[np.ix_(own, own)])
        for term, own in (members(groups) | {"all terms": list(range(len(groups)))}).items()
    ]
    return {"against": "log(time)" if is_logarithmic else "time", "tests": tests}
