"""Placement and transport never change the numbers. Every test here runs on a real Ray."""

import sys
import threading

import numpy as np
import pytest
import ray

import pushsaga_ray as ps
from tests.helpers import assert_same_run, rows, started, train, wait_until

pytestmark = pytest.mark.usefixtures("local_ray")

RUN = {"data": rows(70, 6, 3), "nodes": 4, "topology": "ring-plus:0.3", "partition": "uneven"}
RUN |= {"epochs": 4}


@pytest.mark.parametrize(
    ("update", "actors", "transport", "count"),
    [
        ("cta", "per-node", "refs", 4),
        ("cta", 2, "refs", 2),
        ("cta", 1, "refs", 1),
        ("cta", "per-node", "direct", 4),
        ("atc", "per-node", "refs", 4),
        ("atc", 3, "direct", 3),
        ("atc", "auto", None, 1),
    ],
)
def test_the_same_bits_as_without_ray(update, actors, transport, count):
    result = train(**RUN, update=update, actors=actors, transport=transport)
    assert result.actors == count
    assert_same_run(result, train(**RUN, update=update))


@pytest.mark.parametrize(
    ("options", "actors", "transport"),
    [
        ({"link_loss": 0.3}, "per-node", "refs"),
        ({"link_loss": 0.3, "topology": "one-peer", "update": "atc"}, 2, "direct"),
        ({"link_use": 0.6, "algorithm": "push-svrg"}, 3, "direct"),
        ({"link_loss": 0.1, "model": "mlp", "hidden": 3, "algorithm": "sgp"}, 2, "refs"),
    ],
    ids=str,
)
def test_unreliable_links_give_the_same_bits_too(options, actors, transport):
    result = train(**RUN | options, actors=actors, transport=transport)
    assert_same_run(result, train(**RUN | options))


def test_a_run_resumes_under_another_placement():
    train(**RUN | {"epochs": 2}, link_loss=0.2, out="run")
    resumed = ps.resume("run", data=RUN["data"], epochs=4, actors=2, quiet=True)
    assert_same_run(resumed, train(**RUN, link_loss=0.2))


def test_an_actor_holds_its_own_shard_and_imports_nothing_heavy():
    def look(actor):
        heavy = {"torch", "pandas", "matplotlib", "ray.tune", "sklearn"} & set(sys.modules)
        return heavy, len(actor.snapshot()[0]["table"])

    with started(**RUN | {"nodes": 2}, actors="per-node") as driver:
        seen = ray.get([actor.__ray_call__.remote(look) for actor in driver.network.workers.actors])
        assert seen == [(set(), count) for count in driver.problem.rows]


def test_data_that_is_an_object_stays_with_the_driver_but_for_each_shard():
    class Unpicklable(list):
        lock = threading.Lock()

    X, y = rows(4000, 50)
    options = {"data": (X, Unpicklable(y)), "test_data": (X, y), "sample_weight": X[:, 0] ** 2}
    with started(**options, nodes=2, actors=1) as driver:
        size = driver.network.workers.actors[0].__ray_call__.remote(
            lambda actor: len(ray.cloudpickle.dumps(actor.problem))
        )
        assert ray.get(size) < y.nbytes


def test_a_sweep_over_data_that_cannot_be_pickled_says_so():
    class Labels(list):
        lock = threading.Lock()

    X, y = rows()
    with pytest.raises(ps.InputError, match=r"cannot be sent to other processes.*lock"):
        ps.sweep(data=(X, Labels(y)), step_size=[0.1, 0.2], quiet=True)


def test_the_callers_ray_is_left_running_with_its_resources_free():
    train(**RUN, actors=1)
    assert ray.is_initialized()
    wait_until(lambda: ray.available_resources().get("CPU") == ray.cluster_resources()["CPU"])


def test_waiting_for_resources_ends_in_a_clear_error():
    with pytest.raises(ps.RunError, match=r"no room for 2 of 2 actors, each with 999 CPUs"):
        train(**RUN, actors=2, cpus_per_actor=999, start_timeout=1)


def test_more_nodes_than_fit_in_memory_are_packed():
    result = train(data=rows(5000, 2), nodes=5000, epochs=1, actors="per-node", step_size=0.1)
    assert result.actors < 5000 and "are packed into" in result.notes[0]
    assert np.isfinite(result.objective)
