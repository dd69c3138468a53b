"""From whatever the user gave as a topology to a checked `Graph`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from pushsaga_ray.errors import InputError, counted
from pushsaga_ray.graphs import readers
from pushsaga_ray.graphs.graph import Graph
from pushsaga_ray.graphs.listing import GraphOptions
from pushsaga_ray.graphs.stochastic import if_mixing, in_turn
from pushsaga_ray.graphs.topologies import TOPOLOGIES, named_topology

DEFAULT_NODES = 8


def make_graph(
    topology: object,
    nodes: int | None = None,
    seed: int = 0,
    sites: Sequence[str] | None = None,
    *,
    undirected: bool = False,
    bare: bool = False,
    lossy: bool = False,
) -> Graph:
    """A strongly connected graph from a name, a file, a NetworkX graph, a matrix, or a list of
    those that repeats round by round. `sites` are the names of the shards, in order.

    `undirected` makes every link two-way. `bare` reads a file as runs of format 1 did, and
    `lossy` reads any topology as runs of formats 1 and 2 did.

    >>> ps.make_graph("ring", nodes=4).edges
    4
    """
    found = f"--shards matches {counted(len(sites or ()), 'file')}"
    if sites is not None and nodes not in (None, len(sites)):
        raise InputError(f"--nodes is {nodes}, but {found}. Leave it out.")
    nodes = nodes if sites is None else len(sites)
    sources: Sequence[object] = [topology]
    if isinstance(topology, list | tuple) and not readers.is_matrix(topology):
        sources = topology
    options = GraphOptions(sites, undirected, bare, lossy or bare)
    graphs = [_one_graph(source, nodes, seed, options) for source in sources]
    if not graphs:
        raise InputError("The sequence of graphs is empty.")
    graph = graphs[0]
    for number, other in enumerate(graphs):
        if other.nodes != graph.nodes:
            raise InputError(
                f"The graphs differ in size: graph 0 has {graph.nodes} nodes and graph {number} "
                f"has {other.nodes}. Put every node in every graph, with or without links."
            )
        if not _name_alike(graph, other):
            raise InputError(f"Graphs 0 and {number} name their nodes differently.")
    if len(graphs) > 1:
        notes = tuple(dict.fromkeys(note for g in graphs for note in g.notes))
        graph = replace(in_turn(graphs), names=graph.names, ids=graph.ids, notes=notes)
    if nodes not in (None, graph.nodes):
        given = f"--nodes is {nodes}" if sites is None else found
        raise InputError(f"The graph has {graph.nodes} nodes, but {given}. Make them agree.")
    if any(map(len, graph.cut_off())):
        graph.require_strongly_connected(_advice(graph, sources))
    return if_mixing(graph)


def _one_graph(source: object, nodes: int | None, seed: int, options: GraphOptions) -> Graph:
    if isinstance(source, str | Path):
        name, path = str(source).strip().lower().partition(":")[0], Path(source).expanduser()
        if name not in TOPOLOGIES and (path.exists() or path.suffix or len(path.parts) > 1):
            return readers.from_file(path, options)
        source = named_topology(str(source), nodes or DEFAULT_NODES, seed)
    if isinstance(source, Graph):
        return readers.from_graph(source, options)
    if hasattr(source, "is_directed"):
        return readers.from_networkx(source, options)
    if (
        not options.lossy
        and (hasattr(source, "to_csv") or hasattr(source, "write_csv"))
        and hasattr(source, "columns")
    ):
        return readers.from_frame(source, options)
    if not options.lossy and isinstance(source, list | tuple) and readers.is_matrix(source):
        return readers.from_rows(source, options)
    return readers.from_matrix(source, options)


def _name_alike(a: Graph, b: Graph) -> bool:
    """A graph without labels may go by the ids of one that has them."""
    return a.names in (b.names, b.ids) or a.ids == b.names


def _advice(graph: Graph, sources: Sequence[object]) -> str:
    """For a graph that lacks only the links' reverses."""
    if any(map(len, graph.two_way().cut_off())):
        return ""
    is_file = any(isinstance(source, str | Path) for source in sources)
    cause = "Each line of an edge list is a one-way link. " if is_file else ""
    return f"{cause}If the links are two-way, pass --undirected; if not, add the missing ones."
