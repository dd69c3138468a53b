"""The two-layer network over 500 nodes with the default placement: its whole process tree."""

from collections.abc import Iterator

from benchmarks import harness
from benchmarks.harness import Data


def run(data: Data) -> Iterator[str]:
    peak, verdict = harness.peak_memory(**harness.network_problem(data.mnist), epochs=10)
    yield f"MNIST: {peak / 1e9:.2f} GB (target: under 3, and a test accuracy of 0.93). {verdict}"
    options = harness.network_problem(data.cifar10) | {"step_size": 0.1, "epochs": 1}
    peak, verdict = harness.peak_memory(**options)
    yield f"CIFAR-10: {peak / 1e9:.2f} GB (target: under 8). {verdict}"
