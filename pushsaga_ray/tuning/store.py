"""One copy of the data, and one solve for F*, for the many runs of a sweep or an experiment."""

import hashlib
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pickle import PicklingError
from typing import NamedTuple

import ray
from ray import ObjectRef, cloudpickle
from ray.actor import ActorHandle
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from pushsaga_ray.arrays import Array
from pushsaga_ray.cluster import internals
from pushsaga_ray.cluster.capacity import cluster_capacity
from pushsaga_ray.config.inputs import DECIDED_BY, Inputs, Listed, absolute_paths, load_data
from pushsaga_ray.config.parsing import as_arguments
from pushsaga_ray.config.settings import Settings
from pushsaga_ray.data.pool import Pool
from pushsaga_ray.errors import InputError
from pushsaga_ray.graphs.graph import Graph
from pushsaga_ray.usercode import Keywords, Shipment, unsendable

_HEAD = "node:__internal_head__"
"""The resource that only the head has."""


class Pools:
    """The pool of each run whose options are `fixed` with some changes."""

    def __init__(self, fixed: Keywords) -> None:
        self.fixed = dict(fixed)
        self._pools: dict[str, Pool | Listed] = {}

    def settings(self, changes: Keywords) -> Settings:
        options = self.fixed | dict(changes)
        if "arguments" in self.fixed and "arguments" in changes:
            fixed = as_arguments(self.fixed["arguments"])
            options["arguments"] = fixed | as_arguments(changes["arguments"])
        refuse_observers(options)
        return Settings.create(**options)

    def inputs(self, changes: Keywords) -> Inputs:
        settings = self.settings(changes)
        if settings.shards is not None or settings.costs is not None:
            return Inputs.load(settings)
        names = (*DECIDED_BY, "seed") if settings.test_fraction else DECIDED_BY
        key = repr([(name, _identity(changes[name])) for name in names if name in changes])
        if key not in self._pools:
            self._pools[key] = load_data(settings)
        return Inputs.load(settings, self._pools[key])


@ray.remote(num_cpus=0)
class Store:
    def __init__(self, shipped: tuple[Shipment | None, Pools], folder: str) -> None:
        """Relative paths hold in `folder`. The user's code is unpickled before what needs it."""
        with suppress(OSError):  # A client of ray:// has folders that the cluster lacks.
            os.chdir(folder)
        self._pools = shipped[1]
        self._refs: dict[int, ObjectRef] = {}

    def prepare(self, changes: Keywords) -> "_Prepared":
        inputs = self._pools.inputs(changes)
        paths = {k: v for k, v in absolute_paths(changes).items() if v is not changes[k]}
        if inputs.pool is None:
            return _Prepared(paths, inputs.graph, inputs.parts, None, {}, inputs.listed)
        job = inputs.job()
        problem = job.known_problem() if inputs.settings.is_convex else None
        if problem and problem.control.optimum != "never":
            job.pooled_optimum(problem)
        if id(inputs.pool) not in self._refs:
            self._refs[id(inputs.pool)] = ray.put(inputs.pool)
        ref = self._refs[id(inputs.pool)]
        return _Prepared(paths, inputs.graph, inputs.parts, ref, inputs.pool.optima)


class _Prepared(NamedTuple):
    """What a run needs of the files, which its own host may lack."""

    paths: Keywords
    graph: Graph
    parts: list[Array]
    pool_ref: ObjectRef | None
    optima: dict[object, tuple[float, bool]]
    """Those known for the pool, this run's among them."""
    listed: Listed | None = None

    @classmethod
    def fetch(cls, store: ActorHandle, changes: Keywords) -> "_Prepared":
        try:
            return cls(*ray.get(store.prepare.remote(changes)))
        except ray.exceptions.RayTaskError as error:
            raise error.cause from None

    def pool(self) -> Pool | None:
        return (
            None if self.pool_ref is None else replace(ray.get(self.pool_ref), optima=self.optima)
        )


def refuse_observers(options: Keywords) -> None:
    """A trial runs in another process and has no run folder, so these would come to nothing."""
    if options.get("on_epoch") is not None or options.get("tensorboard"):
        raise InputError(
            "on_epoch and --tensorboard watch a single run. A sweep keeps its trials' metrics in "
            "sweep-trials/, and a Tuner of your own has Tune's callbacks and stoppers."
        )


def code_for(options: Iterable[Keywords]) -> Shipment:
    values = {id(value): value for given in options for value in given.values()}
    return Shipment.for_options(values.values())


def driver_affinity() -> NodeAffinitySchedulingStrategy:
    """This host, or for a client of ray:// the head, which speaks for it."""
    if internals.is_client():
        host = next(h.id for h in cluster_capacity().hosts if _HEAD in h.resources)
    else:
        host = ray.get_runtime_context().get_node_id()
    return NodeAffinitySchedulingStrategy(host, soft=False)


def start_store(pools: Pools, code: Shipment | None = None) -> ActorHandle:
    """It runs on this host, which is the one that has the files."""
    placed = Store.options(scheduling_strategy=driver_affinity())  # type: ignore[attr-defined]
    try:
        return placed.remote((code, pools), os.getcwd())
    except (TypeError, PicklingError) as error:
        raise unsendable(error) from None


@contextmanager
def running_store(pools: Pools, code: Shipment | None = None) -> Iterator[ActorHandle]:
    """A store that ends with the block, though Tune holds on to its handle."""
    store = start_store(pools, code)
    try:
        yield store
    finally:
        ray.kill(store)


def pool_from(store: ActorHandle, changes: Keywords) -> Pool | None:
    return _Prepared.fetch(store, changes).pool()


def inputs_from(store: ActorHandle, pools: Pools, changes: Keywords) -> Inputs:
    prepared = _Prepared.fetch(store, changes)
    settings = pools.settings({**changes, **prepared.paths})
    return Inputs(settings, prepared.graph, prepared.pool(), prepared.parts, prepared.listed)


def _identity(value: object) -> str:
    is_plain = isinstance(value, str | int | float | None)
    return repr(value) if is_plain else hashlib.sha256(cloudpickle.dumps(value)).hexdigest()
