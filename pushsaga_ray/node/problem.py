"""What a run is to solve, checked and with every default settled. Nothing here needs Ray."""

import hashlib
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.config.inputs import Inputs, absolute_paths
from pushsaga_ray.config.settings import NETWORK_EPOCHS, PYTHON_OBJECT, Settings
from pushsaga_ray.control.step_rule import StepRule, faster_order
from pushsaga_ray.data.read import sources
from pushsaga_ray.data.site import Description
from pushsaga_ray.data.terms import references
from pushsaga_ray.graphs.graph import Graph
from pushsaga_ray.graphs.spectrum import stationary
from pushsaga_ray.mixing.compressors import compressor_of
from pushsaga_ray.mixing.links import Links
from pushsaga_ray.models.cost import Cost
from pushsaga_ray.models.families import BINOMIAL, Family
from pushsaga_ray.models.losses import LOGISTIC
from pushsaga_ray.models.optimum import Minimum, minimum
from pushsaga_ray.training.architecture import architecture, suited
from pushsaga_ray.training.optimizing import Optimizing, optimizing

DIGITS_L2 = 1e-2
"""Larger than 1 / rows, so that a run on digits needs few rounds on any graph."""


@dataclass(frozen=True)
class Problem:
    """All that the nodes share. It holds no row."""

    settings: Settings
    graph: Graph
    data: Description
    model: Any
    rows: Array
    """The number of training rows on each node."""

    @classmethod
    def of(cls, inputs: Inputs, data: Description | None = None) -> "Problem":
        """`data` is needed for shards; a pool has its own description."""
        data = data or inputs.pool.description  # type: ignore[union-attr]
        rows = data.site_rows if inputs.pool is None else np.array([len(p) for p in inputs.parts])
        settings = _settled(inputs.settings, data, rows)
        references(data.encoder.schema, settings.reference, False)  # refuses a wrong one now
        model = architecture(settings, data.encoder)
        if settings.is_torch:
            data = suited(data, model, inputs.settings.preprocess)
            settings = settings.model_copy(update={"preprocess": data.encoder.preprocess})
        problem = cls(settings, inputs.graph, data, model, rows)
        is_open = "update" not in inputs.settings.model_fields_set
        if is_open and (settings.is_preconditioned or settings.l1):
            update = (
                faster_order(problem.links, settings.method)
                if settings.is_preconditioned
                else "atc"
            )
            problem = replace(problem, settings=settings.model_copy(update={"update": update}))
        _ = problem.optimizing  # a faulty optimiser is refused before any worker starts
        return problem

    def __getstate__(self) -> dict[str, Any]:
        settings = self.settings.without_data()
        if settings.is_torch:  # the user's own module may not pickle, and `model` holds a copy
            settings = settings.model_copy(update={"model": PYTHON_OBJECT})
        return vars(self) | {"settings": settings}

    @property
    def mu(self) -> float:
        """The strong convexity that rules may count on. Without a penalty, a nominal one."""
        return self.settings.l2 or 1 / self.data.weight

    @property
    def summed_rows(self) -> float:
        """The objective over the rows' mean loss: 1, unless a torch loss adds them up.

        Format 1 took the mean of such a loss too, and its runs go on so.
        """
        is_sum = self.settings.is_torch and self.model.is_sum
        return self.data.weight if is_sum and self.settings.reading != 1 else 1.0

    @cached_property
    def optimizing(self) -> Optimizing:
        s = self.settings
        if s.is_convex:
            return Optimizing(0.0, None)
        rule = StepRule(self.links, s.method, s.update, self.rows, self.batches)
        plain = rule.neural() / self.summed_rows if s.step_size == "auto" else 0.0
        return optimizing(s, self.model, plain, self.rounds_an_epoch(self.batches))

    @property
    def family(self) -> Family | None:
        """Of a convex model; None for softmax."""
        return BINOMIAL if self.model.loss == LOGISTIC else self.settings.family

    @cached_property
    def l1(self) -> Array:
        """λ for each entry of z."""
        l1 = np.full(self.model.size, self.settings.l1)
        l1[self.model.intercepts()] = 0
        return l1

    @cached_property
    def penalty(self) -> Array:
        """μ for each entry of z."""
        penalty = np.full(self.model.size, float(self.settings.l2 or 0))
        if self.settings.preprocess != "unit-norm":
            penalty[self.model.intercepts()] = 0
        return penalty

    @cached_property
    def batches(self) -> Array:
        """The number of fixed mini-batches on each node, unless a preconditioned run chooses."""
        s = self.settings
        if s.method.estimator == "full":
            return np.ones_like(self.rows)
        size = s.batch_size or _batch_size(s, self.data, self.rows)
        return np.asarray(np.minimum(-(-self.rows // size), self.most_batches))

    @property
    def most_batches(self) -> Array:
        """On each node: one a row, unless --min-cell or BatchNorm asks for larger ones."""
        if self.settings.is_torch:
            return np.asarray(np.maximum(self.rows // self.model.least_to_train, 1))
        return self.rows // max(self.settings.min_cell, 1)

    def rounds_an_epoch(self, batches: Array) -> float:
        rows = math.fsum(self.rows / batches) * self.settings.node_use
        return max(float(self.rows.sum() / rows / self._passes), 1.0)

    def gradients_an_estimate(self, batches: Array) -> Array:
        """The gradients of rows that each node takes for one estimate, on average."""
        return np.asarray(self.rows / batches * self._passes)

    @property
    def _passes(self) -> int:
        """SVRG and SARAH take two gradients of a batch, and on average one for the full one."""
        return 3 if self.settings.method.estimator in ("svrg", "sarah") else 1

    @cached_property
    def links(self) -> Links:
        s, graph, floor = self.settings, self.graph, None
        faults = s.link_burst, s.link_delay, s.node_use
        links = Links(graph, s.seed, s.link_use, s.link_loss, s.loss_protection, None, *faults)
        if links.is_random and (s.loss_protection or not s.link_loss):
            cycle = [graph.nodes * stationary(graph)]
            for k in range(graph.period - 1):
                cycle.append(graph.matrix(k) @ cycle[-1])
            # In float32, so that the last bits of π never reach the iterates.
            floor = (np.minimum(np.min(cycle, axis=0), 1) / 4).astype(np.float32).astype(float)
        return replace(links, floor=floor, compressor=compressor_of(s.compress))

    def row_weights(self, weights: Array) -> Array:
        """The weights in a node's cost, which is a mean over its rows. F is the nodes' mean."""
        rows = len(weights)
        if self.settings.weighting == "node":
            return np.asarray(weights * (rows / weights.sum()))
        return weights * (self.graph.nodes * rows / self.data.weight)

    @cached_property
    def fingerprint(self) -> dict[str, str]:
        graph = self.graph
        edges = np.r_[graph.sources, graph.targets, graph.phases.round(12).ravel()]
        if graph.given is not None:
            edges = np.r_[edges, graph.given.round(12).ravel()]
        known = {"data": self.data.fingerprint, "graph": hashlib.sha256(edges.data).hexdigest()}
        is_named = isinstance(self.settings.algorithm, str) and ":" not in self.settings.algorithm
        if self.settings.is_torch and self.model.frozen_digest:
            known["frozen part of the model"] = self.model.frozen_digest
        return known | ({} if is_named else {"method": self.settings.method.label})


def pooled_optimum(inputs: Inputs, problem: Problem) -> Minimum:
    """F*, solved once for each objective on a pool."""
    pool, settings = inputs.pool, problem.settings
    assert pool is not None
    weights = pool.weights / pool.weights.sum()
    if settings.weighting == "node" and np.ptp(problem.rows) + np.ptp(weights):
        for rows in inputs.parts:
            weights[rows] /= weights[rows].sum() * len(inputs.parts)
    key = problem.family, settings.l2, hashlib.sha256(weights.data).digest()
    if key not in pool.optima:
        A = problem.data.encoder.encode(pool.site.train, float)
        cost = Cost(
            problem.family, problem.model.outputs, A, pool.labels, weights, pool.site.train.offsets
        )
        pool.optima[key] = minimum(lambda name, *v: [getattr(cost, name)(*v)], problem.penalty)
    return pool.optima[key]


def _batch_size(s: Settings, data: Description, rows: Array) -> int:
    if data.density < 0.01 and not s.is_torch:
        # A round costs as much as a dense row, so a batch is given about that many entries.
        return max(int(min(0.25 / max(data.density, 1e-9), rows.mean() / 20)), s.min_cell, 1)
    return 32 if s.is_torch else max(s.min_cell, 1)


def _settled(s: Settings, data: Description, rows: Array) -> Settings:
    """The settings with what depends on the data filled in, and with absolute paths."""
    source = "digits" if s.data is None and s.shards is None else s.data
    is_digits = sources.is_named(source) and source.strip().lower() == "digits"
    dtype = s.dtype or ("float64" if s.is_convex else "float32")
    defaults = {
        "preprocess": data.encoder.preprocess,
        "reading": data.encoder.schema.reading,
        "l2": (DIGITS_L2 if is_digits else 1 / data.weight) if s.is_convex else 0.0,
        "dtype": dtype,
        "batch_size": None if s.is_preconditioned else _batch_size(s, data, rows),
        "nodes": len(rows),
        "optimum": s.is_convex and s.shards is None and not s.l1,
        "epochs": None if s.is_convex else NETWORK_EPOCHS,
    }
    settled = {name: value for name, value in defaults.items() if getattr(s, name) is None}
    return s.model_copy(update=absolute_paths(dict(s) | settled | {"data": source}))
