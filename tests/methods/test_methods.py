"""Every method, order and compiled model against the oracle, on uneven shards."""

import networkx as nx
import numpy as np
import pytest

import pushsaga_ray as ps
from pushsaga_ray.methods.catalog import METHODS
from tests import oracle
from tests.helpers import assert_same_run, rows, train

EDGES = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 2), (0, 3), (3, 1)]
SIZES = [3, 11, 1, 7, 8]
RECURSIONS = {
    "gp": ("full", False),
    "addopt": ("full", True),
    "sgp": ("sampled", False),
    "saddopt": ("sampled", True),
    "push-saga": ("saga", True),
    "push-svrg": ("svrg", True),
    "dsgd": ("sampled", False),
    "dsgt": ("sampled", True),
    "gt-saga": ("saga", True),
    "sgd": ("sampled", False),
    "saga": ("saga", False),
    "push-sarah": ("sarah", True),
    "push-pull": ("full", oracle.push_pull),
    "ab-saga": ("saga", oracle.ab_saga),
    "extra": ("full", oracle.extra),
    "nids": ("full", oracle.nids),
    "apd": ("full", oracle.apd),
}
"""The estimator, and whether Algorithm 1 tracks or else the method's own recursion."""
BALANCED, SINGLE = ("dsgd", "dsgt", "gt-saga", "extra", "nids"), ("sgd", "saga")
INEXACT = ("gp", "sgp", "saddopt", "dsgd", "dsgt", "sgd")
FUSED = list(RECURSIONS)[:11]
MODELS = {
    "logistic": ({"model": "logistic"}, 2, oracle.logistic),
    "softmax": ({"model": "logistic"}, 3, oracle.softmax),
    "ridge": ({"model": "ridge"}, 0, oracle.ridge),
    "sigmoid": ({"model": "mlp", "hidden": 4}, 3, oracle.two_layers(4, relu=False)),
    "relu": ({"model": "mlp", "hidden": 4, "activation": "relu"}, 3, oracle.two_layers(4, True)),
}


def distance_to_oracle(algorithm, update, model="logistic", periods=(EDGES,), **options):
    own, classes, gradient = MODELS[model]
    sizes, n = ([30], 1) if algorithm in SINGLE else (SIZES, 5)
    if algorithm in BALANCED:
        topology, matrices = nx.Graph(EDGES), [oracle.metropolis_weights(n, EDGES)]
    elif n == 1:
        topology, matrices = "ring", [np.eye(1)]
    else:
        topology = [nx.compose(nx.empty_graph(n, nx.DiGraph), nx.DiGraph(e)) for e in periods]
        matrices = [oracle.push_weights(n, edges) for edges in periods]
        assert not np.allclose(matrices[0].sum(axis=1), 1)
    X, y = rows(30, 4, classes)
    parts = np.split(np.arange(30), np.cumsum(sizes)[:-1])
    for i, part in enumerate(parts):
        np.savez(f"{i}.npz", X=X[part], y=y[part])
    settings = own | options | {"algorithm": algorithm, "update": update, "topology": topology}
    settings |= {"shards": "*.npz", "preprocess": "unit-norm", "dtype": "float64"}
    settings |= {"l2": 0.05, "step_size": 0.2, "seed": 7}
    start, result = train(**settings, epochs=0).model.z, train(**settings, epochs=8)

    A = np.c_[X, np.ones(30)]
    A /= np.linalg.norm(A, axis=1, keepdims=True)
    weights = [1 if options.get("weighting") == "node" else n * size / 30 for size in sizes]
    batch = options.get("batch_size", 1)
    nodes = [
        oracle.Node(i, A[part], y[part], gradient, weights[i], batch, 7, start)
        for i, part in enumerate(parts)
    ]
    halving = options.get("step_decay", np.inf) * result.rounds / 8
    for node in nodes:
        node.period = round(np.mean([other.m for other in nodes]))
    estimator, rule = RECURSIONS[algorithm]
    if callable(rule):
        weights = oracle.pull_weights(n, EDGES), matrices[0]
        expected = oracle.iterate_baseline(
            rule, nodes, estimator, *weights, 0.2, 0.05, start, result.rounds
        )
    else:
        expected = oracle.iterate(
            *(nodes, estimator, rule, update, matrices),
            *(lambda k: 0.2 / (1 + k / halving), 0.05, start, result.rounds),
        )
    assert result.rounds >= 8 and np.abs(expected - start).max() > 0.02
    return np.abs(result.model.nodes - expected).max()


def task_for(algorithm):
    """On an unbalanced graph, if the method allows one."""
    graph = (nx.Graph if algorithm in BALANCED else nx.DiGraph)(EDGES)
    network = {} if algorithm in SINGLE else {"topology": graph, "partition": "uneven"}
    return {"data": rows(100), "algorithm": algorithm, "l2": 0.05} | network


@pytest.mark.parametrize("algorithm", METHODS)
class TestEveryMethod:
    @pytest.mark.parametrize("batch_size", [1, 3])
    def test_it_is_its_recursion(self, algorithm, batch_size):
        if algorithm == "tree-saga":
            pytest.skip("test_tree_saga.py has its recursion, which needs the trees")
        for update in ["cta", "atc"] if algorithm in FUSED else ["cta"]:
            assert distance_to_oracle(algorithm, update, batch_size=batch_size) < 1e-12

    def test_its_automatic_step_reaches_the_optimum_if_it_is_exact(self, algorithm):
        result = train(**task_for(algorithm), tolerance=1e-13, epochs=2000)
        assert METHODS[algorithm].exact == (algorithm not in INEXACT)
        if algorithm in INEXACT:
            assert 1e-10 < result.gap < result.history.gap[0] / 2
        else:
            assert result.status == "converged" and abs(result.gap) < 1e-13

    def test_it_resumes_on_actors_with_the_same_bits(self, algorithm, kept_actors, no_report):
        task = task_for(algorithm) | {"evaluate_every": 1}
        train(**task, epochs=2, out="run")
        objects = {name: task[name] for name in task.keys() & {"data", "topology"}}
        placement = {"actors": 1 if algorithm in SINGLE else 3, "cpus_per_actor": 0}
        resumed = ps.resume("run", **objects, **placement, epochs=4, quiet=True)
        assert resumed.actors == placement["actors"]
        assert_same_run(resumed, train(**task, epochs=4))


def test_apd_needs_a_quarter_of_the_rounds_of_addopt_at_a_condition_number_of_1000():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 10))
    X = np.linalg.qr(X - X.mean(axis=0))[0] * 20 * np.r_[np.geomspace(1, 0.03, 9), 0]
    task = {"data": (X, X @ rng.normal(size=10)), "model": "ridge", "preprocess": "none"}
    task |= {"l2": 1e-3, "tolerance": 1e-10, "topology": "ring-plus:0.5"}
    assert np.linalg.cond(X.T @ X / 400 + 1e-3 * np.eye(10)) == pytest.approx(1001)

    def fewest_rounds(algorithm, most):
        for step in 2 ** -np.arange(0, 5.5, 0.5):
            result = train(**task, algorithm=algorithm, step_size=step, epochs=most)
            if result.status == "converged":
                most = result.rounds
        return most

    apd = fewest_rounds("apd", 1500)
    assert apd < 1500 and fewest_rounds("addopt", 4 * apd) == 4 * apd


@pytest.mark.parametrize("algorithm", ["push-saga", "push-svrg", "sgp", "addopt"])
@pytest.mark.parametrize("model", MODELS)
def test_factored_gradients_give_the_iterates_of_dense_ones(model, algorithm):
    assert distance_to_oracle(algorithm, "atc", model, batch_size=2) < 1e-12


def test_node_weighting_is_the_papers_problem():
    assert distance_to_oracle("push-saga", "cta", weighting="node") < 1e-12


def test_a_decaying_step_halves_when_it_is_told_to():
    assert distance_to_oracle("sgp", "cta", step_decay=2) < 1e-12


@pytest.mark.parametrize("update", ["cta", "atc"])
def test_a_sequence_of_graphs_takes_turns(update):
    periods = (EDGES[:3], EDGES[3:6], EDGES[6:])
    assert distance_to_oracle("push-saga", update, periods=periods) < 1e-12


def test_push_diging_is_addopt():
    a, b = (train(data=rows(), algorithm=name, epochs=3) for name in ("push-diging", "addopt"))
    assert_same_run(a, b)


@pytest.mark.parametrize("algorithm", ["push-saga", "push-svrg", "addopt", "gt-saga", "saga"])
def test_exact_methods_reach_the_optimum(algorithm):
    topology = "star" if algorithm == "gt-saga" else "ring-plus:0.3"
    result = train(data=rows(200), algorithm=algorithm, topology=topology, l2=0.05, tolerance=1e-15)
    assert result.status == "converged" and abs(result.gap) < 1e-15


@pytest.mark.parametrize(
    "network", [{"nodes": 1}, {"nodes": 24}, {"nodes": 4, "partition": "by-label"}]
)
def test_one_node_one_row_a_node_and_one_class_a_node(network):
    assert train(data=rows(24), **network).status == "converged"


@pytest.mark.parametrize("features", [5, 1100])
@pytest.mark.parametrize("update", ["cta", "atc"])
def test_threads_and_tiles_do_not_change_the_bits(features, update):
    options = {"data": rows(70, features), "nodes": 7, "epochs": 2, "update": update}
    assert_same_run(train(**options, threads=2), train(**options, threads=1))


def test_float32_reaches_its_own_floor():
    result = train(data=rows(200), dtype="float32")
    assert result.status == "converged" and result.model.nodes.dtype == np.float32
    assert np.allclose(result.model.z, train(data=rows(200)).model.z, atol=0.02)
