"""A digest of the iterates of many varied runs, to show that a change keeps every bit.

Run it before and after the change, on one machine, and compare the two outputs.
"""

import contextlib
import hashlib
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

import pushsaga_ray as ps
from benchmarks.harness import Data, train


def _module() -> Any:
    from torch import nn

    return nn.Sequential(nn.Linear(8, 6), nn.BatchNorm1d(6), nn.Dropout(0.2), nn.Linear(6, 3))


def _cases() -> Iterator[tuple[str, dict[str, Any]]]:
    rng = np.random.default_rng(0)
    X, wide = rng.normal(size=(240, 8)), rng.normal(size=(600, 90))
    level = X @ rng.normal(size=8) / 2 + rng.normal(size=240)
    two, three = (X, level > 0), (X, np.digitize(level, [-0.5, 0.5]))
    plain = {"data": two, "epochs": 6, "topology": "ring-plus:0.3"}
    for name in ("push-saga", "push-svrg", "saddopt", "sgp", "addopt", "gp", "ab-saga", "apd"):
        yield name, plain | {"algorithm": name}
    for name in ("push-saga", "gt-saga", "nids", "extra", "push-pull", "push-sarah"):
        yield f"preconditioned {name}", {"data": two, "algorithm": name, "topology": "grid"}
    yield "saga", {"data": two, "algorithm": "saga", "epochs": 4}
    yield "plain to the end", {"data": two, "precondition": "off", "optimum": False, "l2": 0}
    yield "decay", plain | {"algorithm": "sgp", "step_decay": "auto", "update": "atc"}
    yield "cosine", plain | {"schedule": "cosine", "warmup": 1, "step_size": 0.1}
    yield "theory", plain | {"step_size": "theory"}
    yield "too long a step", {"data": two, "step_size": 5.0}
    yield "softmax", {"data": three, "l2": 0, "test_fraction": 0.2}
    yield "sketch", {"data": (wide, np.argmax(wide[:, :3] + rng.normal(size=(600, 3)), axis=1))}
    yield (
        "ridge",
        {"data": (X, level), "model": "ridge", "weighting": "node", "partition": "uneven"},
    )
    yield "poisson", {"data": (X, rng.poisson(np.exp(level / 3))), "model": "poisson"}
    yield "lasso", {"data": two, "l1": 0.02, "l2": 0}
    yield "plain lasso", plain | {"l1": 0.02}
    yield "sparse", {"data": (sparse.csr_array(X * (X > 1)), two[1]), "dtype": "float32"}
    yield "separation", {"data": (X, X[:, 0] > 0), "l2": 0}
    chain = np.eye(14) + np.eye(14, k=-1)
    chain[0] = 1
    yield "guard", {"data": two, "topology": chain, "tolerance": 1e-3}
    yield "loss", {"data": two, "link_loss": 0.3}
    yield "late", plain | {"link_delay": 2, "node_use": 0.8, "link_use": 0.7}
    yield "int8", {"data": two, "compress": "int8", "topology": "one-peer"}
    yield "mlp", {"data": three, "model": "mlp", "hidden": 4, "epochs": 3}
    network = {"data": three, "epochs": 3, "nodes": 4, "batch_size": 8}
    yield "mlp with adamw", network | {"model": "mlp", "hidden": 4, "optimizer": "adamw"}
    yield "torch", network | {"model": _module, "test_fraction": 0.2}
    yield "torch sgp", network | {"model": _module, "algorithm": "sgp", "optimizer": "momentum"}
    yield "refs", {"data": two, "nodes": 4, "actors": 2}
    yield "direct", plain | {"actors": 2, "transport": "direct", "link_loss": 0.2}
    yield "one actor", {"data": three, "actors": 1, "algorithm": "push-pull"}


def _digest(result: ps.Result) -> str:
    rows = [row | {"seconds": 0} for row in result.record.metrics]
    fit = result.record.coefficients, result.deviance, result.test_loss, result.message
    content = result.model.nodes.tobytes() + repr((rows, fit)).encode()
    return f"{result.status} {result.rounds} {hashlib.sha256(content).hexdigest()[:16]}"


def run(data: Data) -> Iterator[str]:
    from pushsaga_ray.cluster.connection import connected

    with contextlib.ExitStack() as stack:
        for name, options in _cases():
            if "actors" in options:
                stack.enter_context(connected())
            options = {"actors": "none", "quiet": True} | options
            yield f"{name}: {_digest(train(**options))}"
            if name in ("push-svrg", "preconditioned nids", "lasso", "late", "torch"):
                objects: dict[str, Any] = {
                    k: v for k, v in options.items() if not isinstance(v, str | int | float)
                }
                limit = {"epochs": 2} if "epochs" in options else {"tolerance": 1e-3}
                with tempfile.TemporaryDirectory() as out:
                    train(**options | limit, out=out)
                    resumed = ps.resume(out, **objects, epochs=40, tolerance=0, quiet=True)
                yield f"{name}, resumed: {_digest(resumed)}"
