"""Tree-SAGA: its recursion, its rounds on slow graphs, and that it keeps to the graph's links."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.linear_model import LogisticRegression

import pushsaga_ray as ps
from pushsaga_ray.config.inputs import Inputs
from pushsaga_ray.control.tree import gauges, policy
from pushsaga_ray.methods.schedule import Schedule
from pushsaga_ray.mixing.exchange import fill
from pushsaga_ray.node.block import Block
from pushsaga_ray.node.workers import LocalWorkers
from tests import oracle
from tests.helpers import assert_same_run, digraphs, rows, train

EDGES = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 0), (1, 4), (3, 0)]
CANCER = load_breast_cancer(return_X_y=True)


def matrix(edges, n=6):
    return 1.0 * (oracle.push_weights(n, edges) > 0)


def chain(n):
    """Each node links to the next, and to node 0."""
    return matrix([(i, i + 1) for i in range(n - 1)] + [(i, 0) for i in range(1, n)], n)


def tree(**options):
    return train(**{"algorithm": "tree-saga", "topology": matrix(EDGES)} | options)


@pytest.mark.parametrize("loss", [0, 0.3])
@pytest.mark.parametrize("precondition", ["on", "off"])
def test_it_follows_the_recursion(precondition, loss):
    """Least squares have one Hessian, so P stays fixed."""
    X, y = rows(72, 4, classes=0)
    options = {"model": "ridge", "preprocess": "none", "l2": 0.1, "partition": "contiguous"}
    options |= {"batch_size": 4, "step_size": 0.02, "rounds": 80, "init": np.ones(5), "seed": 3}
    result = tree(data=(X, y), precondition=precondition, link_loss=loss, record="z", **options)
    A, mu, z = np.c_[X, np.ones(72)], np.r_[[0.1] * 4, 0], result.trace["z"]
    P = np.linalg.inv(A.T @ A / 72 + np.diag(mu)) if precondition == "on" else np.eye(5)
    parts = zip(np.split(A, 6), np.split(y, 6), strict=True)
    nodes = [
        oracle.Node(i, *part, oracle.ridge, 1, 4, 3, np.ones(5)) for i, part in enumerate(parts)
    ]
    waits = np.flatnonzero((z != 1).any(axis=(1, 2)))[0] - 1

    def is_lost(k, a, b):
        return oracle.uniform(3, oracle.LINK_LOSS, a * 6 + b, k) < loss

    steps = lambda k: 0.02 * (k >= waits)  # noqa: E731
    expected = oracle.on_trees(nodes, EDGES, steps, P, mu, np.ones(5), 80, is_lost)
    assert waits <= result.depth * (4 if loss else 1)
    assert np.abs(z - expected).max() < 1e-12 and np.abs(z[-1] - 1).max() > 0.5


@pytest.mark.parametrize(
    ("graph", "most"),
    [
        ({"topology": "ring", "nodes": 16}, 700),
        ({"topology": "ring", "nodes": 64}, 2500),
        ({"topology": "grid", "nodes": 64}, 800),
        ({"topology": chain(40)}, 1800),
    ],
)
def test_slow_graphs_take_few_rounds_also_with_losses(graph, most):
    options = {"data": CANCER, "partition": "by-label"} | graph
    whole, lossy = tree(**options), tree(**options, link_loss=0.3)
    assert (whole.status, lossy.status) == ("converged", "converged")
    assert max(whole.gap, lossy.gap) < 1e-12
    assert whole.rounds <= most and lossy.rounds <= 2 * whole.rounds


def test_mnist_on_the_geometric_graph_of_the_paper(real_data):
    problem = {"classes": (2, 6), "train_size": 12000, "preprocess": "unit-norm", "optimum": False}
    result = tree(data=real_data / "mnist", topology="geometric", nodes=500, **problem)
    assert result.status == "converged" and result.rounds <= 1500
    assert result.objective == pytest.approx(0.10030170813972442, abs=1e-12)


@given(digraphs(12))
def test_it_reaches_scikit_learns_optimum_on_any_graph(A):
    X, y = rows(90, 4)
    result = tree(data=(X, y), topology=A, partition="by-label", preprocess="none")
    peer = LogisticRegression(tol=1e-12, solver="newton-cholesky").fit(X, y)
    assert result.status == "converged"
    assert result.model.z == pytest.approx(np.r_[peer.coef_[0], peer.intercept_], abs=2e-5)


def test_every_message_goes_along_a_link():
    """Each node is a block of its own, and the test carries and records what they send."""
    options = {"data": rows(72), "algorithm": "tree-saga", "topology": matrix(EDGES)}
    job = Inputs.load(ps.Settings.create(**options)).job()
    problem, blocks, wirings, sent = job.known_problem(), [Block() for _ in range(6)], [], []
    for i, block in enumerate(blocks):
        block.open([job.source.site(i)])
        wirings.append(block.build(problem, np.arange(6), i, 1))
        block.start(np.zeros(6), 0)
    whole = tree(data=rows(72), rounds=60)
    work = [block.rounds(0, 60, Schedule(whole.step_size)) for block in blocks]
    while all(exchanges := [next(rounds, None) for rounds in work]):
        messages = {
            (i, receiver): b"".join(pieces)
            for i, exchange in enumerate(exchanges)
            for (receiver,), pieces in zip(wirings[i].receiver_groups, exchange.outbox, strict=True)
        }
        for i, exchange in enumerate(exchanges):
            for sender, room in zip(wirings[i].senders, exchange.inbox, strict=True):
                fill(room, messages[sender, i])
        sent += [(link, len(message)) for link, message in messages.items()]
    assert {link for link, _ in sent} <= set(EDGES)
    assert sum(size for _, size in sent) == whole.bytes_sent > 60 * 2 * 5 * 6 * 8
    assert np.concatenate([block.z for block in blocks]).tobytes() == whole.model.nodes.tobytes()


def _floats(value):
    """The length of the longest row of floats in an answer."""
    if isinstance(value, np.ndarray):
        return value.shape[-1] if value.dtype.kind == "f" and value.ndim else 0
    parts = vars(value).values() if dataclasses.is_dataclass(value) else value
    parts = parts.values() if isinstance(parts, dict) else parts
    return (
        max(map(_floats, parts), default=0)
        if hasattr(parts, "__iter__") and not isinstance(parts, str)
        else 0
    )


@pytest.mark.parametrize("options", [{}, {"l1": 0.01}, {"l2": 0}, {"link_loss": 0.3}])
def test_the_driver_hears_no_vector_until_the_rounds_are_over(monkeypatch, options):
    events, call, advance = [], LocalWorkers.call, LocalWorkers.advance

    def calling(workers, messages):
        answers = call(workers, messages)
        events.append(_floats(answers))
        return answers

    monkeypatch.setattr(LocalWorkers, "call", calling)
    monkeypatch.setattr(LocalWorkers, "advance", lambda *a: events.append(None) or advance(*a))
    assert tree(data=rows(400, 9), **options).status == "converged"
    last = len(events) - events[::-1].index(None)
    assert max(filter(None, events[:last])) <= 6 < 10 <= max(events[last:])


@pytest.mark.parametrize(
    "options",
    [
        {"data": load_wine(return_X_y=True)},
        {"data": CANCER, "l1": 0.01},
        {"data": rows(300, classes=0), "model": "ridge", "l2": 0, "robust": True},
        {"data": rows(300), "l2": 0, "link_use": 0.6},
        {"data": rows(300), "l2": 0, "link_loss": 0.85},
        {"data": rows(300), "l2": 0.1, "precondition": "off"},
    ],
)
def test_it_gives_the_coefficients_that_push_saga_gives(options):
    ours, usual = tree(**options), tree(**options, algorithm="push-saga")
    assert ours.status == "converged" and ours.objective == pytest.approx(
        usual.objective, abs=1e-11
    )
    for column in ("estimate", "std_error"):
        expected = pytest.approx(list(usual.coefficients[column]), 1e-3, 1e-5, nan_ok=True)
        assert list(ours.coefficients[column]) == expected
    assert ((ours.model.z == 0) == (usual.model.z == 0)).all()


def test_a_wide_problem_gets_a_sketch(monkeypatch):
    monkeypatch.setattr(gauges, "MOST_BYTES", 16 * 6 * 31 * 12)
    result = tree(data=CANCER)
    assert result.status == "converged" and result.gap < 1e-12 and 0 < result.rank <= 12


def test_the_root_goes_back_from_a_step_that_is_too_long(monkeypatch):
    monkeypatch.setattr(policy, "_GAIN", 12)
    result = tree(data=CANCER, link_loss=0.2, batch_size=30)
    assert result.status == "converged" and result.gap < 1e-12
    assert any("goes back to its best point" in note for note in result.notes)
    assert tree(data=CANCER, step_size=9, precondition="on").status == "diverged"


def test_separation_is_not_called_an_optimum():
    result = tree(data=CANCER, l2=0)
    assert result.status == "stalled" and "No optimum exists" in result.message


@pytest.mark.parametrize("gain", [0.65, 12])
@pytest.mark.parametrize("rounds", [2, 17, 33])
def test_a_resume_in_the_middle_of_a_survey_gives_the_same_bits(
    monkeypatch, gain, rounds, no_report
):
    monkeypatch.setattr(policy, "_GAIN", gain)
    options = {"data": CANCER, "l1": 1e-3, "link_loss": 0.3, "batch_size": 40, "record": "z"}
    tree(**options, rounds=rounds, out="run")
    resumed = ps.resume("run", data=CANCER, topology=matrix(EDGES), rounds=90, quiet=True)
    assert resumed.trace["z"].tobytes() == tree(**options, rounds=90).trace["z"].tobytes()


@pytest.mark.parametrize(
    "placement", [{"actors": "per-node"}, {"actors": 3, "transport": "direct"}, {"actors": 2}]
)
def test_every_placement_gives_the_same_bits(placement, kept_actors, no_report):
    options = {"data": rows(200), "link_loss": 0.2, "batch_size": 10, "test_fraction": 0.2}
    alone = tree(**options, rounds=70)
    assert_same_run(alone, tree(**options, rounds=70, cpus_per_actor=0, **placement))
    tree(**options, rounds=23, out="run")
    again = {"data": rows(200), "topology": matrix(EDGES), "quiet": True, "cpus_per_actor": 0}
    resumed = ps.resume("run", rounds=70, **again, **placement)
    assert resumed.model.nodes.tobytes() == alone.model.nodes.tobytes()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"topology": "one-peer"}, "same in every round"),
        ({"compress": "int8"}, "cannot go with"),
        ({"link_delay": 2}, "cannot go with"),
        ({"model": "mlp"}, "for linear models"),
        ({"init": np.zeros((6, 6))}, "follows the root"),
    ],
)
def test_what_rules_it_out_is_named(options, words):
    with pytest.raises(ps.InputError, match=words):
        tree(data=rows(), **options)


@pytest.mark.parametrize(
    ("options", "is_named"),
    [
        ({"topology": "ring", "nodes": 16}, True),
        ({"topology": "grid", "nodes": 64}, True),
        ({"topology": "exponential", "nodes": 16}, False),
        ({"topology": "ring", "nodes": 16, "compress": "int8"}, False),
    ],
)
def test_a_slow_graph_names_the_option_at_the_start(options, is_named):
    notes = train(data=CANCER, rounds=1, **options).notes
    assert any("--algorithm tree-saga" in note for note in notes) == is_named
