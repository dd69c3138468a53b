"""The graph and the rows of a run. Nothing compiled is imported, so errors come at once."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pushsaga_ray.config import Settings
from pushsaga_ray.data import sources
from pushsaga_ray.data.partition import partition
from pushsaga_ray.data.pool import Pool
from pushsaga_ray.data.site import Selection, Site
from pushsaga_ray.errors import InputError
from pushsaga_ray.graphs.build import graph_for
from pushsaga_ray.graphs.graph import Graph
from pushsaga_ray.graphs.topologies import TOPOLOGIES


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
                if not Path(path).is_file():
                    raise InputError(f"The shard {path} is not a file. For other hosts, see --pin.")
            return cls(settings, graph_for(settings, list(paths)), None, list(paths.values()))
        graph = graph_for(settings)
        pool = pool or Pool.load(settings)
        parts = partition(settings.partition, pool.labels, graph.nodes, settings.seed)
        return cls(settings, graph, pool, parts)

    def site(self, node: int) -> Site | tuple[Any, ...]:
        """A node's site, or the arguments with which it opens it. Node 0 holds a test file."""
        if self.pool is not None:
            return self.pool.share(self.parts[node], node, self.graph.nodes)
        test = absolute_paths(dict(self.settings))["test_data"] if node == 0 else None
        return self.parts[node], Selection.of(self.settings), test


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
