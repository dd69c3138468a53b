"""Difference coding: exact whatever is packed, and the packed bytes are what travels."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pushsaga_ray as ps
from pushsaga_ray.mixing.compressors import compressor_of
from pushsaga_ray.node.queries import Call
from tests import oracle
from tests.helpers import assert_same_run, rows, started, train
from tests.own_methods import PushSaga

RUN = {"data": rows(70, 6, 3), "nodes": 5, "topology": "ring-plus:0.3", "partition": "uneven"}
RUN |= {"epochs": 4, "step_size": 0.02}
TASK = {"data": rows(96, 20), "nodes": 6, "topology": "ring-plus:0.4", "l2": 0.3}
TASK |= {"tolerance": 1e-14, "precondition": "off"}


class Sign(ps.Compressor):
    pace = 0.3

    def pack(self, v):
        return np.abs(v).mean(axis=1, keepdims=True), np.packbits(v > 0, axis=1)

    def unpack(self, size, magnitude, bits):
        return magnitude * (2.0 * np.unpackbits(bits, axis=1, count=size) - 1)


@given(st.integers(1, 300), st.sampled_from([0, 1e-30, 1, 1e30]), st.sampled_from(["f4", "f8"]))
def test_rounding_is_to_the_nearest_level_and_top_k_keeps_the_largest(size, scale, dtype):
    v = (np.random.default_rng(size).normal(size=(3, size)) * scale).astype(dtype)
    for name, levels in ("int16", 32767), ("int8", 127), ("int4", 7):
        compressor = compressor_of(name)
        error = np.abs(compressor.unpack(size, *compressor.pack(v)) - v).max(axis=1)
        assert (error <= np.abs(v).max(axis=1) * (0.5 / levels + 3e-7)).all()
    compressor = compressor_of("top-k:0.25")
    largest = np.abs(v) >= np.sort(np.abs(v))[:, [-((size + 3) // 4)]]
    np.testing.assert_allclose(compressor.unpack(size, *compressor.pack(v)), v * largest, 1e-6)


def test_the_iterates_are_those_of_the_recursion():
    X, y = rows(12, 3)
    edges = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)]
    options = {"topology": nx.DiGraph(edges), "partition": "contiguous", "preprocess": "none"}
    options |= {"algorithm": "addopt", "l2": 0, "step_size": 0.1, "epochs": 15, "optimum": False}
    result = train(data=(X, y), compress="int4", **options)
    A, B = np.c_[X, np.ones(12)], oracle.push_weights(4, edges)

    def gradients(z):
        each = [oracle.logistic(z[r // 3], A[r], y[r]) for r in range(12)]
        return np.reshape(each, (4, 3, 4)).mean(axis=1)

    def rounded(v):
        scale = np.abs(v).max(axis=1, keepdims=True) / 7 + 1e-300
        return np.round(v / scale) * scale

    x_copy = x = np.zeros((4, 4))
    w_copy = w = g = gradients(x)
    weights = np.ones((4, 1))
    for _ in range(15):
        x_copy, w_copy = x_copy + rounded(x - x_copy), w_copy + rounded(w - w_copy)
        x, weights = x + B @ x_copy - x_copy - 0.1 * w, B @ weights
        old, g = g, gradients(x / weights)
        w = w + B @ w_copy - w_copy + g - old
    np.testing.assert_allclose(result.model.nodes, x / weights, 0, 1e-12)
    assert np.abs(train(data=(X, y), **options).model.nodes - x / weights).max() > 1e-5


@pytest.mark.parametrize(
    "options",
    [
        {"compress": "int8"},
        {"compress": "int4", "update": "atc"},
        {"compress": "top-k:0.2"},
        {"compress": Sign()},
        {"compress": "int4", "topology": "one-peer"},
        {"compress": "int4", "algorithm": "push-pull"},
        {"compress": "int4", "algorithm": "nids", "undirected": True},
        {"compress": "int8", "algorithm": "apd"},
        {"compress": "int8", "precondition": "on"},
    ],
    ids=lambda options: "-".join(v for v in options.values() if isinstance(v, str)),
)
def test_the_optimum_is_still_reached(options):
    result = train(**TASK | options)
    assert result.status == "converged" and abs(result.gap) <= 1e-14


def test_a_torch_module_and_a_method_of_the_users_own_are_compressed_too():
    model = pytest.importorskip("torch").nn.Linear(6, 3)
    options = RUN | {"model": model, "batch_size": 4, "algorithm": PushSaga(), "epochs": 10}
    packed, whole = train(**options, compress="int8"), train(**options)
    assert 0 < np.abs(packed.model.z - whole.model.z).max() < 1e-3
    assert packed.bytes_sent < whole.bytes_sent / 2.5


@pytest.mark.parametrize(("compress", "packed"), [("int8", 29), ("int4", 19), ("top-k:0.1", 15)])
@pytest.mark.parametrize("transport", ["refs", "direct"])
@pytest.mark.slow
def test_the_bytes_counted_are_those_that_reach_the_actors(
    compress, packed, transport, kept_actors
):
    def listen(block):
        rounds, block.heard = type(block).rounds, 0

        def counting(*arguments):
            for exchange in rounds(block, *arguments):
                yield exchange
                block.heard += sum(exchange.sizes)

        block.rounds = counting

    def stop(block):
        del block.rounds
        return block.heard

    placement = {"actors": "per-node", "transport": transport, "cpus_per_actor": 0}
    options = RUN | {"nodes": 3, "topology": "ring", "compress": compress}
    with started(**options, **placement) as driver:
        driver.network.call(Call(listen))
        driver.network.workers.advance(0, 10, driver.controller.schedule)
        heard = sum(driver.network.call(Call(stop)))
        assert heard == driver.network.iterates()[1].sum() == 3 * (43 * 8 + 9 * (2 * packed + 8))


@pytest.mark.parametrize(
    ("options", "transport"),
    [
        ({"compress": "int4"}, "refs"),
        ({"compress": "top-k:0.2", "update": "atc", "topology": "one-peer"}, "direct"),
        ({"compress": "tests.mixing.test_compression:Sign", "algorithm": "ab-saga"}, "refs"),
    ],
    ids=str,
)
@pytest.mark.slow
def test_a_resume_on_actors_gives_the_same_bits(options, transport, kept_actors, no_report):
    train(**RUN | options | {"epochs": 2}, out="run")
    placement = {"actors": 3, "transport": transport, "cpus_per_actor": 0}
    resumed = ps.resume("run", data=RUN["data"], epochs=4, **placement, quiet=True)
    assert_same_run(resumed, train(**RUN | options))


class Flat(Sign):
    def pack(self, v):
        return v.ravel()


class Varies(ps.Compressor):
    def pack(self, v):
        return v.astype("f4" if np.abs(v).max() < 0.9 else "f8")

    def unpack(self, size, v):
        return v


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"compress": "int9"}, "Did you mean 'int8'"),
        ({"compress": "top-k"}, "top-k:FRACTION, with a number above 0"),
        ({"compress": "top-k:1.5"}, "top-k:FRACTION, with a number above 0"),
        ({"compress": "int8:2"}, "int8"),
        ({"compress": round}, "derive from ps.Compressor"),
        ({"compress": Flat}, "Flat cannot be used: it fails with"),
        ({"compress": Varies}, "always give the same shapes and types"),
        ({"compress": "int8", "link_loss": 0.1}, "must hear every message"),
        ({"compress": "int8", "link_use": 0.5}, "must hear every message"),
        ({"compress": "int8", "link_delay": 1}, "must hear every message"),
        ({"compress": "int8", "node_use": 0.5}, "must hear every message"),
    ],
    ids=str,
)
def test_refusals(options, cause):
    with pytest.raises(ps.InputError, match=cause):
        train(**RUN | options)
