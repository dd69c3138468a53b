"""Tree-SAGA on slow graphs, and against Push-SAGA on thirty random ones. It draws their figure."""

from collections.abc import Iterator
from functools import partial

import networkx as nx
import numpy as np
from sklearn.datasets import load_breast_cancer

from benchmarks.chart import DOCS
from benchmarks.harness import Data, mnist_problem, train
from pushsaga_ray.reports import plots

MOST_ROUNDS = 30_000
"""Push-SAGA is stopped here."""
fit = partial(train, actors="none", quiet=True, partition="by-label")


def random_graph(rng: np.random.Generator) -> nx.DiGraph:
    """A cycle with some more links, which are one-way, and near ones or anywhere."""
    nodes = int(rng.integers(8, 97))
    graph, reach = nx.cycle_graph(nodes, nx.DiGraph), rng.choice([3, 8, nodes])
    for source in rng.integers(nodes, size=int(nodes * 10 ** rng.uniform(-1.5, 0.5))):
        graph.add_edge(int(source), int(source + rng.integers(-reach, reach + 1)) % nodes)
    return nx.relabel_nodes(graph, dict(enumerate(rng.permutation(nodes).tolist())))


def run(data: Data) -> Iterator[str]:
    cancer = {"data": load_breast_cancer(return_X_y=True)}
    chain = nx.DiGraph([*nx.path_graph(40).edges, *((node, 0) for node in range(1, 40))])
    for name, problem in {
        "ring of 16": cancer | {"topology": "ring", "nodes": 16},
        "ring of 64": cancer | {"topology": "ring", "nodes": 64},
        "grid of 64": cancer | {"topology": "grid", "nodes": 64},
        "chain of 40": cancer | {"topology": chain},
        "MNIST, geometric of 500": mnist_problem(data) | {"topology": "geometric", "nodes": 500},
    }.items():
        whole, lossy = (fit(**problem, algorithm="tree-saga", link_loss=p) for p in (0, 0.3))
        assert whole.status == lossy.status == "converged"
        yield f"{name}: depth {whole.depth}, {whole.rounds:,} rounds; 30% lost: {lossy.rounds:,}"
    figure, (ax,) = plots.panels(1)
    styles, rng, found = plots.styles(["Tree-SAGA", "Push-SAGA"]), np.random.default_rng(2026), []
    for graph in (random_graph(rng) for _ in range(30)):
        tree = fit(**cancer, topology=graph, algorithm="tree-saga")
        gossip = fit(**cancer, topology=graph, rounds=MOST_ROUNDS, tolerance=1e-12)
        found.append((nx.diameter(graph), tree.rounds, gossip.rounds, tree.status == "converged"))
    diameters, trees, gossips, converged = np.array(found).T
    is_cut = gossips >= MOST_ROUNDS
    ax.plot(diameters, trees, ls="", label="Tree-SAGA", **styles["Tree-SAGA"])
    ax.plot(diameters[~is_cut], gossips[~is_cut], ls="", label="Push-SAGA", **styles["Push-SAGA"])
    colour = styles["Push-SAGA"]["color"]
    ax.plot(diameters[is_cut], gossips[is_cut], "x", color=colour, label="Push-SAGA, not done yet")
    ax.set(xscale="log", yscale="log", xlabel="diameter", ylabel="rounds to a gap of 1e-12")
    ax.set_xticks([5, 10, 20, 40, 80], ["5", "10", "20", "40", "80"])
    ax.set_xticks([], minor=True)
    ax.legend(fontsize="small")
    (DOCS / "figures/diameter.png").write_bytes(plots.png(figure))
    each = trees / diameters
    yield f"{converged.sum()} of 30 random ones converge, in {trees.min()} to {trees.max()} rounds"
    yield f"their diameters: {diameters.min()} to {diameters.max()}"
    yield f"rounds over the diameter: {each.min():.0f} to {each.max():.0f}"
    yield f"Push-SAGA is faster on {(gossips < trees).sum()}, and not done on {is_cut.sum()}"
