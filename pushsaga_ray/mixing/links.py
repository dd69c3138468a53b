"""What the links do in each round: their weights, and which messages are lost or late."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pushsaga_ray import draws
from pushsaga_ray.arrays import Array
from pushsaga_ray.errors import InputError
from pushsaga_ray.graphs.graph import Graph
from pushsaga_ray.graphs.stochastic import pull_weights
from pushsaga_ray.graphs.trees import Trees, spanning_trees
from pushsaga_ray.graphs.weights import doubly_stochastic
from pushsaga_ray.mixing.compressors import Compressor
from pushsaga_ray.mixing.requests import Weights


class Unbalanced(InputError):
    """A method asks for doubly stochastic weights, and the graph has none."""


@dataclass(frozen=True)
class Links:
    graph: Graph
    seed: int = 0
    use: float = 1.0
    """The probability that a sender uses a link in a round."""
    loss: float = 0.0
    """The probability that a message is lost, unknown to its sender."""
    protected: bool = True
    floor: Array | None = None
    """For each node, the push-sum weight that it never gives away."""
    burst: float | None = None
    """The mean length of a link's runs of losses, in rounds, unless they are independent."""
    delay: int = 0
    """The most rounds by which a message is late."""
    node_use: float = 1.0
    """The probability that a node is awake in a round."""
    compressor: Compressor | None = None

    @property
    def is_unreliable(self) -> bool:
        """Whether a message that is sent may go unheard in its round."""
        return self.loss > 0 or self.delay > 0 or self.node_use < 1

    @property
    def is_random(self) -> bool:
        return self.use < 1 or self.is_unreliable

    @property
    def leaks(self) -> bool:
        """Whether lost messages take their mass with them."""
        return self.loss > 0 and not self.protected

    @property
    def needs_sums(self) -> bool:
        return self.is_unreliable and self.protected

    @property
    def delivery(self) -> float:
        """One over the mean number of rounds that mass takes to cross a link."""
        heard = self.use * (1 - self.loss) * self.node_use**2
        in_bursts = self.loss * (self.burst - 1 / (1 - self.loss)) if self.burst else 0
        return heard / (1 + heard * (in_bursts + self.delay / 2))

    @property
    def vectors_kept(self) -> int:
        """About how many vectors all nodes keep for their links, with x and w to send."""
        if self.compressor:
            return self.graph.nodes * (2 * self.graph.period + 4)
        late = 4 * (self.delay + 1) if self.delay else 0
        return self.graph.edges * (10 + late) * self.needs_sums

    def awake(self, k: int, nodes: Array | None = None) -> Array:
        """Which of these nodes, or of all, are awake in round k."""
        nodes = np.arange(self.graph.nodes) if nodes is None else nodes
        return draws.uniforms(self.seed, draws.NODE_USE, nodes, k) < self.node_use

    def weights(self, k: int) -> Array:
        """The weight of every edge in round k; 0 where the link is idle."""
        graph = self.graph
        weights = graph.phases[k % graph.period]
        if self.use < 1 or self.node_use < 1:
            is_idle = self._chance(draws.LINK_USE, k) < 1 - self.use
            if self.node_use < 1:
                is_idle |= ~self.awake(k)[graph.sources]
            weights = weights * ~(graph.links & is_idle)
            weights /= np.bincount(graph.sources, weights)[graph.sources]
        return np.asarray(weights)

    def weights_of(self, kind: Weights, k: int, push: Array) -> Array:
        """The weights of A or W in round k, whose `push` weights tell which links are in use."""
        if kind == "pull":
            return pull_weights(self.graph, k, push > 0)
        assert self._balanced is not None
        return np.asarray(self._balanced.phases[k % self.graph.period])

    def require(self, kind: Weights, title: str) -> None:
        """Refuse weights that these links cannot give."""
        if kind == "pull" and self.is_unreliable:
            raise InputError(
                f"{title} uses `pull`, which cannot be had with --link-loss, --link-delay or "
                "--node-use: running sums make up for missing mass, but a mean over the rows heard "
                "has no mass to make up. Use a method that only pushes, such as push-saga."
            )
        if kind == "average" and self.is_random:
            raise InputError(
                f"{title} uses `average`, whose weights are not doubly stochastic once "
                "links are idle, lossy or late, or nodes sleep. Use a method that only pushes, "
                "such as push-saga."
            )
        if kind == "average" and self._balanced is None:
            raise Unbalanced(
                f"{title} uses `average`, which needs doubly stochastic weights, and this graph "
                "is not balanced. Use an undirected graph, or a method that pushes or pulls."
            )

    def lost(self, k: int) -> Array:
        """Which edges lose their message in round k."""
        if self.burst is None:
            return np.asarray(self.graph.links & (self._chance(draws.LINK_LOSS, k) < self.loss))
        odds = self.loss / (1 - self.loss)
        who = self.seed, draws.LINK_LOSS, self._edge_numbers
        return np.asarray(
            self.graph.links & draws.chain(*who, k, odds / self.burst, 1 / self.burst)
        )

    def arrives(self, k: int) -> Array:
        """Which edges are in use in round k, and do not lose their message."""
        return np.asarray((self.weights(k) > 0) & ~(self.lost(k) if self.loss else np.False_))

    def lateness(self, k: int) -> Array:
        """For each edge, the rounds by which its message of round k is late."""
        return (self._chance(draws.LINK_DELAY, k) * (self.delay + 1)).astype(int)

    def hold_back(self, weights: Array, nodes: Array, y: Array) -> Array:
        """Shrink the out-weights of those `nodes` whose y would fall below its floor.

        A node that sends without hearing loses y geometrically, and its step α / y explodes. It
        therefore pushes only what it has above the floor. B stays column-stochastic.
        """
        if self.floor is None:
            return weights
        graph = self.graph
        kept = weights[~graph.links]
        spare, pushed = np.maximum(y - self.floor[nodes], 0), y * (1 - kept[nodes])
        share = np.ones(graph.nodes)
        share[nodes] = np.divide(spare, pushed, out=share[nodes], where=pushed > spare)
        weights = weights * share[graph.sources]
        weights[~graph.links] += 1 - share
        return np.asarray(weights)

    @cached_property
    def trees(self) -> Trees:
        return spanning_trees(self.graph)

    @cached_property
    def _balanced(self) -> Graph | None:
        return doubly_stochastic(self.graph)

    @cached_property
    def _edge_numbers(self) -> Array:
        return np.asarray(self.graph.sources * self.graph.nodes + self.graph.targets)

    def _chance(self, purpose: int, k: int) -> Array:
        return draws.uniforms(self.seed, purpose, self._edge_numbers, k)
