"""Links that change and lose messages."""

import networkx as nx
import numpy as np
import pytest

import pushsaga_ray as ps
from pushsaga_ray.node.queries import Snapshot
from tests.helpers import rows, started, train

TASK = {"data": rows(400), "l2": 0.05, "tolerance": 1e-14, "epochs": 400}


@pytest.mark.parametrize("update", ["cta", "atc"])
@pytest.mark.parametrize(
    "links",
    [
        {"topology": "one-peer"},
        {"link_use": 0.3},
        {"link_loss": 0.5},
        {"topology": "one-peer", "link_loss": 0.2, "algorithm": "push-svrg"},
        {"topology": "ring", "nodes": 4, "link_loss": 0.7, "link_use": 0.7},
    ],
    ids=str,
)
def test_convergence_stays_exact(links, update):
    assert train(**TASK, **links, update=update).status == "converged"


def test_plain_push_sum_misses_the_optimum():
    result = train(**TASK, link_loss=0.2, loss_protection=False, step_size=0.02)
    assert result.status in ("diverged", "stalled") and result.history.gap.min() > 1e-6
    assert "--loss-protection" in result.message


def test_running_sums_keep_their_precision_over_a_long_run():
    with started(**TASK, link_loss=0.3, step_size=0.05, nodes=4) as driver:
        driver.network.workers.advance(0, 20_000, driver.controller.schedule)
        now = driver.network.measure(driver.network.iterates()[0])
    assert np.linalg.norm(now.gradient) < 1e-13 and now.consensus_error < 1e-13


def test_a_node_that_hears_nothing_keeps_some_weight():
    with started(**TASK, topology="ring", nodes=4, link_loss=0.97, step_size=1e-3) as driver:
        for k in range(300):
            driver.network.workers.advance(k, k + 1, driver.controller.schedule)
            assert min(node["y"][0] for node in driver.network.ask(Snapshot())) > 0.249


@pytest.mark.parametrize(
    ("options", "links", "numbers"),
    [
        ({}, 24, 13),
        ({"algorithm": "sgp"}, 24, 7),
        ({"topology": "one-peer"}, 8, 13),
        ({"link_loss": 0.5}, 24, 26),
        ({"link_loss": 0.5, "loss_protection": False}, 24, 13),
    ],
)
def test_bytes_are_those_really_sent(options, links, numbers):
    result = train(data=rows(64), epochs=1, step_size=0.01, **options)
    assert result.bytes_sent == 8 * links * numbers * 8


def test_idle_links_send_nothing():
    some, every = (train(data=rows(800), epochs=1, link_use=use).bytes_sent for use in (0.25, 1))
    assert some / every == pytest.approx(0.25, abs=0.03)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"topology": [np.eye(3), np.tri(3)]}, "union of the graphs is not strongly connected"),
        ({"topology": [nx.cycle_graph(3), nx.cycle_graph(4)]}, "differ in size"),
        ({"link_loss": 1}, "link_loss must be less than 1"),
        ({"link_loss": -0.1}, "link_loss must be greater"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(ps.InputError, match=cause):
        train(**options)
