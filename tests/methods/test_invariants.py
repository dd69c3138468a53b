"""What must hold in every round, on random digraphs."""

import operator

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from pushsaga_ray.node.queries import Snapshot
from tests.helpers import digraphs, rows, started

orders = st.sampled_from(["cta", "atc"])
tracked = st.sampled_from(["push-saga", "push-svrg", "saddopt", "addopt"])


def totals(driver):
    """Σ of each variable over the nodes, and over what is in transit on the links."""
    nodes = driver.network.ask(Snapshot())
    held = {name: sum(node[name] for node in nodes) for name in "xywg"}
    transit = dict.fromkeys("xyw", 0)
    for name in transit if "sent_y" in nodes[0] else ():
        sent, heard = (
            sum(n[f"{side}_{name}"].sum((0, 1)) for n in nodes) for side in ("sent", "heard")
        )
        transit[name] = sent - heard
    return held, transit


faults = st.fixed_dictionaries(
    {},
    optional={
        "link_use": st.just(0.5),
        "link_delay": st.integers(1, 5),
        "node_use": st.sampled_from([0.3, 0.8]),
    },
)
losses = st.sampled_from(
    [{}, {"link_loss": 0.3}, {"link_loss": 0.8}, {"link_loss": 0.4, "link_burst": 5}]
)
unreliable = st.builds(operator.or_, faults, losses)
thin = st.fixed_dictionaries({"compress": st.sampled_from(["int8", "int4", "top-k:0.2"])})


@settings(max_examples=40)
@given(digraphs(), tracked, orders, st.one_of(unreliable, unreliable, thin))
@example(
    *(np.tri(4) + np.eye(4, k=3), "push-saga", "cta"),
    {"node_use": 0.5, "link_delay": 5, "link_loss": 0.2, "link_burst": 10},
)
def test_mass_is_conserved(A, algorithm, update, links):
    options = {"algorithm": algorithm, "update": update} | links
    with started(data=rows(), topology=A, partition="uneven", step_size=0.01, **options) as driver:
        was_in_transit = False
        for k in range(30):
            before, moving = totals(driver)
            awake = driver.problem.links.awake(k)
            step = 0.01 * (awake @ np.array([node["w"] for node in driver.network.ask(Snapshot())]))
            driver.network.workers.advance(k, k + 1, driver.controller.schedule)
            held, transit = totals(driver)
            assert held["y"] + transit["y"] == pytest.approx(len(A), abs=1e-12)
            assert held["w"] + transit["w"] == pytest.approx(held["g"], abs=1e-11)
            descended = before["x"] + moving["x"] - step
            assert held["x"] + transit["x"] == pytest.approx(descended, abs=1e-12)
            was_in_transit |= bool(transit["y"] > 1e-3)
        assert was_in_transit == bool(links.keys() & {"link_loss", "link_delay", "node_use"})


def test_without_protection_mass_leaks():
    with started(data=rows(), link_loss=0.2, loss_protection=False, step_size=0.01) as driver:
        driver.network.workers.advance(0, 20, driver.controller.schedule)
        assert totals(driver)[0]["y"] < 1


@pytest.mark.parametrize(
    ("classes", "model"),
    [
        (2, {"model": "logistic"}),
        (4, {"model": "logistic"}),
        (0, {"model": "ridge"}),
        (3, {"model": "mlp", "hidden": 3}),
        (3, {"model": "mlp", "hidden": 3, "activation": "relu"}),
    ],
)
@given(seed=st.integers(0, 1000))
def test_gradients_agree_with_finite_differences(classes, model, seed):
    data = rows(20, 3, classes, seed)
    with started(data=data, nodes=3, partition="uneven", dtype="float64", l2=0.1, **model) as run:
        z, v = np.random.default_rng(seed).normal(size=(2, run.problem.model.size))
        up, down = (run.network.measure([z + h * v]).objective for h in (1e-6, -1e-6))
        assert run.network.measure([z]).gradient @ v == pytest.approx((up - down) / 2e-6, abs=1e-7)
