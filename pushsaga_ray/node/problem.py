"""What a run is to solve, and how: every option is settled. It holds no row, and needs no Ray."""

import hashlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.data.description import Description
from pushsaga_ray.gradients.state import State
from pushsaga_ray.graphs.graph import Graph
from pushsaga_ray.methods.direction import Direction
from pushsaga_ray.methods.method import Method
from pushsaga_ray.methods.penalty import Penalty
from pushsaga_ray.mixing.links import Links
from pushsaga_ray.models.families import GAUSSIAN, Family
from pushsaga_ray.node.backend import Architecture, Backend
from pushsaga_ray.specs import ControlSpec, InferenceSpec, Order

if TYPE_CHECKING:
    from pushsaga_ray.methods.rounds import Rounds
    from pushsaga_ray.mixing.exchange import Carrier
    from pushsaga_ray.node.block import Block

_NO_WEIGHT = 1e-30
"""Too little to change any sum, but a weighted mean of the rows still exists."""


@dataclass(frozen=True)
class Problem:
    data: Description
    rows: Array
    """The number of training rows on each node."""
    min_cell: int
    backend: Backend
    is_convex: bool
    classifies: bool
    dtype: str
    l2: float
    penalty: Penalty | None
    weighs_nodes: bool
    """Whether every node counts alike, and not every row."""
    links: Links
    method: Method
    is_own_method: bool
    scheme: "Callable[[Block, Array, int], tuple[Carrier, Rounds]]"
    """What makes a block's messages and its rounds, given each node's block and its own number."""
    order: Order
    direction: Callable[[State, int], Direction]
    """From a block's state and threads."""
    direction_vectors: int
    """Those that it keeps on each node."""
    batch_size: int
    seed: int
    control: ControlSpec
    inference: InferenceSpec
    settled: Mapping[str, object]
    """The options that were left open, as config.toml records them."""
    record: tuple[str, ...] = ()
    """The keys of the nodes' state that are kept after every round."""
    start: Array | None = None
    """The first z if it is given: one for all nodes, or a row for each."""
    is_warm: bool = False
    """Whether `start` comes from an earlier fit, and may be improved upon or passed over."""
    local_steps: int = 1
    """The rounds from one exchange to the next."""
    notes: tuple[str, ...] = ()

    @property
    def graph(self) -> Graph:
        return self.links.graph

    @property
    def model(self) -> Architecture:
        return self.backend.model

    @property
    def family(self) -> Family | None:
        return self.backend.family

    @property
    def is_penalized(self) -> bool:
        return bool(self.penalty or self.l2)

    @property
    def is_well_posed(self) -> bool:
        """Whether μ bounds the curvature. It does not where there is no penalty, or where the
        intercept, which has none, is nearly collinear with a column that is not centred.
        """
        encoder = self.data.encoder
        is_apart = encoder.preprocess != "none" or self.data.is_sparse or encoder.through_origin
        return self.is_penalized and is_apart

    @property
    def may_lack_optimum(self) -> bool:
        return self.is_convex and not self.is_penalized and self.family is not GAUSSIAN

    @property
    def mu(self) -> float:
        """The strong convexity that rules may count on. Without a penalty, a nominal one."""
        return self.l2 or 1 / self.data.weight

    @cached_property
    def penalized(self) -> Array:
        """0 for the entries of z that are intercepts, and 1 for the others."""
        penalized = np.ones(self.model.size)
        if not self.data.encoder.through_origin:
            penalized[self.model.intercepts()] = 0
        return penalized

    @cached_property
    def ridge(self) -> Array:
        """μ for each entry of z."""
        is_all = self.data.encoder.preprocess == "unit-norm"
        return self.l2 * (np.ones(self.model.size) if is_all else self.penalized)

    def with_penalty(self, z: Array, loss: float, slope: Array) -> tuple[float, Array, Array]:
        """From the nodes' mean loss and its gradient: F, its least subgradient, and the gradient
        of its smooth part.
        """
        penalty, smooth = float(np.sum(self.ridge * z * z)) / 2, slope + self.ridge * z
        if not self.penalty:
            return loss + penalty, smooth, smooth
        penalty += self.penalty.value(z, self.penalized)
        return loss + penalty, self.penalty.least_subgradient(smooth, z, self.penalized), smooth

    @cached_property
    def batches(self) -> Array:
        """The number of fixed mini-batches on each node, unless a preconditioned run chooses."""
        if self.method.estimator == "full":
            return np.ones_like(self.rows)
        return np.asarray(np.minimum(-(-self.rows // self.batch_size), self.most_batches))

    @property
    def most_batches(self) -> Array:
        """On each node: one a row, unless --min-cell or BatchNorm asks for larger ones."""
        return np.asarray(
            np.maximum(self.rows // max(self.min_cell, self.backend.least_to_train), 1)
        )

    @property
    def work_a_row(self) -> float:
        """In multiplications. Its loss costs about as much as 50 entries."""
        return self.model.size * self.data.stored_share + 50

    def rounds_an_epoch(self, batches: Array) -> float:
        rows = math.fsum(self.rows / batches) * self.links.node_use
        return max(float(self.rows.sum() / rows / self._passes), 1.0)

    def gradients_in(self, estimates: Array | int, batches: Array) -> float:
        """The rows' gradients that the nodes take for this many estimates each, on average.

        It is in whole 2⁻²⁰, so that no interrupt changes a sum of them.
        """
        each = self.rows / batches * self._passes
        return float((estimates * (each * 2**20).round()).sum()) / 2**20

    @property
    def _passes(self) -> int:
        """SVRG and SARAH take two gradients of a batch, and on average one for the full one."""
        return 3 if self.method.estimator in ("svrg", "sarah") else 1

    def is_separated_by(self, correct: float) -> bool:
        """Whether so many training rows that are classified correctly are all there are."""
        return self.classifies and bool(correct == self.rows.sum())

    def row_weights(self, node: int, weights: Array) -> Array:
        """The weights in a node's cost, which is a mean over its rows. F is the nodes' mean."""
        rows, nodes = len(weights), self.graph.nodes
        if node == self.data.idle:
            return np.full(rows, _NO_WEIGHT)
        if self.weighs_nodes:
            counted = nodes - (self.data.idle is not None)
            return np.asarray(weights * (rows / weights.sum()) * (nodes / counted))
        return weights * (nodes * rows / self.data.weight)

    @cached_property
    def fingerprint(self) -> dict[str, str]:
        graph = self.graph
        edges = np.r_[graph.sources, graph.targets, graph.phases.round(12).ravel()]
        if graph.given is not None:
            edges = np.r_[edges, graph.given.round(12).ravel()]
        known = {"data": self.data.fingerprint, "graph": hashlib.sha256(edges.data).hexdigest()}
        method = {"method": self.method.label} if self.is_own_method else {}
        return known | self.backend.fingerprint() | method
