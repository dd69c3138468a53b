"""The graph and the rows of a run. Nothing compiled is imported, so errors come at once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pushsaga_ray.config.compatibility import require_compatible
from pushsaga_ray.config.settings import Settings
from pushsaga_ray.data.options import LATEST, RULES, ReadOptions
from pushsaga_ray.data.partition import partition
from pushsaga_ray.data.pool import Pool
from pushsaga_ray.data.read import sources
from pushsaga_ray.data.site import Selection
from pushsaga_ray.data.source import Dealt, Shards
from pushsaga_ray.errors import InputError
from pushsaga_ray.features import Feature
from pushsaga_ray.graphs.build import make_graph
from pushsaga_ray.graphs.graph import Graph
from pushsaga_ray.graphs.topologies import TOPOLOGIES
from pushsaga_ray.graphs.weights import doubly_stochastic, with_note_on_unused
from pushsaga_ray.specs import PlacementSpec

if TYPE_CHECKING:
    from pushsaga_ray.node.job import Job
    from pushsaga_ray.node.problem import Problem

DECIDED_BY = (
    *("data", "target", "drop", "categorical", "missing", "header", "classes", "train_size"),
    *("offset", "exposure", "weights", "class_weight", "complete_rows", "min_count"),
    *("test_data", "test_fraction", "preprocess", "sample_weight", "model", "loss", "task"),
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


@dataclass(frozen=True)
class Inputs:
    """The graph, and where each node's rows come from: a pool, or a file that it opens itself."""

    settings: Settings
    graph: Graph
    pool: Pool | None
    parts: list[Any]
    """For each node, its rows of the pool or the path of its shard."""

    @classmethod
    def load(cls, settings: Settings, pool: Pool | None = None) -> "Inputs":
        if settings.shards is not None:
            paths = sources.shard_paths(settings.shards)
            for path in () if settings.address or settings.pin else paths.values():
                if not Path(path).exists():
                    raise InputError(
                        f"The shard {path} does not exist. For other hosts, see --pin."
                    )
            return cls(settings, graph_for(settings, list(paths)), None, list(paths.values()))
        graph = graph_for(settings)
        pool = pool or load_pool(settings)
        parts = partition(settings.partition, pool.labels, graph.nodes, settings.seed)
        return cls(settings, graph, pool, parts)

    def job(self) -> "Job":
        """This imports the compiled kernels."""
        from pushsaga_ray.config.resolve import resolve
        from pushsaga_ray.node.job import Job

        s, selection = self.settings, selection_of(self.settings)
        test = absolute_paths(dict(s))["test_data"]
        source = Dealt(self.pool, self.parts) if self.pool else Shards(self.parts, selection, test)
        return Job(self.graph, source, selection, placement_of(s), partial(resolve, s, self.graph))

    def settled(self, problem: "Problem") -> Settings:
        """With what was left open filled in, and with absolute paths."""
        s = self.settings
        return s.model_copy(update=absolute_paths({**dict(s), **problem.settled, "data": s.source}))


def placement_of(s: Settings) -> PlacementSpec:
    shared = {field.name for field in fields(PlacementSpec)} & Settings.model_fields.keys()
    return PlacementSpec(
        **{name: getattr(s, name) for name in shared - {"ports"}},
        ports=s.port_range,
        keeps_rows_away=s.shards is not None,
        process_bytes=s.kind.process_bytes,
        splits_a_node=s.kind.splits_a_node,
        code=tuple(dict(s.without_data()).values()),
    )


def read_options(s: Settings) -> ReadOptions:
    shared = (field.name for field in fields(ReadOptions) if field.name in Settings.model_fields)
    options = ReadOptions(**{name: v for name in shared if (v := getattr(s, name)) is not None})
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
        complete_rows=s.complete_rows,
        min_cell=s.min_cell,
    )


def load_pool(s: Settings) -> Pool:
    return Pool.load(s.source, selection_of(s), s.test_data, s.sample_weight)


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
    for name in ("data", "test_data", "topology"):
        value = options.get(name)
        is_name = sources.is_named(value) or (isinstance(value, str) and value in TOPOLOGIES)
        if isinstance(value, str | Path) and not is_name and Path(value).expanduser().exists():
            changed[name] = str(Path(value).expanduser().absolute())
    if shards := options.get("shards"):
        patterns = [shards] if isinstance(shards, str | Path) else shards
        changed["shards"] = [str(Path(pattern).expanduser().absolute()) for pattern in patterns]
    return changed
