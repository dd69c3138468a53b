"""A graph as its source lists it, which is what every reader gives."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from pushsaga_ray.errors import InputError
from pushsaga_ray.graphs import MOST_NODES

_WEIGHT = re.compile(r"(?i)(edge|link)?[ _.-]?(weights?|wt|wgt|w|gewicht|poids|peso)( *[(\[].*)?")


class GraphOptions(NamedTuple):
    sites: Sequence[str] | None = None
    undirected: bool = False
    bare: bool = False
    """Read as runs of format 1 did: no labels, and every line a one-way link."""
    lossy: bool = False
    """Read as runs of formats 1 and 2 did: no matrix in a table, no weights but `weight`, no sum
    of parallel links, and no given weights for `pull` and `average`."""


class Link(NamedTuple):
    source: str
    target: str
    weight: object = None
    two_way: bool = False
    line: int | None = None
    attributes: Mapping[str, object] = {}
    """What else the source says of the link."""


class Listing(NamedTuple):
    links: Iterable[Link]
    """May be lazy, so that a graph with too many nodes is never read to its end."""
    labels: Mapping[str, str | None] = {}
    """The label of each node that is declared apart from the links, by its id."""
    notes: tuple[str, ...] = ()
    is_multigraph: bool = False
    """Whether a link that is listed again is a further link."""
    keeps_order: bool = False
    """Whether the nodes are numbered as they are declared, and not by their ids."""


def means_weight(name: str) -> bool:
    return bool(_WEIGHT.fullmatch(name.strip()))


def listing_of(graph: Any, lossy: bool = False) -> Listing:
    """Of a NetworkX graph, whose nodes may have a `label` or a `name`."""
    defaults = graph.graph.get("edge_default", {})
    if lossy and all(weight is None for *_, weight in graph.edges(data="weight")):
        defaults = {}
    edges = ((a, b, {**defaults, **data}) for a, b, data in graph.edges(data=True))
    links = (
        Link(str(a), str(b), data.get("weight"), not graph.is_directed(), attributes=data)
        for a, b, data in edges
    )
    keys = ("label", "Label", "name", "Name", *(() if lossy else ("LABEL", "NAME")))
    labels = {str(node): _label(data, keys) for node, data in graph.nodes(data=True)}
    if len(labels) < len(graph) and not lossy:
        raise InputError("Two nodes of the graph are written alike, as 1 and '1' are. Rename one.")
    return Listing(links, labels, is_multigraph=graph.is_multigraph())


def _label(attributes: Mapping[str, object], keys: Sequence[str]) -> str | None:
    found = (attributes.get(key) for key in keys)
    return next((str(label) for label in found if label not in (None, "")), None)


def weight_of(link: Link, origin: str, bare: bool = False) -> float | None:
    """A comma is a decimal one. Where it may part thousands, only a `bare` reading guesses."""
    if link.weight is None:
        return None
    text = str(link.weight)
    if "," in text and not bare and re.fullmatch("[1-9][0-9]{0,2},[0-9]{3}", text):
        raise InputError(
            f"{where(origin, link.line)}: the weight {text!r} can be read in two ways. Write "
            f"{text.replace(',', '')} or {text.replace(',', '.')}."
        )
    try:
        weight = float(Fraction(text) if re.fullmatch(r"\d+/\d+", text) else text.replace(",", "."))
    except (ValueError, ZeroDivisionError):
        weight = math.nan
    if not 0 < weight < math.inf:
        raise InputError(
            f"{where(origin, link.line)}: a weight must be a positive number; "
            f"got {text!r} on {link.source} → {link.target}."
        )
    return weight


def where(origin: str, line: int | None) -> str:
    return origin if line is None else f"{origin}, line {line}"


def require_few_nodes(count: int, origin: str) -> None:
    if count > MOST_NODES:
        raise InputError(f"{origin} has more than {MOST_NODES:,} nodes, which is the limit.")
