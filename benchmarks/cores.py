"""A round of the MNIST problem on the 500-node geometric graph, on one core and on two."""

from collections.abc import Iterator

from benchmarks import harness
from benchmarks.harness import Data


def run(data: Data) -> Iterator[str]:
    shared = harness.mnist_problem(data) | {"nodes": 500, "topology": "geometric", "step_size": 1}
    with harness.side_by_side(harness.ON_TWO_CORES, **shared) as drivers:
        times = harness.interleaved({n: harness.rounds_of(d, 120) for n, d in drivers.items()}, 31)
    yield from harness.listing(times)
    yield harness.ratio(times, "one thread", "two threads", "at least 1.5")
    yield harness.auto_against(times, drivers.keys() - {"auto"})
