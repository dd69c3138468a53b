"""Nodes that sleep, messages that are late, and losses that come in bursts."""

import networkx as nx
import numpy as np
import pytest

import pushsaga_ray as ps
from pushsaga_ray.node.queries import Snapshot
from pushsaga_ray.reports import plots
from pushsaga_ray.reports.report import runs_page
from tests import oracle
from tests.helpers import assert_same_run, rows, started, train
from tests.own_methods import LocalSteps, PushSaga

ALL = {"node_use": 0.5, "link_delay": 5, "link_loss": 0.2, "link_burst": 10}
RUN = {"data": rows(70, 6, 3), "nodes": 5, "topology": "ring-plus:0.3", "partition": "uneven"}
RUN |= {"epochs": 4, "step_size": 0.02}


def links_of(**options):
    with started(data=rows(), step_size=0.1, **options) as driver:
        return driver.problem.links


@pytest.mark.parametrize("precondition", ["auto", "off"])
def test_all_faults_at_once_leave_it_exact_with_the_automatic_step(precondition):
    network = {"nodes": 16, "topology": "random:0.3", "precondition": precondition}
    result = train(data=rows(160), l2=0.3, tolerance=1e-12, **network, **ALL)
    assert not result.record.graph.is_balanced
    assert result.status == "converged" and abs(result.gap) <= 1e-12


@pytest.mark.parametrize("algorithm", ["push-svrg", "push-sarah", "addopt", "apd"])
def test_other_methods_stay_exact(algorithm):
    faults = {"node_use": 0.7, "link_delay": 1, "precondition": "off"}
    assert (
        train(data=rows(24), l2=0.3, nodes=4, algorithm=algorithm, **faults).status == "converged"
    )


def test_the_iterates_are_those_of_messages_that_really_wait():
    """The reference has no sums: each share waits on its link until a later message is heard."""
    X, y = rows(12, 3)
    edges = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)]
    options = {"topology": nx.DiGraph(edges), "partition": "contiguous", "preprocess": "none"}
    options |= {"algorithm": "gp", "l2": 0, "step_size": 0.05, "seed": 3}
    options |= {"node_use": 0.7, "link_delay": 3, "link_loss": 0.3}
    with started(data=(X, y), **options) as driver:
        floor = driver.problem.links.floor
        driver.network.workers.advance(0, 60, driver.controller.schedule)
        ours = np.array(driver.network.iterates()[0])

    A, B = np.c_[X, np.ones(12)], oracle.push_weights(4, edges)
    held, owed, flying = np.c_[np.zeros((4, 4)), np.ones(4)], {e: {} for e in edges}, []

    def gradient(i):
        z = held[i, :-1] / held[i, -1]
        return np.mean([oracle.logistic(z, A[r], y[r]) for r in range(3 * i, 3 * i + 3)], axis=0)

    for k in range(60):
        awake = [i for i in range(4) if oracle.uniform(3, oracle.NODE_USE, i, k) < 0.7]
        steps, before = {i: 0.05 * gradient(i) for i in awake}, held.copy()
        for a, b in (edge for edge in edges if edge[0] in awake):
            spare = max(before[a, -1] - floor[a], 0) / (before[a, -1] * (1 - B[a, a]))
            owed[a, b][k] = min(spare, 1) * B[b, a] * before[a]
            held[a] -= owed[a, b][k]
            if oracle.uniform(3, oracle.LINK_LOSS, 4 * a + b, k) >= 0.3:
                flying.append((a, b, k, k + int(4 * oracle.uniform(3, oracle.DELAY, 4 * a + b, k))))
        for a, b, sent, due in flying:
            if due == k and b in awake:
                held[b] += sum(owed[a, b].pop(j) for j in list(owed[a, b]) if j <= sent)
        for i, step in steps.items():
            held[i, :-1] -= step
    assert np.abs(ours).max() > 0.1
    np.testing.assert_allclose(ours, held[:, :-1] / held[:, -1:], 0, 1e-12)


@pytest.mark.parametrize("kind", ["push-saga", "push-svrg", "push-sarah", "torch"])
def test_a_sleeping_node_changes_nothing_and_takes_no_gradient(kind):
    options = {"algorithm": kind}
    if kind == "torch":
        model = pytest.importorskip("torch").nn.Linear(6, 3)
        options = {
            "model": model,
            "batch_size": 4,
            "optimizer": "momentum",
            "algorithm": "push-saga",
        }
    with started(**RUN, **options, node_use=0.5) as driver:
        network, rounds_awake = driver.network, 0
        for k in range(12):
            before = [{n: v.copy() for n, v in node.items()} for node in network.ask(Snapshot())]
            network.workers.advance(k, k + 1, driver.controller.schedule)
            awake = driver.problem.links.awake(k)
            for is_awake, old, new in zip(awake, before, network.ask(Snapshot()), strict=True):
                names = [n for n in old if n != "channels" and "buffers" not in n]
                assert all(np.array_equal(old[n], new[n]) for n in names) != is_awake
            rounds_awake += awake
        assert np.array_equal(network.iterates()[2], rounds_awake)


def test_losses_come_in_runs_of_the_mean_length_and_keep_their_share():
    links = links_of(link_loss=0.2, link_burst=10)
    lost = np.array([links.lost(k) for k in range(5000)])[:, links.graph.links]
    assert lost.mean() == pytest.approx(0.2, abs=0.015)
    assert lost.sum() / (lost[1:] & ~lost[:-1]).sum() == pytest.approx(10, rel=0.06)


def test_the_shortest_bursts_are_the_independent_losses():
    assert_same_run(train(**RUN, link_loss=0.5, link_burst=2), train(**RUN, link_loss=0.5))


def test_a_method_of_the_users_own_meets_the_same_faults():
    own, built_in = (train(**RUN, **ALL, algorithm=a) for a in (PushSaga(), "push-saga"))
    assert np.abs(own.model.nodes - built_in.model.nodes).max() < 1e-12


@pytest.mark.parametrize(
    ("options", "transport"),
    [({}, "refs"), ({"update": "atc"}, "direct"), ({"algorithm": "push-sarah"}, "direct")],
    ids=str,
)
@pytest.mark.slow
def test_a_resume_on_actors_gives_the_same_bits(options, transport, kept_actors, no_report):
    train(**RUN | {"epochs": 2}, **ALL, **options, out="run")
    placement = {"actors": 3, "transport": transport, "cpus_per_actor": 0}
    resumed = ps.resume("run", data=RUN["data"], epochs=4, **placement, quiet=True)
    assert_same_run(resumed, train(**RUN, **ALL, **options))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"link_burst": 5}, "groups the losses"),
        ({"link_loss": 0.5, "link_burst": 1.5}, "must be at least 2,"),
        ({"link_delay": 2, "loss_protection": False}, "need running sums"),
        ({"link_delay": -1}, "greater than or equal to 0"),
        ({"node_use": 0}, "greater than 0"),
        ({"node_use": 0.5, "algorithm": LocalSteps(), "step_size": 1}, "uses `pull`"),
        ({"link_delay": 1, "algorithm": "nids"}, "uses `average`"),
    ],
    ids=str,
)
def test_refusals(options, cause):
    with pytest.raises(ps.InputError, match=cause):
        train(data=rows(), **options)


def test_a_report_says_what_the_links_cost(monkeypatch):
    monkeypatch.setattr(plots, "png", lambda figure: b"")
    plain, asleep = train(**RUN), train(**RUN, node_use=0.5, link_delay=2)
    assert "What the links cost" not in runs_page({"plain": plain.record})
    page = runs_page({"asleep": asleep.record, "plain": plain.record})
    assert "--link-delay 2 --node-use 0.5" in page
    assert f"{2 * plain.rounds} (2 times)" in page


@pytest.mark.parametrize("links", [{"node_use": 0.6, "link_delay": 2}, {"compress": "int8"}])
def test_the_lasso_keeps_its_optimum_and_its_zeros(links):
    task = {"data": rows(80, 8, 0), "model": "ridge", "l1": 0.3, "nodes": 4, "tolerance": 1e-15}
    plain, harmed = train(**task), train(**task, **links)
    assert harmed.status == "converged" and 0 < np.sum(plain.model.z == 0) < 8
    assert np.array_equal(harmed.model.z == 0, plain.model.z == 0)
    np.testing.assert_allclose(harmed.model.z, plain.model.z, 0, 1e-6)
