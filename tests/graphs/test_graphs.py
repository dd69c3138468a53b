from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from hypothesis import given

import pushsaga_ray as ps
from pushsaga_ray.data.partition import partition
from pushsaga_ray.graphs import spectrum
from pushsaga_ray.graphs.cut import cut, owners
from tests.helpers import digraphs, train

NAMES = [
    "exponential",
    "ring",
    "ring-plus:0.3",
    "geometric",
    "random:0.4",
    "complete",
    "grid",
    "star",
    "one-peer",
]


def constants(topology, nodes=None):
    return ps.graph_constants(ps.make_graph(topology, nodes))


@pytest.mark.parametrize("nodes", [1, 2, 7, 30])
@pytest.mark.parametrize("name", NAMES)
def test_topologies_are_connected_with_weights_of_one_over_out_degree(name, nodes):
    graph = ps.make_graph(name, nodes)
    matrices = [graph.matrix(k).toarray() for k in range(graph.period)]
    assert nx.is_strongly_connected(nx.DiGraph(sum(matrices)))
    for B in matrices:
        assert B.diagonal().all() and np.allclose(B, (B > 0) / (B > 0).sum(axis=0))


@pytest.mark.parametrize(("nodes", "lam"), [(4, 1 / 3), (16, 0.6), (64, 5 / 7), (4096, 11 / 13)])
def test_exponential_graph(nodes, lam):
    c = constants("exponential", nodes)
    assert (c.lam, c.psi) == pytest.approx((lam, 1), abs=1e-9)


@pytest.mark.parametrize("nodes", [3, 16, 10_000])
def test_directed_cycle(nodes):
    assert 1 - constants("ring", nodes).lam == pytest.approx(1 - np.cos(np.pi / nodes), rel=1e-4)


def test_a_small_unbalanced_graph():
    c = constants(nx.DiGraph([(0, 1), (0, 2), (1, 2), (2, 0)]))
    assert (c.lam, c.h, c.T, c.psi) == pytest.approx((0.544042, 2, 2 / 3, 10.3516), rel=1e-5)
    assert c.pi == pytest.approx([1 / 3, 2 / 9, 4 / 9])


def test_a_period_of_one_peer_averages_exactly():
    assert constants("one-peer", 16).lam < 1e-12


def test_sparse_and_dense_solvers_agree(monkeypatch):
    dense = constants("geometric", 300)
    monkeypatch.setattr(spectrum, "DENSE_UP_TO", 0)
    assert constants("geometric", 300).lam == pytest.approx(dense.lam, abs=1e-9)


def test_a_solver_that_fails_says_so(monkeypatch):
    def give_up(*_, **__):
        raise spectrum.linalg.ArpackNoConvergence("", [], [])

    monkeypatch.setattr(spectrum.linalg, "eigsh", give_up)
    with pytest.raises(ps.RunError, match="did not converge"):
        constants("ring", 1000)


@given(digraphs())
def test_lemma_1(A):
    """‖Y_k − Y_∞‖₂ ≤ Tλᵏ, and B shrinks a disagreement by λ in the norm weighted by π."""
    B, c, y = A / A.sum(axis=0), constants(A), np.ones(len(A))
    assert B @ c.pi == pytest.approx(c.pi) and c.lam < 1
    x = np.cos(np.arange(len(A)))
    for k in range(40):
        assert np.abs(y - len(A) * c.pi).max() <= c.T * c.lam**k + 1e-12
        assert 1 / c.y_minus - 1e-8 <= y.min() <= y.max() <= c.y + 1e-8
        before, after = (np.linalg.norm((v - c.pi * v.sum()) / np.sqrt(c.pi)) for v in (x, B @ x))
        assert after <= c.lam * before + 1e-12
        x, y = B @ x, B @ y


def test_unreachable_nodes_are_named():
    with pytest.raises(ps.InputError, match="nodes c, d cannot be reached from node a"):
        ps.make_graph(nx.DiGraph(["ab", "ba", "ca", "dc"]))


def test_doubly_stochastic_methods_refuse_an_unbalanced_graph():
    with pytest.raises(ps.InputError, match=r"not balanced.*push-saga"):
        train(algorithm="gt-saga", topology="ring-plus:0.3")


def test_a_cut_keeps_neighbours_together():
    graph = ps.make_graph("geometric", 400)
    blocks = cut(graph, np.arange(400), 4)
    owner = owners(blocks)
    assert sorted(np.concatenate(blocks)) == list(range(400))
    assert np.mean(owner[graph.sources] != owner[graph.targets]) < 0.15


@pytest.mark.parametrize("spec", ["iid", "contiguous", "uneven", "by-label", "dirichlet:0.01"])
def test_a_partition_deals_each_row_once_and_leaves_no_node_empty(spec):
    parts = partition(spec, np.arange(50) % 3, 9, seed=1)
    assert len(parts) == 9 and all(map(len, parts))
    assert sorted(np.concatenate(parts)) == list(range(50))


CLEAN = "source,target,weight\na,b,1.5\nb,c,1\nc,a,2\na,c,0.5\n"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", ";").replace(".", ",").encode(),
        CLEAN.replace(",", " ").partition("\n")[2].encode(),
        ("Our links\n" + CLEAN.replace("\n", ",\n").replace("c,a", " C , A")).encode(),
        b"# a comment\nWeight,To,From\n1.5,b,a\n1,c,b\n2,a,c\n0.5,c,a\n",
    ],
)
def test_edge_lists_as_people_save_them(tmp_path, content):
    (tmp_path / "links.csv").write_bytes(content)
    shares = np.array([[1, 0, 2], [1.5, 1, 0], [0.5, 1, 2]])
    assert np.allclose(ps.make_graph("links.csv").matrix().toarray(), shares / shares.sum(axis=0))


def test_graphml_networkx_and_a_matrix_give_one_graph():
    graph = nx.DiGraph([(0, 1), (0, 2), (1, 2), (2, 0)])
    nx.write_graphml(graph, "g.graphml")
    Path("wide.graphml").write_text(Path("g.graphml").read_text(), "utf-16")
    sources = ("g.graphml", "wide.graphml", graph, nx.to_numpy_array(graph).T)
    for source in sources:
        B = ps.make_graph(source).matrix().toarray()
        assert np.allclose(B, [[1 / 3, 0, 1 / 2], [1 / 3, 1 / 2, 0], [1 / 3, 1 / 2, 1 / 2]])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a,b\nb\nb,a\n", "line 2: expected source,target"),
        ("a,b,1\nb,a,-1\n", "line 2: a weight must be a positive number"),
        ("a,b,1\nb,a,1\na,b,2\n", "line 3: a → b is listed twice"),
    ],
)
def test_a_bad_edge_list_is_refused_with_its_line(tmp_path, content, cause):
    (tmp_path / "links.csv").write_text(content)
    with pytest.raises(ps.InputError, match=cause):
        ps.make_graph("links.csv")
