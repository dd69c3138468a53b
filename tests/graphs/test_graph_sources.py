"""Every link, weight and label of a file or an object counts, or a note says that it does not."""

from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest

import pushsaga_ray as ps

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

LINKS = [(0, 1, 3), (0, 2, 1), (1, 2, 1), (2, 0, 1)]
WEIGHTED = np.array([[2, 0, 1], [3, 1, 0], [1, 1, 1]]) / [6, 2, 2]
PLAIN = (WEIGHTED > 0) / np.array([3, 2, 2])
NODES = '<node id="0"/><node id="1"/><node id="2"/>'
MTX = "%%MatrixMarket matrix coordinate "


def read(source):
    if isinstance(source, str):
        Path("g.txt").write_text(source, "utf-8")
        source = "g.txt"
    return ps.make_graph(source)


def lines(form, links=LINKS):
    return "".join(form.format(*link) + "\n" for link in links)


def gml(form):
    edges = lines("edge [ source {} target {} " + form + " ]")
    return f"graph [ directed 1 node [ id 0 ] node [ id 1 ] node [ id 2 ] {edges} ]"


def graphml(body, more=""):
    return f'<graphml><graph edgedefault="directed">{body}</graph>{more}</graphml>'


def digraph(attribute):
    return nx.DiGraph([(a, b, {attribute: w}) for a, b, w in LINKS])


PARALLEL = [(a, b) for a, b, w in LINKS for _ in range(w)]
EDGES = lines('<edge id="e" source="{}" target="{}"/>', PARALLEL)
KEPT = {
    "exponent": (gml("weight {}e+02"), ""),
    "small exponent": (gml("weight {}E-5"), ""),
    "exponent in DOT": (f"digraph {{ {lines('{} -> {} [weight={}e2]')} }}", ""),
    "unit": ("from;to;Weight (kg)\n" + lines("{};{};{}"), "weighted by"),
    "capital": (digraph("Weight"), "weighted by"),
    "dict": (lines("{} {} {{'edge_weight': {}}}"), "weighted by"),
    "commented header": ("# target,source,weight\n" + lines("{1},{0},{2}"), ""),
    "multigraph": (nx.MultiDiGraph(PARALLEL), "added up"),
    "shared edge ids": (graphml(NODES + EDGES), "added up"),
    "nested": (
        graphml(f'<node id="g"><graph edgedefault="directed">{NODES}{EDGES}</graph></node>'),
        "added up",
    ),
    "parallel in DOT": (f"digraph {{ {lines('{} -> {}', PARALLEL)} }}", "added up"),
    "KONECT's counts": ("% asym positive\n" + lines("{} {} {}"), ""),
    "KONECT's repeats": ("% asym positive\n" + lines("{} {}", PARALLEL), "added up"),
    "gaps": ("0.2,,0.1\n0.3,0.1,\n0.1,0.1,0.1\n", "from j to i"),
    "empty column": (",2,0,1\n,3,1,0\n,1,1,1\n", "from j to i"),
    "triples": (LINKS, ""),
    "dicts": (list(digraph("weight").edges(data=True)), ""),
    "pandas": (nx.to_pandas_edgelist(digraph("weight")), ""),
    "polars": (pl.DataFrame(LINKS, ["source", "target", "weight"], orient="row"), ""),
}
UNUSED = {
    "column": ("Source,Target,Count\n" + lines("{},{},{}"), "'Count'"),
    "guessed header": ("u v km\n" + lines("{} {} {}"), "'km'"),
    "GML": (gml("value {}"), "'value'"),
    "DOT": (f"digraph {{ {lines('{} -> {} [label={}]')} }}", "'label'"),
    "GraphML": ("\n".join(nx.generate_graphml(digraph("speed"))), "'speed'"),
    "NetworkX": (digraph("capacity"), "'capacity'"),
    "repeated line": (lines("{},{}", PARALLEL), "counts once"),
    "pairs": (PARALLEL, "counts once"),
    "above the header": ("1,0\nfrom,to\n" + lines("{},{}"), "left out"),
    "spelling": ("a,b\nA,c\nb,c\nc,a\n", "'A' is 'a'"),
    "numbered names": ("#1,Site #2\n#1,Site #3\nSite #2,Site #3\nSite #3,#1\n", ""),
    "shared labels": (
        gml("").replace("id 0", 'id 0 label "x"').replace("id 1", 'id 1 label "x"'),
        "label x",
    ),
}


@pytest.mark.parametrize("case", [*KEPT, *UNUSED])
def test_weights_count_or_a_note_names_them(case):
    source, note = (KEPT | UNUSED)[case]
    graph = read(source)
    assert np.allclose(graph.matrix().toarray(), WEIGHTED if case in KEPT else PLAIN)
    assert note in " ".join(graph.notes) and bool(note) == bool(graph.notes)


def test_parallel_two_way_links_add_up_and_a_self_loop_counts_once():
    graph = nx.MultiGraph([(0, 1), (1, 0), (1, 2), (0, 0), (1, 1), (2, 2)])
    A = nx.to_numpy_array(graph)
    for source in graph, "\n".join(nx.generate_graphml(graph)), "\n".join(nx.generate_gml(graph)):
        assert np.allclose(read(source).matrix().toarray(), A / A.sum(axis=0))


@pytest.mark.parametrize("n", [2, 3, 4, 14])
def test_a_square_table_is_a_matrix(n):
    A = np.eye(n) + 2.5 * np.roll(np.eye(n), 1, axis=0) * np.arange(1, n + 1)
    names, counted = [f"s{n - i}" for i in range(n)], [str(i) for i in range(n)]
    frame, bare = pd.DataFrame(A, names, names), pd.DataFrame(A)
    np.savetxt("saved.txt", A)
    np.savetxt("headed.txt", A, delimiter=",", header=",".join(names))
    unnamed = [Path("saved.txt"), bare, bare.to_csv(), bare.to_csv(index=False, header=False)]
    named = [
        *(frame, frame.iloc[::-1], frame.reset_index(drop=True), Path("headed.txt")),
        *(frame.to_csv(), frame.to_csv(sep="\t"), frame.to_csv(index=False)),
        *(frame.to_csv(header=False), frame.to_csv(sep=" ", index_label=False)),
        "Weights\n" + frame.replace(0, np.nan).to_csv(sep=";", decimal=","),
        frame.T.to_csv(index_label="from/to"),
        pl.DataFrame(A, names, orient="row"),
    ]
    for number, source in enumerate([*unnamed, *named]):
        graph = read(source)
        assert np.allclose(graph.matrix().toarray(), A / A.sum(axis=0)), source
        assert list(graph.names) == (counted if number < len(unnamed) else names), source


@pytest.mark.parametrize(
    ("source", "links", "reading"),
    [
        ("1,2,5\n2,3,1\n3,1,1\n", 3, "read as links"),
        ("2,1,1\n1,2,1\n1,1,2\n", 6, "read as a matrix"),
        ([(0, 1, 5), (1, 2, 1), (2, 0, 1)], 3, "read as links"),
        ([[0, 1, 5], [1, 2, 1], [2, 0, 1]], 5, "read as a matrix"),
    ],
)
def test_a_table_that_can_be_both_gets_a_note(source, links, reading):
    graph = read(source)
    assert (graph.nodes, graph.edges) == (3, links) and reading in graph.notes[0]


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (graphml(NODES + EDGES, "<graph/>"), "holds 2 graphs"),
        (MTX + "pattern general\n2 2 2\n1 2 5\n2 1 1\n", "line 3"),
        (MTX + "integer general\n2 2 2\n1 2 1.5\n2 1 1\n", "line 3"),
        (MTX + "real general\n2 2 2\n1 2 1,5\n2 1 1\n", "line 3"),
        (",a,b\na,1,1\nc,1,1\n", "same labels"),
        (",a,b\na,1,n/a\nb,1,1\n", "got 'n/a' on b → a"),
        ("0.5,n/a,0.2\n0.2,0.5,0.3\n0.3,0.2,0.5\n", "got 'n/a' on 1 → 0"),
        ("0,1,0\n1,0,0\n0,0,0\n", "node 2 cannot be reached"),
        (nx.Graph([(1, 2), (2, "1")]), "written alike"),
        (np.ones((2, 2)) + 1j, "complex"),
    ],
    ids=range(10),
)
def test_what_cannot_be_kept_is_refused(source, cause):
    with pytest.raises(ps.InputError, match=cause):
        read(source)


def test_the_samples(real_data):
    traffic, matrix, exponent = (
        ps.make_graph(real_data / "misread" / name)
        for name in ("traffic.csv", "matrix.csv", "exponent.gml")
    )
    assert "'Count'" in traffic.notes[0] and "name it `weight`" in traffic.notes[0]
    assert np.allclose(matrix.matrix().toarray(), (1 + np.eye(3)) / 4) and not matrix.notes
    assert np.allclose(exponent.matrix().toarray(), WEIGHTED)
