import gzip
import json
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from scipy.io import mmwrite

import pushsaga_ray as ps
from pushsaga_ray.graphs import readers
from tests.helpers import digraphs, rows, train

CYCLE = {"ab", "bc", "ca"}
PATH = {"ab", "ba", "bc", "cb"}


def links(graph):
    ends = zip(graph.sources, graph.targets, strict=True)
    return {graph.names[a] + graph.names[b] for a, b in ends if a != b}


def read(name, text, **options):
    Path(name).write_text(text, "utf-8")
    return ps.make_graph(name, **options)


def graphml(default, *edges):
    nodes = "".join(f'<node id="{name}"/>' for name in "abc")
    tags = "".join(f'<edge source="{e[0]}" target="{e[1]}" {e[2:]}/>' for e in edges)
    return f'<graphml><graph edgedefault="{default}">{nodes}{tags}</graph></graphml>'


def labelled(*labels):
    """The cycle through these labels, whose ids are numbers."""
    graph = nx.cycle_graph(len(labels), nx.DiGraph)
    nx.set_node_attributes(graph, dict(enumerate(labels)), "label")
    nx.write_graphml(graph, "cycle.graphml")
    return "cycle.graphml"


def write_sites(*names):
    Path("sites").mkdir()
    for seed, name in enumerate(names):
        np.savetxt(
            f"sites/{name}.csv",
            np.c_[rows(12, 2, seed=seed)],
            "%g",
            ",",
            header="u,v,label",
            comments="",
        )
    return "sites/*.csv"


WRITERS = {
    "g.graphml": nx.write_graphml,
    "g.gml": nx.write_gml,
    "g.dot": nx.nx_pydot.write_dot,
    "g.mtx": lambda graph, name: mmwrite(name, nx.to_scipy_sparse_array(graph)),
    "g.edgelist": nx.write_edgelist,
    "commas.txt": lambda graph, name: nx.write_edgelist(graph, name, delimiter=","),
    "g.txt.gz": nx.write_weighted_edgelist,
}


@given(digraphs(most=4))
def test_every_format_gives_the_graph_that_was_written(A):
    A = A * (1 + np.arange(A.size).reshape(A.shape)) / 4
    graph = nx.from_numpy_array(A.T, create_using=nx.DiGraph)
    for name, write in WRITERS.items():
        write(graph, name)
        assert np.allclose(ps.make_graph(name).matrix().toarray(), A / A.sum(axis=0)), name


GML = 'graph [ node [ id 1 label "a" ] node [ id 2 label "b" ] node [ id 3 label "c" ] %s ]'


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("g.csv", "node1,node2\na,b\nb,c\nc,a\n", CYCLE),
        ("g.csv", "node2,node1\nb,a\nc,b\na,c\n", CYCLE),
        ("g.csv", "ToNodeId,FromNodeId,km\nb,a,3\nc,b,0\na,c,9\n", CYCLE),
        ("g.csv", "node1,node2\nnode2,node1\n", {"node1node2", "node2node1"}),
        ("g.csv", "Source,Target,Type\na,b,Undirected\nb,c,Directed\nc,a,\n", CYCLE | {"ba"}),
        ("g.txt", "# Undirected graph: g.txt\n# FromNodeId\tToNodeId\na\tb\nb\tc\n", PATH),
        ("out.g", "% asym unweighted\n% 3 3 3\na b\nb c\nc a\n", CYCLE),
        ("out.g", "% sym positive\na b 1 1700000\na b 2 1700001\nb c 1 1700002\n", PATH),
        ("g.txt", "a b {'weight': np.float64(2.0)}\nb c {'weight': 1}\nc a {'weight': 1}", CYCLE),
        ("g.adjlist", "a b c\nb c\nc a\n", CYCLE | {"ac"}),
        ("g.graphml", graphml("undirected", "ab", "bc"), PATH),
        ("g.graphml", graphml("directed", 'ab directed="false"', "bc", "ca"), CYCLE | {"ba"}),
        ("g.txt", graphml("undirected", *(f'{e} directed="true"' for e in CYCLE)), CYCLE),
        ("g.gml", GML % ("edge [ source 1 target 2 ] " * 2 + "edge [ source 2 target 3 ]"), PATH),
        ("g.dot", "graph { a -- b -- c }", PATH),
        ("g.dot", "digraph { node [shape=box]; a:n -> b; b -> c; a -> c [dir=back] }", CYCLE),
        ("g.gv", 'digraph { 1 [label="b"]; subgraph s { edge [dir=both]; 1 -> {a "c"} } }', PATH),
        ("g.mtx", "%%MatrixMarket matrix coordinate pattern symmetric\n2 2 1\n2 1", {"12", "21"}),
    ],
    ids=range(18),
)
def test_a_files_own_header_labels_and_directions_count(name, text, expected):
    assert links(read(name, text)) == expected


def test_one_way_lines_are_explained_and_can_be_made_two_way(pushsaga):
    Path("path.txt").write_text("a b\nb c\n")
    code, _, err = pushsaga("graph", "path.txt")
    assert code == 2 and "one-way" in err and "--undirected" in err
    result = train(topology="path.txt", undirected=True, classes=(3, 8), epochs=1, out="run")
    assert links(result.record.graph) == PATH
    assert links(ps.resume("run", epochs=2, quiet=True).record.graph) == PATH


def test_undirected_keeps_the_weights_and_applies_to_every_kind_of_topology():
    shares = np.array([[2, 5, 0], [2, 4, 3], [0, 3, 3]])
    from_file = read("g.csv", "a,b,2\nb,a,5\nb,c,3\n", undirected=True)
    from_matrix = ps.make_graph([[0, 5, 0], [2, 0, 0], [0, 3, 0]], undirected=True)
    for graph in (from_file, from_matrix):
        assert np.allclose(graph.matrix().toarray(), shares / shares.sum(axis=0))
    ring = nx.to_numpy_array(nx.cycle_graph(5)) + np.eye(5)
    assert np.allclose(ps.make_graph("ring", 5, undirected=True).matrix().toarray(), ring / 3)


def test_labels_are_matched_to_sites_from_a_file_networkx_or_a_graph():
    file, sites = labelled("São Paulo", "New York", "Bra"), ["bra", "new_york", "sao-paulo"]
    assert ps.make_graph(file).names == ("São Paulo", "New York", "Bra")
    for source in (file, nx.read_graphml(file), ps.make_graph(file), [file, file]):
        graph = ps.make_graph(source, sites=sites)
        assert links(graph) == {"sao-paulonew_york", "new_yorkbra", "brasao-paulo"}
        assert graph.notes == ()
    with pytest.raises(ps.InputError, match=r"No shard is called Bra\. No node is called alba"):
        ps.make_graph(file, sites=["alba", *sites[1:]])


def test_abilene_joins_the_right_cities(real_data):
    file = real_data / "graphs/Abilene.graphml"
    known = nx.read_graphml(file)
    city = {node: label.lower().replace(" ", "_") for node, label in known.nodes(data="label")}
    expected = {city[a] + city[b] for a, b in known.to_directed().edges()}
    assert (
        len(expected) == 28 and links(ps.make_graph(file, sites=sorted(city.values()))) == expected
    )


@pytest.mark.parametrize(
    ("topology", "match"),
    [
        ("ring", "0 = a, 1 = b, 2 = c"),
        ("numbers.txt", "1 = a, 2 = b, 3 = c"),
        ("cycle.graphml", "Z = a, Y = b, X = c"),
    ],
)
def test_a_match_by_position_is_printed_and_kept(pushsaga, topology, match):
    Path("numbers.txt").write_text("1 2\n2 3\n3 1\n")
    labelled(*"ZYX")
    options = "--actors", "none", "--epochs", 0, "--out", "run"
    code, _, err = pushsaga(
        "run", "--shards", write_sites(*"abc"), "--topology", topology, *options
    )
    assert code == 0 and err.count(f"by position: {match}.") == 1
    assert match in " ".join(json.loads(Path("run/summary.json").read_text())["notes"])


def test_a_run_of_format_1_resumes_with_the_graph_that_it_had():
    """It matched the ids to the files in order, and its config.toml has no `reading`."""
    options = {"shards": write_sites(*"abc"), "topology": labelled(*"acb"), "step_size": 0.1}
    assert links(train(**options, epochs=0).record.graph) == {"ac", "cb", "ba"}
    train(**options, epochs=1, reading=1, out="run")
    config = Path("run/config.toml")
    config.write_text(config.read_text().replace("reading = 1\n", ""))
    for epochs in (2, 3):
        assert links(ps.resume("run", epochs=epochs, quiet=True).record.graph) == CYCLE


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("g.xml", b'<?xml version="1.0"?><gexf></gexf>', "is GEXF, which is not read"),
        ("g.txt", b'*Vertices 2\n1 "a"\n2 "b"\n*Arcs\n1 2\n', "is Pajek, which is not read"),
        ("g.json", b'{"nodes": []}', "is JSON, which is not read"),
        ("g.xlsx", b"PK\x03\x04\0\0", "is a spreadsheet, which is not read"),
        ("out.g", b"% bip unweighted\n1 1\n", "bipartite"),
        ("out.g", b"% sym unweighted\n1 2\n3\n", "line 3: expected a source and a target"),
        ("g.gml", b"graph [ node [ id", "cannot be read as GML"),
        ("g.dot", b"digraph { a -> ", "cannot be read as DOT"),
        ("g.graphml", b"<graphml><graph>", "cannot be read as GraphML"),
        ("g.mtx", b"%%MatrixMarket matrix coordinate real general\n2 2 2\n1 2 1\n", "as Matrix M"),
        ("g.csv", b"", "has no nodes"),
        ("g.csv", b'a,b,"1,250"\nb,a,7\n', "line 1: the weight '1,250' can be read in two ways"),
    ],
    ids=range(12),
)
def test_a_format_that_is_not_read_or_is_broken_is_named(name, content, cause):
    Path(name).write_bytes(content)
    with pytest.raises(ps.InputError, match=cause):
        ps.make_graph(name)


def test_too_many_nodes_are_refused_before_the_rest_is_parsed():
    lines = "".join(f"{2 * i} {2 * i + 1}\n" for i in range(readers.MOST_NODES // 2 + 1))
    Path("g.txt.gz").write_bytes(gzip.compress(f"{lines}not a link at all\n".encode(), 1))
    with pytest.raises(ps.InputError, match="more than 100,000 nodes"):
        ps.make_graph("g.txt.gz")
