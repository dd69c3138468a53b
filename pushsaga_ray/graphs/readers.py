"""Users' own graphs: files, NetworkX graphs and matrices."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from pushsaga_ray.arrays import Array, Matrix
from pushsaga_ray.errors import InputError, some
from pushsaga_ray.graphs import MOST_NODES
from pushsaga_ray.graphs.collect import Collected
from pushsaga_ray.graphs.graph import Graph
from pushsaga_ray.graphs.listing import GraphOptions, Listing, listing_of, require_few_nodes
from pushsaga_ray.graphs.matrices import are_surely_links, could_be_links, is_ambiguous
from pushsaga_ray.graphs.sites import by_name, by_position, name_key
from pushsaga_ray.graphs.stochastic import with_given
from pushsaga_ray.text import natural_key, open_text, suffix, tidy


def from_file(path: Path, options: GraphOptions) -> Graph:
    from networkx import NetworkXError

    from pushsaga_ray.graphs.formats import EDGE_LIST, FORMATS

    def not_read(name: str) -> InputError:
        read = ", ".join(form.name for form in FORMATS if form.read)
        return InputError(
            f"{path} is {name}, which is not read as a graph. Save it as an edge list "
            f"(source,target[,weight]), or as one of: {read}."
        )

    named = next((form for form in FORMATS if suffix(path) in form.suffixes), EDGE_LIST)
    form = named
    try:
        with open_text(path) as file:
            text = file.read().rstrip("\x1a")
        signed = (
            f for f in FORMATS if f.signature and re.search(f"(?im){f.signature}", text[:4000])
        )
        form = next(signed, named if named.read else EDGE_LIST)
        if options.bare and form.name != "GraphML":
            form = EDGE_LIST
        if form.read is not None:
            listing = form.read(text, str(path), options.lossy)
            if options.bare and form is EDGE_LIST:
                listing = Listing(link._replace(two_way=False) for link in listing.links)
            return _from_listing(listing, options, str(path))
    except InputError:
        if named.read or not path.is_file():
            raise
        form = named
    except (*_PARSE_ERRORS, NetworkXError) as error:
        raise InputError(
            f"{path} cannot be read as {form.name}: {str(error).rstrip('.')}."
        ) from None
    raise not_read(form.name)


_PARSE_ERRORS = (
    *(SyntaxError, ValueError, LookupError, TypeError, AttributeError, OverflowError),
    *(RecursionError, csv.Error),
)


def from_networkx(graph: Any, options: GraphOptions) -> Graph:
    require_few_nodes(len(graph), "The graph")
    return _from_listing(listing_of(graph, options.lossy), options, "The graph")


def is_matrix(rows: Sequence[object]) -> bool:
    """Whether a list is one graph's rows or links, and not a sequence of graphs."""
    first = rows[0] if rows else None
    return isinstance(first, list | tuple | np.ndarray) and len(first) > 0 and np.ndim(first) == 1


def from_frame(frame: object, options: GraphOptions) -> Graph:
    from pushsaga_ray.graphs.objects import frame_listing

    return _from_listing(frame_listing(frame), options, "The data frame")


def from_rows(rows: Sequence[Sequence[object]], options: GraphOptions) -> Graph:
    """A list of links, or the rows of a matrix."""
    from pushsaga_ray.graphs.objects import links_listing

    if len(rows[0]) not in (2, 3) or isinstance(rows[0], np.ndarray):
        return from_matrix(rows, options)
    cells = [list(map(str, row)) if isinstance(row, Iterable) else [] for row in rows[:4]]
    are_tuples, are_numbers = isinstance(rows[0], tuple), np.asarray(rows[0]).dtype.kind in "biuf"
    if are_numbers and len(rows) == len(rows[0]):
        is_matrix = not (are_tuples and could_be_links(cells) and are_surely_links(cells))
    else:
        is_matrix = are_numbers and not are_tuples and len(rows[0]) == 3 > len(rows)
    note = (
        f"The list can be a matrix or links, and is read as {'a matrix' if is_matrix else 'links'}."
        " To settle it, give a NumPy array or a NetworkX graph."
    )
    notes = (note,) * is_ambiguous(cells)
    if is_matrix:
        return from_matrix(rows, options, notes)
    return _from_listing(links_listing(rows)._replace(notes=notes), options, "The list of links")


def from_matrix(matrix: Matrix, options: GraphOptions, notes: tuple[str, ...] = ()) -> Graph:
    """Entry [i, r] is the weight on the edge r → i, as in the paper's B."""
    try:
        if np.iscomplexobj(matrix) and not options.lossy:
            raise InputError("A topology's matrix must hold real weights, not complex ones.")
        if np.ma.isMaskedArray(matrix) and not options.lossy:
            matrix = matrix.filled(0)
        B = sparse.coo_array(matrix if sparse.issparse(matrix) else np.asarray(matrix, float))
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            f"A topology is a name, a file, a NetworkX graph or a matrix; got {type(matrix)}."
        ) from None
    if B.ndim != 2 or B.shape[0] != B.shape[1] or not 0 < B.shape[0] <= MOST_NODES:
        raise InputError(
            f"A topology's matrix must be square, of 1 to {MOST_NODES:,} nodes; got {B.shape}."
        )
    if not np.isfinite(B.data).all() or (B.data < 0).any():
        raise InputError("A topology's matrix must hold finite weights that are not negative.")
    if options.undirected:
        B = sparse.coo_array(B.astype(float))
        B = sparse.coo_array(B + (B.T - B.T.multiply(B != 0)))
    graph = _from_edges(B.shape[0], B.col, B.row, B.data, options)
    graph = replace(graph, notes=(*notes, *graph.notes))
    return from_graph(graph, options._replace(undirected=False))


def from_graph(graph: Graph, options: GraphOptions) -> Graph:
    """A graph that is built already, such as a built-in topology."""
    if options.lossy:
        graph = replace(graph, given=None)
    if options.undirected:
        note = "With --undirected, a ps.Graph loses its weights. Give its source to keep them."
        graph = replace(graph.two_way(), notes=graph.notes + (note,) * graph.is_weighted)
    sites = options.sites
    if sites is None or len(sites) != graph.nodes or graph.names == tuple(sites):
        return graph
    is_named = graph.names != tuple(map(str, range(graph.nodes))) and not options.bare
    order = (
        by_name([graph.names, graph.ids or graph.names], sites, "The graph") if is_named else None
    )
    if order is None:
        return replace(graph, notes=(*graph.notes, by_position(graph.names, sites))).named(sites)
    return graph.renumbered(order).named(sites)


def _from_edges(
    nodes: int, sources: Array, targets: Array, weights: Array, options: GraphOptions
) -> Graph:
    graph = Graph.from_edges(nodes, sources, targets, weights)
    return graph if options.lossy else with_given(graph, sources, targets, weights)


def _from_listing(listing: Listing, options: GraphOptions, origin: str) -> Graph:
    found = Collected(listing, options, origin)
    order = list(range(len(found.ids)))
    if not listing.keeps_order:
        order.sort(key=lambda i: natural_key(name_key(found.ids[i])))
    ids, notes = [found.ids[i] for i in order], (*listing.notes, *found.notes())
    labels = ids if options.bare else [tidy(listing.labels.get(name) or name) for name in ids]
    shared = [label for label, count in Counter(map(name_key, labels)).items() if count > 1]
    names = ids if shared else labels
    if names != labels:
        notes += (f"{origin}: nodes go by their ids, as several have the label {some(shared)}.",)
    number, sites = list(range(len(ids))), options.sites
    if sites is not None:
        are_numbers = all(re.fullmatch(r"n?[0-9]+", name_key(name)) for name in ids)
        matched = by_name([labels, ids], sites, origin, must=not are_numbers)
        if matched is None:
            notes = (*notes, by_position(names, sites))
        number = matched or number
    ends = np.array(number)[np.argsort(order)][np.array(list(found.weights), int).reshape(-1, 2)]
    weights = np.array(list(found.weights.values()))
    graph = _from_edges(len(ids), ends[:, 0], ends[:, 1], weights, options)
    graph = replace(graph, names=tuple(names), ids=tuple(ids), notes=(*notes, *graph.notes))
    return graph.named(sites) if sites is not None and len(sites) == len(ids) else graph
