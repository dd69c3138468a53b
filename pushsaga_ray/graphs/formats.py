"""Graph files. A format is a function from the file's text to a `Listing`, and a row of FORMATS."""

import copy
import io
import re
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple
from xml.etree import ElementTree

import networkx as nx
from scipy import sparse
from scipy.io import mminfo, mmread

from pushsaga_ray.errors import InputError
from pushsaga_ray.graphs import matrices
from pushsaga_ray.graphs.dot import dot
from pushsaga_ray.graphs.edge_list import edge_list, has_header, lines_of, rows_of
from pushsaga_ray.graphs.listing import Link, Listing, listing_of, require_few_nodes, where


def table(text: str, origin: str, lossy: bool = False) -> Listing:
    """A square matrix, or else an edge list."""
    if lossy:
        return edge_list(text, origin, lossy)
    if (listing := matrices.matrix(text, origin)) is not None:
        return listing
    listing, rows = edge_list(text, origin), list(islice(rows_of(text), 5))
    doubt = matrices.doubt(rows, origin, "links") or matrices.doubt(rows[1:], origin, "links")
    is_settled = not rows or has_header(rows[0]) or (len(rows) > len(rows[0]) and not listing.notes)
    return listing if is_settled else listing._replace(notes=(*listing.notes, *doubt))


def graphml(text: str, origin: str, lossy: bool = False) -> Listing:
    """An edge may have a direction of its own, which NetworkX refuses. So all are made one-way."""
    require_few_nodes(text.count("<node "), origin)
    root = ElementTree.fromstring(text.lstrip())
    for graph in root.findall(".//{*}graph"):
        default = str(graph.get("edgedefault") == "directed")
        graph.set("edgedefault", "directed")
        for edge in graph.findall("{*}edge"):
            source, target = edge.attrib["source"], edge.attrib["target"]
            is_one_way = edge.attrib.pop("directed", default).lower() in ("true", "1")
            if not is_one_way and source != target:
                back = copy.copy(edge)
                back.attrib = {"source": target, "target": source}
                graph.append(back)
    if not lossy:
        _flatten(root)
    return listing_of(nx.parse_graphml(ElementTree.tostring(root, "unicode")), lossy)


def _flatten(root: ElementTree.Element) -> None:
    """NetworkX would skip further graphs, nested ones, and edges that share an id."""
    graphs = root.findall("{*}graph")
    if len(graphs) != 1:
        raise ValueError(f"it holds {len(graphs)} graphs, and must hold one")
    nodes, edges = root.findall(".//{*}node"), root.findall(".//{*}edge")
    linked = {edge.get(end) for edge in edges for end in ("source", "target")}
    kept = [node for node in nodes if node.find("{*}graph") is None or node.get("id") in linked]
    for element in (*nodes, *edges):
        element.attrib.pop("yfiles.foldertype", None)
        for nested in element.findall("{*}graph"):
            element.remove(nested)
    for number, edge in enumerate(edges):
        edge.set("id", str(number))
    graphs[0][:] = [*kept, *edges, *graphs[0].findall("{*}hyperedge")]


def gml(text: str, origin: str, lossy: bool = False) -> Listing:
    """Many files repeat an edge without saying that they hold a multigraph."""
    require_few_nodes(len(re.findall(r"node\s*\[", text)), origin)
    text = re.sub(r"\bgraph\s*\[", "graph [ multigraph 1 ", text, count=1)
    if not lossy:  # NetworkX ends a number without a point at its exponent
        pattern = r'("[^"]*"|#.*)|(?<![\w.])(\d+)(?=[eE][-+]?\d)'
        text = re.sub(pattern, lambda found: found[1] or f"{found[2]}.0", text)
    return listing_of(nx.parse_gml(text, label="id"), lossy)


def matrix_market(text: str, origin: str, lossy: bool = False) -> Listing:
    content = f"{text.strip()}\n".encode()
    rows, columns, entries, layout, field, _ = mminfo(io.BytesIO(content))
    require_few_nodes(rows, origin)
    if rows != columns or entries > 2 * len(content):
        raise ValueError(f"{rows} × {columns} with {entries} entries is not a whole square matrix")
    if not lossy:
        _require_entries(text, layout, field)
    A = sparse.coo_array(mmread(io.BytesIO(content)))
    A.eliminate_zeros()
    links = (Link(str(i + 1), str(j + 1), w) for i, j, w in zip(A.row, A.col, A.data, strict=True))
    notes = (f"{origin}: the entry in row i and column j is a link from i to j.",)
    nodes = dict.fromkeys(str(i + 1) for i in range(rows))
    return Listing(links, nodes, notes if (A.tocsr() != A.T).nnz else (), is_multigraph=True)


def _require_entries(text: str, layout: str, field: str) -> None:
    """SciPy reads as much of a line as suits the file's first one, and skips the rest."""
    real = r"[-+]?[\d.]+([eE][-+]?\d+)?"
    value = {"pattern": "", "integer": r"[-+]?\d+(\.0*)?"}.get(field, real)
    entry = re.compile((r"\d+\s+\d+\s*" if layout == "coordinate" else "") + value)
    for number, line in islice((x for x in lines_of(text) if x[1][0] != "%"), 1, None):
        if not entry.fullmatch(line):
            raise ValueError(f"line {number}, {line[:80]!r}, is not an entry of the type {field}")


def konect(text: str, origin: str, lossy: bool = False) -> Listing:
    """The first line says whether links are one-way. A third column weighs or counts them."""
    kind, weights = [*text.lstrip().partition("\n")[0].lower().lstrip("%").split(), ""][:2]
    if kind == "bip" or weights == "dynamic":
        raise InputError(f"{origin} is a bipartite or dynamic KONECT network, which is not read.")
    is_counted = weights in ("unweighted", "positive")
    width, missing = (2 if is_counted and lossy else 3), ["1"] * is_counted

    def cells(line: str) -> list[str]:
        found = line.split()
        return (found + missing * (len(found) == 2))[:width]

    links = _parsed(text, origin, cells, [("weight", str)], lossy)
    return Listing((link._replace(two_way=kind == "sym") for link in links), is_multigraph=True)


def networkx_edge_list(text: str, origin: str, lossy: bool = False) -> Listing:
    """`a b {'weight': 1.5}`, as `write_edgelist` gives it, with any delimiter."""

    def cells(line: str) -> list[str]:
        ends, brace, data = line.partition("{")
        names = re.split(r"\s*[,;|\t]\s*" if re.search(r"[,;|\t]", ends) else r"\s+", ends)
        data = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", " ".join(data.split()))
        return [*filter(None, names), brace + data if brace else "{}"]

    return Listing(_parsed(text, origin, cells, True, lossy))


def adjacency_list(text: str, origin: str, lossy: bool = False) -> Listing:
    """Each line is a node, and the nodes that it sends to."""
    require_few_nodes(len(set(text.split())), origin)
    lines = (line for _, line in lines_of(text, lossy))
    return listing_of(nx.parse_adjlist(lines, create_using=nx.MultiDiGraph))


def _parsed(
    text: str, origin: str, cells_of: Callable[[str], list[str]], data: object, lossy: bool
) -> Iterator[Link]:
    """The links that NetworkX finds, some lines at a time. It would skip a line that is short."""
    require_few_nodes(len(set(re.findall(r"(?m)^[^#%\s,;|]+", text))), origin)
    lines = lines_of(text, lossy)
    while batch := [(number, cells_of(line)) for number, line in islice(lines, 10_000)]:
        for number, cells in batch:
            if not 2 <= len(cells) <= 3 or cells[1].startswith("{"):
                raise InputError(f"{where(origin, number)}: expected a source and a target.")
        joined = ("\t".join(cells) for _, cells in batch)
        graph = nx.parse_edgelist(joined, None, "\t", nx.MultiDiGraph, data=data)
        yield from listing_of(graph).links


class Format(NamedTuple):
    name: str
    suffixes: tuple[str, ...]
    signature: str | None
    """A pattern that the start of such a file has. It counts for more than the suffix."""
    read: Callable[[str, str, bool], Listing] | None = None
    """None for a format that is known only so that it can be named."""


EDGE_LIST = Format("an edge list", (), None, table)
FORMATS = (
    Format("GraphML", (".graphml", ".xml"), r"<graphml\b", graphml),
    Format("DOT", (".dot", ".gv"), r"^\s*(strict\s+)?(di)?graph\b[^{\[,;]*\{(?!['}])", dot),
    Format("GML", (".gml",), r"^\s*graph\s*\[", gml),
    Format("Matrix Market", (".mtx",), r"\A\s*%+MatrixMarket", matrix_market),
    Format("KONECT", (), r"\A\s*%\s*(a?sym|bip)\b", konect),
    Format("a NetworkX edge list", (), r"^[^#{\n]+[\s,;|]\{'.*\}\s*$", networkx_edge_list),
    Format("a NetworkX adjacency list", (".adjlist",), None, adjacency_list),
    Format("GEXF", (".gexf",), r"<gexf\b"),
    Format("Pajek", (".net", ".paj"), r"^\*vertices\s"),
    Format("JSON", (".json", ".cyjs"), r'\A\s*(\{\s*"|\[\s*[\[{])'),
    Format("LEDA", (".gw", ".lgr"), r"^LEDA\.GRAPH"),
    Format("DIMACS", (".dimacs", ".col", ".gr"), r"^p (edge|sp|col) \d+ \d+"),
    Format("METIS", (".metis", ".graph"), None),
    Format("graph6", (".g6", ".s6"), r"\A>>(graph|sparse)6<<"),
    Format("a spreadsheet", (".xlsx", ".xls", ".ods"), None),
    Format("Parquet", (".parquet",), None),
    Format("a NumPy or MATLAB file", (".npy", ".npz", ".mat"), None),
    Format("a pickle", (".pkl", ".pickle", ".gpickle"), None),
    Format("an archive", (".zip", ".tar", ".tgz", ".7z"), None),
)
