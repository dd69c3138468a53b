"""The graph and the rows of a run. Nothing compiled is imported, so errors come at once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from pushsaga_ray.config.settings import Settings
from pushsaga_ray.data.options import LATEST, RULES, ReadOptions
from pushsaga_ray.data.partition import partition
from pushsaga_ray.data.pool import Pool
from pushsaga_ray.data.read import sources
from pushsaga_ray.data.site import Selection, Site
from pushsaga_ray.errors import InputError
from pushsaga_ray.graphs.build import make_graph
from pushsaga_ray.graphs.graph import Graph
from pushsaga_ray.graphs.topologies import TOPOLOGIES
from pushsaga_ray.graphs.weights import doubly_stochastic, with_note_on_unused
from pushsaga_ray.methods.catalog import Fused, require_options

DECIDED_BY = (
    *("data", "target", "drop", "categorical", "missing", "header", "classes", "train_size"),
    *("offset", "exposure", "weights", "class_weight", "complete_rows"),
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

    def site(self, node: int) -> Site | tuple[Any, ...]:
        """A node's site, or the arguments with which it opens it. Node 0 holds a test file."""
        if self.pool is not None:
            return self.pool.share(self.parts[node], node, self.graph.nodes)
        test = absolute_paths(dict(self.settings))["test_data"] if node == 0 else None
        return self.parts[node], selection_of(self.settings), test


def read_options(s: Settings) -> ReadOptions:
    shared = (field.name for field in fields(ReadOptions) if field.name in Settings.model_fields)
    options = ReadOptions(**{name: v for name in shared if (v := getattr(s, name)) is not None})
    is_lazy = s.is_torch and s.preprocess in (None, "none") and options.rules.lazy
    return replace(options, for_module=s.is_torch, lazy=is_lazy)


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
        is_torch=s.is_torch,
        class_weight=s.class_weight,
        complete_rows=s.complete_rows,
        min_cell=s.min_cell,
    )


def load_pool(s: Settings) -> Pool:
    source = "digits" if s.data is None else s.data
    return Pool.load(source, selection_of(s), s.test_data, s.sample_weight)


def graph_for(settings: Settings, sites: Sequence[str] | None = None) -> Graph:
    """The graph of a run, with the weights that its method needs."""
    method = settings.method
    require_options(method, settings.step_size, settings.update)
    nodes = settings.nodes or (1 if method.network == "single" and sites is None else None)
    graph = make_graph(
        settings.topology,
        nodes,
        settings.seed,
        sites,
        undirected=settings.undirected,
        bare=settings.reading == 1,
        lossy=not RULES[settings.reading or LATEST].graphs,
    )
    advice = f"Use --algorithm {method.directed_twin}, which works on any strongly connected graph."
    if method.network == "single" and graph.nodes > 1:
        raise InputError(f"{settings.algorithm} runs on one node. {advice}")
    if method.network == "balanced" or not isinstance(method, Fused):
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
