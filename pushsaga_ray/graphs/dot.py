"""Graphviz's DOT. pydot parses it; NetworkX's converter would lose directions and subgraphs."""

import contextlib
import io
import re
from collections.abc import Iterator, Mapping
from typing import Any

from pushsaga_ray.errors import InputError
from pushsaga_ray.graphs.listing import Link, Listing, require_few_nodes


def dot(text: str, origin: str, lossy: bool = False) -> Listing:
    require_few_nodes(len(set(re.findall(r'-[->]\s*("[^"]*"|\w+)', text))), origin)
    try:
        import pydot
    except ImportError:
        raise InputError(
            f"{origin} is a DOT file, which needs pydot: pip install 'pushsaga-ray[dot]'."
        ) from None
    if not lossy:  # DOT's numerals have no exponent
        text = re.sub(r'("(?:\\.|[^"\\])*")|(?<==)\s*([\d.]+[eE][-+]?\d+)\b', _quoted, text)
    with contextlib.redirect_stdout(io.StringIO()) as complaint:
        graphs = pydot.graph_from_dot_data(text)
    if not graphs or len(graphs) > 1:
        raise ValueError((complaint.getvalue().splitlines() or ["it must hold one graph"])[-1])
    labels: dict[str, str | None] = {}
    defaults = {"dir": "forward" if graphs[0].get_type() == "digraph" else "none"}
    links = list(_links(graphs[0].obj_dict, defaults, labels))
    if any(link.weight for link in links):
        links = [link._replace(weight=link.weight or 1) for link in links]
    return Listing(links, labels, is_multigraph=not graphs[0].obj_dict["strict"])


def _links(
    graph: Mapping[str, Any], defaults: dict[str, str], labels: dict[str, str | None]
) -> Iterator[Link]:
    """The links of a graph or subgraph. Its nodes are added to `labels`."""
    kinds = ("nodes", "edges", "subgraphs")
    statements = [(kind, s) for kind in kinds for same in graph[kind].values() for s in same]
    for kind, statement in sorted(statements, key=lambda pair: pair[1]["sequence"]):
        given = {k: _unquoted(v) for k, v in statement["attributes"].items() if v is not None}
        if kind == "subgraphs":
            yield from _links(statement, defaults, labels)
        elif kind == "edges":
            ends: list[dict[str, str | None]] = [{}, {}]
            for end, point in zip(ends, statement["points"], strict=True):
                if isinstance(point, Mapping):
                    yield from _links(point, defaults, end)
                else:
                    end[_node(point)] = None
                labels.update({node: label or labels.get(node) for node, label in end.items()})
            given = defaults | given
            sources, targets = reversed(ends) if given["dir"] == "back" else ends
            two_way = given["dir"] in ("both", "none")
            rest = {name: value for name, value in given.items() if name != "dir"}
            link = Link("", "", given.get("weight"), two_way, attributes=rest)
            yield from (link._replace(source=a, target=b) for a in sources for b in targets)
        elif statement["name"] == "edge":
            defaults = defaults | given
        elif statement["name"] not in ("node", "graph"):
            node = _node(statement["name"])
            label = re.sub(r"\\[nlr]", " ", given.get("label", "")).replace(r"\N", node)
            labels[node] = label or labels.get(node)


def _quoted(found: re.Match[str]) -> str:
    return found[1] or f'"{found[2]}"'


def _node(point: object) -> str:
    """Without its port."""
    return _unquoted(re.findall(r'"(?:\\.|[^"])*"|[^:]+', str(point))[0])


def _unquoted(text: object) -> str:
    return re.sub(r'(?s)^"(.*)"$', r"\1", str(text)).replace('\\"', '"')
