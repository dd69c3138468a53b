"""The driver's resident memory over 20,000 rounds of refs between 4 actors."""

from collections.abc import Iterator

import psutil

from benchmarks import harness
from benchmarks.harness import Data


def run(data: Data) -> Iterator[str]:
    sizes = []
    with harness.started(**harness.mnist_problem(data), nodes=4, step_size=2) as driver:
        for _ in range(10):
            harness.advance(driver, 2000)
            sizes.append(psutil.Process().memory_info().rss / 1e6)
    yield "MB after every 2,000 rounds: " + ", ".join(f"{size:.0f}" for size in sizes)
    yield f"last / first: {sizes[-1] / sizes[0]:.3f} (target: flat)"
