"""A run as it is handed to the network."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.data.description import Description
from pushsaga_ray.data.site import Selection
from pushsaga_ray.data.source import Dealt, Source
from pushsaga_ray.graphs.graph import Graph
from pushsaga_ray.models.cost import Cost, OneCost
from pushsaga_ray.models.optimum import Minimum, Shortcut, minimum
from pushsaga_ray.specs import PlacementSpec

if TYPE_CHECKING:
    from pushsaga_ray.node.problem import Problem


@dataclass(frozen=True)
class Job:
    graph: Graph
    source: Source
    selection: Selection
    placement: PlacementSpec
    resolve: Callable[[Description, Array], "Problem"]
    """From the description of the data, and each node's number of rows."""

    def known_problem(self) -> "Problem | None":
        """None where only the nodes can describe the data."""
        if not isinstance(self.source, Dealt):
            return None
        return self.resolve(self.source.pool.description, np.array([*map(len, self.source.parts)]))

    def pooled_optimum(
        self, problem: "Problem", shortcut: Shortcut | None = None
    ) -> Minimum | None:
        """F*, solved once for each objective on a pool."""
        if not (isinstance(self.source, Dealt) and problem.backend.is_sum_of_rows):
            return None
        pool, parts = self.source.pool, self.source.parts
        weights = pool.weights / pool.weights.sum()
        if problem.weighs_nodes and np.ptp(problem.rows) + np.ptp(weights):
            for rows in parts:
                weights[rows] /= weights[rows].sum() * len(parts)
        key = problem.family, problem.l2, hashlib.sha256(weights.data).digest()
        if key not in pool.optima:
            train, outputs = pool.site.train, problem.model.outputs
            A = problem.data.encoder.encode(train, float)
            cost = Cost(problem.family, outputs, A, pool.labels, weights, train.offsets)
            pool.optima[key] = minimum(OneCost(cost), problem.ridge, shortcut)
        return Minimum(*pool.optima[key])
