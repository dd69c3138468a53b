"""The share of a run that its default checkpoints take, the last one included."""

import tempfile
import time
from collections.abc import Iterator
from unittest import mock

from benchmarks import harness
from benchmarks.harness import Data, train
from pushsaga_ray.session import Session


def share(options: harness.Options) -> str:
    checkpoint, costs = Session._checkpoint, []

    def counted(session: Session) -> None:
        costs.append(harness.timed(lambda: checkpoint(session))())

    with tempfile.TemporaryDirectory() as out, mock.patch.object(Session, "_checkpoint", counted):
        began = time.perf_counter()
        train(**options, actors="auto", out=out, quiet=True)
        seconds = time.perf_counter() - began
    return (
        f"{len(costs)} checkpoints take {sum(costs):.2f} s of {seconds:.0f} s: "
        f"{sum(costs) / seconds:.1%} (target: under 5%)"
    )


def run(data: Data) -> Iterator[str]:
    linear = harness.mnist_problem(data) | {"nodes": 500, "topology": "geometric", "epochs": 500}
    yield f"logistic, 500 nodes: {share(linear)}"
    yield f"network, 500 nodes: {share(harness.network_problem(data.mnist) | {'epochs': 10})}"
