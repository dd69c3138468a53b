"""The graph and the rows of a run. Nothing compiled is imported, so errors come at once."""

import itertools
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from pushsaga_ray import remote
from pushsaga_ray.arrays import Array
from pushsaga_ray.cluster.datasets import is_dataset, listing_of_dataset
from pushsaga_ray.config.compatibility import require_compatible, require_fit_for_parts
from pushsaga_ray.config.settings import Settings
from pushsaga_ray.config.start import given_start
from pushsaga_ray.costs.calls import NodeCost
from pushsaga_ray.costs.checks import require_consistent, size_of
from pushsaga_ray.data.folds import Folds
from pushsaga_ray.data.options import LATEST, RULES, ReadOptions
from pushsaga_ray.data.partition import by_strata, partition
from pushsaga_ray.data.pool import Pool
from pushsaga_ray.data.read import files, sources
from pushsaga_ray.data.read.pieces import Listing
from pushsaga_ray.data.site import Selection
from pushsaga_ray.data.source import Dealt, Shards, Source
from pushsaga_ray.errors import InputError, some
from pushsaga_ray.features import Feature
from pushsaga_ray.graphs.build import DEFAULT_NODES, make_graph
from pushsaga_ray.graphs.graph import Graph
from pushsaga_ray.graphs.topologies import TOPOLOGIES
from pushsaga_ray.graphs.weights import doubly_stochastic, with_note_on_unused
from pushsaga_ray.specs import PlacementSpec
from pushsaga_ray.storage.folder import run_folder
from pushsaga_ray.storage.model_file import StoredModel
from pushsaga_ray.text import fold

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from pushsaga_ray.node.job import Job
    from pushsaga_ray.node.problem import Problem

DECIDED_BY = (
    *("data", "target", "drop", "categorical", "missing", "header", "classes", "train_size"),
    *("offset", "exposure", "weights", "class_weight", "complete_rows", "min_count"),
    *("test_data", "test_fraction", "preprocess", "sample_weight", "model", "loss", "task"),
    *("intercept", "formula", "event", "strata", "cluster", "reference"),
    *(
        "sheet",
        "encoding",
        "date_order",
        "exact_text",
        "reading",
        "image_size",
        "augment",
        "collate",
    ),
)
"""Runs that agree in these settings, and in the seed if rows are held out, share one pool."""


class Listed(NamedTuple):
    """Data that the driver does not read: a folder, a glob, a URI or a Ray Dataset."""

    train: Listing
    test: object
    """A listing, any other data, or None."""

    @property
    def identity(self) -> list[str]:
        return [data.identity for data in self if isinstance(data, Listing)]


@dataclass(frozen=True)
class Inputs:
    """The graph, and where each node's rows come from: a pool, or what it opens itself."""

    settings: Settings
    graph: Graph
    pool: Pool | None
    parts: list[Any]
    """For each node, its rows of the pool, its shard, or its cost."""
    listed: Listed | None = None

    @classmethod
    def load(cls, settings: Settings, pool: Pool | Listed | None = None) -> "Inputs":
        """`pool` is what `load_data` gave for the same data."""
        if (own := settings.costs if settings.shards is None else settings.shards) is not None and (
            not settings.has_site_files
        ):
            return cls._in_memory(settings, list(own))
        if settings.shards is not None:
            paths = sources.shard_paths(settings.shards)
            here = () if settings.address or settings.pin else enumerate(paths.values())
            if gone := {i: p for i, p in here if not remote.is_uri(p) and not Path(p).exists()}:
                words = (
                    f"The shard {some(gone.values())} does not exist. For other hosts, see --pin."
                )
                raise InputError(words).without(gone)
            return cls(settings, graph_for(settings, list(paths)), None, list(paths.values()))
        if settings.is_cox:
            return cls._by_strata(settings, pool or load_data(settings))
        graph = graph_for(settings)
        pool = pool or load_data(settings)
        if isinstance(pool, Listed):
            require_fit_for_parts(settings)
            return cls(settings, graph, None, [], pool)
        parts = partition(settings.partition, pool.labels, graph.nodes, settings.seed)
        return cls(settings, graph, pool, parts)

    @classmethod
    def _by_strata(cls, s: Settings, pool: Pool | Listed) -> "Inputs":
        assert isinstance(pool, Pool)
        strata = pool.site.train.extras.get("strata", np.zeros(len(pool.labels), int))
        is_named = isinstance(s.topology, str) and s.topology.partition(":")[0] in TOPOLOGIES
        nodes = s.nodes or (min(len(np.unique(strata)), DEFAULT_NODES) if is_named else None)
        graph = graph_for(s.model_copy(update={"nodes": nodes}))
        return cls(s, graph, pool, by_strata(strata, graph.nodes))

    @classmethod
    def _in_memory(cls, s: Settings, parts: list[Any]) -> "Inputs":
        """Each node's cost, or its rows."""
        what = "shards" if s.costs is None else "costs"
        if not parts or s.nodes not in (None, len(parts)):
            nodes = f"{s.nodes} nodes" if s.nodes else "a run needs one for each node"
            raise InputError(f"There are {len(parts)} {what}, but {nodes}.")
        graph = graph_for(s.model_copy(update={"nodes": len(parts)}))
        if s.costs is not None:
            parts = _checked_costs(s)
        return cls(s, graph, None, parts)

    def job(self) -> "Job":
        """This imports the compiled kernels."""
        from pushsaga_ray.config.resolve import resolve
        from pushsaga_ray.node.job import Job

        s, selection = self.settings, selection_of(self.settings)
        placement = placement_of(s)
        if self.listed:
            placement = replace(placement, unread_cells=self.listed.train.cells)
        source = self._source(selection)
        if isinstance(s.init, str):
            s = s.model_copy(update={"init": StoredModel.read(run_folder(s.init))[0]})
        return Job(self.graph, source, selection, placement, partial(resolve, s, self.graph))

    def for_folds(self, s: Settings) -> "Job":
        """Of these rows under other settings, without what only the whole run needs or may know."""
        without = {"optimum": False, "record": (), "init": None}
        return replace(self, settings=s.model_copy(update=without)).job()

    @property
    def folds(self) -> Folds:
        s = self.settings
        if s.folds == "sites" and self.graph.nodes < 2:
            raise InputError("--folds sites needs at least two shards.")
        size = s.folds if isinstance(s.folds, int) else self.graph.nodes
        return Folds(size, s.folds == "sites", s.seed, selection_of(s))

    def fold_of_each_row(self) -> Array | None:
        """None where the rows are at the nodes."""
        if self.pool is None or not self.settings.folds:
            return None
        return self.folds.of_pool(Dealt(self.pool, self.parts))

    def _source(self, selection: Selection) -> Source:
        if self.pool:
            return Dealt(self.pool, self.parts)
        if self.settings.costs is not None:
            from pushsaga_ray.costs.source import OwnCosts

            return OwnCosts(self.parts)
        if not self.listed:
            return Shards(self.parts, selection, _test_data(self.settings), self.graph.names)
        from pushsaga_ray.data.parts import Parts

        nodes, (train, test) = self.graph.nodes, self.listed
        tests = test.deal(nodes) if isinstance(test, Listing) else [test, *[None] * (nodes - 1)]
        return Parts(train.deal(nodes), tests, selection)

    def settled(self, problem: "Problem") -> Settings:
        """With what was left open filled in, and with absolute paths."""
        s = self.settings
        return s.model_copy(update=absolute_paths({**dict(s), **problem.settled, "data": s.source}))


def _checked_costs(s: Settings) -> list[NodeCost]:
    size, costs = size_of(s.costs), [*itertools.starmap(NodeCost, enumerate(s.costs))]
    init = StoredModel.read(run_folder(s.init))[0] if isinstance(s.init, str) else s.init
    starts = given_start(0 if init is None else getattr(init, "z", init), len(costs), size)
    for own in costs:
        require_consistent(own, starts[own.node] if starts.ndim == 2 else starts)
    if isinstance(s.step_size, str) or s.is_open:
        raise InputError(
            "Nothing is known of the curvature or the optimum of costs of your own. Give a step "
            "and a length, as in step_size=0.01, rounds=1000."
        )
    return costs


def placement_of(s: Settings) -> PlacementSpec:
    shared = {field.name for field in fields(PlacementSpec)} & Settings.model_fields.keys()
    return PlacementSpec(
        **{name: getattr(s, name) for name in shared - {"ports"}},
        name=Path(s.out.partition("?")[0]).name if s.out else f"run-{os.getpid()}",
        ports=s.port_range,
        keeps_rows_away=s.has_site_files,
        process_bytes=s.kind.process_bytes,
        splits_a_node=s.kind.splits_a_node,
        code=tuple(dict(s.without_data()).values()),
    )


def read_options(s: Settings) -> ReadOptions:
    shared = (field.name for field in fields(ReadOptions) if field.name in Settings.model_fields)
    options = ReadOptions(**{name: v for name in shared if (v := getattr(s, name)) is not None})
    if terms := s.terms:
        used = {fold(name) for name in (*terms.variables, terms.target or s.target or "")}
        options = replace(
            options,
            target=terms.target or s.target,
            event=terms.event or s.event,
            strata=(*s.strata, *terms.strata),
            categorical=(
                *(name for name in s.categorical if fold(name) in used),
                *terms.categorical,
            ),
            variables=terms.variables,
            offsets=terms.offsets,
        )
    is_lazy = s.kind.is_raw and s.preprocess in (None, "none") and options.rules.lazy
    return replace(options, wide_targets=s.kind.is_raw, lazy=is_lazy)


def selection_of(s: Settings) -> Selection:
    return Selection(
        reading=read_options(s),
        classify=s.classifies,
        classes=s.classes,
        train_size=s.train_size,
        test_fraction=s.test_fraction,
        seed=s.seed if s.test_fraction else 0,
        preprocess=s.preprocess,
        is_convex=s.is_convex,
        is_raw=s.kind.is_raw,
        class_weight=s.class_weight,
        complete_rows=s.complete_rows or s.formula is not None,
        min_cell=s.min_cell,
        intercept=s.intercept and not s.is_cox and (s.terms is None or s.terms.intercept),
        formula=s.terms,
        reference=s.reference,
        is_study=s.is_study,
    )


def load_pool(s: Settings) -> Pool:
    test = _test_data(s) if is_dataset(s.test_data) else s.test_data
    return Pool.load(s.source, selection_of(s), test, cast("ArrayLike | None", s.sample_weight))


def load_data(s: Settings) -> Pool | Listed:
    if not (is_dataset(s.source) or sources.names_files(s.source)):
        return load_pool(s)
    from pushsaga_ray.data.read.listing import listing_of

    require_fit_for_parts(s)
    if is_dataset(s.source):
        train = listing_of_dataset(s.source, "the Dataset")
    else:
        train = listing_of(s.source, s.drop)
    test = s.test_data
    if isinstance(test, str) and (sources.names_files(test) or files.is_table(test)):
        return Listed(train, listing_of(test, s.drop))
    return Listed(train, _test_data(s))


def _test_data(s: Settings) -> object:
    """In a form that any node can open."""
    if is_dataset(s.test_data):
        return listing_of_dataset(s.test_data, "the test Dataset")
    return absolute_paths({"test_data": s.test_data})["test_data"]


def graph_for(settings: Settings, sites: Sequence[str] | None = None) -> Graph:
    """The graph of a run, with the weights that its method needs."""
    method, rules = settings.method, RULES[settings.reading or LATEST]
    require_compatible(settings, to_train=True)
    nodes = settings.nodes or (1 if method.network == "single" and sites is None else None)
    graph = make_graph(
        settings.topology,
        nodes,
        settings.seed,
        sites,
        undirected=settings.undirected,
        bare=not rules.links,
        lossy=not rules.graphs,
    )
    advice = f"Use --algorithm {method.directed_twin}, which works on any strongly connected graph."
    if method.network == "single" and graph.nodes > 1:
        raise InputError(f"{settings.algorithm} runs on one node. {advice}")
    if settings.is_on_trees:
        if graph.period > 1:
            raise InputError(
                "tree-saga keeps one root and two fixed trees, so it needs a graph that is the "
                f"same in every round. {advice}"
            )
        return graph
    if method.network == "balanced" or Feature.FIXED_ROUND not in method.features:
        graph = with_note_on_unused(graph, pulls=method.network != "balanced")
    if method.network != "balanced":
        return graph
    balanced = doubly_stochastic(graph)
    if balanced is None:
        raise InputError(
            f"{settings.algorithm} needs doubly stochastic weights, and this graph is not "
            f"balanced. {advice}"
        )
    return balanced


def absolute_paths(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options with paths that hold in any working directory."""
    changed = dict(options)
    for name in ("data", "test_data", "topology", "init"):
        value = options.get(name)
        is_name = sources.is_named(value) or (isinstance(value, str) and value in TOPOLOGIES)
        if not isinstance(value, str | Path) or is_name or remote.is_uri(str(value)):
            continue
        if Path(value).expanduser().exists() or (name != "topology" and files.is_glob(str(value))):
            changed[name] = _absolute(value)
    shards = options.get("shards") or []
    patterns = [shards] if isinstance(shards, str | Path) else shards
    if patterns and isinstance(patterns[0], str | Path):
        changed["shards"] = [_absolute(pattern) for pattern in patterns]
    return changed


def _absolute(path: str | Path) -> str:
    return str(path if remote.is_uri(str(path)) else Path(path).expanduser().absolute())
