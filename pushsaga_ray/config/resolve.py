"""The one step that settles what the options leave open, and gives each part its spec."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.config.settings import NETWORK_EPOCHS, Settings
from pushsaga_ray.config.start import given_start, warm_start
from pushsaga_ray.control.step_rule import StepRule, faster_order
from pushsaga_ray.control.tree.rounds import on_trees
from pushsaga_ray.data.description import Description
from pushsaga_ray.data.read import sources
from pushsaga_ray.data.terms import references
from pushsaga_ray.errors import InputError, require_torch
from pushsaga_ray.features import Feature
from pushsaga_ray.gradients.state import State
from pushsaga_ray.graphs.graph import Graph
from pushsaga_ray.graphs.spectrum import stationary
from pushsaga_ray.methods.direction import Direction
from pushsaga_ray.methods.preconditioner import Preconditioned
from pushsaga_ray.methods.proximal import Lasso
from pushsaga_ray.mixing.compressors import compressor_of
from pushsaga_ray.mixing.links import Links
from pushsaga_ray.node.gossip import by_gossip
from pushsaga_ray.node.problem import Problem
from pushsaga_ray.specs import ControlSpec, InferenceSpec, Order
from pushsaga_ray.storage.model_file import StoredModel

DIGITS_L2 = 1e-2
"""Larger than 1 / rows, so that a run on digits needs few rounds on any graph."""
_QUICK_SOLVE = 200_000
"""The multiplications in a pass over the rows, up to which F* takes some milliseconds."""
_WORK_A_ROUND = 1e6
"""The multiplications that take about as long as the rest of a round on trees."""


def resolve(s: Settings, graph: Graph, data: Description, rows: Array) -> Problem:
    """`rows` are the number on each node."""
    references(data.encoder.schema, s.reference, False)  # refuses a wrong one now
    backend, links = s.kind.backend(data.encoder, {}), _links(s, graph)
    data = backend.suited(data, may_unscale=s.preprocess is None)
    is_network = Feature.NETWORK in s.kind.features
    dtype = s.dtype or ("float32" if is_network else "float64")
    batch_size = s.batch_size or max(backend.batch_size(data, rows), s.min_cell)
    if s.is_on_trees and (s.is_preconditioned or s.step_size == "auto") and not s.batch_size:
        batch_size = max(_tree_batch_size(links, data, rows, backend.model.size), s.min_cell)
    l2, order, control = (
        _l2(s, data),
        _order(s, links),
        _control(s, dtype, _optimum(s, data, backend.model.size * int(rows.sum()))),
    )
    problem = Problem(
        data=data,
        rows=rows,
        min_cell=s.min_cell,
        backend=backend,
        is_convex=s.is_convex,
        classifies=s.classifies,
        dtype=dtype,
        l2=l2,
        penalty=Lasso(s.l1) if s.l1 else s.penalty,
        weighs_nodes=s.weighting == "node",
        links=links,
        method=s.method,
        is_own_method=not isinstance(s.algorithm, str) or ":" in s.algorithm,
        scheme=on_trees if s.is_on_trees else by_gossip,
        order=order,
        direction=Direction,
        direction_vectors=3 * s.has_optimizer,
        batch_size=batch_size,
        seed=s.seed,
        control=control,
        inference=InferenceSpec(
            s.reference,
            s.robust or bool(s.cluster),
            s.weighting == "node" or bool(s.class_weight),
            s.cluster,
            _test_file(s),
        ),
        settled={
            "preprocess": data.encoder.preprocess,
            "reading": data.encoder.schema.reading,
            "l2": l2,
            "dtype": dtype,
            "batch_size": s.batch_size if s.is_preconditioned else batch_size,
            "nodes": len(rows),
            "optimum": s.optimum if control.optimum == "after" else control.optimum == "before",
            "epochs": control.epochs,
            "update": order,
        },
        is_warm=isinstance(s.init, StoredModel),
        local_steps=s.local_steps,
        record=tuple(dict.fromkeys(s.record)),
    )
    problem = replace(problem, direction=_direction(s, problem), start=_start(s, problem))
    return _with_network_step(s, problem) if is_network else problem


def _test_file(s: Settings) -> str | None:
    if s.shards is None or s.test_data is None:
        return None
    return Path(s.test_data.partition("?")[0]).name if isinstance(s.test_data, str) else "test_data"


def _direction(s: Settings, problem: Problem) -> Callable[[State, int], Direction]:
    """On trees only the root steps, and it has a direction of its own."""
    if s.is_on_trees:
        return Direction
    if problem.penalty:
        return partial(problem.penalty.direction, problem.penalized)
    return Preconditioned if s.is_preconditioned else Direction


def _start(s: Settings, problem: Problem) -> Array | None:
    if s.init is None:
        return None
    init, model = s.init, problem.model
    if isinstance(init, StoredModel):
        outputs = model.outputs if s.is_convex else None
        init = warm_start(init, problem.data.encoder, model.size, outputs)
    has_intercept = s.is_convex and problem.data.encoder.constant != 0
    hint = " z is as in result.model.z" + ", with the intercept last" * has_intercept + "."
    z = given_start(init, problem.graph.nodes, model.size, hint * (s.costs is None))
    if z.ndim == 2 and s.is_on_trees:
        raise InputError("In tree-saga every node follows the root. Give one point as init.")
    if s.is_preconditioned and not problem.penalty and (classes := problem.model.outputs) > 1:
        # A shift of all classes changes no prediction, and P would never take it back.
        by_class = z.reshape(*z.shape[:-1], classes, -1)
        z = (by_class - by_class.mean(axis=-2, keepdims=True)).reshape(z.shape)
    return z


def _tree_batch_size(links: Links, data: Description, rows: Array, size: int) -> int:
    """Batches lengthen the delay, here by a quarter at most, and only where they save time."""
    work = rows.sum() * size * data.stored_share
    batches = max(int(min(work / _WORK_A_ROUND, (links.trees.round_trip + 1) / 2)), 1)
    return -(-int(rows.max()) // batches)


def _l2(s: Settings, data: Description) -> float:
    if s.l2 is not None or not s.is_convex:
        return s.l2 or 0.0
    is_digits = sources.is_named(s.source) and s.source.strip().lower() == "digits"
    return DIGITS_L2 if is_digits else 1 / data.weight


def _order(s: Settings, links: Links) -> Order:
    if "update" in s.model_fields_set or Feature.FIXED_ROUND not in s.method.features:
        return s.update
    if s.is_preconditioned:
        return faster_order(links, s.method)
    return "atc" if s.l1 or s.penalty or s.local_steps > 1 else "cta"


def _optimum(s: Settings, data: Description, entries: int) -> Literal["before", "after", "never"]:
    """Beforehand, unless that would take long and nobody watches the gap."""
    if not s.watched().optimum:
        return "never"
    if s.is_on_trees:  # whose root does not need it
        return "before" if s.optimum or s.tensorboard else "after"
    is_watched = s.optimum or s.tensorboard or not s.is_open
    is_large = entries * data.stored_share > _QUICK_SOLVE
    return "after" if is_large and s.is_preconditioned and not is_watched else "before"


def _control(s: Settings, dtype: str, optimum: Literal["before", "after", "never"]) -> ControlSpec:
    """By default a run with --epochs or --rounds uses them all."""
    epochs = NETWORK_EPOCHS if s.is_open and not s.is_convex else s.epochs
    is_relative = s.tolerance is None and s.is_open and s.is_convex
    return ControlSpec(
        policy="tree" if s.is_on_trees else "preconditioned" if s.is_preconditioned else "plain",
        is_preconditioned=s.is_preconditioned,
        is_exact=s.is_exact,
        step=s.step_size,
        network_step=0.0,
        decay=s.step_decay,
        warmup=s.warmup,
        is_cosine=s.schedule == "cosine",
        chooses_batches=s.batch_size is None and s.method.estimator != "full" and not s.is_cox,
        epochs=epochs,
        rounds=s.rounds,
        tolerance=(1e-12 if dtype == "float64" else 1e-7) if is_relative else s.tolerance or 0.0,
        is_relative=is_relative,
        evaluate_every=s.evaluate_every or 1,
        chooses_rows=s.evaluate_every is None,
        optimum=optimum,
    )


def _links(s: Settings, graph: Graph) -> Links:
    faults, floor = (s.link_burst, s.link_delay, s.node_use), None
    links = Links(graph, s.seed, s.link_use, s.link_loss, s.loss_protection, None, *faults)
    if links.is_random and not links.leaks:
        cycle = [graph.nodes * stationary(graph)]
        for k in range(graph.period - 1):
            cycle.append(graph.matrix(k) @ cycle[-1])
        # In float32, so that the last bits of π never reach the iterates.
        floor = (np.minimum(np.min(cycle, axis=0), 1) / 4).astype(np.float32).astype(float)
    return replace(links, floor=floor, compressor=compressor_of(s.compress))


def _with_network_step(s: Settings, problem: Problem) -> Problem:
    """A network's automatic step, and its optimiser. A faulty one is refused here."""
    rule = StepRule(problem.links, problem.method, problem.order, problem.rows, problem.batches)
    step = rule.neural() / problem.backend.loss_divisor if s.step_size == "auto" else 0.0
    if s.has_optimizer:
        require_torch("--optimizer")
        from pushsaga_ray.torch.optimizer import Optimized, Recipe
        from pushsaga_ray.torch.optimizers import optimizer_for, scheduler_for

        factory, named_step = optimizer_for(s.optimizer, s.momentum, s.weight_decay, step)
        given = named_step if isinstance(s.step_size, str) else s.step_size
        rounds = problem.rounds_an_epoch(problem.batches)
        length = problem.control.epochs or math.ceil((s.rounds or 0) / rounds), rounds
        recipe = Recipe(problem.model, factory, scheduler_for(s.schedule), given, *length)
        step, by_round = recipe.tried()
        note = f"The scheduler moves after each {'round' if by_round else 'epoch'}."
        notes = (note,) if recipe.scheduler else ()
        problem = replace(problem, direction=partial(Optimized, recipe), notes=notes)
    return replace(problem, control=replace(problem.control, network_step=step))
